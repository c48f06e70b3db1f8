"""Measurements in any accepted form, as runs of float arrays."""

import dataclasses
from typing import Any, final

import numpy as np

from .._base.arrays import as_floats, is_pandas, namespace
from .._model.labels import check_indexes
from .checks import check_data_size, check_times
from .clock import UNIT_NAMES, Clock, is_temporal
from .containers import Piece, rank, unpack

# Times of two channels closer than this share of the shortest step differ by rounding alone.
_SAME_TIME = 1e-6


@final
@dataclasses.dataclass(frozen=True)
class Run:
    """One record, in NumPy unless it is traced.

    Attributes:
        t: Times, `(time,)`.
        y: Observations, `(time, channel)`, NaN where missing.
        names: The channels' names, if the data had any.
        inputs: This run's inputs as the user gave them, or None.
    """

    t: Any
    y: Any
    names: tuple[str, ...] | None
    inputs: Any


def read_runs(
    t: Any, y: Any, inputs: Any = None, clock: Clock | None = None, *, fitted: bool = False
) -> tuple[list[Run], Clock | None]:
    """The runs in `fit`'s arguments, and the clock that counted any dates among them.

    Data for a model already `fitted` is counted by that fit's `clock`.
    """
    unpacked = unpack(t, y, inputs)
    times = [piece.t for pieces, _ in unpacked for piece in pieces]
    temporal = {is_temporal(one) for one in times}
    if temporal == {True}:
        clock = clock if fitted else Clock.choose(times)
    elif True in temporal:
        raise ValueError("Some times are dates or durations and others numbers: use one kind.")
    else:
        clock = stated_clock([piece.unit for pieces, _ in unpacked for piece in pieces], clock)
    runs = [_assemble(pieces, spec, clock) for pieces, spec in unpacked]
    return [_align(run, runs[0], number) for number, run in enumerate(runs)], clock


def read_times(t: Any, clock: Clock | None) -> Any:
    """A vector of times as floats."""
    if is_temporal(t):
        if clock is None:
            raise ValueError("These times are dates, but the fit was made on numbers: use numbers.")
        t = clock.count(t)
    try:
        t = as_floats(t, "t")
    except ValueError as error:
        raise ValueError(f"{error} Dates written as text need pandas.to_datetime.") from None
    if t.ndim == 2 and t.shape[1] == 1:
        t = t[:, 0]
    if t.ndim != 1:
        raise ValueError(
            f"t must be a vector of times, but has shape {t.shape}. For a fixed step pass "
            "step * np.arange(count). Where there is data too, the arguments are (t, y)."
        )
    return t


def stated_clock(units: list[str | None], clock: Clock | None) -> Clock | None:
    """The clock of tables whose times are in these units, which must agree with `clock`'s."""
    stated = UNIT_NAMES.keys() & {*units, clock.unit if clock else None}
    if len(stated) > 1:
        raise ValueError(
            f"The times are in different units, {sorted(stated)}. Convert them to one; for dates, "
            "read every file with the same time_unit=."
        )
    return clock or (Clock(stated.pop()) if stated else None)


def _assemble(pieces: list[Piece], inputs: Any, clock: Clock | None) -> Run:
    shared = all(piece.t is pieces[0].t for piece in pieces)
    times = [_read_within_limits(piece.t, clock) for piece in (pieces[:1] if shared else pieces)]
    blocks = [_read_values(piece, len(times[0 if shared else i])) for i, piece in enumerate(pieces)]
    names = tuple(piece.name for piece in pieces if piece.name is not None) or None
    if not shared:
        t, y = _merge(times, blocks, [str(piece.name) for piece in pieces])
    else:
        t = times[0]
        y = blocks[0] if len(blocks) == 1 else namespace(blocks).concatenate(blocks, axis=1)
    rows = pieces[0].y.index if shared and is_pandas(pieces[0].y, "Series") else None
    check_indexes(inputs, t, lambda index: read_times(index, clock), rows=rows)
    return Run(t, y, names, inputs)


def _read_within_limits(t: Any, clock: Clock | None) -> Any:
    if rank(t):
        check_data_size(len(t), 0)
    return read_times(t, clock)


def _read_values(piece: Piece, n_samples: int) -> Any:
    what = "y" if piece.name is None else f"Column {piece.name!r}"
    if rank(piece.y) == 2 and len(piece.y) == n_samples:
        # Slicing a JAX array would compile, and the shape of a long list would copy it.
        rows = piece.y if hasattr(piece.y, "shape") else piece.y[:1]
        check_data_size(n_samples, np.shape(rows)[-1] if n_samples else 0)
    y = as_floats(piece.y, what)
    if y.ndim == 1 and y.shape[0] == n_samples:
        return y[:, None]
    if y.ndim != 2 or y.shape[0] != n_samples or not y.shape[1]:
        transposed = y.ndim == 2 and y.shape[1] == n_samples
        raise ValueError(
            f"Mismatched shapes: t has length {n_samples} but {what} has shape {y.shape}. It needs "
            f"one row per time and one column per state{': pass y.T' if transposed else ''}."
        )
    if piece.name is not None and y.shape[1] != 1:
        raise ValueError(f"{what} has shape {y.shape}: give each state its own name.")
    return y


def _merge(times: list[Any], blocks: list[Any], names: list[str]) -> tuple[Any, Any]:
    """Channels sampled at their own times, on the union of those times.

    A time has as many rows as the channel with the most readings there needs.
    """
    if namespace(times) is not np:
        raise ValueError(
            "Channels with their own times cannot be merged while the times are traced. "
            "Put them on common times first, with NaN where a channel has no sample."
        )
    for name, t in zip(names, times, strict=True):
        check_times(t, f" of {name!r}")
    steps = np.concatenate([np.diff(t) for t in times])
    tolerance = _SAME_TIME * steps[steps > 0].min() if steps.any() else 0
    union = np.unique(np.concatenate(times))
    union = union[np.diff(union, prepend=-np.inf) >= tolerance]
    places = [np.searchsorted(union, t, side="right") - 1 for t in times]
    rows = np.max([np.bincount(place, minlength=len(union)) for place in places], axis=0)
    first_rows, xp, columns = np.cumsum(rows) - rows, namespace(blocks), []
    for place, block in zip(places, blocks, strict=True):
        source, readings = np.full(rows.sum(), len(place)), np.arange(len(place))
        source[first_rows[place] + readings - np.searchsorted(place, place)] = readings
        columns.append(xp.concatenate([block, xp.full((1, 1), np.nan, block.dtype)])[source])
    return np.repeat(union, rows), xp.concatenate(columns, axis=1)


def _align(run: Run, first: Run, number: int) -> Run:
    """`run` with its columns in the first run's order."""
    if run.y.shape[1] != first.y.shape[1]:
        raise ValueError(
            f"Run {number} has {run.y.shape[1]} states but run 0 has {first.y.shape[1]}: "
            "every run must measure the same states."
        )
    return in_order(run, first.names, f"Run {number}") if first.names else run


def in_order(run: Run, names: tuple[str, ...], what: str) -> Run:
    """`run` with its named columns arranged as `names`."""
    if run.names is None or run.names == names:
        return run
    if sorted(run.names) != sorted(names):
        raise ValueError(f"{what} has the columns {run.names}, but {names} are expected.")
    return dataclasses.replace(run, y=run.y[:, [run.names.index(n) for n in names]], names=names)
