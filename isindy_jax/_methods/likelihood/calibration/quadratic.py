"""χ² as a quadratic in a table of unknowns: its damped step, and its covariance.

Runs are independent but for the shared columns, so the normal equations have the shape of an
arrow, and cost time linear in the runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._linalg.derivatives import ratio
from ...._linalg.inverses import inverses
from ...._steps.timeline import Timeline
from .table import Columns

# In roundings of a unit diagonal: what keeps dependent columns from breaking the elimination.
_RIDGE_ROUNDINGS = 1e3

# No value grows or shrinks in one step by more than this power of e.
_LONGEST_STEP = 2.0

# Levenberg's damping, in χ² for a change by a factor of e. The least still holds a value that the
# data say nothing of. It falls after a success and rises after a failure.
LEAST_DAMPING = 1e-4
_EASING, _STIFFENING = 5.0, 10.0


class Move(NamedTuple):
    """Where a step leads, the `change` that the quadratic sees, and what it promises to gain."""

    table: Float[Array, "run column"]
    change: Float[Array, "run column"]
    gain: Float[Array, " run"]
    length: Float[Array, " run"]


def grams(timeline: Timeline, rows: Float[Array, "time row extended"]) -> Array:
    """Each run's Gram matrix of whitened regressors, which have the residual last."""
    if len(timeline.starts) == 1:
        flat = rows.reshape(-1, rows.shape[-1])
        return (flat.T @ flat)[None]
    return timeline.per_run(jnp.sum(rows[..., None] * rows[..., None, :], axis=1))


def adapted(damping: Array, success: Array) -> Array:
    return jnp.maximum(damping * jnp.where(success, 1 / _EASING, _STIFFENING), LEAST_DAMPING)


def step(columns: Columns, gram: Array, table: Array, scale: Array, damping: Array) -> Move:
    """Levenberg's step in `asinh(value / scale)`.

    That is a logarithm for large values, where the valleys of products are straight, and lets a
    value change its sign once it is within `scale` of zero. A value rests on a bound that it
    presses against.
    """
    size = jnp.hypot(table, scale)
    slope = gram[:, :-1, -1]
    pull = jnp.where(columns.own, slope, slope.sum(axis=0))
    held = ((table <= columns.lower) & (pull > 0)) | ((table >= columns.upper) & (pull < 0))
    unit = jnp.where(held, 0, size)
    matrix, gradient = gram[:, :-1, :-1] * unit[:, None] * unit[..., None], slope * unit
    local, spread, shared = _inverse(columns, matrix, damping[:, None])
    common = shared @ jnp.sum(_apply(spread.mT, gradient), axis=0)
    move = -_apply(local, gradient) - _apply(spread, common[None])

    length = jnp.abs(move).max(axis=1, initial=0)
    length = length if columns.own.all() else jnp.full_like(length, length.max())
    move *= _LONGEST_STEP / jnp.maximum(length, _LONGEST_STEP)[:, None]
    # This is scale sinh(asinh(table / scale) + move).
    wanted = table * jnp.cosh(move) + size * jnp.sinh(move)
    moved = jnp.clip(wanted, columns.lower, columns.upper)
    change = jnp.where(moved == wanted, move * unit, moved - table)
    gain = -jnp.sum(move * (2 * gradient + _apply(matrix, move)), axis=1)
    return Move(columns.tied(moved), change, columns.pooled(gain), length)


def conditional_errors(columns: Columns, gram: Array) -> Float[Array, "run column"]:
    """Each value's standard error if all the others were known. One where it has no effect."""
    squares = jnp.diagonal(gram, axis1=1, axis2=2)[:, :-1]
    squares = jnp.where(columns.own, squares, squares.sum(axis=0))
    return jnp.where(squares > 0, squares, 1) ** -0.5


def covariance(columns: Columns, gram: Array) -> Float[Array, "run column column"]:
    """Of each row of the table."""
    local, spread, shared = _inverse(columns, gram[:, :-1, :-1], jnp.zeros((), gram.dtype))
    return local + spread @ shared @ spread.mT


def _inverse(columns: Columns, matrix: Array, damping: Array) -> tuple[Array, Array, Array]:
    """The inverse of the arrow has the blocks `local δ + spread shared spreadᵀ`."""
    own, identity = columns.own, np.eye(len(columns.own))
    squares = jnp.diagonal(matrix, axis1=1, axis2=2)
    least = _RIDGE_ROUNDINGS * jnp.finfo(matrix.dtype).eps
    ridge = least * jnp.where(squares > 0, squares, least) + damping / np.where(own, 1, len(matrix))
    matrix = matrix + ridge[..., None] * identity
    local = _inverse_among(matrix, own)
    spread = jnp.where(own, 0, identity - local @ matrix)
    shared = _inverse_among(jnp.sum(matrix @ spread, axis=0, keepdims=True), ~own)
    return local, spread, shared[0]


def _inverse_among(matrices: Array, kept: np.ndarray) -> Array:
    if not kept.any():
        return jnp.zeros_like(matrices)
    both = kept[:, None] & kept
    scale = ratio(1.0, jnp.sqrt(jnp.abs(jnp.diagonal(matrices, axis1=1, axis2=2)) + ~kept))
    scale = scale[:, None] * scale[..., None]
    unit = jnp.where(both, matrices * scale, np.eye(len(kept)))
    return inverses(unit.transpose(1, 2, 0)).transpose(2, 0, 1) * scale * both


def _apply(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=-1)
