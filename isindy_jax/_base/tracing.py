"""Values inside a transform: telling them from readable ones, and holding them fixed."""

from typing import Any

import equinox as eqx
import jax
import jax.core


def is_concrete(tree: Any) -> bool:
    """Whether no leaf of `tree` is being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_fixed(tree: Any) -> Any:
    """`jax.lax.stop_gradient` for a pytree that may hold other things than arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)
