"""Noticing that rows taken for one series hold several, and saying which options part them.

Different quantities need `--long`, and different experiments `--run`. Either, read as replicates
or as the other, gives a wrong fit.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from .cells import Kind
from .columns import Column, Remarks, Sheet, some
from .headings import (
    names_quantities,
    names_spread,
    names_subjects,
    names_values,
    row_names,
    time_rank,
)
from .labels import as_texts, crossed, filled_down, is_constant, numbered
from .numbers import NumberReader
from .options import ReadOptions
from .repeats import restarts
from .roles import Roles

# A pause of this many usual steps may lie between two experiments.
_RUN_GAP = 5
# The share of rows, or of pairings of labels with times, that is all but for accidents.
_NEARLY_ALL = 0.8
# More labels than this are unlikely to be the states of one system.
_MOST_QUANTITIES = 12


@dataclasses.dataclass(frozen=True)
class _Readings:
    """One measured value for each of some rows, which are sorted by series and then by time.

    Attributes:
        rows: Their places in the sheet.
    """

    rows: np.ndarray
    series: np.ndarray
    t: np.ndarray
    y: np.ndarray

    @property
    def follows(self) -> np.ndarray:
        """Whether each reading after the first is of the same series as the one before."""
        return np.diff(self.series) == 0

    @property
    def tied(self) -> np.ndarray:
        return self.follows & (np.diff(self.t) == 0)

    @property
    def in_file_order(self) -> np.ndarray:
        return np.lexsort((self.rows, self.series))

    @property
    def restarts(self) -> np.ndarray:
        order = self.in_file_order
        return restarts(self.t[order], self.series[order])

    def parted(self, labels: np.ndarray) -> "_Readings":
        """The same readings, with a series for each of the rows' `labels` in each series."""
        series = crossed(self.series, labels[self.rows])
        order = np.argsort(series, kind="stable")
        return _Readings(self.rows[order], series[order], self.t[order], self.y[order])


@dataclasses.dataclass(frozen=True)
class _Candidate:
    """A column that may label series.

    Attributes:
        labels: A number for each row's label.
        written: Whether nearly every row has a cell, which a column of remarks has not.
    """

    column: Column
    labels: np.ndarray
    written: bool

    @staticmethod
    def of(column: Column) -> "_Candidate":
        cells = as_texts(column)
        written = sum(map(bool, cells)) > _NEARLY_ALL * len(cells)
        return _Candidate(column, numbered(filled_down(cells)), written)

    @property
    def named(self) -> bool:
        return names_subjects(self.column.name) or names_quantities(self.column.name)

    def priority(self) -> tuple[bool, bool, bool, bool, int]:
        """The likeliest labels come first: by name, then text, then the finest."""
        text = _is_text(self.column)
        long = text and names_quantities(self.column.name)
        finest = -int(self.labels.max()) if text or self.named else int(self.labels.max())
        return not long, not self.named, not self.written, not text, finest


def check_unmixed(
    sheet: Sheet,
    roles: Roles,
    t: np.ndarray,
    numbers: NumberReader,
    options: ReadOptions,
    remarks: Remarks,
) -> None:
    """Refuse, or in doubt warn of, a column that tells apart series within what is one run."""
    probes = [state for state in roles.states if state in roles.channels.columns]
    probes = probes or [max(roles.states, key=lambda state: len(np.unique(numbers(state))))]
    readings = _readings(probes, roles.series, t, numbers)
    disordered = bool(readings.tied.any() or readings.restarts.any())
    settled = [*roles.time, *roles.run, *roles.channels.source, *probes, *row_names(sheet.columns)]
    settled += roles.states if options.states else []
    vague = any(names_values(state.name) for state in roles.states)
    candidates = [
        _Candidate.of(column)
        for column in sheet.columns
        if column not in settled
        and column.kind != Kind.EMPTY
        and (disordered or _is_text(column) or names_subjects(column.name))
    ]

    found, certain = {}, False
    # Each is judged within the series that those before it have parted.
    for each in sorted(candidates, key=_Candidate.priority) if len(readings.rows) > 1 else ():
        long = names_quantities(each.column.name) and not options.long
        stated = _is_text(each.column) and ((long and vague) or (each.named and disordered))
        if _overlap(readings, each.labels) and (stated or _parts_series(readings, each)):
            # In a log that only goes forward, naming the states overrules mere looks.
            certain |= disordered or long or (options.states is None and len(roles.states) == 1)
        elif _follow_on(readings, each, stated and long, options):
            certain |= stated and long
        else:
            continue
        found[each.column] = each.labels
        readings = readings.parted(each.labels)

    if certain:
        raise ValueError(_advice(found, roles, numbers, options))
    if found:
        advice = _advice(found, roles, numbers, options)
        remarks.warnings.append(f"The rows were read as one series, but {advice}")
    _check_run_columns(roles, vague, options, remarks)


