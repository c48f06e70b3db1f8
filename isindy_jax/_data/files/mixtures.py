"""Noticing that rows taken for one series hold several, which an unused column tells apart."""

import dataclasses

import numpy as np

from .advice import advise, check_run_columns
from .cells import Kind
from .columns import Column, Remarks, Sheet
from .headings import (
    names_quantities,
    names_subjects,
    names_values,
    row_names,
)
from .labels import as_texts, crossed, filled_down, numbered
from .numbers import NumberReader
from .options import ReadOptions
from .repeats import restarts
from .roles import Roles

# A pause of this many usual steps may lie between two experiments.
_RUN_GAP = 5
# The share of rows, or of pairings of labels with times, that is all but for accidents.
_NEARLY_ALL = 0.8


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
        text = self.column.holds_labels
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
        and (disordered or column.holds_labels or names_subjects(column.name))
    ]

    found, certain = {}, False
    # Each is judged within the series that those before it have parted.
    for each in sorted(candidates, key=_Candidate.priority) if len(readings.rows) > 1 else ():
        long = names_quantities(each.column.name) and not options.long
        stated = each.column.holds_labels and ((long and vague) or (each.named and disordered))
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
        raise ValueError(advise(found, roles, numbers, options))
    if found:
        advice = advise(found, roles, numbers, options)
        remarks.warnings.append(f"The rows were read as one series, but {advice}")
    check_run_columns(roles, vague, options, remarks)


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
    is_label = candidate.column.holds_labels or names_subjects(candidate.column.name)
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
    if not (candidate.column.holds_labels or names_subjects(candidate.column.name)):
        return False
    # A fixed step hides where the time started again.
    hidden = options.dt is not None and (candidate.written or candidate.named)
    return bool(long or hidden or (steps[changes] > _RUN_GAP * np.median(steps[moving])).all())
