"""Deciding which column is the time, which labels the runs, and which are states."""

import dataclasses

import numpy as np

from .cells import Kind, column_kind, is_missing, kind_of, spread
from .columns import Column, Remarks, Sheet, some
from .headings import (
    CERTAIN_TIME,
    find_column,
    names_counter,
    names_own_time,
    names_runs,
    time_rank,
)
from .numbers import NumberReader
from .options import ReadOptions

# Times that were rounded for printing are still even to within this share of a step.
_EVEN_TOLERANCE = 0.02


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns in use. `time` is empty with a fixed step, and may be a date and a clock."""

    time: list[Column]
    run: Column | None
    states: list[Column]
    inputs: list[Column]


def assign(sheet: Sheet, options: ReadOptions, numbers: NumberReader, remarks: Remarks) -> Roles:
    """The roles that `options` name, and the rest from the columns' names and contents."""
    columns = sheet.columns
    kinds = {column: column_kind(column.cells) for column in columns}
    time = [] if options.time is None else [find_column(columns, options.time, "--time")]
    run = None if options.run is None else find_column(columns, options.run, "--run")
    states = [find_column(columns, name, "--states") for name in options.states or ()]
    # The time may serve as an input too.
    inputs = [find_column(columns, name, "--inputs") for name in options.inputs]
    for group in ([*time, run, *states], [run, *states, *inputs]):
        for column in filter(None, group):
            if group.count(column) > 1:
                raise ValueError(f"{column} is given twice. Give each column one role.")

    free = [column for column in columns if column not in (*time, run, *states)]
    if run is None:
        labels = [c for c in free if names_runs(c.name) and kinds[c] != Kind.EMPTY]
        labels = [column for column in labels if column not in inputs]
        if len(labels) > 1:
            raise ValueError(
                f"several columns could label the runs: {some([c.name for c in labels])}. "
                "Choose one with --run."
            )
        run = labels[0] if labels else None
    free = [column for column in free if column is not run]
    if not time and options.dt is None:
        candidates = [c for c in free if c not in inputs or time_rank(c.name) is not None]
        time = [_find_time(candidates, kinds, run, numbers, remarks)]
    if time:
        time = _with_other_half(time[0], free, kinds)

    if options.states is None:
        skipped = []
        for column in free:
            if column in time or column in inputs:
                continue
            reason = _reason_to_skip(column, kinds[column], numbers)
            if reason is None:
                states.append(column)
            elif column.name or kinds[column] != Kind.EMPTY:
                skipped.append(f"{column.label} ({reason})")
            if kinds[column] == Kind.TEXT and Kind.NUMBER in map(kind_of, spread(column.cells)):
                remarks.warnings.append(
                    f"Skipped {column}, which holds some numbers but mostly text. If the text "
                    "marks missing values, declare it with --missing."
                )
        if len(time) == 1 and kinds[time[0]] == Kind.NUMBER:
            _refuse_own_times(
                time[0], [c for c in free if kinds[c] == Kind.NUMBER], states, numbers
            )
        if skipped:
            remarks.notes.append(f"Columns not used: {some(skipped)}.")
    if not states:
        raise ValueError(
            f"no column of numbers is left to fit among {some([c.label for c in columns])}. "
            "If the file has no time column, give the step between rows with --dt."
        )
    for column in (*states, *inputs):
        if kinds[column] != Kind.NUMBER and column not in time:
            holds = "nothing" if kinds[column] == Kind.EMPTY else kinds[column].value
            raise ValueError(f"{column} holds {holds}, not numbers. Choose another.")
    return Roles(time, run, states, inputs)


