"""MATLAB's .mat files: up to version 7 through SciPy, and version 7.3 through h5py."""

import io
import math
import re
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..columns import MAX_BYTES, MAX_CELLS, check_size
from .compression import reading
from .variables import Node, Unreadable, Variable, texts

# Version 4 has no mark. It starts with a matrix's type, its shape, and its name with the length.
SIGNATURE = re.compile(
    rb"(?s)MATLAB [57]\.\d MAT|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)"
    rb"|[\0\x0a\x14]\0\0\0.{8}\0\0\0\0[\2-\x40]\0\0\0[A-Za-z]"
)

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of array, in order: cell, structure, object, text, sparse, ten of numbers, and two
# of which only MATLAB knows the layout.
_SPARSE, _TEXT, _FUNCTION, _OPAQUE = 5, 4, 16, 17
_COMPLEX_FLAG = 0x800
# Each takes far longer to read than a number does.
_MAX_OBJECTS = 1_000_000

_OBJECT = Unreadable("a table, timetable, datetime or other MATLAB object")


def read(data: bytes) -> dict[str, Node]:
    """The file's variables by name."""
    with reading("MATLAB file"):
        if data.startswith(b"MATLAB 7.3"):
            import h5py

            with h5py.File(io.BytesIO(data), "r") as file:
                return _Hdf5(file).fields(file)
        from scipy.io import loadmat

        if 0 not in data[:4]:
            order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
            _Elements(order).check(memoryview(data)[_HEADER_BYTES:], padded=False)
        loaded = loadmat(io.BytesIO(data))
        # SciPy does not find the names of objects.
        names = {key: "an object" if key == "None" else key for key in loaded if key[:2] != "__"}
        return {name: _node(loaded[key]) for key, name in names.items()}


class _Elements:
    """Checks the sizes and types in a file, which SciPy trusts, and may crash on."""

    def __init__(self, order: str) -> None:
        self._order = order
        self._unpacked = self._count = 0

    def check(self, data: memoryview, *, padded: bool = True) -> list[tuple[int, memoryview]]:
        """The type and content of each element in `data`."""
        elements = []
        while len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data)
            start, end = 8, 8 + size + (-size % 8 if padded else 0)
            if kind >> 16:  # Up to four bytes are packed with their tag.
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            content, data = data[start:end][:size], data[end:]
            if len(content) < size or kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED}:
                raise ValueError("a variable is incomplete")
            if kind == _COMPRESSED:
                self.check(self._inflated(content))
            elif kind == _MATRIX and size:
                self._check_array(content)
            elements.append((kind, content))
        return elements

    def _inflated(self, content: memoryview) -> memoryview:
        inflated = zlib.decompressobj().decompress(content, MAX_BYTES + 1 - self._unpacked)
        self._unpacked += len(inflated)
        check_size(self._unpacked, MAX_BYTES, "bytes unpacked")
        return memoryview(inflated)

    def _check_array(self, content: memoryview) -> None:
        self._count += 1
        check_size(self._count, _MAX_OBJECTS, "arrays")
        (_, head), *parts = self.check(content)
        flags, _ = struct.unpack(f"{self._order}II", head)
        if (kind := flags & 0xFF) in (_FUNCTION, _OPAQUE):
            return
        size = math.prod(np.frombuffer(parts[0][1], f"{self._order}u4").tolist())
        stored = [each for each, _ in parts[2:]]
        if kind < _TEXT:
            sound = size <= len(content) / 8
        else:
            count = 1 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX_FLAG)
            sound = len(stored) == count and set(stored) <= _PLAIN_TYPES
            sound &= kind == _SPARSE or size <= len(content)
        if not sound or len(parts[0][1]) < 8:
            raise ValueError("an array does not match its shape")


def _node(value: Any) -> Node:
    if value is None:
        return Variable(np.zeros(0))
    if not isinstance(value, np.ndarray):
        return Unreadable("a sparse matrix")
    if type(value) is not np.ndarray:  # SciPy has a subclass for each kind of object.
        return _OBJECT
    if value.dtype.names:
        records = value.ravel(order="F")
        return _records(
            [{name: _node(each[name]) for name in value.dtype.names} for each in records]
        )
    if value.dtype == object:
        return _items([_node(each) for each in value.ravel(order="F")], value.shape)
    return Unreadable("not real numbers") if value.dtype.kind == "c" else Variable(value.squeeze())


def _records(records: Sequence[Mapping[str, Node]]) -> Node:
    """An array of structures: a row in each, or a table in each."""
    if len(records) == 1:
        return records[0]
    fields = records[0] if records else ()
    columns = {name: _items([each[name] for each in records], (len(records),)) for name in fields}
    if all(isinstance(column, Variable) for column in columns.values()):
        return columns
    return _items(records, (len(records),))


def _items(items: Sequence[Node], shape: Sequence[int]) -> Node:
    """A cell array: one array if each cell holds a single value, or else its cells by number."""
    single = [each.values for each in items if isinstance(each, Variable) and each.values.size < 2]
    if len(single) < len(items):
        return {str(number): each for number, each in enumerate(items, 1)}
    if all(each.dtype.kind in "biuf" for each in single):
        values = np.array([each.item() if each.size else np.nan for each in single], float)
    else:
        values = texts([str(each.item()) if each.size else "" for each in single])
    values = values.reshape(shape, order="F").squeeze()
    if values.ndim == 2 and values.dtype == object and all(map(_is_name, values[0])):
        return Variable(values[1:], list(values[0]))
    return Variable(values)


def _is_name(text: str) -> bool:
    return text[:1].isalpha()


class _Hdf5:
    """Reads version 7.3, which is HDF5 with each array's axes reversed."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._cells = self._count = 0

    def fields(self, group: Any) -> dict[str, Node]:
        import h5py

        # Other links may lead to other files.
        names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
        return {name: self._node(group[name]) for name in names if not name.startswith("#")}

    def _node(self, item: Any) -> Node:
        import h5py

        self._count += 1
        check_size(self._count, _MAX_OBJECTS // 50, "arrays")
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
            return _OBJECT
        if isinstance(item, h5py.Group):
            return self.fields(item)
        if item.external or item.is_virtual:
            return Unreadable("kept in another file")
        if item.attrs.get("MATLAB_empty"):
            return Variable(np.zeros(0))
        self._cells += max(item.size, math.prod(item.chunks or ())) * -(-item.dtype.itemsize // 8)
        check_size(self._cells, MAX_BYTES // 8, "cells")
        check_size(item.size, MAX_CELLS, "cells")
        values = np.asarray(item[()]).T
        if h5py.check_ref_dtype(item.dtype):
            cells = [self._node(self._file[each]) for each in values.ravel(order="F")]
            return _items(cells, values.shape)
        if kind == "char":
            rows = np.atleast_2d(values).astype("<u2")
            values = texts([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        elif values.dtype.kind not in "biuf":
            return Unreadable("not real numbers")
        return Variable(values.squeeze())