def _is_text(column: Column) -> bool:
    return column.categorical or column.kind != Kind.NUMBER


def _readings(
    probes: list[Column], series: np.ndarray, t: np.ndarray, numbers: NumberReader
) -> _Readings:
    y = np.full(len(t), np.nan)
    for column in probes:
        values = numbers(column)
        known = ~np.isnan(values)
        y[known] = values[known] / (np.abs(values[known]).max(initial=0) or 1)
    rows = np.flatnonzero(~np.isnan(y) & ~np.isnan(t))
    rows = rows[np.lexsort((t[rows], series[rows]))]
    return _Readings(rows, series[rows], t[rows], y[rows])


def _changes(readings: _Readings, labels: np.ndarray) -> np.ndarray:
    return readings.follows & (np.diff(labels[readings.rows]) != 0)


def _overlap(readings: _Readings, labels: np.ndarray) -> bool:
    """Whether labels that each have several readings take turns in time."""
    changes = _changes(readings, labels)
    parts = crossed(readings.series, labels[readings.rows]).max() + 1
    returns = changes.sum() > parts - len(np.unique(readings.series))
    # An input that is logged before and after each of its steps changes at no other time.
    return bool(returns and parts <= len(readings.t) / 2 and (changes & ~readings.tied).any())


def _parts_series(readings: _Readings, candidate: _Candidate) -> bool:
    """Whether the labels tell series apart, which remarks and coarse measurements do not."""
    own, tied = candidate.labels[readings.rows], readings.tied
    in_file = readings.follows & (np.diff(own[readings.in_file_order]) != 0)
    if not (in_file & ~readings.restarts).any():
        return True
    if not candidate.written:
        return False
    is_label = _is_text(candidate.column) or names_subjects(candidate.column.name)
    jumps = np.abs(np.diff(readings.y))
    if is_label and (_changes(readings, candidate.labels) & tied & (jumps > 0)).any():
        return True

    parts = crossed(readings.series, own)
    moments = np.cumsum(np.append(0, ~tied))

    def per_series(groups: np.ndarray) -> np.ndarray:
        return np.bincount(readings.series[np.unique(groups, return_index=True)[1]])

    pairings = crossed(parts, moments).max() + 1
    possible = per_series(parts) @ per_series(moments)
    if tied.sum() > len(tied) / 4 and pairings >= _NEARLY_ALL * possible:
        return True
    # Failing all that, each label's values may be far smoother than their mixture.
    order = np.argsort(parts, kind="stable")
    within = np.abs(np.diff(readings.y[order]))[np.diff(parts[order]) == 0]
    few = is_label or parts.max() < len(parts) / 4
    return bool(few and within.mean() < jumps[readings.follows].mean() / 2)


def _follow_on(
    readings: _Readings, candidate: _Candidate, long: bool, options: ReadOptions
) -> bool:
    """Whether the labels may be of series that come one after another."""
    changes, steps = _changes(readings, candidate.labels), np.diff(readings.t)
    moving = readings.follows & (steps > 0)
    if not 0 < changes.sum() < moving.sum() / 2:
        return False
    if not (_is_text(candidate.column) or names_subjects(candidate.column.name)):
        return False
    # A fixed step hides where the time started again.
    hidden = options.dt is not None and (candidate.written or candidate.named)
    return bool(long or hidden or (steps[changes] > _RUN_GAP * np.median(steps[moving])).all())


