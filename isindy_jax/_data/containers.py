"""The containers that data comes in: lists of runs, tables, and channels with their own times."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, final

import numpy as np

from .._base.arrays import as_floats, is_pandas
from .clock import is_temporal
from .names import position

_TIME_COLUMNS = ("t", "time")

# More than shifting the times can change a step by, and less than any change of unit.
_ROUNDING = 1.5


@final
@dataclasses.dataclass(frozen=True)
class Piece:
    """Channels that share their times, before conversion. A run is a list of these."""

    t: Any
    y: Any
    name: str | None = None
    unit: str | None = None


def unpack(t: Any, y: Any, inputs: Any) -> list[tuple[list[Piece], Any]]:
    """Each run's pieces and inputs."""
    pairs = _split_runs(t, y)
    if is_pandas(inputs, "Series") and inputs.name is not None and len(inputs) == len(pairs):
        inputs = {str(inputs.name): inputs}
    specs = _split_inputs(_by_label(inputs, t if y is None else y), [_length(*p) for p in pairs])
    return [_unpack(*pair, spec) for pair, spec in zip(pairs, specs, strict=True)]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def rank(value: Any) -> int:
    """Axes of `value`, read from its first entries so that ragged lists have a rank too."""
    if isinstance(value, Mapping):
        return 2
    if _is_list(value):
        return 1 + (rank(value[0]) if len(value) else 0)
    return getattr(value, "ndim", 0)


def _split_runs(t: Any, y: Any) -> list[tuple[Any, Any]]:
    if y is None:
        t, y = None, t
    if _is_list(y) and not y:
        raise ValueError("y is empty: there are no samples to fit.")
    if t is None or isinstance(t, str):
        return [(t, table) for table in (y if _is_list(y) else _groups(y))]
    stacked = rank(t) == 2 and not isinstance(t, Mapping) and rank(y) == 3
    if stacked or (_is_list(t) and rank(t) >= 2):
        if not (_is_list(y) or rank(y) == 3) or len(t) != len(y):
            raise ValueError(
                f"t holds {len(t)} runs, so y must be a list of {len(t)} arrays, one per run."
            )
        return list(zip(t, y, strict=True))
    if rank(y) == 3:
        return [(t, one) for one in y]
    if _is_list(y) and rank(y) == 2 and rank(t) == 1 and len(y) != len(t) == len(y[0]):
        raise ValueError(
            f"y is a list of {len(y)} series, which could be states or runs. For states pass "
            f"np.column_stack(y); for runs pass [t] * {len(y)} as the times."
        )
    return [(t, y)]


def _groups(table: Any) -> list[Any]:
    """A table indexed by run and time as one table per run; anything else as it is."""
    if not is_pandas(table, "DataFrame", "Series") or table.index.nlevels == 1:
        return [table]
    if table.index.nlevels > 2 or not len(table):
        raise ValueError("A table must have rows, indexed by time or by run and time.")
    return [part.droplevel(0) for _, part in table.groupby(level=0, sort=False, dropna=False)]


def _length(t: Any, y: Any) -> int | None:
    """A run's number of samples, unless its channels have their own times."""
    if rank(t) and not isinstance(t, Mapping):
        return len(t)
    return len(y) if rank(y) and not isinstance(y, Mapping) else None


def _by_label(inputs: Any, table: Any) -> Any:
    """`inputs`, with a Series that is indexed by the table's runs put in their order."""
    if not is_pandas(table, "DataFrame", "Series") or table.index.nlevels != 2:
        return inputs
    if isinstance(inputs, Mapping):
        return {name: _by_label(spec, table) for name, spec in inputs.items()}
    if is_pandas(inputs, "Series") and inputs.index.nlevels == 1:
        runs, labels = (list(map(str, each)) for each in (table.index.unique(0), inputs.index))
        timed = inputs.index.name is not None and inputs.index.name == table.index.names[1]
        if sorted(runs) == sorted(labels) and not timed:
            return inputs.set_axis(labels)[runs].reset_index(drop=True)
    return inputs


