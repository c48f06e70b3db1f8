import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import isindy_jax as ij
from isindy_jax._systems.noise import standard_normal, threefry

KEY = jax.random.key(3)
STATES = np.stack([np.sin(np.arange(20_000)), 1e6 * np.arange(20_000), np.full(20_000, 2.0)], 1)


def test_the_generator_is_jaxs_threefry():
    key, counters = jnp.array([123456789, 4000000000], "uint32"), jnp.arange(50, dtype="uint32")
    expected = threefry_2x32(key, jnp.concatenate([0 * counters, counters]))
    np.testing.assert_array_equal(np.concatenate(jax.jit(threefry)(key, counters)), expected)


def test_draws_are_normal_into_the_tails_and_independent():
    draw = jax.jit(jax.vmap(lambda i: standard_normal(jax.random.fold_in(KEY, i), (2, 1000))))
    draws = np.asarray(draw(jnp.arange(500)))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    beyond = int((np.abs(draws) > 4).sum())
    assert stats.binomtest(beyond, draws.size, 2 * stats.norm.sf(4)).pvalue > 0.01
    for values in (draws, (draws**2 - 1) / np.sqrt(2)):
        for axis in range(3):
            assert abs(np.mean(values * np.roll(values, 1, axis))) < 5 / np.sqrt(draws.size)


def test_noise_is_scaled_to_each_states_deviation():
    errors = np.asarray(ij.add_noise(KEY, STATES, [0.1, 0.3, 0.5])) - STATES
    np.testing.assert_allclose(errors.std(axis=0), [0.1, 0.3, 0] * STATES.std(axis=0), rtol=0.02)


def test_a_missing_value_stays_missing_alone():
    noisy = ij.add_noise(jax.random.PRNGKey(0), [1.0, np.nan, 3.0], 0.1)
    assert np.isnan(noisy).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("key", "states", "level", "message"),
    [
        (0, STATES, 0.1, "jax.random.key"),
        (KEY, STATES[None], 0.1, "vmap"),
        (KEY, STATES, [0.1, 0.2], "one per state"),
        (KEY, STATES, -0.1, "not negative"),
        (KEY, STATES, np.nan, "finite"),
    ],
)
def test_bad_arguments_are_named(key, states, level, message):
    with pytest.raises(ValueError, match=message):
        ij.add_noise(key, states, level)
