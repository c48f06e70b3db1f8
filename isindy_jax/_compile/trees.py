"""Between the pytrees of a call and the flat lists of arrays that an executable takes."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np


def arrays_of(tree: Any) -> list[Any]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def _is_blank(leaf: Any) -> bool:
    return type(leaf) is jax.ShapeDtypeStruct


def _blank(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


class Template:
    """A pytree without its values: a `jax.ShapeDtypeStruct` stands for each array."""

    def __init__(self, tree: Any) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._leaves = list(map(_blank, leaves))
        self.arrays = list(filter(_is_blank, self._leaves))

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        leaves = [next(given) if _is_blank(leaf) else leaf for leaf in self._leaves]
        return jax.tree.unflatten(self._structure, leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and vars(self) == vars(other)


def placed(arguments: Any, device: Any) -> Any:
    """`arguments` with every array on `device`, in the precision that its `Template` has."""

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if leaf.dtype != (dtype := jax.dtypes.canonicalize_dtype(leaf.dtype)):
            leaf = np.asarray(leaf).astype(dtype)
        there = isinstance(leaf, jax.Array) and leaf.devices() == {device}
        return leaf if there else jax.device_put(leaf, device)

    return jax.tree.map(place, arguments)


def released(result: Any) -> Any:
    """`result` as `jax.jit` gives it: tied to no device, so that it combines with any array."""

    def release(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and leaf.committed
        return jax.device_put(np.asarray(leaf)) if tied else leaf

    return jax.tree.map(release, result)
