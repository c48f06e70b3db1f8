"""The cumulative trapezoid against SciPy and against calculus."""

import jax
import numpy as np
import pytest
import scipy.integrate

import isindy_jax as ij
from isindy_jax._steps.trapezoid import centred_integrals

RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.exponential(size=30))
VALUES = RNG.normal(size=(4, 30, 2))
INTEGRALS = scipy.integrate.cumulative_trapezoid(VALUES, TIMES, axis=1, initial=0)


def test_it_matches_scipy_under_jit_and_vmap():
    found = jax.jit(jax.vmap(ij.cumulative_trapezoid, in_axes=(None, 0)))(TIMES, VALUES)
    np.testing.assert_allclose(found, INTEGRALS, atol=1e-12)


def test_it_is_of_second_order():
    def error(size):
        t = np.linspace(0, 2, size)
        return np.abs(jax.jit(ij.cumulative_trapezoid)(t, np.cos(t)) - np.sin(t)).max()

    assert error(21) / error(41) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_centred_integrals_are_the_integrals_less_their_means(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    means, rows = jax.jit(lambda *data: centred_integrals(*data))(TIMES, VALUES[0].T)
    np.testing.assert_allclose(means, INTEGRALS[0][1:].mean(axis=0))
    np.testing.assert_allclose(rows.T + means, INTEGRALS[0][1:])


def test_time_must_come_first():
    with pytest.raises(ValueError, match="one row per time"):
        ij.cumulative_trapezoid(TIMES, VALUES[0].T)
