"""Shaping small loops for the CPU. Nothing here changes a result, or applies to other devices."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.custom_batching
from jax.flatten_util import ravel_pytree

from .devices import on_cpu
from .stages import is_rehearsing

_FIRST_RELEASE_WITHOUT = (0, 11)


@functools.cache
def _marker() -> Callable | None:
    """JAX's experimental way to set XLA's attributes, where it is needed and still works."""
    if tuple(map(int, jax.__version__.split(".")[:2])) >= _FIRST_RELEASE_WITHOUT:
        return None
    try:
        from jax.experimental.xla_metadata import set_xla_metadata

        with set_xla_metadata(inlineable="true"):
            return set_xla_metadata
    except Exception:
        return None


def single_kernel(function: Callable) -> Callable:
    """Decorate a function of arrays that is loops, slices and elementwise arithmetic only.

    JAX 0.10's CPU runtime dispatches every operation of a loop body on its own, unless the body
    touches less than a kilobyte. A filter then spends nine tenths of its time on dispatch. XLA
    marks the loops that it does compile whole with an attribute, which this sets on larger ones.
    Later releases need no help.

    A kernel fails to compile if it holds a large sum or product, a scatter, a sort or an FFT. The
    reverse derivative of a broadcast is a sum, so derivatives go through the plain function.
    """

    def mark(**attributes: str) -> Any:
        return _marker()(**attributes)  # pyright: ignore[reportOptionalCall]

    @jax.jit
    def body(*args: Any) -> Any:
        with mark(xla_cpu_small_call="false", inlineable="true"):
            return function(*args)

    @jax.custom_jvp
    def marked(*args: Any) -> Any:
        with mark(xla_cpu_small_call="true", inlineable="false"):
            return body(*args)

    marked.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        return marked(*args) if on_cpu() and _marker() else function(*args)

    return wrapped


def packed_kernel(function: Callable, *args: Any) -> Any:
    """`single_kernel(function)(*args)`, for a function that may not use all of its arguments.

    JAX 0.10's compiler aborts the process on a kernel with an unused one, so they go as one array.
    """
    if not (on_cpu() and _marker()):
        return function(*args)
    flat, unravel = ravel_pytree(args)
    return single_kernel(lambda flat: function(*unravel(flat)))(flat)


def one_at_a_time(function: Callable, *args: Any) -> Any:
    """`function(*args)`, which `vmap` turns into a loop on the CPU. It has no derivatives.

    Each member's work then stays in the cache, and its own loops stop as soon as it is done.
    """
    if is_rehearsing():
        return function(*args)
    arrays, static = eqx.partition(args, eqx.is_array)

    def call(arrays: Any) -> Any:
        return function(*eqx.combine(arrays, static))

    if on_cpu():
        return jax.custom_batching.sequential_vmap(call)(jax.lax.stop_gradient(arrays))
    return call(jax.lax.stop_gradient(arrays))
