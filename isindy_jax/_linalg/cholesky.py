"""The inverse of a Cholesky factor, safe to batch and cheap to differentiate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .kernels import one_at_a_time


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "row row"]) -> Float[Array, "row row"]:
    """The lower-triangular `R` with `RᵀR = matrix⁻¹`, for a positive definite `matrix`."""
    # On JAX 0.10's CPU runtime, two batched LAPACK calls at once can deadlock.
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
