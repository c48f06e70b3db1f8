"""Which of a library's numbers are to be estimated, with their names and their limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._base.arrays import to_device
from .._compile.user_code import Function
from .._libraries import AbstractLibrary
from .._libraries.base import AbstractPair
from .._libraries.parametric import AbstractParametric, Exponential
from .._libraries.written import Terms
from .._methods.unknowns import Unknowns

# The families that need positive values refuse zero itself.
_LEAST_POSITIVE = float(np.finfo(np.float32).tiny)


class _Leaf(NamedTuple):
    """One array of parameters. `guessed` and the limits hold for all its entries."""

    position: int
    name: str
    size: int
    per_run: bool = False
    lower: float = -np.inf
    upper: float = np.inf
    guessed: bool = True


def unknowns_of(library: AbstractLibrary, every_array: bool = False) -> Unknowns | None:
    """The parameters of every bound `Terms`, and with `every_array` all other trainable values."""
    leaves = list(_leaves(library, 0, every_array))
    if not leaves:
        return None
    sizes = [leaf.size for leaf in leaves]
    lower, upper, guessed = (
        to_device(np.repeat(np.array([getattr(leaf, field) for leaf in leaves], kind), sizes))
        for field, kind in (("lower", float), ("upper", float), ("guessed", bool))
    )
    positions = tuple(leaf.position for leaf in leaves)
    per_run = tuple(leaf.per_run for leaf in leaves)
    return Unknowns(_names(leaves), positions, per_run, lower, upper, guessed)


def _leaves(library: AbstractLibrary, first: int, every_array: bool) -> Iterator[_Leaf]:
    if isinstance(library, AbstractPair):
        yield from _leaves(library.left, first, every_array)
        first += len(jax.tree.leaves(library.left))
        yield from _leaves(library.right, first, every_array)
    elif isinstance(library, Terms):
        rows = zip(library.parameters, library.values, library.bounds, library.guessed, strict=True)
        for position, (name, value, bounds, guessed) in enumerate(rows, first):
            yield _Leaf(position, name, 1, np.ndim(value) > 0, *bounds, guessed)
    elif every_array:
        positive = isinstance(library, AbstractParametric) and not isinstance(library, Exponential)
        for position, (name, leaf) in enumerate(_labelled(library), first):
            if eqx.is_inexact_array(leaf) and leaf.size:
                yield _Leaf(
                    position, name, leaf.size, lower=_LEAST_POSITIVE if positive else -np.inf
                )


def _labelled(tree: Any) -> Iterator[tuple[str, Any]]:
    """The leaves in order, each with the name of the field that holds it."""
    for path, node in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Function)):
        if isinstance(node, Function):
            yield from _labelled(eqx.filter(node.original, eqx.is_array))
        else:
            fields = [key.name for key in path if isinstance(key, jax.tree_util.GetAttrKey)]
            yield fields[-1] if fields else "parameter", node


def _names(leaves: list[_Leaf]) -> tuple[str, ...]:
    """Each leaf's name, numbered where several values would share it."""
    plain = [leaf.name for leaf in leaves for _ in range(leaf.size)]
    return tuple(
        name if plain.count(name) == 1 else f"{name}[{plain[:index].count(name)}]"
        for index, name in enumerate(plain)
    )
