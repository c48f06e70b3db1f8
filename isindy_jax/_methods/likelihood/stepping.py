"""How much of a round's step to take, and the point that this leads to."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linalg.derivatives import ratio
from .gauss_newton import Point, Round, Setting
from .term_shapes import norms_at

# Below this share, a step makes no progress worth a round.
_LEAST_DAMPING = 0.1


def _between(start: Point, end: Point, share: Float[Array, ""] | float) -> Point:
    return jax.tree.map(lambda old, new: new + (1 - share) * (old - new), start, end)


def linear_unknowns(point: Point) -> Float[Array, " unknown"]:
    flat = point.coefficients.ravel()
    return flat if point.parameters is None else jnp.concatenate([flat, point.parameters])


def stepped(setting: Setting, this: Round, goal: Point, share: Float[Array, ""]) -> Point:
    """A `share` of the way to `goal`, with coefficients that allow for the terms' new sizes."""
    start, moved = this.point, _between(this.point, goal, share)
    if this.joint is None or moved.parameters is None or start.parameters is None:
        return moved
    shapes, problem = this.joint.shapes, setting.problem
    # A term may have no value on a bound, which is then neared by halves.
    tried = jnp.stack([moved.parameters, (moved.parameters + start.parameters) / 2])
    norms = jax.lax.map(lambda values: norms_at(problem, start.states, values), tried)
    short = (jnp.isfinite(shapes.norms) & ~jnp.isfinite(norms[0])).any().astype(int)
    change = moved.parameters - start.parameters
    coefficients = shapes.carried(start.coefficients, moved.coefficients, change, norms[short])
    return moved._replace(coefficients=coefficients, parameters=tried[short])


def halfway(this: Round, earlier: Point) -> Point:
    """Back from the round's point. A coefficient that makes up for a term's size is geometric."""
    middle = _between(earlier, this.point, 0.5)
    if this.joint is None:
        return middle
    products = earlier.coefficients * this.point.coefficients
    means = jnp.copysign(jnp.sqrt(products), middle.coefficients)
    geometric = this.joint.shapes.scalable & (products > 0)
    return middle._replace(coefficients=jnp.where(geometric, means, middle.coefficients))


def aitken_share(this: Round, move: Array, last_move: Array, last_share: Array) -> Float[Array, ""]:
    """Aitken's share of a step. Gauss-Newton overshoots where the residuals are large."""
    gram, lengths = this.metric()
    move, last_move = map(this.selection.pool.narrowed, (move, last_move))
    change = (move - last_move) * lengths
    pulled = gram @ change
    share = -last_share * ratio(pulled @ (last_move * lengths), pulled @ change)
    return jnp.where(move.any() & (share > 0), jnp.clip(share, _LEAST_DAMPING, 1), 1)
