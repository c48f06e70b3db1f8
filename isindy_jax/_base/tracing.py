"""Telling values that can be read now from those that exist only inside a transform."""

from typing import Any

import jax
import jax.core


def is_concrete(tree: Any) -> bool:
    """Whether no leaf of `tree` is being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
