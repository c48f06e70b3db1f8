"""Coefficients and library parameters fitted together, and what that leaves uncertain."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._model.ode import SparseODE
from ..base import Uncertainty
from ..problem import Problem
from .objective import Objective
from .training import train

# With the curvature known, L-BFGS needs far fewer steps than this near any sound optimum.
STEPS = 30
# Curvatures below this share of the largest are rounding: the data says nothing of that direction.
FLAT = 1e-12


class Polished(NamedTuple):
    """A model at the optimum of its trajectory error.

    Attributes:
        model: Coefficients and library parameters.
        score: On the scale of χ², with a penalty for every number fitted.
        coefficient_variance: What the uncertain library parameters add to each coefficient's.
        initial_variance: And to each initial condition's.
    """

    model: SparseODE
    score: float
    coefficient_variance: np.ndarray
    initial_variance: np.ndarray

    def widen(self, uncertainty: Uncertainty) -> Uncertainty:
        """Standard errors that no longer take the library's parameters as known."""
        errors = np.asarray(uncertainty.coefficients)
        errors = np.where(errors > 0, np.sqrt(errors**2 + self.coefficient_variance), 0)
        initial = np.sqrt(np.square(uncertainty.initial_conditions) + self.initial_variance)
        return Uncertainty(
            jnp.asarray(errors), jnp.asarray(initial), uncertainty.degrees_of_freedom
        )


def polish(
    model: SparseODE, problem: Problem, states: np.ndarray, weights: np.ndarray, *, prune: bool
) -> Polished:
    """Train `model` on its support. With `prune`, drop terms that the parameters can replace."""
    while True:
        objective = Objective(model, problem, states, weights)
        best = train(objective, None, STEPS, lambda loss: None).best
        parameters = objective.parameters
        model = parameters.model(best.values)

        hessian, slopes = objective.curvature(best)
        curvatures, axes = np.linalg.eigh(hessian * objective.count / 2)
        floor = max(FLAT * curvatures.max(initial=0), FLAT)
        root = axes / np.sqrt(np.maximum(curvatures, floor))
        # Each row times a standard normal vector is that quantity's error.
        errors, initial_errors = parameters.directions @ root, slopes.transpose(1, 2, 0) @ root
        inner, linear = errors[~parameters.is_coefficient], errors[parameters.is_coefficient]
        linear = linear.reshape(*model.coefficients.shape, -1)

        penalty = float(np.log(objective.count) + np.log(model.coefficients.size))
        coefficients = np.array(model.coefficients)
        variances = np.sum(linear**2, axis=-1)
        droppable = variances > 0
        if (limits := problem.restrictions) is not None:
            droppable &= ~np.asarray(limits.required) & ~np.asarray(limits.matrix).any(axis=0)
        gains = np.where(droppable, coefficients**2 / np.where(droppable, variances, 1), np.inf)
        if not prune or gains.min() >= penalty or _is_last(coefficients, gains):
            break
        coefficients.flat[gains.argmin()] = 0
        model = eqx.tree_at(lambda m: m.coefficients, model, jnp.asarray(coefficients))

    shared = np.linalg.qr(inner.T)[0]
    counts = np.isfinite(problem.y).sum(axis=0)
    noise = np.maximum(objective.noise_std(best), objective.least_noise)
    fitted = np.sum(curvatures > floor)
    return Polished(
        model,
        float(2 * counts @ np.log(noise) + penalty * fitted),
        np.sum((linear @ shared) ** 2, axis=-1),
        np.sum((initial_errors @ shared) ** 2, axis=-1),
    )


def _is_last(coefficients: np.ndarray, gains: np.ndarray) -> bool:
    """An equation's only term may be uncertain in size, through its parameter, yet needed."""
    row = np.unravel_index(gains.argmin(), gains.shape)[0]
    return bool(np.count_nonzero(coefficients[row]) == 1)


def without_equalities(problem: Problem) -> Problem:
    """For a model from the cheap search, which does not honour them."""
    limits = problem.restrictions
    if limits is None or not len(limits.values):
        return problem
    relaxed = dataclasses.replace(limits, matrix=limits.matrix[:0], values=limits.values[:0])
    return dataclasses.replace(problem, restrictions=relaxed)
