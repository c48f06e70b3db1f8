"""The penalised spline with fewer knots than samples.

It spans the cubic B-splines on those knots, but each piece is described by its value, slope and
two end curvatures. A heavy penalty then weighs on the curvatures alone, where in the B-spline
basis it would swamp the data's hold on the straight line.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linalg.riccati import minimise_chain
from .gcv import advances


def place_knots(t: Float[Array, " time"], count: int) -> Float[Array, " knot"]:
    """Knots from the first sample to the last, with equally many times between neighbours."""
    rank = jnp.pad(jnp.cumsum(advances(t)), (1, 0)).astype(t.dtype)
    inner = jnp.interp(jnp.linspace(0, rank[-1], count)[1:-1], rank, t)
    return jnp.concatenate([t[:1], inner, t[-1:]])


def _basis(offset: Array, width: Array) -> Float[Array, "point 4"]:
    """How a piece's value at `offset` depends on its value, slope and end curvatures."""
    cubic = offset**3 / (6 * width)
    return jnp.stack([jnp.ones_like(offset), offset, offset**2 / 2 - cubic, cubic], axis=-1)


def _chain(knots: Array, t: Array, y: Float[Array, " time"]) -> tuple[Array, Array, Array, Array]:
    """Per piece: the map to the next, the roughness, and the data's Gram matrix and load."""
    widths = jnp.diff(knots)
    zero, one = jnp.zeros_like(widths), jnp.ones_like(widths)
    slope = jnp.stack([zero, one, widths / 2, widths / 2], axis=-1)
    curvature = jnp.stack([zero, zero, zero, one], axis=-1)
    transitions = jnp.stack([_basis(widths, widths), slope, curvature], axis=1)
    # The exact integral of the square of a curvature that is linear between its end values.
    roughness = widths[:, None, None] / 6 * jnp.pad(jnp.array([[2, 1], [1, 2]]), (2, 0))

    piece = jnp.clip(jnp.searchsorted(knots, t) - 1, 0, widths.shape[0] - 1)
    rows = _basis(t - knots[piece], widths[piece]) * ~jnp.isnan(y)[:, None]
    gram = jax.ops.segment_sum(rows[:, :, None] * rows[:, None], piece, widths.shape[0])
    load = jax.ops.segment_sum(rows * jnp.nan_to_num(y)[:, None], piece, widths.shape[0])
    return transitions, roughness, gram, load


def residuals(
    n_knots: int,
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    penalties: Float[Array, "#channel penalty"],
) -> tuple[Float[Array, "channel penalty"], Float[Array, "channel penalty"]]:
    """`|(I - S) y|^2` and `trace(I - S)` at each penalty.

    They follow from how the minimum and the log-determinant change with the data's weight.
    """
    knots = place_knots(t, n_knots)

    def channel(y: Array, penalties: Array) -> tuple[Array, Array]:
        transitions, roughness, gram, load = _chain(knots, t, y)
        total, count = jnp.sum(jnp.nan_to_num(y) ** 2), jnp.sum(~jnp.isnan(y))

        def at(penalty: Array) -> tuple[Array, Array]:
            def weighted(weight: Array) -> tuple[Array, Array]:
                hessians = weight * gram + penalty * roughness
                return minimise_chain(transitions, hessians, weight * load)[1:]

            one = jnp.ones((), y.dtype)
            _, (d_minimum, trace) = jax.jvp(weighted, (one,), (one,))
            return jnp.maximum(total + d_minimum, 0.0), count - trace

        return jax.lax.map(at, penalties)

    return jax.vmap(channel)(y.T, jnp.broadcast_to(penalties, (y.shape[1], penalties.shape[1])))


def solve(
    n_knots: int,
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    penalty: Float[Array, " channel"],
) -> Float[Array, "4 knot channel"]:
    """The spline's value and first three derivatives at each knot, from the left."""
    knots = place_knots(t, n_knots)

    def channel(y: Array, penalty: Array) -> Array:
        transitions, roughness, gram, load = _chain(knots, t, y)
        pieces, _, _ = minimise_chain(transitions, gram + penalty * roughness, load)
        ends = jnp.einsum("kij,kj->ik", transitions, pieces)
        third = (pieces[:, 3] - pieces[:, 2]) / jnp.diff(knots)
        line = jnp.pad(pieces[0, :2], (0, 2))
        return jnp.column_stack([line, jnp.vstack([ends, third])])

    return jax.vmap(channel, in_axes=(1, 0), out_axes=2)(y, penalty)
