"""`ij.read`: opening a file, and making a DataFrame."""

import dataclasses
import datetime
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..._base.types import FilePath
from ..containers import time_extent
from .columns import MAX_BYTES, Remarks, check_size
from .formats import read_sheet
from .options import ReadOptions
from .table import Table, build_table

STANDARD_INPUT = "-"

_Label: TypeAlias = str | float | int | np.number | datetime.date


if TYPE_CHECKING:
    from pandas import DataFrame


def read_table(source: Any, options: ReadOptions) -> Table:
    """The table in a path, in standard input ("-") or in an open file."""
    remarks = Remarks()
    try:
        return build_table(read_sheet(content_of(source), options, remarks), options, remarks)
    except ValueError as error:
        raise ValueError(f"{source_name(source)}: {error}") from None


def source_name(source: Any) -> str:
    if hasattr(source, "read"):
        return str(getattr(source, "name", "the open file"))
    return "standard input" if source == STANDARD_INPUT else os.fspath(source)


def content_of(source: Any) -> bytes:
    if hasattr(source, "read"):
        data = source.read(MAX_BYTES + 1)
    elif source == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped in. Name a file instead of '-'.")
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        path = Path(source).expanduser()
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    check_size(len(data), MAX_BYTES, "bytes")
    return data.encode() if isinstance(data, str) else data


def _listed(given: Any) -> list[Any]:
    """One item, several, or none."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)


def _conditions(where: Any) -> list[tuple[str | int, str] | str]:
    if not isinstance(where, Mapping):
        if not all(isinstance(condition, str) for condition in _listed(where)):
            raise ValueError(f"--where takes a dict from columns to values, not {where!r}.")
        return _listed(where)
    for column, values in where.items():
        if not _listed(values):
            raise ValueError(f"--where gives no value for {column!r}.")
    return [(column, str(value)) for column in where for value in _listed(where[column])]


def read(
    path: FilePath | IO[str] | IO[bytes],
    *,
    time: str | int | None = None,
    states: str | Sequence[str | int] | None = None,
    inputs: str | Sequence[str | int] | None = None,
    run: str | int | Sequence[str | int] | None = None,
    long: str | Sequence[str | int] | None = None,
    where: Mapping[str, _Label | Sequence[_Label]] | str | Sequence[str] | None = None,
    dt: float | int | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | float | int | Sequence[str | float | int] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> "DataFrame":
    """Read measurements from a text, xlsx, MATLAB, R, Parquet, Feather or NumPy file, for `fit`.

    A column is chosen by its name, in any letter case, or by its position counted from 1.

    Args:
        path: A path, an open file, or "-" for standard input. The content decides the format.
        time: The time column. By default it is found from the names and the values.
        states: The columns to keep. By default every other column of numbers.
        inputs: Columns to keep as known inputs, which `fit` then takes as such.
        run: The column or columns that label separate runs. By default those named "run", "trial"
            or the like.
        long: For a table with a row per quantity, the column of names and the column of values.
            Each name becomes a column.
        where: Keep only the rows with these values, as in `{"strain": "D", "dose": [0, 5]}`.
        dt: The step between rows, for a file without a time column.
        time_unit: What dates and clock times are counted in: "seconds", "minutes", "hours" or
            "days". By default the largest that the usual step fills.
        date_format: A `strptime` format, for dates that are ambiguous or unusual.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
        missing: Further marks for a missing value, such as -999.
        encoding: The code page of a text file that is not Unicode.
        sheet: The sheet of a workbook, or the object of a MATLAB or R file, that has several.

    Returns:
        One column per state and input, indexed by time, or by run and time. The times are in order,
        and repeat for replicates. Its `attrs` hold "time_unit", "time_origin", "units", "inputs",
        "notes" on what was skipped or reordered, and "time_extent", by which `fit` notices that
        the times have been put in another unit.

    Raises:
        ValueError: If the file is ambiguous or malformed, naming the place and the remedy.
    """
    import pandas as pd

    flags = "|".join(field.name.replace("_", "-") for field in dataclasses.fields(ReadOptions))

    def as_arguments(message: str) -> str:
        """The readers name options as the command line spells them."""
        return re.sub(
            rf"--({flags})\b(?!-)(?:=| (?='))?", lambda m: m[1].replace("-", "_") + "=", message
        )

    try:
        options = ReadOptions(
            time=time,
            states=None if states is None else _listed(states),
            inputs=[name for name in _listed(inputs) if name != "time"],
            run=_listed(run),
            long=_listed(long),
            where=_conditions(where),
            dt=None if dt is None else float(dt),
            time_unit=time_unit,
            date_format=date_format,
            decimal=decimal,
            missing=[str(mark) for mark in np.atleast_1d(np.array(missing, dtype=object))],
            encoding=encoding,
            sheet=None if sheet is None else str(sheet),
            for_frame=True,
        )
        table = read_table(path, options)
    except ValueError as error:
        raise ValueError(as_arguments(str(error))) from None
    for warning in table.remarks.warnings:
        warnings.warn(as_arguments(warning), stacklevel=2)

    index = pd.Index(np.concatenate([each.t for each in table.runs]), name=table.time or "t")
    if table.run:
        runs = np.repeat(np.arange(len(table.runs)), [len(each.t) for each in table.runs])
        codes, times = pd.factorize(index, sort=True)
        levels = [[each.label for each in table.runs], times]
        index = pd.MultiIndex(levels, [runs, codes], names=[table.run, index.name])  # type: ignore
    values = np.vstack([np.hstack([each.y, each.inputs]) for each in table.runs])
    frame = pd.DataFrame(values, index, [*table.states, *table.inputs])
    frame.attrs = {
        "time_unit": table.time_unit,
        "time_extent": time_extent(frame.index.get_level_values(-1)),
        "time_origin": table.time_origin,
        "units": table.units,
        "inputs": [*table.inputs, *["time"] * ("time" in _listed(inputs))],
        "notes": table.remarks.notes,
    }
    return frame
