"""`STLS`, and the sparse regression behind it: selected, differentiable and classified."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import is_concrete
from ..._base.status import Status, flag
from ..._base.types import Numbers, Vector
from ..._linalg.least_squares import WIDE
from . import orthogonal, wide
from .orthogonal import Rules


@final
class Regression(eqx.Module):
    """The result of `STLS`. For one-dimensional targets the state axis is absent.

    Attributes:
        coefficients: Exact zeros off the support.
        intercept: In the integral equation, the initial condition.
        collinear: Terms left out because they are combinations of earlier terms.
        status: Bits of `Status`: `EMPTY_EQUATION`, `COLLINEAR` or `INVALID_DATA`.
    """

    coefficients: Float[Array, "*state term"]
    intercept: Float[Array, "*state"]
    collinear: Bool[Array, "*state term"]
    status: Int[Array, ""]


def regress(
    features: Float[Array, "term time"],
    targets: Float[Array, "state time"],
    lengths: Float[Array, " term"],
    threshold: Float[Array, "..."],
    rules: Rules | None = None,
) -> tuple[Float[Array, "state term"], Bool[Array, "state term"], Int[Array, ""]]:
    """Sequentially thresholded least squares with no intercept, differentiable on its support.

    Args:
        features: The candidate terms.
        targets: One row per equation.
        lengths: Each feature's norm before it was centred, which sets the size of its rounding.
        threshold: One number, or one per equation.
        rules: Constraints, if any.

    Returns:
        The coefficients, the terms that depend on others, and the status.
    """
    shape = (targets.shape[0], features.shape[0])
    alike = rules is None
    if rules is None:
        everything = jnp.ones(shape, bool)
        rules = Rules(everything, ~everything, jnp.zeros((0, *shape)), jnp.zeros(0))
    threshold = jnp.broadcast_to(threshold, shape[:1])[:, None]

    reduced = orthogonal.reduce(*jax.lax.stop_gradient((features, targets, lengths)))
    is_wide = shape[1] > WIDE and not rules.has_equalities
    select = functools.partial(wide.select, alike=alike) if is_wide else orthogonal.select
    solution, dependent = select(reduced, *jax.lax.stop_gradient((threshold, rules)))
    offset = rules.particular(solution.support) if rules.has_equalities else jnp.zeros(shape)
    coefficients = _least_squares(features, targets, offset, solution)

    valid = jnp.isfinite(lengths).all() & jnp.isfinite(reduced.targets).all()
    valid &= jnp.all(threshold >= 0)
    moves = jnp.any(targets != 0, axis=1)
    emptied = moves & rules.free.any(axis=1) & ~solution.support.any(axis=1)
    status = flag(emptied.any(), Status.EMPTY_EQUATION) | flag(dependent.any(), Status.COLLINEAR)
    status |= flag(rules.unmet(coefficients).any(), Status.NOT_CONVERGED)
    return (
        jnp.where(valid, jnp.where(solution.support, coefficients, 0.0), jnp.nan),
        dependent & valid,
        jnp.where(valid, status, int(Status.INVALID_DATA)),
    )


@jax.custom_jvp
def _least_squares(
    features: Array, targets: Array, offset: Array, solution: orthogonal.Solution
) -> Float[Array, "state term"]:
    """`solution`'s coefficients, as a function of the data and of a point on the equalities."""
    return solution.coefficients


@_least_squares.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The residuals stay orthogonal to the features. Differentiating that, not the iterations,
    # costs one more solve with the factors at hand.
    features, targets, _, solution = primals
    d_features, d_targets, d_offset, _ = tangents
    coefficients = _least_squares(*primals)
    residuals = targets - coefficients @ features
    d_residuals = d_targets - coefficients @ d_features - d_offset @ features
    change = jax.lax.custom_linear_solve(
        lambda vector: vector @ features @ features.T,
        d_residuals @ features.T + residuals @ d_features.T,
        lambda _, vector: solution.inverse_hessian(vector),
        symmetric=True,
    )
    return coefficients, d_offset + change


def as_threshold(threshold: Any) -> Float[Array, "..."]:
    """A threshold as an array, so that a new value compiles nothing."""
    if is_concrete(threshold):
        values = np.asarray(threshold)
        if values.dtype.kind not in "iuf" or not np.all(values >= 0):
            raise ValueError(f"threshold must be a number, zero or more, not {threshold!r}.")
    threshold = jnp.asarray(threshold, float)
    if threshold.ndim > 1 or threshold.size == 0:
        raise ValueError(
            f"threshold must be one number or one per state, not of shape {threshold.shape}."
        )
    return threshold


def check_threshold(threshold: Array, n_states: int) -> None:
    """Raise `ValueError` unless there is one threshold, or one per state."""
    if threshold.shape not in [(), (1,), (n_states,)]:
        raise ValueError(
            f"There are {threshold.size} thresholds for {n_states} states. Give one number, or "
            "one per state."
        )


@final
class STLS(eqx.Module):
    """Sequentially thresholded least squares: fit, drop the small coefficients, and repeat.

    Of features that are linearly dependent the earlier are kept, and the result says so.
    `jax.grad` holds the selected features fixed.

    Args:
        threshold: Coefficients of this magnitude or less are dropped (the paper's λ). One number,
            or one per target.
        intercept: Whether to estimate a constant too. It is never thresholded.
    """

    threshold: Float[Array, "..."]
    intercept: bool = eqx.field(static=True)

    def __init__(self, threshold: Vector, *, intercept: bool = True) -> None:
        self.threshold = as_threshold(threshold)
        self.intercept = intercept

    def __call__(self, features: Numbers, targets: Numbers) -> Regression:
        """Regress `targets`, `(time,)` or `(time, state)`, on `features`, `(time, term)`."""
        features, targets = jnp.asarray(features, float), jnp.asarray(targets, float)
        if features.ndim != 2 or targets.ndim > 2 or targets.shape[:1] != features.shape[:1]:
            raise ValueError(
                "features must have shape (time, term) and targets (time,) or (time, state), not "
                f"{features.shape} and {targets.shape}."
            )
        if features.size == 0 or targets.size == 0:
            raise ValueError("features and targets must not be empty.")
        check_threshold(self.threshold, targets.size // targets.shape[0])
        if is_concrete((features, targets)) and not all(
            np.isfinite(array).all() for array in (features, targets)
        ):
            raise ValueError("features and targets must be finite. Drop the rows that are not.")
        return _run(self, features, targets)


@jax.jit
def _run(step: STLS, features: Array, targets: Array) -> Regression:
    states = targets.shape[1:]
    features, targets = features.T, targets.reshape(targets.shape[0], -1).T

    def mean(rows: Array) -> Array:
        # Measured from the first sample, the mean of a constant is exact.
        return step.intercept * (rows[:, :1] + jnp.mean(rows - rows[:, :1], axis=1, keepdims=True))

    coefficients, collinear, status = regress(
        features - mean(features),
        targets - mean(targets),
        jnp.linalg.norm(jax.lax.stop_gradient(features), axis=1),
        step.threshold,
    )
    intercept = mean(targets) - coefficients @ mean(features)
    return Regression(
        coefficients.reshape(*states, -1),
        intercept.reshape(states),
        collinear.reshape(*states, -1),
        status,
    )
