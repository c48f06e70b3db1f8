"""Arrays as strict JSON, and reading a document's entries with their types checked."""

from typing import Any

import jax
import numpy as np

from ..._base.arrays import to_device

# A caller's function must give the values that were saved. This allows for float32 and for
# another platform's mathematics library.
_SAME_VALUES = 1e-4
# How many points those values are saved at.
PROBES = 5


class Damaged(Exception):
    """The file is not what `save` writes."""


def encode(array: Any) -> Any:
    """Nested lists, with null for NaN and "inf" or "-inf". Python prints floats exactly."""
    if array is None:
        return None
    values = np.asarray(array)
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return values.tolist()
    cells = values.astype(object)
    for where, mark in ((np.isnan, None), (np.isposinf, "inf"), (np.isneginf, "-inf")):
        cells[where(values)] = mark
    return cells.tolist()


class Entry:
    """A JSON object whose entries are checked as they are read."""

    def __init__(self, content: Any) -> None:
        if not isinstance(content, dict):
            raise Damaged("an entry is not an object")
        self.content = content

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def get(self, key: str, *types: type | None) -> Any:
        if key not in self.content:
            raise Damaged(f"{key!r} is missing")
        value = self.content[key]
        if types and (None if value is None else type(value)) not in types:
            raise Damaged(f"{key!r} has the wrong type")
        return value

    def has(self, key: str) -> bool:
        """Whether an entry that may be null has a value."""
        return self.get(key) is not None

    def entry(self, key: str) -> "Entry":
        return Entry(self.get(key, dict))

    def entries(self, key: str) -> list["Entry"]:
        return [Entry(item) for item in self.get(key, list)]

    def names(self, key: str) -> tuple[str, ...]:
        names = tuple(self.get(key, list))
        if not all(isinstance(name, str) for name in names):
            raise Damaged(f"{key!r} is not a list of names")
        return names

    def numpy(self, key: str, shape: tuple[int, ...] | None = None, dtype: Any = float) -> Any:
        """An array of that shape, in which -1 stands for any length."""
        try:
            array = np.array(self.get(key), dtype)
        except (TypeError, ValueError, OverflowError):
            raise Damaged(f"{key!r} is not an array of numbers") from None
        if shape is None:
            return array
        if array.shape == (0,) and shape[:1] in ((0,), (-1,)):
            return array.reshape(0, *shape[1:])
        if array.ndim != len(shape) or any(
            wanted not in (-1, length) for wanted, length in zip(shape, array.shape, strict=True)
        ):
            raise Damaged(f"{key!r} has shape {array.shape}, which does not fit the rest")
        return array

    def array(
        self, key: str, shape: tuple[int, ...] | None = None, dtype: Any = float
    ) -> jax.Array:
        return to_device(self.numpy(key, shape, dtype))

    def optional(self, key: str, shape: tuple[int, ...] | None = None, dtype: Any = float) -> Any:
        return self.array(key, shape, dtype) if self.has(key) else None

    def kind(self, known: Any) -> str:
        kind = self.get("kind", str)
        if kind not in known:
            raise Damaged(f"the kind {kind!r} is not known")
        return kind


def probe_rows(length: int) -> np.ndarray:
    """A few positions, unevenly spaced so that they do not all fall on one phase of a cycle."""
    return (length * np.sqrt(np.linspace(0.05, 0.95, PROBES))).astype(int)


def differing(values: Any, saved: np.ndarray) -> np.ndarray:
    """The columns in which a function's `values` are not those that were saved."""
    scale = np.abs(np.where(np.isfinite(saved), saved, 0)).max(axis=0)
    same = np.isclose(np.asarray(values), saved, 0, _SAME_VALUES * scale, equal_nan=True)
    return np.flatnonzero(~same.all(axis=0))
