"""Arithmetic whose value and derivatives stay finite where a quantity vanishes."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def ratio(numerator: ArrayLike, denominator: Array) -> Float[Array, "..."]:
    """`numerator / denominator`, and zero where the denominator is zero."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0.0, numerator / jnp.where(vanishes, 1.0, denominator))


def root(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, and zero where rounding has left its argument at or below zero."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0.0, jnp.sqrt(jnp.where(vanishes, 1.0, square)))
