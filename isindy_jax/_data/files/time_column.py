"""Finding the column of times when the user has not named it."""

import numpy as np

from .cells import Kind
from .columns import Column, Remarks, some
from .headings import (
    CERTAIN_TIME,
    ROW_NAMES,
    names_counter,
    names_step,
    names_subjects,
    names_ticks,
    time_rank,
)
from .numbers import NumberReader
from .options import ReadOptions

# Times that were rounded for printing are still even to within this share of a step.
_EVEN_TOLERANCE = 0.02
# Row names in this range are years.
_YEARS = (1500, 2200)


def find_time(
    columns: list[Column],
    row_names: list[Column],
    series: np.ndarray,
    numbers: NumberReader,
    options: ReadOptions,
    remarks: Remarks,
) -> Column:
    """The time among `columns`. It may start again in each of the rows' `series`."""
    order = np.argsort(series, kind="stable")

    def steps(column: Column) -> np.ndarray:
        differences = np.diff(numbers(column)[order])[np.diff(series[order]) == 0]
        return differences[~np.isnan(differences)]

    def rises(column: Column) -> bool:
        return bool(len(steps(column)) and (steps(column) > 0).all())

    def in_order(column: Column) -> bool:
        return column.kind != Kind.NUMBER or bool((steps(column) >= 0).all())

    def is_even(column: Column) -> bool:
        values = numbers(column)
        gaps = np.diff(np.unique(values[~np.isnan(values)]))
        moving = np.count_nonzero(steps(column)) > len(steps(column)) / 2
        enough = len(gaps) > 1 and (moving if series.any() else len(gaps) >= len(values) / 2)
        if not enough or np.ptp(gaps) > _EVEN_TOLERANCE * gaps.mean():
            return False
        # Counts that go up and down take evenly spaced values too, but come back to them.
        pairs = np.column_stack([series, values])[~np.isnan(values)]
        return in_order(column) or len(np.unique(pairs, axis=0)) == len(pairs)

    ranks = _ranks(columns)
    if ranks:
        ranked = sorted(ranks, key=ranks.__getitem__)
        # A "t" that wanders beside a column of dates is a temperature.
        best = ranked[0] if ranks[ranked[0]] == 0 else next(filter(in_order, ranked), ranked[0])
        leads = best is next((column for column in columns if column not in row_names), None)
        if ranks[best] < CERTAIN_TIME or leads or is_even(best):
            return best

    numeric = [c for c in columns if c.kind == Kind.NUMBER and not c.categorical]
    named = any(column.name for column in columns)
    indexes = [c for c in numeric if c in row_names or (named and _is_index(c, numbers))]
    others = [c for c in numeric if c not in indexes and not names_subjects(c.name)]
    # Something has to be left to fit.
    rivals = others if len(others) > 1 or options.states or options.long or not indexes else []
    index = next(filter(rises, indexes), None)
    found = next(filter(is_even, rivals), None)
    timelike = index is not None and index in row_names and _are_times(numbers(index))
    if index and timelike and found is None:
        remarks.notes.append("The row names were taken as the time.")
        return index
    if found is None and rivals and rises(rivals[0]) and (index is None or index in row_names):
        found = rivals[0]

    remedy = _remedy({column: steps(column) for column in others}, numbers, options)
    # R numbers the rows of every table, and those of several subjects are not in order of time.
    stacked = any(names_subjects(column.name) for column in columns)
    if found is None and (index is None or index.name == ROW_NAMES or stacked):
        raise ValueError(
            f"cannot tell which of {some([c.label for c in columns])} is the time: {remedy}."
        )
    if found is None:
        remarks.warnings.append(
            f"No column is named as a time, so the row numbers in {index} were taken, and rates "
            f"are per row. If that is wrong, {remedy}."
        )
    elif not (found is others[0] and is_even(found) and in_order(found)) or timelike:
        remarks.warnings.append(
            f"No column is named as a time, so {found} was taken. If that is wrong, {remedy}."
        )
    return found or index  # type: ignore


def _remedy(steps: dict[Column, np.ndarray], numbers: NumberReader, options: ReadOptions) -> str:
    """How to say what the time is, given the `steps` of the columns that could be."""
    known = {column: numbers(column)[~np.isnan(numbers(column))] for column in steps}
    for column, values in known.items():
        if names_step(column.name) and values.min() == values.max() > 0:
            step = options.spell(dt=float(values[0]))
            return f"give --time, or {step} if {column.label!r} is the step between rows"
    for column, values in known.items():
        # With replicates or runs, a fixed step would make a state of the time.
        rising = (steps[column] > 0).sum() > max(1, 2 * (steps[column] < 0).sum())
        if rising and len(np.unique(values)) <= len(values) / 2:
            time = options.spell(time=[column.name or str(column.position)])
            return f"give {time} if it is that one. Only if none is, give the step with --dt"
    return "give --time, or if the rows are evenly spaced, their step with --dt"


def _ranks(columns: list[Column]) -> dict[Column, int]:
    """How surely each column that may be the time is, by its name and the looks of its cells."""
    dated = any(column.kind in (Kind.DATE, Kind.CLOCK) for column in columns)
    ranks = {}
    for column in columns:
        kind, rank = column.kind, time_rank(column.name)
        if kind in (Kind.DATE, Kind.CLOCK):
            ranks[column] = min(2 if rank is None else rank, 2)
        elif rank is not None and kind == Kind.NUMBER:
            ranks[column] = rank
        elif rank in (0, 1) and not dated:
            # Falling back on another column would fit against something that is not time.
            if kind == Kind.EMPTY:
                raise ValueError(f"{column} is empty. Fill it, or give --time or --dt.")
            return {column: 0}
    return ranks


def counts_rows(column: Column, numbers: NumberReader) -> bool:
    """Whether the column is named as a counter, and is one. Some rows may have been dropped."""
    if not names_counter(column.name):
        return False
    values = numbers(column)
    if len(values) < 2 or not (values % 1 == 0).all():
        return False
    if column.position == 1 and column.name.casefold() in ("index", "idx", "row", "id"):
        return bool((np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all())
    return bool((np.diff(np.sort(values)) == 1).all())


def _is_index(column: Column, numbers: NumberReader) -> bool:
    return counts_rows(column, numbers) and not names_ticks(column.name)


def _are_times(values: np.ndarray) -> bool:
    """Whether row names are more than the rows' numbers."""
    values = values[~np.isnan(values)]
    return bool((values % 1).any() or _YEARS[0] <= values.min() <= values.max() <= _YEARS[1])


def with_other_half(time: Column, free: list[Column]) -> list[Column]:
    """Loggers often keep the date and the time of day in two columns."""
    dates = [c for c in dict.fromkeys([time, *free]) if c.kind == Kind.DATE]
    clocks = [c for c in dict.fromkeys([time, *free]) if c.kind == Kind.CLOCK]
    if not (len(dates) == len(clocks) == 1 and time in (*dates, *clocks)):
        return [time]
    # A workbook writes midnight after a plain date.
    has_clock = any(":" in str(cell) and "00:00:00" not in str(cell) for cell in dates[0].cells)
    return [time] if has_clock else [*dates, *clocks]
