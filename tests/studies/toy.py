"""A method that compiles in a moment, for tests of the machinery around methods."""

import jax
import jax.numpy as jnp
import numpy as np

import isindy_jax as ij
from isindy_jax._methods.base import AbstractMethod, Estimate
from isindy_jax._methods.thresholded import AbstractThresholded

TRACES = []
LIBRARY = ij.Polynomial(2, bias=False)
FIELDS = ("coefficients", "initial_condition", "status", "recovered", "coefficient_error")


def _estimate(problem, threshold, ceiling):
    TRACES.append(None)
    t, y = problem.t, problem.y
    features = problem.library.columns(jnp.concatenate([y, problem.inputs_at(t)], axis=1).T)
    features = (features[:, 1:] + features[:, :-1]) / 2
    slopes = jnp.diff(y, axis=0) / jnp.diff(t)[:, None]
    coefficients = jnp.linalg.solve(features @ features.T, features @ slopes).T
    coefficients = jnp.where(jnp.abs(coefficients) > threshold, coefficients, 0)
    coefficients = jnp.where(y[0, 0] > ceiling, jnp.nan, coefficients)
    return Estimate(coefficients, y[:1], y, y.std(axis=0), jnp.zeros((), jnp.int32))


class Toy(AbstractThresholded):
    """Least squares on differences. It fails when the first sample exceeds `ceiling`."""

    threshold: jax.Array
    ceiling: jax.Array
    regression: None = None

    def __init__(self, threshold=0.5, ceiling=np.inf):
        self.threshold = jax.device_put(np.array(threshold, float))
        self.ceiling = jax.device_put(np.array(ceiling, float))

    def estimate(self, problem, prepared=None):
        return _estimate(problem, self.threshold[..., None], self.ceiling)


class Plain(AbstractMethod):
    """`Toy()` with no threshold to sweep, which a sweep runs one trial at a time."""

    def estimate(self, problem, prepared=None):
        return _estimate(problem, 0.5, np.inf)


SYSTEM = ij.systems.logistic().replace(t=np.linspace(0, 6, 31))

REAL_METHODS = [ij.ISINDy(0.1), ij.MaximumLikelihood()]


def toy_sweep(system=SYSTEM, **options):
    defaults = {"noise": [0.05, 0.3], "trials": 40, "library": LIBRARY, "method": Toy()}
    return ij.sweep(system, **{"key": jax.random.key(0), **defaults, **options})


def assert_same(first, second, rtol=1e-10):
    assert first.axes == second.axes
    for name in FIELDS:
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol)
