"""From labelled columns to runs of increasing times."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..clock import UNITS, unit_for
from .cells import Kind, column_kind
from .columns import Column, Remarks, Sheet, on_lines, some
from .dates import MICROSECONDS, as_iso, past_midnight, read_clock, read_dates
from .headings import time_unit
from .numbers import NumberReader
from .options import ReadOptions
from .roles import Roles, assign, run_labels

# Loggers write these for "no reading". They are suspect when no other value comes near.
_SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, 9999.0, 99999.0, 9.9e37)

# A pause of this many usual steps may lie between two experiments.
_RUN_GAP = 5


@dataclasses.dataclass(frozen=True)
class Run:
    """One run: increasing times, then states and inputs by column, NaN where missing."""

    label: str
    t: np.ndarray
    y: np.ndarray
    inputs: np.ndarray


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's measurements, and what was decided in reading them.

    Attributes:
        time: The time column's name, or None with a fixed step.
        time_unit: As far as the file tells; otherwise empty.
        time_origin: The date (ISO 8601) or the clock time that is time zero, if there is one.
        run: The name of the column that labels the runs, if there is one.
        units: Of the states and inputs that have one.
    """

    runs: list[Run]
    time: str | None
    time_unit: str
    time_origin: str | None
    run: str | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    units: dict[str, str]
    remarks: Remarks


def build_table(sheet: Sheet, options: ReadOptions, remarks: Remarks) -> Table:
    """Choose the columns, read them, and put each run's rows in order."""
    sheet = _blank_missing(sheet, options.missing)
    numbers = NumberReader(sheet, options.decimal)
    roles = assign(sheet, options, numbers, remarks)
    states, inputs = _names(roles.states, "x"), _names(roles.inputs, "u")
    for name in states:
        if (states + inputs).count(name) > 1:
            raise ValueError(
                f"two columns are named {name!r}. Rename one, or choose with --states."
            )

    labels = run_labels(roles.run, sheet.lines) if roles.run else [""] * len(sheet.lines)
    groups: dict[str, Any] = {}
    for row, label in enumerate(labels):
        groups.setdefault(label, []).append(row)
    if roles.run and len(groups) > max(1, len(labels) / 2):
        raise ValueError(
            f"{roles.run} labels the runs, but nearly every row has its own label. Choose the "
            "column of labels with --run, or if it is a state, name it in --states."
        )
    t, unit, origin = _times(sheet, roles, list(groups.values()), options, numbers, remarks)
    if roles.run is None:
        _suggest_runs(sheet, t, remarks)
    used = roles.states + roles.inputs
    values = np.column_stack([t if column in roles.time else numbers(column) for column in used])
    _report_gaps(t, values, used, sheet.lines, remarks)

    runs = []
    for label, rows in groups.items():
        rows = np.array(rows)[~np.isnan(t[rows])]
        if len(rows):
            times, merged = _in_order(t[rows], values[rows], sheet.lines[rows], roles, remarks)
            runs.append(Run(label, times, merged[:, : len(states)], merged[:, len(states) :]))
    return Table(
        runs=runs,
        time=" + ".join(column.label for column in roles.time) or None,
        time_unit=unit,
        time_origin=origin,
        run=roles.run.label if roles.run else None,
        states=states,
        inputs=inputs,
        units={name: c.unit for name, c in zip(states + inputs, used, strict=True) if c.unit},
        remarks=Remarks(*(list(dict.fromkeys(said)) for said in dataclasses.astuple(remarks))),
    )


def _names(columns: list[Column], stem: str) -> tuple[str, ...]:
    return tuple(column.name or f"{stem}{i}" for i, column in enumerate(columns))


def _blank_missing(sheet: Sheet, missing: Sequence[str | float]) -> Sheet:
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


