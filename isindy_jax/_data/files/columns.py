"""What every file format is reduced to: labelled columns of equal length."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .cells import Kind, column_kind

# A cell costs about 100 bytes while it is text, so these keep reading near 1 GB at most.
MAX_BYTES = 200_000_000
MAX_CELLS = 10_000_000


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows of text, before the header has been found.

    Attributes:
        rows: The cells of each row that holds anything, trimmed.
        lines: Each row's line number in the file.
        comment: The cells of comment lines, by line number: one of them may be the header.
        separator: What parted the cells, with " " for any white space and "" for a workbook.
        positions: The columns' numbers from 1, if empty ones were left out.
    """

    rows: list[list[str]]
    lines: list[int]
    comment: dict[int, list[str]] = dataclasses.field(default_factory=dict)
    separator: str = ""
    positions: Sequence[int] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One column.

    Attributes:
        position: Counted from 1.
        heading: As the file has it, empty if it has none.
        name: The heading less its unit.
        unit: From the heading or a row of units, or empty.
        cells: Text, or the values of a binary format.
        categorical: Whether the file declares the cells to be labels, as R's factors are.
    """

    position: int
    heading: str
    name: str
    unit: str
    cells: Sequence[str] | np.ndarray
    categorical: bool = False

    @functools.cached_property
    def kind(self) -> Kind:
        return column_kind(self.cells)

    @property
    def holds_labels(self) -> bool:
        """Whether the cells are anything but measured numbers."""
        return self.categorical or self.kind != Kind.NUMBER

    @property
    def label(self) -> str:
        return self.name or f"column {self.position}"

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else self.label


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The columns of a file, each row's line number, and the separator they were read with."""

    columns: list[Column]
    lines: np.ndarray
    separator: str = ""


@dataclasses.dataclass
class Remarks:
    """What the user is told: `notes` on what was done, `warnings` where it may be wrong."""

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


class TooLarge(ValueError):
    """A limit on size was passed, which does not mean that the file is damaged."""


def check_size(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise TooLarge(
            f"the table has more than {limit:,} {what}, which is the limit. Keep fewer rows or "
            "columns, or pass arrays to ij.fit."
        )


def some(items: Sequence[object] | np.ndarray, most: int = 8) -> str:
    """The first few `items`, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def on_lines(lines: Sequence[int] | np.ndarray) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"lines {some(lines, 4)}"


def quoted(cell: str, most: int = 40) -> str:
    """A cell for a message: cut short, with control characters escaped."""
    return repr(cell if len(cell) <= most else cell[:most] + "...")