def _is_number_per_run(inputs: Any, lengths: list[int | None]) -> bool:
    if rank(inputs) != 1 or len(inputs) != len(lengths):
        return False
    if _is_list(inputs) and any(isinstance(x, str) or rank(x) or callable(x) for x in inputs):
        return False
    if len(lengths) > 1 and set(lengths) == {len(inputs)}:
        warnings.warn(
            f"There are {len(inputs)} runs of {len(inputs)} samples, and an input of that length "
            "was taken as samples that all runs share. If it is one number per run, pass "
            f"[np.full({len(inputs)}, u) for u in values]. If not, pass a copy for each run.",
            stacklevel=2,
        )
        return False
    if is_pandas(inputs, "Series") and not _is_row_numbers(inputs.index):
        raise ValueError(
            "An input has one number per run, but its index is not the runs' labels. If it is in "
            "the runs' order, pass it as a list."
        )
    return True


def _split_inputs(inputs: Any, lengths: list[int | None]) -> list[Any]:
    """Each run's inputs, for runs of these `lengths`."""
    n_runs = len(lengths)
    if isinstance(inputs, Mapping):
        split = {name: _split_inputs(spec, lengths) for name, spec in inputs.items()}
        return [{name: split[name][i] for name in split} or None for i in range(n_runs)]
    if len(groups := _groups(inputs)) > 1:
        inputs = groups
    elif _is_number_per_run(inputs, lengths):
        return list(inputs)
    per_run = rank(inputs) == 3 or (
        _is_list(inputs)
        and not all(isinstance(entry, str) for entry in inputs)
        and any(rank(entry) or callable(entry) for entry in inputs)
    )
    if not per_run or (n_runs == 1 and _is_list(inputs) and _is_rows(inputs)):
        return [inputs] * n_runs
    if len(inputs) != n_runs:
        raise ValueError(
            f"A list of inputs has one entry per run, but there are {len(inputs)} entries and "
            f"{n_runs} run(s). For several inputs pass a dict from names to inputs."
        )
    return list(inputs)


def _is_rows(inputs: Any) -> bool:
    return len(inputs) > 1 and all(_is_list(row) for row in inputs)


def _unpack(t: Any, y: Any, inputs: Any) -> tuple[list[Piece], Any]:
    """One run's pieces, and its inputs with column names replaced by the columns."""
    if is_pandas(y, "Series", "DataFrame"):
        _check_same_rows(y, inputs)
    if is_pandas(y, "Series"):
        t = _index_times(y) if t is None else t
        name = y.name if isinstance(y.name, str) else None
        return [Piece(t, y, name, stated_unit(y) if _is_index(t, y) else None)], inputs
    if is_pandas(y, "DataFrame"):
        return _unpack_frame(t, y, inputs)
    if isinstance(y, Mapping):
        return _unpack_mapping(t, y, inputs)
    if isinstance(y, str | os.PathLike):
        raise ValueError(f"To fit a file, read it first: fit(read({os.fspath(y)!r})).")
    if t is None or isinstance(t, str):
        raise ValueError(
            "The times are missing: call fit(t, y) with arrays, or pass a DataFrame or Series "
            "indexed by time."
        )
    return [Piece(t, y)], inputs


def _unpack_frame(t: Any, frame: Any, inputs: Any) -> tuple[list[Piece], Any]:
    labels = [str(label) for label in frame.columns]
    if len(set(labels)) < len(labels):
        raise ValueError(f"The table's column names repeat ({labels}): rename them.")
    columns = {label: frame.iloc[:, i] for i, label in enumerate(labels)}
    if t is None and frame.index.name is None and not is_temporal(frame.index):
        t = next((label for label in labels if label.casefold() in _TIME_COLUMNS), None)
    if t is None:
        t = _index_times(frame)
    elif isinstance(t, str):
        t = frame.index if t == frame.index.name and t not in columns else t
    elif is_pandas(t, "Series") and t.name in columns and t.equals(columns[t.name]):
        t = t.name
    if inputs is None:
        stated = frame.attrs.get("inputs", ()) if "time_extent" in frame.attrs else ()
        inputs = [name for name in stated if name in columns or name == "time"] or None
    pieces, inputs = _unpack_mapping(t, columns, inputs)
    if _is_index(t, frame):
        unit = stated_unit(frame)
        pieces = [dataclasses.replace(piece, unit=unit) for piece in pieces]
    if list(frame.columns) == list(range(len(labels))):
        pieces = [dataclasses.replace(piece, name=None) for piece in pieces]
    return pieces, inputs