def _advice(
    found: dict[Column, np.ndarray], roles: Roles, numbers: NumberReader, options: ReadOptions
) -> str:
    """What the columns in `found` mean for the table, and the options that read it so."""
    values = [c for c in roles.states if c not in found and not names_spread(c.name)]
    values = [column for column in values if names_values(column.name)] or values
    values = [c for c in values if not _is_constant(c, found, roles, numbers)]
    names = None if options.long or not values else _column_of_names(found, len(values) == 1)

    def shown(column: Column) -> str:
        distinct = dict.fromkeys(cell for cell in as_texts(column) if cell)
        return f"{column} ({some(list(distinct), 4)})"

    def listed(columns: Iterable[Column]) -> list[str]:
        return [column.name or str(column.position) for column in columns]

    def with_runs(columns: list[Column]) -> list[str]:
        every = sorted([*roles.run, *columns], key=lambda column: column.position)
        return listed(every) if columns else []

    chosen = sorted(found, key=lambda column: column.position)
    states = [c for c in roles.states if not _is_constant(c, found, roles, numbers)]
    narrowed = any(column not in (*states, *chosen) for column in roles.states)
    separate = options.spell(run=with_runs(chosen), states=listed(states) if narrowed else [])
    if names is not None:
        others = with_runs([column for column in chosen if column is not names])
        together = options.spell(long=listed([names, values[0]]), run=others)
        if names_quantities(names.name):
            return (
                f"{shown(names)} names the quantity in each row, so the table is in long format. "
                f"Give {together} to read each as a state of its own."
            )
        return (
            f"{shown(names)} tells several series apart. If they are different quantities, give "
            f"{together} to read each as a state. Only if they are separate experiments on the "
            f"same quantity, give {separate} instead."
        )
    tells = f"{' and '.join(map(shown, chosen))} {'tell' if chosen[1:] else 'tells'} several"
    if any(time_rank(column.name) in (0, 1, 2) for column in chosen):
        return (
            f"{tells} rows apart, and may be part of the time. If so, join the parts in one "
            f"column. Only if they are separate experiments, give {separate} instead."
        )
    first = dict(zip(listed(chosen), (as_texts(column)[0] for column in chosen), strict=True))
    advice = (
        f"{tells} series apart. Give {separate} to fit them as runs that obey the same equations, "
        f"or choose among them as {options.spell(where=first)} does."
    )
    amounts = [
        c for c in chosen if not (_is_text(c) or names_subjects(c.name) or c in roles.inputs)
    ]
    if amounts:
        inputs = options.spell(inputs=listed([*roles.inputs, *amounts]))
        advice += f" If the equations depend on {some(listed(amounts))}, add {inputs} as well."
    return advice


def _is_constant(
    column: Column, found: dict[Column, np.ndarray], roles: Roles, numbers: NumberReader
) -> bool:
    """Whether the column has one value in each of the series that `found` tells apart."""
    groups = roles.run_of_row
    for labels in found.values():
        groups = crossed(groups, labels)
    return column in found or is_constant(numbers(column), groups)


def _column_of_names(found: dict[Column, np.ndarray], one_value: bool) -> Column | None:
    """The column that may name the quantities of a long table."""
    named = [column for column in found if names_quantities(column.name)]
    possible = [
        column
        for column, labels in found.items()
        if one_value
        and column.kind == Kind.TEXT
        and labels.max() < _MOST_QUANTITIES
        and not names_subjects(column.name)
        and time_rank(column.name) is None
    ]
    # A bare "name" may be a subject's.
    named.sort(key=lambda column: column.name.casefold() == "name")
    return named[0] if named else possible[-1] if possible else None


def _check_run_columns(roles: Roles, vague: bool, options: ReadOptions, remarks: Remarks) -> None:
    """Warn of runs whose labels look like the names of quantities."""
    if options.long or len(roles.states) > 1:
        return
    for j, column in enumerate(roles.run):
        guessed = not options.run and vague and column.name.casefold() == "series"
        several = len({labels[j] for labels in roles.labels}) > 1
        if several and (guessed or names_quantities(column.name)):
            together = options.spell(long=[column.label, roles.states[0].label])
            remarks.warnings.append(
                f"The labels in {column} were read as runs of one quantity. If they are different "
                f"quantities, give {together} instead."
            )
