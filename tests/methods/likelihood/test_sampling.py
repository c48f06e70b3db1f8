import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._methods.likelihood.sampling import even_times
from isindy_jax._methods.problem import Problem

RANDOM = np.sort(np.random.default_rng(0).uniform(0, 10, 60))


def evened(t):
    times, found = even_times(
        Problem(jnp.array(t), jnp.ones((len(t), 1)), ij.Polynomial(1), (len(t),))
    )
    return np.asarray(times), found


@pytest.mark.parametrize("t", [np.arange(60.0), RANDOM, np.repeat(np.arange(20.0), 3)])
def test_an_even_pace_keeps_its_times_and_needs_no_extension(t):
    times, found = evened(t)
    np.testing.assert_array_equal(times, t)
    assert found.starting_at(jnp.array(t >= 0)).extensions == 0


def test_log_spaced_times_are_evened_and_extended_from_where_the_states_move():
    t = np.geomspace(1e-3, 1e3, 60)
    times, found = evened(t)
    np.testing.assert_allclose(np.diff(times), 1, rtol=0.15)
    assert found.linked[:-1].all()
    late = found.starting_at(jnp.array(t > 1))
    assert late.extensions == 5
    first = found.pace[np.argmax(t > 1)]
    assert first <= late.horizon(late.extensions) < 4 * first
