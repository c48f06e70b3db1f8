"""Inverses that are safe to batch and cheap to differentiate.

In JAX 0.10 a batched call to LAPACK waits on the CPU's thread pool from inside it, so two at once
can wait for each other for ever. Here the members take turns, and derivatives make no such call.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile.kernels import one_at_a_time
from .products import UNROLLED_STATES


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "row row"]) -> Float[Array, "row row"]:
    """The lower-triangular `R` with `RᵀR = matrix⁻¹`, for a positive definite `matrix`."""
    return one_at_a_time(_inverse_root, matrix)


def _inverse_root(matrix: Array) -> Array:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@inverse_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    change = root @ tangents[0] @ root.T
    halves = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -(halves * change) @ root


def solved(
    matrix: Float[Array, "row row"], vector: Float[Array, "row *set"]
) -> Float[Array, "row *set"]:
    """`matrix⁻¹ vector`, for a positive definite `matrix`. It has no derivatives."""

    def solve(matrix: Array, vector: Array) -> Array:
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), vector)

    return one_at_a_time(solve, matrix, vector)


@jax.custom_jvp
def inverses(matrices: Float[Array, "row row batch"]) -> Float[Array, "row row batch"]:
    """Many small inverses at once, by Gauss and Jordan's elimination without pivoting."""

    def eliminate(i: Array, matrices: Array) -> Array:
        here = (jnp.arange(len(matrices)) == i)[:, None]
        row = jnp.where(here, 1, matrices[i]) / matrices[i, i]
        column = jnp.where(here, -1, matrices[:, i])
        return jnp.where(here[:, None] | here, 0, matrices) - column[:, None] * row

    size = len(matrices)
    return jax.lax.fori_loop(0, size, eliminate, matrices, unroll=size <= UNROLLED_STATES)


@inverses.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverses(*primals)
    return found, -jnp.einsum("ijb,jkb,klb->ilb", found, tangents[0], found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def pseudo_inverse(
    matrix: Float[Array, "row column"], tolerance: float | None
) -> Float[Array, "column row"]:
    """Moore and Penrose's inverse, without singular values below `tolerance` of the largest."""
    return one_at_a_time(functools.partial(jnp.linalg.pinv, rtol=tolerance), matrix)


@pseudo_inverse.defjvp
def _(tolerance: float | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Golub and Pereyra's formula, which holds while the rank stays the same.
    (matrix,), (change,) = primals, tangents
    inverse = pseudo_inverse(matrix, tolerance)
    left, right = inverse @ (inverse.T @ change.T), change.T @ (inverse.T @ inverse)
    outside = left - left @ matrix @ inverse + right - inverse @ (matrix @ right)
    return inverse, outside - inverse @ (change @ inverse)
