"""Computing a value one way and its derivatives another."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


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
