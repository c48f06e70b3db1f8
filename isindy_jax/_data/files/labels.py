"""Columns read as labels, and the groups of rows that they make."""

import collections
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from .cells import is_missing
from .columns import Column, Remarks, on_lines
from .dates import as_clock, as_iso, read_dates


def as_texts(column: Column) -> Sequence[str]:
    """The cells as text, empty where a value is missing."""
    cells = column.cells
    if not isinstance(cells, np.ndarray):
        return cells
    kind = cells.dtype.kind
    if kind in "mM":
        cells = cells / np.timedelta64(1, "us") if kind == "m" else read_dates(column, cells, None)
    spell = {"m": as_clock, "M": as_iso}.get(kind, spell_number)
    distinct, places = np.unique(cells, return_inverse=True)
    spelled = ["" if np.isnan(value) else spell(value) for value in distinct.tolist()]
    return [spelled[place] for place in places.tolist()]


def spell_number(value: float) -> str:
    """A number as it was typed, before single precision or arithmetic blurred its last digits."""
    if value % 1 == 0 and abs(value) < 2**63:
        return str(int(value))
    single = np.float32(value if abs(value) < np.finfo(np.float32).max.item() else 0)
    return str(single) if float(single) == value else f"{value:.15g}"


def filled_down(cells: Sequence[str]) -> list[str]:
    """A label written once, as in a merged cell, holds until the next."""
    labels = [cells[0]]
    for cell in cells[1:]:
        labels.append(cell or labels[-1])
    return labels


def row_labels(column: Column, lines: np.ndarray, remarks: Remarks) -> list[str]:
    """Each row's label, with one spelling for those that look the same."""
    cells = as_texts(column)
    if is_missing(cells[0]) and not cells[0].isalpha() and not _marks_absence(cells):
        raise ValueError(f"line {lines[0]}, {column}: the row has no label. Give it one.")
    blank = np.array([not cell for cell in cells])
    if 0 < blank.sum() < len(cells) / 2:
        remarks.warnings.append(
            f"There is no label in {column} on {on_lines(lines[blank])}, so the one above was used."
        )
    usual: dict[str, str] = {}
    spellings = {
        cell: usual.setdefault(unicodedata.normalize("NFKC", cell), cell)
        for cell, _ in collections.Counter(cells).most_common()
    }
    return [spellings[cell] for cell in filled_down(cells)]


def _marks_absence(cells: Sequence[str]) -> bool:
    """Whether "-" is a label, as it is beside "+"."""
    return cells[0] == "-" and "+" in cells


def numbered(labels: Iterable[Hashable]) -> np.ndarray:
    """A number for each label, from zero in order of appearance."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels], int)


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The groups of rows that share their group in both, numbered from zero."""
    return np.unique(first * (second.max(initial=0) + 1) + second, return_inverse=True)[1]


def members(groups: np.ndarray) -> list[np.ndarray]:
    """The rows of each group, in the file's order."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def is_constant(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each group has one value, which its first row gives and the others may repeat."""
    _, starts, places = np.unique(groups, return_index=True, return_inverse=True)
    first = values[starts]
    return not np.isnan(first).any() and bool((np.isnan(values) | (values == first[places])).all())
