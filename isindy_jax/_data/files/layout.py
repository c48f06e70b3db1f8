"""Finding the table among a file's rows: titles, the header, units, the data and totals."""

import collections
import itertools
import re

import numpy as np

from .cells import (
    BRACKETED,
    TIME_UNIT_SYMBOLS,
    TIME_UNIT_WORDS,
    UNIT,
    VALUES,
    Kind,
    column_kind,
    is_missing,
    kind_of,
    spread,
)
from .columns import Column, Grid, Remarks, Sheet, on_lines, quoted
from .headings import labelled, time_rank

_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|sd|min|max):?",
    re.IGNORECASE,
)
# Rows of values in succession that mark the data, as against a stray number in a title block.
_STRETCH = 3


def find_table(grid: Grid, remarks: Remarks) -> Sheet:
    """The labelled columns of `grid`."""
    rows = grid.rows
    valued = _value_columns(rows)
    if not valued:
        lines = rows or [row for row in grid.comment.values() if any(row)]
        if not lines:
            raise ValueError("the file is empty.")
        found = f"only the header {quoted(', '.join(lines[0]))}" if len(lines) == 1 else "only text"
        raise ValueError(
            f"the file has no rows of numbers, {found}. A table needs a row for each sample."
        )
    header, units, start = _find_header(rows, valued)
    stop = _end_of_data(rows, start, valued)

    if header is None:
        above = _commented_header(grid, start, valued)
        headings, unit_cells = above if above else ([], [])
    else:
        headings, unit_cells = rows[header], [] if units is None else rows[units]
    if first := start if header is None else header:
        # Rows of numbers up there may be a first, shorter table.
        numeric = any(_count(row, valued)[0] > 1 for row in rows[:first])
        said = remarks.warnings if numeric else remarks.notes
        said.append(f"Skipped {on_lines(grid.lines[:first])} above the table.")
    if stop < len(rows):
        remarks.notes.append(f"Skipped {on_lines(grid.lines[stop:])} below the table.")

    # Files that were joined end to end repeat their header.
    kept = [i for i in range(start, stop) if rows[i] != headings and rows[i] != unit_cells]
    if not kept:
        raise ValueError("the file has no rows of numbers below its header.")
    body, lines = [rows[i] for i in kept], np.array([grid.lines[i] for i in kept])
    if _lacks_first_name(body, headings, grid.separator, remarks):
        headings, unit_cells = ["", *headings], ["", *unit_cells]
    width = _check_widths(body, lines, headings, grid.separator, remarks)
    cells = list(itertools.zip_longest(*body, fillvalue=""))
    cells += [("",) * len(body)] * (width - len(cells))
    labels = labelled(_padded(headings, width), _padded(unit_cells, width))
    positions = grid.positions or range(1, width + 1)
    columns = [Column(positions[j], *label, cells[j]) for j, label in enumerate(labels)]
    return Sheet(columns, lines, grid.separator)


