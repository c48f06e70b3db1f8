"""Deciding which column is the time, which label the runs, and which are states."""

import dataclasses
import re

import numpy as np

from .cells import Kind, has_unit, kind_of, spread
from .columns import Column, Remarks, Sheet, some
from .headings import find_column, find_columns, names_own_time, names_runs, row_names, time_rank
from .labels import crossed, is_constant, numbered, row_labels
from .numbers import NumberReader
from .options import ReadOptions
from .selection import Channels, find_channels
from .time_column import counts_rows, find_time, with_other_half

# With more runs than this share of the rows, the labels are measurements or serial numbers.
_MOST_RUNS = 0.8


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns in use.

    Attributes:
        time: Empty with a fixed step. It may be a date and a clock.
        labels: Each row's label in each of the `run` columns.
        run_of_row: The number of each row's run, from zero in order of appearance.
    """

    time: list[Column]
    run: list[Column]
    states: list[Column]
    inputs: list[Column]
    channels: Channels
    labels: list[tuple[str, ...]]
    run_of_row: np.ndarray

    @property
    def series(self) -> np.ndarray:
        """A number for each row, shared by the rows that follow one another in time."""
        return crossed(self.run_of_row, self.channels.of_row)


def assign(sheet: Sheet, options: ReadOptions, numbers: NumberReader, remarks: Remarks) -> Roles:
    """The roles that `options` name, and the rest from the columns' names and contents."""
    channels = find_channels(sheet, options, remarks)
    columns = sheet.columns
    measured = [column for column in (*channels.columns, *columns) if column not in channels.source]
    time = [] if options.time is None else [find_column(columns, options.time, "--time")]
    run = find_columns(columns, options.run, "--run")
    states = find_columns(measured, options.states or (), "--states")
    # The time may serve as an input too, and so may a run's label, such as its dose.
    inputs = find_columns(measured, options.inputs, "--inputs")
    for group in ([*time, *run, *states, *channels.source], [*states, *inputs]):
        for column in group:
            if group.count(column) > 1:
                raise ValueError(f"{column} is given twice. Give each column one role.")

    free = [column for column in columns if column not in (*time, *run, *states, *channels.source)]
    if not run:
        run = [c for c in free if names_runs(c.name) and c.kind != Kind.EMPTY and c not in inputs]
        free = [column for column in free if column not in run]
    labels = list(zip(*(row_labels(column, sheet.lines, remarks) for column in run), strict=True))
    run_of_row = numbered(labels) if run else np.zeros(len(sheet.lines), int)
    if run_of_row.max() + 1 > max(1, _MOST_RUNS * len(run_of_row)):
        raise ValueError(
            f"the runs are labelled by {some(run)}, but nearly every row has its own label. Choose "
            "the column of labels with --run, or if it is a state, name it in --states."
        )
    indexes = row_names(columns)
    if not time and options.dt is None:
        candidates = [c for c in free if c not in inputs or time_rank(c.name) is not None]
        series = crossed(run_of_row, channels.of_row)
        time = [find_time(candidates, indexes, series, numbers, options, remarks)]
    if time:
        time = with_other_half(time[0], free)

    if options.states is None:
        left = [c for c in (*channels.columns, *free) if c not in time and c not in inputs]
        reasons = {c: _reason_to_skip(c, time, indexes, channels, numbers) for c in left}
        states = _default_states(reasons, run_of_row, numbers, options, remarks)
    if len(time) == 1 and time[0].kind == Kind.NUMBER and not options.long:
        numeric = [column for column in free if column.kind == Kind.NUMBER]
        _check_own_times(time[0], numeric, states, numbers, options, remarks)
    if not states:
        guessed = options.time is None and time and time_rank(time[0].name) not in (0, 1, 2)
        remedy = f" If {time[0]} is not the time, give the step with --dt." if guessed else ""
        among = some([column.label for column in measured])
        raise ValueError(f"no column of numbers is left to fit among {among}.{remedy}")
    for column in (*states, *inputs):
        if column.kind != Kind.NUMBER and column not in time:
            holds = "nothing" if column.kind == Kind.EMPTY else column.kind.value
            raise ValueError(f"{column} holds {holds}, not numbers. Choose another.")
    return Roles(time, run, states, inputs, channels, labels, run_of_row)


