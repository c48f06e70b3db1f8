"""Integral SINDy, the method of Wei's paper (arXiv:2204.10472)."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.arrays import is_concrete
from .._base.status import Status, flag
from .._base.types import Vector
from .._compile.kernels import one_at_a_time
from .._compile.programs import call_compiled
from .._compile.stages import stage
from .._linalg.derivatives import with_derivatives
from .._linalg.least_squares import WIDE
from .._steps.spline import PenalizedSpline
from .._steps.stls import AbstractRegression, Products, regress, select_from_gram
from .._steps.trapezoid import centred_integrals, running_trapezoid
from .base import Estimate
from .problem import PART_OF_A_FIT, Problem
from .smoothed import smoothed
from .stretches import LONG_RECORD, find_stretches, shorten
from .thresholded import (
    AbstractThresholded,
    as_regression,
    library_columns,
    refuse_what_needs_smoothing,
    stretches_of,
    unsmoothed,
)

_DEFAULT_SMOOTHER = PenalizedSpline()


class _Prepared(eqx.Module):
    """The smoother's basis, and whether the regression is small and in one piece."""

    basis: Any
    plain: bool = eqx.field(static=True)


class _Equations(NamedTuple):
    coefficients: Array
    initial_conditions: Array
    collinear: Array
    status: Array


@final
class ISINDy(AbstractThresholded):
    """The paper's method: smooth, integrate the library, and threshold a regression on that.

    The regression's intercept is the initial condition. Each run has its own. The integral starts
    afresh, with a new intercept, after a long gap, and every half oscillation in a record that
    holds over 20,000 samples and dozens of oscillations. `jax.grad` holds the selected terms
    fixed.

    Args:
        threshold: Coefficients of this magnitude or less are dropped (the paper's λ). One number,
            or one per state. Or another regression: `STLS` with a ridge, `SR3` or `Stepwise`.
        smoother: How to estimate the states. None takes the observations as they are, or the mean
            of replicates.
    """

    threshold: Float[Array, "..."]
    smoother: PenalizedSpline | None
    regression: AbstractRegression | None

    def __init__(
        self,
        threshold: Vector | AbstractRegression,
        smoother: PenalizedSpline | None = _DEFAULT_SMOOTHER,
    ) -> None:
        if smoother is not None and not isinstance(smoother, PenalizedSpline):
            raise ValueError(f"smoother must be a PenalizedSpline or None, not {smoother!r}.")
        self.threshold, self.regression = as_regression(threshold)
        self.smoother = smoother

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.smoother is None:
            refuse_what_needs_smoothing(problem, "ISINDy(smoother=None)")

    def prepare(self, problem: Problem) -> PyTree:
        if not problem.complete or len(problem.runs) > 1:
            return None
        basis = None if self.smoother is None else self.smoother.prepare(problem.t)
        if problem.n_terms > WIDE or len(problem.t) > LONG_RECORD or self.regression is not None:
            return _Prepared(basis, False)
        unbroken = call_compiled(_is_unbroken, problem.t, brief=True)
        return _Prepared(basis, is_concrete(unbroken) and bool(unbroken))

    def estimate(self, problem: Problem, prepared: PyTree = None) -> Estimate:
        if self.smoother is None:
            return _estimate(self, problem, None, prepared)
        denoised = smoothed(self.smoother, problem, prepared and prepared.basis)
        return _estimate(self, problem, denoised, prepared)


@stage(optimised_from=PART_OF_A_FIT)
def _estimate(method: ISINDy, problem: Problem, denoised: Any, prepared: Any) -> Estimate:
    stretches = stretches_of(problem)
    states, noise_std = denoised or unsmoothed(problem, stretches)
    if prepared is None or not prepared.plain or problem.restrictions is not None:
        found = _identify(method, problem, states)
    else:
        # The moments are a step of their own so that a sweep of thresholds shares them.
        shared = one_at_a_time(moments, problem, states.T)
        found = one_at_a_time(_identify_quickly, method, problem, states.T, shared)
        found = with_derivatives(_identify, found, (method, problem, states))
    coefficients, starts, collinear, status = found
    return Estimate(
        coefficients,
        starts,
        states,
        noise_std,
        status,
        collinear=collinear,
        restarts=~stretches.follows,
    )


def _is_unbroken(t: Float[Array, " time"]) -> Array:
    return find_stretches(t, None, jnp.ones(t.shape, bool)).start[-1] == 0


def _identify(method: ISINDy, problem: Problem, states: Float[Array, "time state"]) -> _Equations:
    """The paper's regression. Centring stands for its block inverse."""
    stretches = shorten(stretches_of(problem), states, problem.timeline.n_samples)
    integrals = running_trapezoid(stretches.steps, library_columns(problem, states.T))
    features, targets = stretches.since_start(integrals), stretches.since_start(states.T)
    feature_means, target_means = stretches.mean(features), stretches.mean(targets)
    # The first sample is left out, as in the paper.
    coefficients, collinear, status = method.regress(
        problem,
        (features - feature_means) * stretches.follows,
        (targets - target_means) * stretches.follows,
        problem.timeline.masked(integrals, axis=-1),
    )
    first = problem.timeline.starts
    offsets = target_means[:, first] - coefficients @ feature_means[:, first]
    return _Equations(coefficients, states[first] + offsets.T, collinear, status)


def centred(
    problem: Problem, states: Float[Array, "state time"]
) -> tuple[Array, Array, Array, Array]:
    """The integrals and the states after the first sample, less their means; and those means."""
    feature_means, features = centred_integrals(problem.t, library_columns(problem, states))
    changes = states[:, 1:] - states[:, :1]
    change = changes.mean(axis=1)
    return features, changes - change[:, None], feature_means, states[:, 0] + change


def moments(problem: Problem, states: Float[Array, "state time"]) -> tuple[Products, Array, Array]:
    features, targets, feature_means, target_means = centred(problem, states)
    return Products.of(features, targets), feature_means, target_means


def _identify_quickly(
    method: ISINDy,
    problem: Problem,
    states: Float[Array, "state time"],
    shared: tuple[Products, Array, Array],
) -> _Equations:
    """`_identify` by the normal equations, or by QR wherever they are not certain to agree."""
    (products, feature_means, target_means), size = shared, len(problem.t)
    thresholds = method.thresholds(problem)

    def data() -> tuple[Array, Array]:
        return centred(problem, states)[:2]

    coefficients, certain = select_from_gram(products, data, size, thresholds)
    status = flag(jnp.all(coefficients == 0, axis=1).any(), Status.EMPTY_EQUATION)

    def refit() -> tuple[Array, Array, Array]:
        lengths = jnp.sqrt(jnp.diag(products.gram) + (size - 1) * feature_means**2)
        return regress(*data(), lengths, thresholds)

    # Under vmap a branch would run both ways. A loop of one round at most runs only if needed.
    coefficients, collinear, status = jax.lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.array(False), refit()),
        (~certain, (coefficients, jnp.zeros(coefficients.shape, bool), status)),
    )[1]
    starts = target_means - coefficients @ feature_means
    return _Equations(coefficients, starts[None], collinear, status)
