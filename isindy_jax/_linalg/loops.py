"""A loop whose length is a value, in a quick form and in one that has a reverse derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int


def scan_first(
    count: Int[Array, ""],
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    rows: Any,
    *,
    backward: bool = False,
    reversible: bool = False,
) -> tuple[Any, Any]:
    """`jax.lax.scan` over only the first `count` of `rows`. The outputs of the others are zero.

    Reverse-mode differentiation needs `reversible`, which passes over every row, and recomputes
    each step in place of keeping its intermediate values.
    """
    most = len(jax.tree.leaves(rows)[0])

    def row_at(index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], rows)

    # Traced once, for its shapes and for the loop.
    step = jax.jit(step, inline=True)
    shapes = jax.eval_shape(step, carry, row_at(0))[1]

    def zeros(*leading: int) -> Any:
        return jax.tree.map(lambda like: jnp.zeros(leading + like.shape, like.dtype), shapes)

    def guarded(carry: Any, numbered: tuple[Array, Any]) -> tuple[Any, Any]:
        index, row = numbered
        # Without a checkpoint of its own, a skipped step would fill its intermediates with zeros.
        taken = jax.checkpoint(step, prevent_cse=False)
        return jax.lax.cond(index < count, taken, lambda carry, _: (carry, zeros()), carry, row)

    if reversible:
        numbered = (jnp.arange(most), rows)
        body = jax.checkpoint(guarded, prevent_cse=False)
        return jax.lax.scan(body, carry, numbered, reverse=backward)

    def in_place(done: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        index = count - 1 - done if backward else done
        carry, output = step(state[0], row_at(index))
        return carry, jax.tree.map(
            lambda stack, new: jax.lax.dynamic_update_index_in_dim(stack, new, index, 0),
            state[1],
            output,
        )

    return jax.lax.fori_loop(0, count, in_place, (carry, zeros(most)))
