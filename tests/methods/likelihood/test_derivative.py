"""Derivatives of the converged estimate, where the noise model is at its most involved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from benchmarks import lab_data as lab

pytestmark = pytest.mark.slow

T = np.linspace(0, 10, 120)
METHOD = ij.MaximumLikelihood(noise="proportional", outliers=True)


def results(t, y):
    fit = ij.fit(t, y, library=ij.Polynomial(2, bias=False), method=METHOD)
    parts = (fit.coefficients, fit.initial_condition, fit.noise_std, fit.standard_errors)
    return jnp.concatenate([part.ravel() for part in parts])


@jax.jit
def tangents(t, y, dt, dy):
    return jax.jvp(results, (t, y), (dt, dy))


@pytest.mark.parametrize("force", [0.0, 0.05], ids=["exact model", "misfit"])
def test_tangents_agree_with_finite_differences(force):
    rng = np.random.default_rng(0)
    x = lab.solve(lambda t, x: lab.predation(t, x, lambda t: force * np.sin(3 * t)), lab.START, T)
    y = x * (1 + 0.01 * rng.normal(size=x.shape))
    y[17, 0], y[40, 1] = np.nan, 9.0
    dt, dy = 0.01 * rng.normal(size=T.shape), 0.01 * rng.normal(size=y.shape)
    _, tangent = tangents(T, y, dt, dy)
    step = 1e-3
    ahead, behind = (tangents(T + s * dt, y + s * dy, dt, dy)[0] for s in (step, -step))
    difference = (ahead - behind) / (2 * step)
    # Under a misfit the ten standard errors are widened by a factor that is held fixed.
    compared = slice(-10 if force else None)
    error = np.linalg.norm((tangent - difference)[compared])
    assert error < 1e-5 * np.linalg.norm(difference[compared])
