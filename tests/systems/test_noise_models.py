import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import isindy_jax as ij
from isindy_jax import noise
from isindy_jax._systems.noise_models.text import parse_noise

KEY = jax.random.key(3)
STATES = np.linspace(1, 3, 20_000)
LEVEL = 0.2
DEVIATION = LEVEL * STATES.std()


def errors(model):
    return np.asarray(model(KEY, STATES, LEVEL)) - STATES


def follows(values, *law):
    return scipy.stats.kstest(values, *law).pvalue > 0.001


def test_white_noise_is_add_noise_and_stays_so_among_missing_values():
    white = np.asarray(ij.add_noise(KEY, STATES, LEVEL))
    np.testing.assert_array_equal(noise.White()(KEY, STATES, LEVEL), white)
    gappy = np.asarray((noise.White() + noise.Missing(0.3, length=4.0))(KEY, STATES, LEVEL))
    lost = np.isnan(gappy)
    np.testing.assert_allclose(gappy[~lost], white[~lost], rtol=1e-14)
    assert lost.mean() == pytest.approx(0.3, abs=0.02)
    assert (lost.reshape(-1, 4) == lost[::4, None]).all()


def test_variances_add_up():
    spread = np.hypot(DEVIATION, 0.5 * LEVEL * STATES)
    assert follows(errors(noise.White() + noise.Proportional(0.5)) / spread, "norm")


def test_autocorrelated_noise_has_white_innovations():
    found = errors(noise.Autocorrelated(0.9)) / DEVIATION
    innovations = (found[1:] - 0.9 * found[:-1]) / np.sqrt(1 - 0.81)
    assert follows(innovations, "norm")
    assert abs(np.corrcoef(innovations[1:], innovations[:-1])[0, 1]) < 0.03


def test_heavy_tails_are_students_at_the_stated_deviation():
    assert follows(errors(noise.HeavyTailed(4.0)) / DEVIATION, "t", (4, 0, np.sqrt(0.5)))


def test_outliers_strike_their_share():
    found = errors(noise.Outliers(0.1, 7.0))
    assert np.mean(found != 0) == pytest.approx(0.1, abs=0.01)
    assert follows(found[found != 0] / (7 * DEVIATION), "norm")


def test_counts_are_poisson_at_any_size():
    for level in (LEVEL, 1e-5):
        unit = (level * STATES.std()) ** 2 / STATES.mean()
        counts, mean = np.asarray(noise.Counts()(KEY, STATES, level)) / unit, STATES / unit
        np.testing.assert_allclose(counts, np.round(counts), atol=1e-3)
        shares = scipy.stats.poisson.cdf(np.round(counts) - [[1], [0]], mean)
        assert follows(np.random.default_rng(0).uniform(*shares), "uniform")
    np.testing.assert_array_equal(noise.Counts()(KEY, STATES, 0.0), STATES)


def test_rounding_has_the_stated_deviation():
    assert errors(noise.Rounding()).std() == pytest.approx(DEVIATION, rel=0.05)


@pytest.mark.slow
def test_process_noise_gives_the_ornstein_uhlenbeck_law_under_jit_and_vmap():
    t = np.linspace(0, 4, 9)
    system = ij.systems.System("x' = -2*x", t, 1.0)
    model, keys = noise.Process(system), jax.random.split(KEY, 4000)
    draw = jax.jit(jax.vmap(lambda model, key: model(key, system.states, 0.5), (None, 0)))
    paths = np.asarray(draw(model, keys))[..., 0]
    innovations = paths[:, 1:] - np.exp(-1) * paths[:, :-1]
    variance = (0.5 * system.states.std()) ** 2 / 4 * -np.expm1(-2) / 4
    assert follows(innovations.ravel() / np.sqrt(variance), "norm")
    assert innovations.var() == pytest.approx(variance, rel=0.03)


def test_text_gives_the_same_models():
    model = parse_noise("White + heavy_tailed(4) + outliers(5%, size=2e+1)+process(0.5)")
    expected = noise.White() + noise.HeavyTailed(4.0) + noise.Outliers(0.05, 20.0)
    assert repr(model) == repr(expected + noise.Process(scale=0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("whit", "Did you mean 'white'"),
        ("white+", "not a noise model"),
        ("white(1, 2)", "takes numbers for scale"),
        ("white(print)", "takes numbers"),
        ("missing(1.5)", "at most 1"),
        ("heavy-tailed(2)", "above 2"),
    ],
)
def test_bad_text_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse_noise(text)


def test_a_written_system_takes_inputs():
    t = np.linspace(0, 5, 200)
    for signal in ("sin(t)", jnp.sin):
        system = ij.systems.System(
            "x' = u - k*x", t, -0.5, parameters={"k": 1.0}, inputs={"u": signal}
        )
        np.testing.assert_allclose(system.states[:, 0], (np.sin(t) - np.cos(t)) / 2, atol=1e-10)
    np.testing.assert_allclose(system.coefficients(ij.Polynomial(1)), [[0, -1, 1]])
