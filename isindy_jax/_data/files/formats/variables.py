"""Tables from named arrays, which is what NumPy, MATLAB, R and Arrow files hold."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..columns import MAX_CELLS, Column, Remarks, Sheet, check_size, some
from ..headings import labelled, names_step, time_rank
from ..options import ReadOptions

# What `--sheet` calls the vectors that belong to no structure.
_LOOSE = "variables"
# Shorter vectors beside a table are its parameters.
_FEWEST_ROWS = 3


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array of numbers, dates, durations or text.

    Attributes:
        headings: Of a matrix's columns, if it has any.
        categorical: Whether the file declares the values to be labels.
    """

    values: np.ndarray
    headings: Sequence[str] = ()
    unit: str = ""
    categorical: bool = False


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """Stands for an object that may hold data, so that it is not skipped in silence."""

    what: str


class Frame(dict):
    """Variables that the file declares to be one table."""


Node: TypeAlias = Variable | Unreadable | Mapping[str, "Node"]
_Leaves: TypeAlias = Mapping[str, Variable | Unreadable]


def texts(items: Sequence[str]) -> np.ndarray:
    """Text as an array. One of fixed width would pad every item to the longest."""
    return np.array(items, object)


def pick(names: list[str], tables: list[str], wanted: str | None, kind: str) -> str:
    """The one of `names` that is `wanted`, or else the only one of `tables`."""
    if wanted is None:
        if len(tables) > 1:
            raise ValueError(
                f"several {kind}s hold a table: {some(tables, 30)}. Choose one with --sheet."
            )
        return tables[0]
    found = [name for name in names if name.casefold() == wanted.casefold()]
    if not found:
        raise ValueError(f"there is no {kind} {wanted!r}. The {kind}s are {some(names, 30)}.")
    return wanted if wanted in found else found[0]


def choose(objects: Mapping[str, Node], options: ReadOptions, remarks: Remarks) -> Sheet:
    """The table among a workspace's objects."""
    groups = dict(_groups("", objects, options))
    tables = [name for name, group in groups.items() if _holds_table(group, 2)]
    tables = tables or [name for name, group in groups.items() if _holds_table(group, 1)]
    every = {key: leaf for group in groups.values() for key, leaf in group.items()}
    if not tables:
        return as_sheet(every, options, remarks)
    # A matrix or a vector may be asked for on its own.
    groups = {key: {key: leaf} for key, leaf in every.items() if key in objects} | groups
    name = pick(list(groups), tables, options.sheet, "object")
    if name != _LOOSE and len(groups) > 1:
        remarks.notes.append(f"Read object {name!r}.")
    if options.sheet is None:
        unread = {key: leaf for key, leaf in every.items() if isinstance(leaf, Unreadable)}
        return as_sheet({**unread, **groups[name]}, options, remarks)
    return as_sheet(groups[name], options, remarks)


