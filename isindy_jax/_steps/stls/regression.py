"""One sparse regression: selects the terms, attaches derivatives and classifies the result."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.status import Status, flag
from . import orthogonal
from .rules import Rules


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
    if rules is None:
        everything = jnp.ones(shape, bool)
        rules = Rules(everything, ~everything, jnp.zeros((0, *shape)), jnp.zeros(0))
    threshold = jnp.broadcast_to(threshold, shape[:1])[:, None]

    reduced = orthogonal.reduce(*jax.lax.stop_gradient((features, targets, lengths)))
    solution, dependent = orthogonal.select(reduced, *jax.lax.stop_gradient((threshold, rules)))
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
