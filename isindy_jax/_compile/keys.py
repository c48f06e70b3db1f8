"""Everything in a call's arguments that shapes its program.

The code of this package and of its libraries is known by name, since their versions are part of a
kept program's identity. Users' code is known by its `Fingerprint`. A class that holds such code
says how the code is used: its `_uses()` maps a field's name to `use(value, x)`.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .fingerprint import Fingerprint

PACKAGE = __name__.partition(".")[0]
LIBRARIES = ("equinox", "diffrax", "optimistix", "lineax")

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


class Key(NamedTuple):
    """Equal keys mean equal programs.

    Attributes:
        text: A digest that means the same in any process.
        objects: What `text` leaves out. If there is any, the key holds in this process only.
        traced: Users' code reads a value that a transform is tracing, so no key will do.
        code: The fingerprints of users' code, if there is any.
    """

    text: str
    objects: tuple[Hashable, ...]
    traced: bool
    code: tuple[str, ...] | None


def key_of(*parts: Any) -> Key:
    """The key of a pytree, in which only the shapes and types of the array leaves count."""
    arrays = [leaf for leaf in jax.tree.leaves(parts) if eqx.is_array(leaf)]
    reader = _Reader({id(array) for array in arrays}, probing=True)
    text = repr((reader.read(parts), [(array.shape, str(array.dtype)) for array in arrays]))
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Key(digest, tuple(reader.objects), reader.traced, tuple(reader.code) or None)


def name_of(thing: Any) -> str | None:
    """The full name of a class or function of this package or its libraries, or else None."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    known = module.partition(".")[0] in (PACKAGE, *LIBRARIES)
    # Anybody's wrapper may carry the name of what it wraps.
    genuine = known and getattr(sys.modules.get(module), name, None) is thing
    return f"{module}:{name}" if genuine else None


@functools.lru_cache(maxsize=512)
def _fields(kind: type) -> tuple[str, ...] | None:
    """All that an instance holds, for a class that is known by name and holds only fields."""
    if name_of(kind) is None:
        return None
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None)


class _Same:
    """Stands for an object that cannot be hashed."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


class _Reader:
    def __init__(self, leaves: set[int], probing: bool) -> None:
        self.leaves, self.probing = leaves, probing
        self.objects: list[Hashable] = []
        self.code: list[str] = []
        self.traced = False

    def read(self, node: Any) -> Any:
        """`node` as nested lists of plain values."""
        kind = type(node)
        if kind in _PLAIN:
            return node
        if id(node) in self.leaves:
            return ...
        if kind in (tuple, list):
            return [kind.__name__, *map(self.read, node)]
        if kind is dict:
            return ["dict", *map(self.read, sorted(node.items(), key=lambda item: item[0]))]
        if (fields := _fields(kind)) is not None:
            uses = node._uses() if self.probing and hasattr(kind, "_uses") else {}
            return [name_of(kind), *(self._field(getattr(node, f), uses.get(f)) for f in fields)]
        dtype = isinstance(node, np.dtype) or (kind is type and issubclass(node, np.generic))
        if dtype or (isinstance(node, enum.Enum) and name_of(kind)):
            return [repr(node)]
        if name_of(kind) and getattr(node, "__dict__", None) == {}:  # a library's sentinel
            return [name_of(kind)]
        return [name_of(node) or self._set_aside(node)]

    def _field(self, value: Any, use: Any) -> Any:
        if use is None:
            return self.read(value)
        inner = _Reader(self.leaves, probing=False)
        text = inner.read(value)
        if not inner.objects:
            return text
        found = Fingerprint(use, value)
        self.traced |= found.traced
        self.objects += inner.objects if found.opaque else []
        self.code.append(found.digest)
        return [text, found.digest]

    def _set_aside(self, node: Any) -> None:
        leaves, structure = jax.tree.flatten(node)
        for thing in (structure, *(leaf for leaf in leaves if id(leaf) not in self.leaves)):
            try:
                hash(thing)
                self.objects.append((type(thing), thing))
            except TypeError:
                self.objects.append(_Same(thing))