def _default_states(
    reasons: dict[Column, str | None],
    run_of_row: np.ndarray,
    numbers: NumberReader,
    options: ReadOptions,
    remarks: Remarks,
) -> list[Column]:
    """The columns with no reason to be skipped, less those that do not change with time."""
    states = [column for column, reason in reasons.items() if reason is None]
    constant = [c for c in states if not options.long and is_constant(numbers(c), run_of_row)]
    if len(constant) == len(states):
        constant = []
    settings = [c for c in constant if np.nanmin(numbers(c)) < np.nanmax(numbers(c))]
    if settings:
        names = [column.label for column in settings]
        inputs = options.spell(inputs=[*map(str, options.inputs), *names])
        changing = options.spell(states=[c.name for c in states if c.name and c not in constant])
        (remarks.notes if options.for_frame else remarks.warnings).append(
            f"Constant within each run, but not the same in all: {some(names)}. If the equations "
            f"depend on that, give {inputs}. If not, give {changing or '--states'}."
        )
    if options.for_frame:
        # The others may yet be named as inputs of the fit.
        constant = [
            column
            for column in constant
            if column not in settings
            and (options.where or np.count_nonzero(~np.isnan(numbers(column))) == 1)
        ]
    reasons = reasons | dict.fromkeys(constant, "constant")
    skipped = [
        f"{column.label} ({reason})"
        for column, reason in reasons.items()
        if reason and (column.name or column.kind != Kind.EMPTY)
    ]
    if skipped:
        remarks.notes.append(f"Columns not used: {some(skipped)}.")
    for column, reason in reasons.items():
        cells = spread(column.cells) if reason == Kind.TEXT.value else ()
        if any(kind_of(cell) == Kind.NUMBER and not has_unit(cell) for cell in cells):
            remarks.warnings.append(
                f"Skipped {column}, which holds some numbers but mostly text. If the text "
                "marks missing values, declare it with --missing."
            )
    return [column for column, reason in reasons.items() if reason is None]


def _reason_to_skip(
    column: Column,
    time: list[Column],
    indexes: list[Column],
    channels: Channels,
    numbers: NumberReader,
) -> str | None:
    kind = column.kind
    if column in indexes and kind != Kind.EMPTY:
        return "row names"
    if channels.columns and column not in channels.columns and kind != Kind.EMPTY:
        return "not the values"
    if kind != Kind.NUMBER:
        return kind.value
    if column in channels.columns:
        return None
    if column.categorical or names_runs(column.name):
        return "labels"
    rank = time_rank(column.name)
    # Beside a column named "time", t1 and t2 are temperatures.
    numbered_t = re.fullmatch(r"t\d+", column.name) and any(time_rank(c.name) == 0 for c in time)
    if rank == 0 or rank == 2 or (names_own_time(column.name) and not numbered_t):
        values = numbers(column)[~np.isnan(numbers(column))]
        if rank == 0 or (np.diff(values) >= 0).all() or (rank == 2 and (values % 1 == 0).all()):
            return "another time"
    return "row numbers" if counts_rows(column, numbers) else None


def _check_own_times(
    time: Column,
    numeric: list[Column],
    states: list[Column],
    numbers: NumberReader,
    options: ReadOptions,
    remarks: Remarks,
) -> None:
    """Stop at a layout such as "time, a, time, b", in which `b` has other times than `a`."""
    places = [state.position for state in states]
    for column in numeric:
        between = places and min(places) < column.position < max(places)
        named = names_own_time(column.name) or time_rank(column.name) == 0
        if not (between and named) or column is time or column in states:
            continue
        if not np.array_equal(numbers(column), numbers(time), equal_nan=True):
            fault = (
                f"columns {time.position} and {column.position} hold different times. If each is "
                "for the states beside it, put all times in one column, with empty cells where a "
                "state was not measured."
            )
            if options.states is None:
                raise ValueError(f"{fault} If all states share one, name them with --states.")
            remarks.warnings.append(fault[0].upper() + fault[1:])
