"""Fits such as `discover` returns, built by hand so that nothing is compiled."""

import jax
import numpy as np

import isindy_jax as ij
from isindy_jax._methods.base import Estimate
from isindy_jax._methods.problem import Problem
from isindy_jax._results.candidates import CommonName, Standing
from isindy_jax._results.fit import with_candidates

T = np.linspace(0, 8, 41)
LOGISTIC = CommonName(
    "logistic growth", "x' = r x (1 - x/K)", (("r", 0.5, 0.012), ("K", 1.0, np.nan))
)


def candidate(coefficients, standing, names=("x",), clock=None, runs=1, inputs=()):
    """A quadratic law, of data that follow x' = x (1 - x) / 2 from 1/50."""
    library, width = ij.Polynomial(2), len(names)
    model = ij.SparseODE(library, coefficients, names=names, inputs=inputs[0] if inputs else None)
    states = np.tile(1 / (1 + 49 * np.exp(-T / 2))[:, None], (runs, width))
    y = states + 0.002 * np.random.default_rng(0).normal(size=states.shape)
    t, y, states, starts, noise, status = jax.device_put(
        (np.tile(T, runs), y, states, states[:: len(T)], np.full(width, 0.002), np.int32(0))
    )
    estimate = Estimate(model.coefficients, starts, states, noise, status)
    problem = Problem(t, y, model.library, (len(T),) * runs, inputs)
    return ij.Fit(model, estimate, problem, ij.MaximumLikelihood(), clock, standing)


def discovered(stopped="", **options):
    """The true law, a plain exponential 12 times less likely, and one that blows up."""
    laws = [
        ([[0, 0.5, -0.5]], Standing(2, 10.0, 0.9993, 0.031, False, LOGISTIC)),
        ([[0, 0.42, 0]], Standing(1, 10 + 2 * np.log(12), 0.95, np.nan, False)),
        ([[0, 0.3, 1.0]], Standing(2, 5000.0, 0.5, np.inf, True)),
    ]
    return with_candidates([candidate(*law, **options) for law in laws], 57, stopped)
