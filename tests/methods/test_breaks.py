import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._libraries import bind
from isindy_jax._methods.breaks import breaks
from isindy_jax._methods.problem import Problem
from isindy_jax._model.inputs import as_inputs

T = np.arange(200.0)
NOISE = np.random.default_rng(0).normal(size=T.shape)
SWITCHES = NOISE > 0.3


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (1.0 * (T > 50.5), [50]),
        (1.0 * (T % 40 == 30), []),
        (1e-9 * np.isin(T, [20, 21, 70]), [19, 21, 69, 70]),
        (np.cumsum(SWITCHES) % 2, np.flatnonzero(SWITCHES[1:]).tolist()),
        (np.sin(T / 19) + (T > 50.5) + 0.01 * NOISE, [50]),
        (np.sin(T / 9) + 0.1 * NOISE, []),
        (np.exp(-(((T - 100) / 3) ** 2)), []),
        (np.round(10 * np.sin(T / 30)), []),
        (np.ones_like(T), []),
        (lambda t: 1.0 * (t >= 50), []),
        (lambda t: 1.0 * (t >= 50.3), [50]),
    ],
    ids=[
        "step",
        "brief pulses only",
        "a brief pulse to a level that is held",
        "frequent switching",
        "step on a noisy wave",
        "noisy wave",
        "smooth pulse",
        "rounded wave",
        "constant",
        "function that switches on a sample",
        "function that switches between samples",
    ],
)
def test_only_unresolved_steps_break_the_record(signal, expected):
    inputs = (as_inputs(signal, T),)
    problem = Problem(jnp.asarray(T), jnp.ones((len(T), 1)), ij.Polynomial(1), T.shape, inputs)
    broken = jax.jit(breaks)(problem)
    assert np.flatnonzero(broken).tolist() == [*expected, len(T) - 1]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [(["q(t - tau)"], []), (["q(t - 15)"], [65]), (["q(t - 2.5)", "x*q"], [50, 52, 53])],
)
def test_a_step_breaks_the_record_where_a_term_is_known_to_meet_it(texts, expected):
    inputs, library = (as_inputs({"q": 1.0 * (T > 50.5)}, T),), ij.Terms(*texts)
    library = bind(library, ["x", "q"], 1)
    problem = Problem(jnp.asarray(T), jnp.ones((len(T), 1)), library, T.shape, inputs)
    assert np.flatnonzero(jax.jit(breaks)(problem)).tolist() == [*expected, len(T) - 1]