def _padded(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _value_columns(rows: list[list[str]]) -> list[int]:
    """Positions of the columns of numbers and times, judged by the rows with the usual width."""
    probe = [row for row in spread(rows) if any(kind_of(cell) in VALUES for cell in row)]
    if not probe:
        return []
    width = collections.Counter(map(len, probe[len(probe) // 2 :])).most_common(1)[0][0]
    columns = zip(*(row for row in probe if len(row) == width), strict=True)
    return [j for j, cells in enumerate(columns) if column_kind(cells) in VALUES]


def _count(row: list[str], valued: list[int]) -> tuple[int, int]:
    """How many values and how many texts the row has in the columns that should hold values."""
    kinds = [kind_of(row[j]) for j in valued if j < len(row)]
    return sum(kind in VALUES for kind in kinds), kinds.count(Kind.TEXT)


def _names_columns(row: list[str], valued: list[int]) -> bool:
    """Whether the row could be a header. The first column may be an index without a name."""
    values, texts = _count(row, valued)
    named = sum(j < len(row) and row[j] != "" for j in valued)
    return not values and texts > 0 and named >= len(valued) - (row[0] == "")


def _find_header(rows: list[list[str]], valued: list[int]) -> tuple[int | None, int | None, int]:
    """The rows of the header, of the units and of the first sample."""

    def starts_data(i: int) -> bool:
        values, texts = _count(rows[i], valued)
        following = (row for row in rows[i + 1 : i + _STRETCH] if row not in rows[:i])
        return not texts and values > 0 and all(_count(row, valued)[0] for row in following)

    first = next((i for i in range(len(rows)) if starts_data(i)), None)
    if first is None:
        first = next((i for i in reversed(range(len(rows))) if _count(rows[i], valued)[0]), 0)
    header = next((i for i in reversed(range(first)) if _names_columns(rows[i], valued)), None)

    if header is None:
        # Rows with a slip in them are data, so that the slip is reported and not skipped.
        while first and len(rows[first - 1]) > valued[-1]:
            if kind_of(rows[first - 1][valued[0]]) not in VALUES:
                break
            first -= 1
        # A header may leave some columns unnamed, or name them by numbers, as in "t,1,2,3".
        above = rows[first - 1] if first else []
        filled = sum(cell != "" for cell in above)
        return (first - 1 if filled > 1 or _names_time(above) else None), None, first
    above = rows[header - 1]
    if header and _names_columns(above, valued) and _are_units(rows[header], above):
        return header - 1, header, header + 1
    below = header + 1
    if below < first and _are_units(rows[below], rows[header]):
        return header, below, below + 1
    return header, None, below


def _names_time(row: list[str]) -> bool:
    return any(time_rank(cell) is not None for cell in row)


def _are_units(row: list[str], above: list[str]) -> bool:
    """Whether `row` gives the units of the names `above`, and is not itself the names."""

    def is_unit(cell: str) -> bool:
        bracketed = BRACKETED.fullmatch(cell)
        return is_missing(cell) or bool(UNIT.fullmatch(cell) or (bracketed and not bracketed[1]))

    for name, cell in zip(above, row, strict=False):
        if time_rank(name) is not None and (is_unit(cell) or _is_time_unit(cell)):
            return True
    return all(is_unit(cell) or cell == "1" for cell in row) and not _names_time(row)


def _is_time_unit(cell: str) -> bool:
    return cell.lower() in TIME_UNIT_WORDS | TIME_UNIT_SYMBOLS


def _commented_header(
    grid: Grid, start: int, valued: list[int]
) -> tuple[list[str], list[str]] | None:
    """Names and units from the comments just above the data, where NumPy and gnuplot put them."""
    width = len(grid.rows[start])
    above = [row for line, row in grid.comment.items() if line < grid.lines[start] and any(row)]
    fitting = list(
        itertools.takewhile(
            lambda row: len(row) == width and _names_columns(row, valued), reversed(above)
        )
    )
    if len(fitting) > 1 and _are_units(fitting[0], fitting[1]):
        return fitting[1], fitting[0]
    return (fitting[0], []) if fitting else None


def _end_of_data(rows: list[list[str]], start: int, valued: list[int]) -> int:
    """Where the totals and closing remarks begin."""
    stop = len(rows)
    while stop > start + 1:
        values, texts = _count(rows[stop - 1], valued)
        # A word that the first sample has too is a label of the data, such as a unit "min".
        summary = any(_SUMMARY.fullmatch(cell) for cell in set(rows[stop - 1]) - set(rows[start]))
        if not summary and (values or not texts):
            break
        stop -= 1
    # A label on most of the rows names a run.
    return stop if stop - start > len(rows) - stop else len(rows)


def _check_widths(
    body: list[list[str]], lines: np.ndarray, headings: list[str], separator: str, remarks: Remarks
) -> int:
    """The number of columns, after making sure that no row's cells are shifted."""
    widths = np.array([len(row) for row in body])
    if not separator:
        return max(len(headings), int(widths.max()))
    usual = int(np.bincount(widths).argmax())
    width = len(headings) or usual
    expected = f"the header has {width}" if headings else f"most rows have {width}"
    for i in np.flatnonzero(widths != width):
        if separator == " " and widths[i] < width:
            remedy = "Write NA where a value is missing, and put quotes round names with spaces."
        elif any(body[i][width:]):
            remedy = "Give every column a name, and put quotes round cells that hold the separator."
            if separator == ",":
                remedy += " Decimal commas need semicolons between the cells."
        else:
            continue
        raise ValueError(f"line {lines[i]} has {widths[i]} cells, but {expected}. {remedy}")
    short = lines[widths < min(width, usual)]
    if len(short):
        remarks.warnings.append(f"Too few cells on {on_lines(short)}: the last count as missing.")
    return width


def _lacks_first_name(
    body: list[list[str]], headings: list[str], separator: str, remarks: Remarks
) -> bool:
    """Whether each row starts with a row name that has no heading, as R's `write.table` has it."""
    if not headings or any(len(row) != len(headings) + 1 for row in body):
        return False
    first = [row[0] for row in body]
    if not any(row[-1] for row in body) or len(set(first)) < len(first):
        return False
    kind = column_kind(first)
    # A decimal comma between commas makes one cell too many as well.
    if separator == "," and kind == Kind.NUMBER and not any("." in "".join(row) for row in body):
        return False
    if kind == Kind.TEXT or first == [str(i + 1) for i in range(len(first))]:
        return True
    if _names_time(headings):
        # Times in the first column mean that it is the last heading that is missing.
        if not all(map(str.isdecimal, first)):
            return False
        remarks.warnings.append(
            "The header has one name too few, so the first column was taken for row names. If "
            "that is wrong, give every column a name."
        )
    return True
