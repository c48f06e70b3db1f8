"""The penalties to search, scaled to the sampling, and the criterion that chooses among them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio

# The spline's bandwidth goes as the fourth root of the penalty, so at 1,000 samples neighbouring
# values differ in bandwidth by 14%, and at a million by 27%. The GCV curve is flat on that scale.
GRID_SIZE = 64
# In units of the step cubed. The fastest mode of an even grid then loses 0.5% of its amplitude.
LIGHTEST = 1e-4
# In units of the sample count times the span cubed. The slowest bend then keeps 1% of its own.
HEAVIEST = 0.2


def fourth_roots(steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Of the positive steps, and zero for the others."""
    positive = steps > 0
    return jnp.where(positive, jnp.sqrt(jnp.sqrt(jnp.where(positive, steps, 1.0))), 0.0)


def typical_step(steps: Float[Array, "interval *channel"]) -> Float[Array, "*channel"]:
    """A mean of the positive steps that neither long gaps nor close pairs of samples can sway."""
    return (fourth_roots(steps).sum(axis=0) / (steps > 0).sum(axis=0)) ** 4


def advances(t: Float[Array, " time"]) -> Bool[Array, " time-1"]:
    """The intervals that have a length, unlike those between replicates or in padding."""
    # Compared, not subtracted: a fused multiply-add can leave equal scaled times a difference.
    return t[1:] > t[:-1]


def default_penalties(t: Float[Array, " time"]) -> Float[Array, " penalty"]:
    """From near interpolation to near a straight line, for times in units of the typical step."""
    return penalty_grid(1 + advances(t).sum(), t[-1] - t[0])


def penalty_grid(count: Array, span: Float[Array, "*run"]) -> Float[Array, "*run penalty"]:
    """`default_penalties` for `count` samples over `span`."""
    heaviest = jnp.log(HEAVIEST * count) + 3 * jnp.log(span)
    return jnp.exp(jnp.linspace(jnp.log(LIGHTEST), heaviest, GRID_SIZE, dtype=span.dtype, axis=-1))


def gcv(
    squares: Array, trace: Array, count: Array | int, repeats: Array | int
) -> Float[Array, "channel penalty"]:
    """The paper's criterion, from `|(I - S) y|^2`, `trace(I - S)` and the number of samples.

    It leaves out a time, not a reading: one pair of equal replicates would otherwise vouch for
    interpolation. So `y` must hold each time's mean, and the `repeats`, the readings after the
    first at their time, do not count.
    """
    return (count - repeats) * ratio(squares, (trace - repeats) ** 2)


def best(curve: Float[Array, "channel penalty"]) -> Array:
    """Where each channel's criterion is least."""
    return jnp.argmin(jnp.where(jnp.isnan(curve), jnp.inf, curve), axis=1)