def _times(
    sheet: Sheet,
    roles: Roles,
    groups: list[list[int]],
    options: ReadOptions,
    numbers: NumberReader,
    remarks: Remarks,
) -> tuple[np.ndarray, str, str | None]:
    """Each row's time, their unit, and what time zero is if they were dates."""
    if options.dt is not None:
        t = np.empty(len(sheet.lines))
        for rows in groups:
            t[rows] = options.dt * np.arange(len(rows))
        return t, options.time_unit or "", None
    column = roles.time[0]
    kind = column_kind(column.cells)
    if kind == Kind.EMPTY:
        raise ValueError(f"{column} is empty. Choose another with --time.")
    if kind == Kind.NUMBER and (
        options.date_format is None or isinstance(column.cells, np.ndarray)
    ):
        t, unit = numbers(column), time_unit(column)
        if unit and options.time_unit not in (None, unit):
            raise ValueError(
                f"--time-unit converts only dates and clock times; {column} is in {unit}."
            )
        if _are_packed_dates(t):
            raise ValueError(
                f"{column} seems to hold dates such as {np.nanmin(t):.0f}. Give --date-format "
                "'%Y%m%d', or if they are plain numbers, subtract the first from them."
            )
        return t, options.time_unit or unit, None

    if len(roles.time) == 2 and "%H" in (options.date_format or "").replace("%I", "%H"):
        joined = [f"{a} {b}".strip() for a, b in zip(*(c.cells for c in roles.time), strict=True)]
        t = read_dates(dataclasses.replace(column, cells=joined), sheet.lines, options.date_format)
    elif kind == Kind.CLOCK and options.date_format is None:
        t = read_clock(column, sheet.lines, remarks)
    else:
        t = read_dates(column, sheet.lines, options.date_format)
        if len(roles.time) == 2:
            t = t + read_clock(roles.time[1], sheet.lines, remarks)

    steps = []
    for rows in groups:
        rows = np.array(rows)[~np.isnan(t[rows])]
        if kind == Kind.CLOCK and len(rows):
            unwrapped = past_midnight(t[rows])
            if (unwrapped != t[rows]).any():
                remarks.notes.append("The clock passes midnight; a day was added from there on.")
            t[rows] = unwrapped
        steps.extend(np.diff(np.unique(t[rows])) / MICROSECONDS)
    if np.isnan(t).all():
        raise ValueError(f"no row has a complete time in {column}. Choose another with --time.")
    unit = options.time_unit or unit_for(steps)
    first = int(np.nanargmin(t))
    timed_only = kind == Kind.CLOCK or not re.search("%[YyFDxc]", options.date_format or "%Y")
    origin = str(column.cells[first]) if timed_only else as_iso(t[first])
    return (t - t[first]) / (MICROSECONDS * UNITS[unit]), unit, origin


def _are_packed_dates(t: np.ndarray) -> bool:
    """Whether `t` holds dates like 20240131, whose differences jump at the end of a month."""
    t = t[~np.isnan(t)]
    year, month, day = t // 10000, t // 100 % 100, t % 100
    valid = (t % 1 == 0) & (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12)
    return bool((valid & (day >= 1) & (day <= 31)).all() and len(np.unique(t // 100)) > 1)


def _suggest_runs(sheet: Sheet, t: np.ndarray, remarks: Remarks) -> None:
    """Point out a column of text that changes only across long gaps in time."""
    steps = np.abs(np.diff(t))
    if not (steps > 0).any():
        return
    long = steps > _RUN_GAP * np.median(steps[steps > 0])
    for column in sheet.columns if long.any() else ():
        if column_kind(column.cells) == Kind.TEXT:
            cells = np.asarray(column.cells)
            changes = (cells[1:] != cells[:-1]) & (cells[1:] != "")
            if changes.any() and long[changes].all():
                remarks.warnings.append(
                    f"The rows were read as one run, but {column} changes only across long gaps. "
                    f"If it labels separate runs, give --run {column.label!r}."
                )


def _report_gaps(
    t: np.ndarray, values: np.ndarray, used: list[Column], lines: np.ndarray, remarks: Remarks
) -> None:
    lost = lines[np.isnan(t) & ~np.isnan(values).all(axis=1)]
    if len(lost):
        remarks.warnings.append(f"Skipped {on_lines(lost)}: there is no time.")
    gaps = np.isnan(values[~np.isnan(t)]).sum(axis=0)
    if gaps.any():
        counts = [f"{n:,} in {column.label}" for n, column in zip(gaps, used, strict=True) if n]
        remarks.notes.append(f"Missing values: {some(counts)}.")
    for column, series in zip(used, values.T, strict=True):
        marked = np.isin(series, _SENTINELS)
        others = np.abs(series[~marked & ~np.isnan(series)])
        if marked.any() and len(others) and others.max() < np.abs(series[marked]).min() / 2:
            mark = series[marked][0]
            remarks.warnings.append(
                f"{column.label} is {mark:g} on {on_lines(lines[marked])}. If that stands for no "
                f"reading, give --missing={mark:g}."
            )


def _in_order(
    t: np.ndarray, values: np.ndarray, lines: np.ndarray, roles: Roles, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    """One row for each time, increasing. Rows that share a time are joined if they agree."""
    if (np.diff(t) > 0).all():
        return t, values
    order = np.argsort(t, kind="stable")
    times, starts = np.unique(t[order], return_index=True)
    low, high = (join.reduceat(values[order], starts) for join in (np.fmin, np.fmax))
    clashes = np.flatnonzero((low < high).any(axis=1))
    if len(clashes):
        rows = np.flatnonzero(t == times[clashes[0]])
        remedy = "If the file holds several runs, name the column that labels them with --run"
        if roles.run:
            remedy = f"If {roles.run} does not tell all runs apart, choose another with --run"
        raise ValueError(
            f"{on_lines(lines[rows])} have the same time in {roles.time[0]} but different values. "
            f"{remedy}; if that is not the time, give --time; otherwise keep one of the rows."
        )
    if len(times) < len(t):
        remarks.notes.append("Rows that share a time were joined.")
    if (np.diff(t) < 0).any():
        remarks.notes.append("Rows were sorted by time.")
    return times, low
