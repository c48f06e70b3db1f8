"""Least squares on a subset of columns, at fixed shapes, without forming normal equations.

Nothing here makes a batched call to LAPACK, for the reason given in `inverses`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._compile.kernels import one_at_a_time
from .derivatives import ratio
from .inverses import pseudo_inverse

# Entries factorised at a time. Above 8,192 OpenBLAS wakes its own threads, which then spin and take
# the cores from a sweep's.
BLOCK_ENTRIES = 8000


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
    size = columns.shape[0]
    position = jnp.arange(size + 1)

    def orthogonalise(work: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        length = jnp.linalg.norm(work[index])
        keep = active[index] & (length > dependence_tolerance(work))
        direction = ratio(work[index], length * keep)
        overlaps = jnp.where(position >= index, jnp.sum(work * direction, axis=1), 0.0)
        return work - overlaps[:, None] * direction, (overlaps, keep)

    _, (rows, kept) = jax.lax.scan(orthogonalise, jnp.vstack([columns, target]), position[:-1])
    upper = jnp.where(kept, rows[:, :-1], jnp.eye(size, dtype=rows.dtype))
    return Factor(upper, rows[:, -1], kept)


def minimum_norm(
    matrix: Float[Array, "equation unknown"], values: Float[Array, " equation"]
) -> Float[Array, " unknown"]:
    """The shortest solution of equations that may repeat one another, at any scale."""
    lengths = jnp.linalg.norm(matrix, axis=1)
    inverse = pseudo_inverse(ratio(matrix, lengths[:, None]), dependence_tolerance(matrix))
    return inverse @ ratio(values, lengths)