def _find_time(
    columns: list[Column],
    kinds: dict[Column, Kind],
    run: Column | None,
    numbers: NumberReader,
    remarks: Remarks,
) -> Column:
    ranks = {}
    for column in columns:
        rank = time_rank(column.name)
        if kinds[column] in (Kind.DATE, Kind.CLOCK):
            ranks[column] = min(2 if rank is None else rank, 2)
        elif rank is not None and kinds[column] == Kind.NUMBER:
            ranks[column] = rank
        elif rank in (0, 1) and not any(kinds[c] in (Kind.DATE, Kind.CLOCK) for c in columns):
            # Falling back on another column would fit against something that is not time.
            if kinds[column] == Kind.EMPTY:
                raise ValueError(f"{column} is empty. Fill it, or give --time or --dt.")
            return column

    def steps(column: Column) -> np.ndarray:
        differences = np.diff(numbers(column))
        if run is not None:
            labels = np.asarray(run.cells)
            differences = differences[labels[1:] == labels[:-1]]
        return differences[~np.isnan(differences)]

    def in_order(column: Column) -> bool:
        return kinds[column] != Kind.NUMBER or bool((steps(column) >= 0).all())

    def is_even(column: Column) -> bool:
        values = numbers(column)
        gaps = np.diff(np.unique(values[~np.isnan(values)]))
        enough = len(gaps) > 1 and (run is not None or len(gaps) >= len(values) / 2)
        return enough and bool(np.ptp(gaps) <= _EVEN_TOLERANCE * gaps.mean())

    if ranks:
        ranked = sorted(ranks, key=ranks.__getitem__)
        # A "t" that wanders beside a column of dates is a temperature.
        best = ranked[0] if ranks[ranked[0]] == 0 else next(filter(in_order, ranked), ranked[0])
        if ranks[best] < CERTAIN_TIME or best is columns[0] or is_even(best):
            return best

    numeric = [column for column in columns if kinds[column] == Kind.NUMBER]
    # The index that pandas and R write has no name, and comes before the time.
    indexed = len(numeric) > 2 and numeric[0].name == "" and numeric[1].name != ""
    if indexed and (steps(numeric[1]) > 0).all():
        numeric = numeric[1:]
    found = next(filter(is_even, numeric), None)
    if found is None and numeric and (steps(numeric[0]) > 0).all():
        found = numeric[0]
    if found is None:
        raise ValueError(
            f"cannot tell which of {some([c.label for c in columns])} is the time. Name it with "
            "--time, or give the step between rows with --dt."
        )
    if not (found is numeric[0] and is_even(found)):
        remarks.warnings.append(
            f"No column is named as a time, so {found} was taken. If that is wrong, give --time "
            "or --dt."
        )
    return found


def _with_other_half(time: Column, free: list[Column], kinds: dict[Column, Kind]) -> list[Column]:
    """Loggers often keep the date and the time of day in two columns."""
    dates = [c for c in dict.fromkeys([time, *free]) if kinds[c] == Kind.DATE]
    clocks = [c for c in dict.fromkeys([time, *free]) if kinds[c] == Kind.CLOCK]
    if not (len(dates) == len(clocks) == 1 and time in (*dates, *clocks)):
        return [time]
    # A workbook writes midnight after a plain date.
    has_clock = any(":" in str(cell) and "00:00:00" not in str(cell) for cell in dates[0].cells)
    return [time] if has_clock else [*dates, *clocks]


def _reason_to_skip(column: Column, kind: Kind, numbers: NumberReader) -> str | None:
    if kind != Kind.NUMBER:
        return kind.value
    if names_runs(column.name):
        return "labels"
    rank = time_rank(column.name)
    if rank == 0 or rank == 2 or names_own_time(column.name):
        values = numbers(column)[~np.isnan(numbers(column))]
        if rank == 0 or (np.diff(values) >= 0).all() or (rank == 2 and (values % 1 == 0).all()):
            return "another time"
    if names_counter(column.name):
        values = np.sort(numbers(column))
        if len(values) > 1 and values[0] % 1 == 0 and (np.diff(values) == 1).all():
            return "row numbers"
    return None


def _refuse_own_times(
    time: Column, numeric: list[Column], states: list[Column], numbers: NumberReader
) -> None:
    """Refuse a layout such as "time, a, time, b", in which `b` has other times than `a`."""
    places = [state.position for state in states]
    for column in numeric:
        between = places and min(places) < column.position < max(places)
        named = names_own_time(column.name) or time_rank(column.name) == 0
        if not (between and named) or column is time or column in states:
            continue
        if not np.array_equal(numbers(column), numbers(time), equal_nan=True):
            raise ValueError(
                f"columns {time.position} and {column.position} hold different times. Put all "
                "times in one column, with empty cells where a state was not measured, or choose "
                "the columns with --time and --states."
            )


def run_labels(column: Column, lines: np.ndarray) -> list[str]:
    """Each row's run. A label written once, as in a merged cell, holds until the next."""
    cells = column.cells
    if isinstance(cells, np.ndarray):
        cells = [str(cell).removesuffix(".0") for cell in cells]
    if is_missing(cells[0]) and not cells[0].isalpha():
        raise ValueError(f"line {lines[0]}, {column}: the run has no label. Give it one.")
    labels = [cells[0]]
    for cell in cells[1:]:
        labels.append(cell or labels[-1])
    return labels
