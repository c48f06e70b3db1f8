"""Keeping derivatives finite where a quantity vanishes, and cheap where a value is known."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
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


def with_derivatives(function: Callable, known: Any, inputs: tuple) -> Any:
    """`known`, which equals `function(*inputs)`. Only a derivative pays for calling `function`."""
    arrays, static = eqx.partition(inputs, eqx.is_array)
    return _attach(lambda *arrays: function(*eqx.combine(arrays, static)), known, arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(function: Callable, known: Any, inputs: tuple) -> Any:
    return known


@_attach.defjvp
def _(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    return _attach(function, *primals), jax.jvp(function, primals[1], tangents[1])[1]
