"""Choosing cells before any is read: missing values, `--where`, and the channels of `--long`."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from .cells import Kind
from .columns import MAX_CELLS, Column, Remarks, Sheet, check_size, quoted, some
from .headings import find_column, find_columns, labelled, split_names
from .labels import as_texts, filled_down, numbered, row_labels, spell_number
from .options import ReadOptions

_TRUTH = {"true": "1", "false": "0"}
# A name this many times rarer than one that is spelled almost alike is a slip of the keyboard.
_RARER = 4


def blank_missing(sheet: Sheet, missing: Sequence[str | float]) -> Sheet:
    """The sheet with the user's marks for a missing value emptied; -999 covers -999.0 too."""
    if not missing:
        return sheet

    def key(cell: str | float) -> str | float:
        try:
            return float(str(cell).replace(",", "."))
        except ValueError:
            return str(cell).casefold()

    marks = {key(mark) for mark in missing}

    def blank(cells: Sequence[str] | np.ndarray) -> Sequence[str] | np.ndarray:
        if not isinstance(cells, np.ndarray):
            return ["" if key(cell) in marks else cell for cell in cells]
        numeric = [mark for mark in marks if isinstance(mark, float)]
        return np.where(np.isin(cells, numeric), np.nan, cells) if cells.dtype == float else cells

    columns = [dataclasses.replace(column, cells=blank(column.cells)) for column in sheet.columns]
    return dataclasses.replace(sheet, columns=columns)


def select_rows(sheet: Sheet, options: ReadOptions, remarks: Remarks) -> Sheet:
    """The rows that have, in each column of `options.where`, one of the values given for it."""
    if not options.where:
        return sheet
    wanted: dict[Column, list[str]] = {}
    for condition in options.where:
        name, value = _split(condition, sheet.columns) if isinstance(condition, str) else condition
        wanted.setdefault(find_column(sheet.columns, name, "--where"), []).append(value.strip())
    labelling = find_columns(sheet.columns, options.run, "--run")
    labelling += find_columns(sheet.columns, options.long, "--long")[:1]
    # The row that holds a merged cell's label may be among those that are dropped.
    merged = {
        column: filled_down(as_texts(column))
        for column in sheet.columns
        if column in labelling
        or ((column in wanted or column.kind == Kind.TEXT) and _is_merged(column))
    }

    rows, met = np.arange(len(sheet.lines)), []
    for column, values in wanted.items():
        texts = merged.get(column) or as_texts(column)
        cells = [texts[row] for row in rows.tolist()]
        present = list(dict.fromkeys(cells))
        chosen = set()
        for value in values:
            if not (found := _matches(value, present)):
                among = f" with {' and '.join(met)}" if met else ""
                raise ValueError(
                    f"no row{among} has {quoted(value)} in {column}, as --where asks. The values "
                    f"are {some([cell or repr('') for cell in present], 30)}."
                )
            chosen.update(found)
        rows = rows[[cell in chosen for cell in cells]]
        met.append(f"{column.label} = {' or '.join(cell for cell in present if cell in chosen)}")
    remarks.notes.append(f"Kept {len(rows):,} of {len(sheet.lines):,} rows: {', '.join(met)}.")
    if options.dt is not None and len(np.unique(np.diff(rows))) > 1:
        remarks.warnings.append(
            "The rows that were kept are not evenly spaced in the file, and each was put one step "
            "after the last. If the others lay between them in time, add a column of times."
        )

    def kept(column: Column) -> Column:
        cells = merged.get(column, column.cells)
        cells = cells[rows] if isinstance(cells, np.ndarray) else [cells[i] for i in rows.tolist()]
        fixed = column in wanted and len(set(cells)) == 1
        return dataclasses.replace(column, cells=cells, categorical=column.categorical or fixed)

    return Sheet([kept(column) for column in sheet.columns], sheet.lines[rows], sheet.separator)


