"""Excel workbooks."""

import collections
import datetime
import functools
import io
import itertools
import operator
import re
from typing import Any

from ..cells import VALUES, kind_of
from ..columns import MAX_CELLS, Grid, Remarks, check_size, some
from ..dates import DAY, as_clock
from .compression import reading
from .variables import pick

MEMBER = "xl/workbook.xml"

# Days, or 27 years. A smaller number that is shown without a year is a duration.
_LONGEST_DURATION = 10_000
# Microseconds. A date is stored as days to 15 digits, so anything finer is rounding error.
_DATE_RESOLUTION = 10

# The filled cells of a sheet, by row and column number.
_Cells = dict[int, dict[int, str]]


def read(data: bytes, sheet: str | None, remarks: Remarks) -> Grid:
    """The cells of the named sheet, or of the one visible sheet that holds a table of numbers."""
    import openpyxl

    with reading("workbook"):
        book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        # openpyxl would round times to milliseconds, and take 25:00 for a day in 1900.
        book._date_formats = set()
        pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        titles = [title for title, page in pages.items() if page.sheet_state == "visible"]
    else:
        titles = [pick(list(pages), [], sheet, "sheet")]
    if not titles:
        raise ValueError(f"no sheet is visible. Choose one of {some(list(pages))} with --sheet.")
    with reading("workbook"):
        cells = {title: _cells(pages[title], book.epoch) for title in titles}
    size = {title: _rows_of_numbers(rows) for title, rows in cells.items()}
    tables = [title for title in titles if size[title] > 1] or [max(size, key=size.__getitem__)]
    title = pick(titles, tables, None, "sheet")
    if len(pages) > 1:
        remarks.notes.append(f"Read sheet {title!r}.")
    return _grid(cells[title], remarks)


def _rows_of_numbers(rows: _Cells) -> int:
    top = itertools.islice(rows.values(), 1000)
    return sum(sum(kind_of(cell) in VALUES for cell in row.values()) > 1 for row in top)


def _cells(page: Any, epoch: datetime.datetime) -> _Cells:
    from openpyxl.cell.read_only import EMPTY_CELL

    # Some programs record a wrong extent, which would cut the table short.
    page.reset_dimensions()
    rows, count = {}, 0
    for line, row in enumerate(page.iter_rows(), 1):
        stored = itertools.compress(row, map(operator.is_not, row, itertools.repeat(EMPTY_CELL)))
        if filled := {cell.column: text for cell in stored if (text := _text(cell, epoch))}:
            rows[line] = filled
            check_size(count := count + len(filled), MAX_CELLS, "cells")
    return rows


def _grid(rows: _Cells, remarks: Remarks) -> Grid:
    """The columns that hold anything, less lone cells off to the side."""
    from openpyxl.utils import get_column_letter

    counts = collections.Counter(column for row in rows.values() for column in row)
    edge = max((column for column, count in counts.items() if count > 1), default=None)
    kept = sorted(counts)
    if edge is not None:
        while edge + 1 in counts:
            edge += 1
        kept = [column for column in kept if column <= edge]
        lone = [
            f"{get_column_letter(column)}{line}"
            for line, row in rows.items()
            for column in row
            if column > edge
        ]
        if lone:
            remarks.notes.append(f"Skipped cells beside the table: {some(lone)}.")
    check_size(len(rows) * len(kept), MAX_CELLS, "cells")
    full = {line: [row.get(column, "") for column in kept] for line, row in rows.items()}
    full = {line: row for line, row in full.items() if any(row)}
    return Grid(list(full.values()), list(full), positions=kept)


def _text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return as_clock(value / datetime.timedelta(microseconds=1))
    if type(value) not in (int, float) or not (shown := _time_format(_format_of(cell))):
        return "" if value is None else str(value).strip()
    if shown == "elapsed" or value < (1 if shown == "year" else _LONGEST_DURATION):
        return as_clock(value * DAY)
    from openpyxl.utils.datetime import from_excel

    days, fraction = divmod(value, 1)
    microseconds = _DATE_RESOLUTION * round(fraction * DAY / _DATE_RESOLUTION)
    try:
        midnight: Any = from_excel(days, epoch)
        return str(midnight + datetime.timedelta(microseconds=microseconds))
    except (OverflowError, ValueError):
        return "#VALUE!"


def _format_of(cell: Any) -> str:
    try:
        return cell.number_format
    except IndexError:  # Some programs write no styles.
        return ""


@functools.lru_cache(maxsize=256)
def _time_format(code: str) -> str:
    """What a number format shows: "elapsed" time, a "year", another "time", or no time."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(code):
        return ""
    if is_timedelta_format(code):
        return "elapsed"
    return "year" if "y" in re.sub(r'"[^"]*"|\[[^]]*]', "", code).lower() else "time"