def _is_index(t: Any, table: Any) -> bool:
    """Whether `t` holds the table's own times. A column's index may be a copy of its table's."""
    if t is table.index:
        return True
    comparable = is_pandas(t, "Index", "Series") or isinstance(t, np.ndarray)
    return comparable and np.array_equal(t, table.index)


def held(values: Any) -> Any:
    """An input that is written on a run's first row alone, as a dose is, holds throughout."""
    known = is_pandas(values, "Series") or isinstance(values, np.ndarray)
    if not known or values.ndim != 1 or values.dtype.kind not in "iuf":
        return values
    numbers = as_floats(values, "An input")
    first_alone = np.flatnonzero(~np.isnan(numbers)).tolist() == [0]
    return np.full(len(numbers), numbers[0]) if first_alone else values


def stated_unit(table: Any) -> str | None:
    """The unit of time that `read` noted on a table, unless its times have been rescaled since."""
    notes = table.attrs if is_pandas(table, "Series", "DataFrame") else {}
    if "time_extent" in notes and table.index.dtype.kind in "fiu":
        (step, span), (old_step, old_span) = time_extent(table.index), notes["time_extent"]
        if step * _ROUNDING < old_step or span > old_span * _ROUNDING:
            return None
    return notes.get("time_unit")


def time_extent(times: Any) -> tuple[float, float]:
    """The shortest step and the span. Taking some of the rows cannot widen that range."""
    distinct = np.unique(np.asarray(times, float))
    steps = np.diff(distinct)
    return float(steps.min(initial=np.inf)), float(steps.sum())


def _unpack_mapping(t: Any, mapping: Mapping, inputs: Any) -> tuple[list[Piece], Any]:
    columns = {str(name): column for name, column in mapping.items()}

    def pop(name: str) -> Any:
        position(name, list(columns), "column")
        return columns.pop(name)

    if isinstance(t, str):
        t = pop(t)
    if isinstance(inputs, str) and inputs != "time":
        inputs = [inputs]
    if _is_list(inputs) and all(isinstance(name, str) for name in inputs):
        inputs = {n: n if n == "time" and n not in columns else held(pop(n)) for n in inputs}
        inputs = inputs or None
    for name in _input_names(inputs):
        columns.pop(name, None)
    if not columns:
        raise ValueError("y has no columns left to fit, besides times and inputs.")
    pieces = []
    for name, column in columns.items():
        if isinstance(t, Mapping):
            position(name, [str(key) for key in t], "time vector")
            pieces.append(Piece({str(key): t[key] for key in t}[name], column, name))
        elif t is not None:
            pieces.append(Piece(t, column, name))
        elif is_pandas(column, "Series"):
            pieces.append(Piece(_index_times(column), column, name))
        elif _is_list(column) and len(column) == 2:
            pieces.append(Piece(column[0], column[1], name))
        else:
            raise ValueError(f"{name!r} has no times: give it as (times, values), or pass t.")
    return pieces, inputs


def _check_same_rows(table: Any, inputs: Any) -> None:
    """Inputs are matched to samples by position, which an index of other times would belie."""
    for spec in inputs.values() if isinstance(inputs, Mapping) else [inputs]:
        if is_pandas(spec, "Series", "DataFrame"):
            indexes = table.index, spec.index
            if not any(map(_is_row_numbers, indexes)) and not table.index.equals(spec.index):
                raise ValueError(
                    "An input is indexed by other times than the data. Join them in one table, "
                    "with NaN where either has no sample, and name the input's column."
                )


def _is_row_numbers(index: Any) -> bool:
    return is_pandas(index, "RangeIndex") and (index.start, index.step, index.name) == (0, 1, None)


def _input_names(inputs: Any) -> list[str]:
    """Inputs taken from a table's own columns are not states as well."""
    if is_pandas(inputs, "Series"):
        return [str(inputs.name)]
    named = isinstance(inputs, Mapping) or is_pandas(inputs, "DataFrame")
    return [str(name) for name in inputs] if named else []


def _index_times(table: Any) -> Any:
    index = table.index
    if index.nlevels > 1:
        raise ValueError("Pass a table indexed by run and time on its own, not in a list.")
    # Row numbers taken for times would scale every coefficient by the unknown step.
    if _is_row_numbers(index):
        raise ValueError(
            "The table's index holds row numbers, not times. Name the time column, as in "
            "fit('year', table), or pass the times, as in fit(table.index, table)."
        )
    return index
