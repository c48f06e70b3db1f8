"""Rows whose times repeat: replicates, an input's step, or runs that have no label."""

import itertools

import numpy as np

from .columns import Column, Remarks, on_lines
from .labels import crossed, members
from .options import ReadOptions
from .roles import Roles

# Stretches of time shorter than this on average are rows in no order. Shuffled rows give two.
_SHORTEST_STRETCH = 3
# Standard deviations by which differences must keep their sign, to be more than noise.
_SIGNIFICANT = 3.0
# Replicates that differ by this share of the signal's own range would hardly be worth fitting.
_WIDE = 1 / 3
# Fewer repeated rows than this, or than this share of all, say nothing about their kind.
_FEWEST_REPEATS, _LEAST_SHARE = 8, 0.25


def restarts(t: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Whether time starts again at each row after the first, in rows grouped by their series."""
    steps = np.where(np.diff(series) == 0, np.diff(t), 0)
    # A log may have its newest row first.
    return steps > 0 if (steps < 0).sum() > (steps > 0).sum() else steps < 0


def find_stretches(
    t: np.ndarray, values: np.ndarray, lines: np.ndarray, roles: Roles, remarks: Remarks
) -> np.ndarray:
    """For each row, which of the unlabelled runs within its run it belongs to, from zero.

    Where time starts again, the stretches are replicates if they differ by noise alone.
    """
    series = roles.series
    order = np.argsort(series, kind="stable")
    order = order[~np.isnan(t[order])]
    again = restarts(t[order], series[order])
    stretch = np.zeros(len(t), int)
    moves = np.count_nonzero(np.diff(t[order])[np.diff(series[order]) == 0])
    if not again.any() or again.sum() * _SHORTEST_STRETCH > moves:
        return stretch
    counted = np.append(0, np.cumsum(again))
    stretch[order] = counted - counted[np.searchsorted(series[order], series[order])]

    place = f"The time starts again on {on_lines(np.sort(lines[order[1:][again]]))}"
    if not _differ(t[order], values[order], series[order], stretch[order]):
        if _clashes(t[order], values[order], roles.run_of_row[order]):
            remarks.warnings.append(
                f"{place}. Rows that share a time were read as replicates of one run. If they "
                "are separate experiments, add a column 'run' that labels them."
            )
        return np.zeros(len(t), int)
    for rows in members(roles.run_of_row):
        if len({stretch[rows[part]].max() for part in members(series[rows])}) > 1:
            raise ValueError(
                f"t{place[1:]}, with other values, and not equally often for each name. Add a "
                "column 'run' that labels the runs."
            )
    remarks.warnings.append(
        f"{place}, with values that differ by more than noise, so each stretch was read as a run "
        "of the same states. If that is wrong, correct the times or add a column 'run'."
    )
    return stretch


def _differ(t: np.ndarray, values: np.ndarray, series: np.ndarray, part: np.ndarray) -> bool:
    """Whether, in any column, the parts of a series differ by more than independent noise."""
    groups = [rows[np.argsort(t[rows], kind="stable")] for rows in members(crossed(series, part))]
    pairs = [(a, b) for a, b in itertools.pairwise(groups) if series[a[0]] == series[b[0]]]
    for y in values.T:
        known = ~np.isnan(y)
        gaps = [_gaps(t, y, a[known[a]], b[known[b]]) for a, b in pairs]
        agreements = [np.sign(gap[1:]) * np.sign(gap[:-1]) for gap in gaps]
        if (count := sum(map(len, agreements))) < 2:
            continue
        # A short record cannot reach significance, so there it is enough that nearly all agree.
        needed = min(_SIGNIFICANT * np.sqrt(count), 0.75 * count)
        wide = np.abs(np.concatenate(gaps)).mean() > _WIDE * np.ptp(y[known])
        if wide or np.concatenate(agreements).sum() > needed:
            return True
    return False


def _gaps(t: np.ndarray, y: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far the rows `second` are from the rows `first`, over the times that both cover."""
    if not len(first):
        return np.zeros(0)
    second = second[(t[second] >= t[first[0]]) & (t[second] <= t[first[-1]])]
    gaps = y[second] - np.interp(t[second], t[first], y[first])
    before = first[np.searchsorted(t[first], t[second], side="right") - 1]
    after = first[np.searchsorted(t[first], t[second])]
    # Between two samples, a gap within their own difference may be the interpolation's error.
    return np.where(np.abs(gaps) > np.abs(y[after] - y[before]), gaps, 0)


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Where any of the sorted `keys` changes, and the first row."""
    return np.flatnonzero(np.append(True, np.any([np.diff(key) != 0 for key in keys], axis=0)))


def _joined(values: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each group of rows, and where the group's values disagree."""
    low, high = (join.reduceat(values, starts) for join in (np.fmin, np.fmax))
    return low, low < high


def _clashes(t: np.ndarray, values: np.ndarray, run: np.ndarray) -> bool:
    order = np.lexsort((t, run))
    return bool(_joined(values[order], _starts(run[order], t[order]))[1].any())


def in_order(
    t: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    run: np.ndarray,
    channel: np.ndarray,
    used: list[Column],
    remarks: Remarks,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows' runs, times and values, sorted by run and time and otherwise in the file's order.

    If rows that share a time never disagree they are joined. If any do, the file has replicates
    or steps, and readings that happen to be equal are kept as well.
    """
    series = crossed(run, channel)
    by_series = np.argsort(series, kind="stable")
    if (np.diff(t[by_series])[np.diff(series[by_series]) == 0] < 0).any():
        remarks.notes.append("Rows were sorted by time.")
    order = np.lexsort((t, series))
    starts = _starts(series[order], t[order])
    turn = np.zeros(len(t), int)
    if len(starts) < len(t) and _clashes(t, values, series):
        turn[order] = np.arange(len(t)) - np.repeat(starts, np.diff(starts, append=len(t)))
        _describe(t, values, lines, series, turn, remarks)
    elif len(starts) < len(t):
        remarks.notes.append("Rows that share a time were joined.")

    order = np.lexsort((turn, t, run))
    starts = _starts(run[order], t[order], turn[order])
    joined, clashes = _joined(values[order], starts)
    for group, j in np.argwhere(clashes)[:1]:
        rows = np.split(order, starts[1:])[group]
        raise ValueError(
            f"{on_lines(lines[rows])} have the same time, but different values in {used[j]}. "
            "If it is not a state or an input of its own, leave it out."
        )
    return run[order[starts]], t[order[starts]], joined


def _describe(
    t: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    series: np.ndarray,
    turn: np.ndarray,
    remarks: Remarks,
) -> None:
    place = f"A time is repeated on {on_lines(lines[turn > 0])}"
    # An input that is logged on both sides of each step takes up where it left off.
    smooth = [j for j, y in enumerate(values.T) if not _only_steps(t, y, series)]
    many = np.count_nonzero(turn) >= max(_FEWEST_REPEATS, _LEAST_SHARE * len(t))
    if many and _differ(t, values[:, smooth], series, turn):
        remarks.warnings.append(
            f"{place}. Such rows were read as replicates, but they differ by more than noise. If "
            "they are separate experiments, add a column 'run' that labels them. If the times "
            "were rounded, write them in full."
        )
    else:
        remarks.notes.append(f"{place}: read as replicates, or where an input differs, as a step.")


def _only_steps(t: np.ndarray, y: np.ndarray, series: np.ndarray) -> bool:
    """Whether `y` changes, and only between rows that share a time."""
    order = np.lexsort((t, series))
    order = order[~np.isnan(y[order])]
    changes = (np.diff(y[order]) != 0) & (np.diff(series[order]) == 0)
    return bool(changes.any() and not np.diff(t[order])[changes].any())


def suggest_inputs(
    t: np.ndarray,
    y: np.ndarray,
    run: np.ndarray,
    names: tuple[str, ...],
    options: ReadOptions,
    remarks: Remarks,
) -> None:
    """Warn of states that jump where a time is logged twice, and are constant in between."""
    if options.for_frame or (np.diff(t) != 0).all():
        return
    if stepping := [name for name, x in zip(names, y.T, strict=True) if _only_steps(t, x, run)]:
        advice = options.spell(inputs=[*map(str, options.inputs), *stepping])
        remarks.warnings.append(
            f"{', '.join(stepping)} changes only in steps, which no state can. Give {advice} if "
            "it was set from outside."
        )
