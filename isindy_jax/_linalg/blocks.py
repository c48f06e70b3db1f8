"""Work on a record a block of samples at a time, so that only its results are held whole."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._compile.devices import on_cpu

# Each of a batch's problems holds this share of its largest intermediate arrays at once.
_ACCELERATOR_BLOCKS = 8


class Blocks(NamedTuple):
    """`count` blocks of one `length`. The last is moved back to end with the record's `time`."""

    time: int
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    length: int

    @staticmethod
    def of(time: int, longest: int) -> "Blocks":
        count = -(-time // max(longest, 1))
        return Blocks(time, count, -(-time // count))

    @staticmethod
    def for_memory(time: int) -> "Blocks":
        """One on a CPU. An accelerator's memory is shared by all the problems of a batch."""
        return Blocks.of(time, time if on_cpu() else -(-time // _ACCELERATOR_BLOCKS))

    def first(self, number: ArrayLike) -> Array:
        return jnp.minimum(jnp.asarray(number) * self.length, self.time - self.length)

    def fresh(self, number: ArrayLike) -> Bool[Array, " row"]:
        """The block's rows that no earlier block has."""
        return self.first(number) + jnp.arange(self.length) >= jnp.asarray(number) * self.length

    def cut(self, number: ArrayLike, whole: Any, axes: Any = 0) -> Any:
        """A block of each array. `axes` is a prefix of the pytree, and says which is time."""

        def one(axis: int, array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, self.first(number), self.length, axis)

        return whole if self.count == 1 else _along(one, axes, whole)

    def updated(self, function: Callable[[Any, Any], Any], whole: Any, axes: Any = 0) -> Any:
        """`whole`, with `function(number, block)` in place of each block."""

        def update(number: Any, whole: Any) -> Any:
            def one(axis: int, array: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(array, part, self.first(number), axis)

            return _along(one, axes, whole, function(number, self.cut(number, whole, axes)))

        if self.count == 1:
            return function(0, whole)
        return jax.lax.fori_loop(0, self.count, update, whole)

    def joined(self, function: Callable[[Any], Any], axes: Any = 0) -> Any:
        """`function(number)` of every block, end to end."""
        if self.count == 1:
            return function(0)

        def blank(axis: int, like: Any) -> Array:
            shape = list(like.shape)
            shape[axis] = self.time
            return jnp.zeros(shape, like.dtype)

        # Traced once, for its shapes and for the loop.
        traced, zero = jax.jit(function, inline=True), jnp.zeros((), int)
        whole = _along(blank, axes, jax.eval_shape(traced, zero))
        return self.updated(lambda number, _: traced(zero + number), whole, axes)


def _along(function: Callable, axes: Any, *trees: Any) -> Any:
    def each(axis: int, *parts: Any) -> Any:
        return jax.tree.map(lambda *arrays: function(axis, *arrays), *parts)

    return jax.tree.map(each, axes, *trees)
