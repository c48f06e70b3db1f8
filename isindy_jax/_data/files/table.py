"""From labelled columns to runs in order of time."""

import dataclasses

import numpy as np

from ..containers import held
from .columns import Column, Remarks, Sheet, on_lines, some
from .labels import crossed, members
from .mixtures import check_unmixed
from .numbers import NumberReader
from .options import ReadOptions
from .repeats import find_stretches, in_order, suggest_inputs
from .roles import Roles, assign
from .selection import blank_missing, select_rows
from .times import read_times

# Loggers write these for "no reading". They are suspect when no other value comes near.
_SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, 9999.0, 99999.0, 9.9e37)


@dataclasses.dataclass(frozen=True)
class Run:
    """One run: times that never decrease, then states and inputs by column, NaN where missing."""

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
        run_columns: The names of the columns that label the runs.
        units: Of the states and inputs that have one.
    """

    runs: list[Run]
    time: str | None
    time_unit: str
    time_origin: str | None
    run_columns: tuple[str, ...]
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    units: dict[str, str]
    remarks: Remarks

    @property
    def run(self) -> str | None:
        """What the runs' labels are called, if they have any."""
        return ", ".join(self.run_columns) or ("run" if len(self.runs) > 1 else None)


def build_table(whole: Sheet, options: ReadOptions, remarks: Remarks) -> Table:
    """Choose the rows and columns, read them, and put each run's rows in order."""
    whole = blank_missing(whole, options.missing)
    sheet = select_rows(whole, options, remarks)
    numbers = NumberReader(sheet, whole, options.decimal)
    roles = assign(sheet, options, numbers, remarks)
    states, inputs = _names(roles.states, "x"), _names(roles.inputs, "u")
    for name in states:
        if (states + inputs).count(name) > 1:
            raise ValueError(
                f"two columns are named {name!r}. Rename one, or choose with --states."
            )

    t, unit, origin = read_times(sheet, roles, options, numbers, remarks)
    used = roles.states + roles.inputs
    values = np.column_stack([t if column in roles.time else numbers(column) for column in used])
    check_unmixed(sheet, roles, t, numbers, options, remarks)
    _report_suspects(t, values, used, sheet.lines, remarks)
    runs = _runs(t, values, sheet.lines, roles, options, remarks)
    gaps = sum(np.isnan(np.hstack([run.y, run.inputs])).sum(axis=0) for run in runs)
    if counts := [f"{n:,} in {c.label}" for n, c in zip(np.ravel(gaps), used, strict=True) if n]:
        remarks.notes.append(f"Missing values: {some(counts)}.")
    return Table(
        runs=runs,
        time=" + ".join(column.label for column in roles.time) or None,
        time_unit=unit,
        time_origin=origin,
        run_columns=tuple(column.label for column in roles.run),
        states=states,
        inputs=inputs,
        units={name: c.unit for name, c in zip(states + inputs, used, strict=True) if c.unit},
        remarks=Remarks(*(list(dict.fromkeys(said)) for said in dataclasses.astuple(remarks))),
    )


def _names(columns: list[Column], stem: str) -> tuple[str, ...]:
    return tuple(column.name or f"{stem}{i}" for i, column in enumerate(columns))


def _runs(
    t: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    roles: Roles,
    options: ReadOptions,
    remarks: Remarks,
) -> list[Run]:
    used, width = roles.states + roles.inputs, len(roles.states)
    kept = ~np.isnan(t)
    channels = roles.channels
    if set(roles.states) <= set(channels.columns):
        kept &= np.array([column in used for column in channels.columns])[channels.of_row]
    if not kept.any():
        raise ValueError("no row has both a time and a value.")
    stretch = find_stretches(np.where(kept, t, np.nan), values, lines, roles, remarks)
    run = crossed(roles.run_of_row, stretch)
    labels = []
    for row in np.unique(run, return_index=True)[1]:
        parts = list(roles.labels[row]) if roles.run else []
        parts += [str(stretch[row] + 1)] if stretch.any() else []
        labels.append(
            ", ".join(repr(part) if "," in part and parts[1:] else part for part in parts)
        )

    channel = channels.of_row[kept]
    run, t, values = in_order(t[kept], values[kept], lines[kept], run[kept], channel, used, remarks)
    suggest_inputs(t, values[:, :width], run, _names(roles.states, "x"), options, remarks)
    runs = []
    for rows in members(run):
        inputs = values[rows, width:]
        for column in inputs.T:
            column[:] = held(column)
        runs.append(Run(labels[run[rows[0]]], t[rows], values[rows, :width], inputs))
    return runs


def _report_suspects(
    t: np.ndarray, values: np.ndarray, used: list[Column], lines: np.ndarray, remarks: Remarks
) -> None:
    lost = lines[np.isnan(t) & ~np.isnan(values).all(axis=1)]
    if len(lost):
        remarks.warnings.append(f"Skipped {on_lines(lost)}: there is no time.")
    for column, series in zip(used, values.T, strict=True):
        marked = np.isin(series, _SENTINELS)
        others = np.abs(series[~marked & ~np.isnan(series)])
        if marked.any() and len(others) and others.max() < np.abs(series[marked]).min() / 2:
            mark = series[marked][0]
            remarks.warnings.append(
                f"{column.label} is {mark:g} on {on_lines(lines[marked])}. If that stands for no "
                f"reading, give --missing={mark:g}."
            )
