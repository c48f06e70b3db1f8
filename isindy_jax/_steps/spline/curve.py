"""A fitted spline, to be evaluated at any time."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.types import Numbers

DEGREE = 3


@final
class Spline(eqx.Module):
    """A cubic spline per channel. For one-dimensional data the channel axis is absent.

    Attributes:
        values: The spline at the sample times, missing samples included.
        penalty: The chosen weight λ of the roughness, in the data's unit of time cubed.
        penalties: The values of λ that were searched.
        gcv: The generalised cross-validation error at each of `penalties`. In a search of
            several, it is a constant to `jax.grad`.
        degrees_of_freedom: The trace of the smoothing matrix, from 2 (a straight line) to the
            number of different times (interpolation).
        noise_std: The noise's standard deviation, estimated from the residuals.
        knots: Where the cubic pieces meet.
        derivatives: The value and first three derivatives at each knot, from the left.
    """

    values: Float[Array, "time *channel"]
    penalty: Float[Array, "*channel"]
    penalties: Float[Array, " penalty"]
    gcv: Float[Array, "penalty *channel"]
    degrees_of_freedom: Float[Array, "*channel"]
    noise_std: Float[Array, "*channel"]
    knots: Float[Array, " knot"]
    derivatives: Float[Array, "4 knot *channel"]

    def __call__(self, t: Numbers, derivative: int = 0) -> Float[Array, "..."]:
        """The spline or a derivative at `t`, of any shape. Beyond the data it is straight."""
        if derivative not in range(DEGREE + 1):
            raise ValueError(f"derivative must be 0, 1, 2 or 3, not {derivative!r}.")
        return evaluate(self.knots, self.derivatives, jnp.asarray(t, float), derivative)


def evaluate(
    knots: Float[Array, " knot"],
    derivatives: Float[Array, "4 knot *channel"],
    t: Float[Array, "..."],
    derivative: int = 0,
) -> Float[Array, "..."]:
    """Sum the Taylor series about the first knot at or after each time."""
    # The first knot belongs to the first piece, not to the straight line before it.
    least = jnp.where(t >= knots[0], jnp.sum(knots == knots[0]), 0)
    piece = jnp.clip(jnp.searchsorted(knots, t), least, knots.shape[0] - 1)
    per_channel = (..., *[None] * (derivatives.ndim - 2))
    offset = (t - knots[piece])[per_channel]
    beyond = (t > knots[-1])[per_channel]
    total = jnp.zeros_like(offset)
    for order in range(DEGREE, derivative - 1, -1):
        term = derivatives[order, piece] / math.factorial(order - derivative)
        total = total * offset + (jnp.where(beyond, 0.0, term) if order > 1 else term)
    return total
