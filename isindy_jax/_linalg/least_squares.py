"""Least squares on a subset of columns, at fixed shapes, without forming normal equations.

Nothing here makes a batched call to LAPACK, for the reason given in `inverses`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._compile.kernels import one_at_a_time
from .derivatives import ratio
from .inverses import pseudo_inverse

# Entries factorised at a time. Above 8,192 OpenBLAS wakes its own threads, which then spin and take
# the cores from a sweep's.
BLOCK_ENTRIES = 8000
# Above this many columns, a pass over all of them for each costs more than products of panels do.
WIDE = 64
# Columns in a panel: enough for a matrix product to run near its peak.
PANEL = 16


def dependence_tolerance(array: Array) -> float:
    """Below this share of its length, what is left of a column is rounding: 2e-12 in float64."""
    return float(jnp.finfo(array.dtype).eps) ** 0.75


def triangle(columns: Float[Array, "column row"]) -> Float[Array, "column column"]:
    """The factor R of a tall matrix's QR factorisation. Least squares on it is the same."""
    return one_at_a_time(_triangle, columns)


def _triangle(columns: Array) -> Array:
    size, rows = columns.shape
    block = max(BLOCK_ENTRIES // size - size, 2 * size)

    def absorb(upper: Array, part: Array) -> Array:
        return jnp.linalg.qr(jnp.concatenate([upper, part.T]), mode="r")

    def next_block(index: Array, upper: Array) -> Array:
        return absorb(upper, jax.lax.dynamic_slice_in_dim(columns, index * block, block, axis=1))

    whole = (rows - 1) // block
    upper = absorb(jnp.zeros((size, size), columns.dtype), columns[:, whole * block :])
    return jax.lax.fori_loop(0, whole, next_block, upper) if whole else upper


class Factor(NamedTuple):
    """The QR factorisation of some of a matrix's columns, applied to a target.

    Attributes:
        upper: R, with rows and columns of the identity in place of the columns left out.
        projection: Q' times the target.
        kept: The columns in use.
    """

    upper: Array
    projection: Array
    kept: Array

    def solve(self, vector: Float[Array, " column"]) -> Float[Array, " column"]:
        """The inverse of R, times `vector`."""
        return _substitute(self.upper.T, vector * self.kept, backward=True)

    def solve_transposed(self, vector: Float[Array, " column"]) -> Float[Array, " column"]:
        """The inverse of R', times `vector`."""
        return _substitute(self.upper, vector * self.kept, backward=False)


def _substitute(columns: Array, vector: Array, *, backward: bool) -> Array:
    """Solve a triangular system, given by its columns."""

    def step(rest: Array, index: Array) -> tuple[Array, Array]:
        unknown = rest[index] / columns[index, index]
        return rest - unknown * columns[index], unknown

    return jax.lax.scan(step, vector, jnp.arange(len(vector)), reverse=backward)[1]


def factorise(
    columns: Float[Array, "column row"],
    target: Float[Array, " row"],
    active: Bool[Array, " column"],
) -> Factor:
    """Modified Gram-Schmidt on the active columns, which should be of length one at most.

    A column that depends on those before it is left out, so the solution uses the earlier ones.
    With the target carried along as a last column, the method is backward stable.
    """
    work, size = jnp.vstack([columns, target]), len(columns)
    rows, kept = triangulate(work, active) if size > WIDE else orthonormalise(work, active)[:2]
    upper = jnp.where(kept, rows[:, :-1], jnp.eye(size, dtype=rows.dtype))
    return Factor(upper, rows[:, -1], kept)


def orthonormalise(
    work: Float[Array, "vector row"], active: Bool[Array, " column"]
) -> tuple[Float[Array, "column vector"], Bool[Array, " column"], Float[Array, "column row"]]:
    """Gram-Schmidt on the first vectors, one at a time: the rows of R, those in use, and Q'."""
    position = jnp.arange(len(work))

    def step(work: Array, index: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        length = jnp.linalg.norm(work[index])
        keep = active[index] & (length > dependence_tolerance(work))
        direction = ratio(work[index], length * keep)
        overlaps = jnp.where(position >= index, jnp.sum(work * direction, axis=1), 0.0)
        return work - overlaps[:, None] * direction, (overlaps, keep, direction)

    return jax.lax.scan(step, work, position[: len(active)])[1]


def project_out(
    work: Float[Array, "vector row"], directions: Float[Array, "direction row"]
) -> tuple[Float[Array, "vector row"], Float[Array, "vector direction"]]:
    """What is left of the vectors as each direction is taken out in turn, and their overlaps."""
    # Rounding leaves the directions a little oblique. This solve makes two products do just what
    # the turns would, and so keeps their stability.
    solve = functools.partial(solve_triangular, lower=True, unit_diagonal=True)
    overlaps = work @ one_at_a_time(solve, directions @ directions.T, directions).T
    return work - overlaps @ directions, overlaps


def triangulate(
    work: Float[Array, "vector row"], active: Bool[Array, " column"]
) -> tuple[Float[Array, "column vector"], Bool[Array, " column"]]:
    """The rows of R and those in use, a panel at a time, as far as the last active column."""
    size, spare = len(active), -len(active) % PANEL
    vectors, active = len(work), jnp.pad(active, (0, spare))
    work = jnp.pad(work, ((0, spare), (0, 0)))

    def step(index: Array, carry: tuple) -> tuple:
        (work, rows, kept), start = carry, index * PANEL
        panel = (jax.lax.dynamic_slice_in_dim(each, start, PANEL) for each in (work, active))
        _, keep, directions = orthonormalise(*panel)
        work, overlaps = project_out(work, directions)
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return work, put(rows, overlaps.T), put(kept, keep)

    panels = jnp.max(active * (jnp.arange(len(active)) // PANEL + 1))
    start = work, jnp.zeros((len(active), len(work)), work.dtype), jnp.zeros_like(active)
    _, rows, kept = jax.lax.fori_loop(0, panels, step, start)
    return jnp.triu(rows[:size, :vectors]), kept[:size]


def minimum_norm(
    matrix: Float[Array, "equation unknown"], values: Float[Array, " equation"]
) -> Float[Array, " unknown"]:
    """The shortest solution of equations that may repeat one another, at any scale."""
    lengths = jnp.linalg.norm(matrix, axis=1)
    inverse = pseudo_inverse(ratio(matrix, lengths[:, None]), dependence_tolerance(matrix))
    return inverse @ ratio(values, lengths)
