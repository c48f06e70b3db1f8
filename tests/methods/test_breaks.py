import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._methods.breaks import breaks
from isindy_jax._methods.problem import Problem
from isindy_jax._model.inputs import as_inputs

T = np.arange(200.0)
NOISE = np.random.default_rng(0).normal(size=T.shape)


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (1.0 * (T > 50.5), [50]),
        (1e-9 * (T == 70), [69, 70]),
        (np.sin(T / 9) + (T > 50.5) + 0.01 * NOISE, [50]),
        (np.sin(T / 9) + 0.1 * NOISE, []),
        (np.exp(-(((T - 100) / 4) ** 2)), []),
        (np.round(T / 3), []),
        (np.ones_like(T), []),
        (lambda t: 1.0 * (t >= 50), []),
        (lambda t: 1.0 * (t >= 50.3), [50]),
    ],
    ids=[
        "step",
        "one-sample pulse",
        "step on a noisy wave",
        "noisy wave",
        "smooth pulse",
        "rounded ramp",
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