def _split(condition: str, columns: list[Column]) -> tuple[str, str]:
    """The two sides of "column=value", either of which may hold an equals sign."""
    for column in columns:
        if "=" in column.heading and condition.startswith(f"{column.heading}="):
            return column.heading, condition[len(column.heading) + 1 :]
    name, equals, value = condition.partition("=")
    if not equals or name.endswith(("<", ">", "!")):
        raise ValueError(f"--where takes a column, '=' and a value, not {quoted(condition)}.")
    return name, value.removeprefix("=")


def _is_merged(column: Column) -> bool:
    """Whether labels are written only where they change, which a column of remarks is not."""
    cells = as_texts(column)
    written = [cell for cell in cells if cell]
    sparse = bool(cells[0]) and 1 < len(written) <= len(cells) / 2
    return sparse and all(a != b for a, b in itertools.pairwise(written))


def _matches(value: str, present: list[str]) -> list[str]:
    """The cells that are `value` as a number or as text; or failing that, any in a list of them."""
    commas = any("," in cell for cell in present)

    def number(text: str) -> str | None:
        text = _TRUTH.get(text.casefold(), text).replace("−", "-")
        try:
            read = float(text.replace(",", ".") if commas else text)
        except ValueError:
            return None
        if "_" in text or not np.isfinite(read):
            return None
        # Serial numbers may have more digits than a float.
        return str(int(text)) if text.isdecimal() else spell_number(read)

    if (target := number(value)) is not None:
        found = [cell for cell in present if number(cell) == target]
    else:
        found = [cell for cell in present if cell == value]
        midnight = (value.casefold(), f"{value} 00:00:00")
        found = found or [cell for cell in present if cell.casefold() in midnight]
    if not found and len(items := split_names(value)) > 1:
        each = [_matches(item, present) for item in items]
        return [cell for cells in each for cell in cells] if all(each) else []
    return found


@dataclasses.dataclass(frozen=True)
class Channels:
    """A long table's quantities.

    Attributes:
        source: The column of names and the column of values.
        columns: One for each name, empty on the rows of the others.
        of_row: The number of each row's name.
    """

    source: list[Column]
    columns: list[Column]
    of_row: np.ndarray


def find_channels(sheet: Sheet, options: ReadOptions, remarks: Remarks) -> Channels:
    """The channels that `options.long` asks for. Without it, every row is of one kind."""
    if not options.long:
        return Channels([], [], np.zeros(len(sheet.lines), int))
    source = find_columns(sheet.columns, options.long, "--long")
    if len(set(source)) != 2 or len(source) != 2:
        raise ValueError("--long takes two columns: that of the names, then that of the values.")
    names, values = source
    labels = _without_slips(row_labels(names, sheet.lines, remarks), remarks)
    of_row, distinct = numbered(labels), list(dict.fromkeys(labels))
    if values.kind != Kind.NUMBER and names.kind == Kind.NUMBER:
        raise ValueError(
            f"{values} does not hold numbers. --long takes the column of the names, then that of "
            "the values."
        )
    if len(distinct) > max(1, len(labels) / 2):
        raise ValueError(
            f"nearly every row has its own name in {names}. --long takes the column of the "
            "names, then that of the values."
        )
    check_size(len(distinct) * len(labels), MAX_CELLS, "cells once each name has a column")

    cells = values.cells if isinstance(values.cells, np.ndarray) else np.array(values.cells, object)
    if cells.dtype.kind in "mM":
        raise ValueError(f"{values} holds times, not the values that --long needs.")
    columns, last = [], sheet.columns[-1].position
    for j, label in enumerate(labelled(distinct, [values.unit] * len(distinct))):
        own = np.where(of_row == j, cells, "" if cells.dtype == object else np.nan)
        columns.append(Column(last + j + 1, *label, own.tolist() if own.dtype == object else own))
    return Channels(source, columns, of_row)


def _without_slips(labels: list[str], remarks: Remarks) -> list[str]:
    """`labels`, with a rare name that differs only in case or a full stop put right."""
    counts, usual, meant = collections.Counter(labels), {}, {}
    for label, count in counts.most_common():
        common = usual.setdefault(label.casefold().rstrip("."), label)
        if count * _RARER <= counts[common]:
            meant[label] = common
            remarks.warnings.append(f"The name {quoted(label)} was read as {quoted(common)}.")
    return [meant.get(label, label) for label in labels]