def _groups(
    path: str, node: Mapping[str, Node], options: ReadOptions
) -> Iterator[tuple[str, _Leaves]]:
    """Each set of variables that could be a table, under the name that chooses it."""
    own = {key: leaf for key, leaf in node.items() if not isinstance(leaf, Mapping)}
    length = _time_length(own)
    for key, child in node.items():
        if not isinstance(child, Mapping):
            continue
        for name, group in _groups(f"{path}.{key}" if path else key, child, options):
            # Signals may be kept in a structure beside their time, as Simulink keeps them.
            timeless = not isinstance(group, Frame) and _time_length(group) is None
            if timeless and any(length in each.values.shape for each in _arrays(group).values()):
                stem = name.removeprefix(f"{path}.")
                own |= {f"{stem}.{field}": leaf for field, leaf in group.items()}
            else:
                yield name, group
    shapes = {key: each.values.shape for key, each in _arrays(own).items()}
    matrices = [key for key, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if len(matrices) > 1 and length is None and options.dt is None and not isinstance(node, Frame):
        # Each then has its time in a column, so they are not parts of one table.
        for key in matrices:
            yield f"{path}.{key}" if path else key, {key: own.pop(key)}
    if own:
        yield path or _LOOSE, Frame(own) if isinstance(node, Frame) else own  # type: ignore


def _arrays(group: Mapping[str, Node]) -> dict[str, Variable]:
    """The vectors and matrices."""
    return {
        key: leaf
        for key, leaf in group.items()
        if isinstance(leaf, Variable) and leaf.values.ndim in (1, 2) and leaf.values.size
    }


def _time_length(group: Mapping[str, Node]) -> int | None:
    vectors = {
        key: each.values.size
        for key, each in _arrays(group).items()
        if 1 < each.values.size == max(each.values.shape)
    }
    ranks = {key: rank for key in vectors if (rank := time_rank(key)) is not None and rank <= 2}
    return vectors[min(ranks, key=ranks.__getitem__)] if ranks else None


def _length(group: Mapping[str, Node], options: ReadOptions | None = None) -> int:
    """The number of rows: that of a variable the user names, or of the time, or the greatest."""
    arrays = _arrays(group)
    if isinstance(group, Frame):
        return max((len(each.values) for each in arrays.values()), default=0)
    for name in (options.time, *(options.states or ())) if options else ():
        if name in arrays and arrays[str(name)].values.ndim == 1:
            return len(arrays[str(name)].values)
    longest = (len(a.values) if a.headings else max(a.values.shape) for a in arrays.values())
    return _time_length(group) or max(longest, default=0)


def _holds_table(group: _Leaves, columns: int) -> bool:
    length = _length(group)
    fitting = [each.values for each in _arrays(group).values() if length in each.values.shape]
    cells = sum(values.size for values in fitting if values.dtype.kind in "biufmM")
    return length >= _FEWEST_ROWS and cells >= columns * length


def as_sheet(group: Mapping[str, Node], options: ReadOptions, remarks: Remarks) -> Sheet:
    """The vectors, and the columns of the matrices, that have a value for each time."""
    unread = [f"{key} ({leaf.what})" for key, leaf in group.items() if isinstance(leaf, Unreadable)]
    arrays, length = _arrays(group), _length(group, options)
    if unread and length < 2:
        raise ValueError(
            f"the file holds only what cannot be read: {some(unread)}. Save plain vectors and "
            "matrices of numbers, or export the table as CSV."
        )
    if not arrays:
        raise ValueError("the file has no rows: it holds no vector or matrix with numbers in it.")
    if unread:
        remarks.warnings.append(f"Skipped what cannot be read: {some(unread)}.")
    names = []
    if not isinstance(group, Frame) and "names" in arrays:
        names = [str(name) for name in arrays.pop("names").values.ravel()]
    fitting = {key: each for key, each in arrays.items() if length in each.values.shape}
    check_size(sum(each.values.size for each in fitting.values()), MAX_CELLS, "cells")

    parts: list[tuple[str, Variable, np.ndarray | list[str]]] = []
    for key, each in fitting.items():
        array = each.values
        vectors = array.reshape(length, -1).T if array.shape[0] == length else array
        stem = "" if key.startswith("arr_") else key
        headings = [f"{stem}{i}" if stem else "" for i in range(len(vectors))]
        if len(each.headings) == len(vectors):
            headings = each.headings
        elif array.ndim == 2 and len(names) == len(vectors) and time_rank(key) not in (0, 1):
            headings, names = names, []
        elif len(vectors) == 1:
            headings = [stem]
        parts += [(a, each, _cells(key, b)) for a, b in zip(headings, vectors, strict=True)]

    single, skipped = [], []
    for key, each in group.items():
        if not isinstance(each, Variable) or key in fitting or key == "names":
            continue
        if each.values.size > 1:
            skipped.append(f"{key} {each.values.shape}")
        elif each.values.size and each.values.dtype.kind in "iuf" and names_step(key):
            parts.append((key, each, np.append(each.values, np.full(length - 1, np.nan))))
        else:
            single.append(key)
    if single:
        remarks.notes.append(f"Skipped single values: {some(single)}.")
    if skipped:
        remarks.warnings.append(f"Skipped arrays that do not have {length} rows: {some(skipped)}.")
    if names:
        remarks.warnings.append("The array 'names' fits no matrix's columns, and was not used.")
    labels = labelled([heading for heading, _, _ in parts], [each.unit for _, each, _ in parts])
    columns = [
        Column(j + 1, *label, cells, each.categorical)
        for j, (label, (_, each, cells)) in enumerate(zip(labels, parts, strict=True))
    ]
    return Sheet(columns, np.arange(1, length + 1))


def _cells(key: str, vector: np.ndarray) -> np.ndarray | list[str]:
    kind = vector.dtype.kind
    if kind in "OUS":
        items = np.char.decode(vector, "latin-1") if kind == "S" else vector
        return [text.strip() for text in items.tolist()]
    if kind not in "biufmM":
        raise ValueError(
            f"array {key!r} holds {vector.dtype} values. Only real numbers are fitted."
        )
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        return vector if kind in "mM" else np.where(vector == vector, vector, np.nan).astype(float)
