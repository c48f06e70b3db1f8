"""`ij.read`: opening a file, choosing its reader by its content, and making a DataFrame."""

import dataclasses
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ..._base.types import FilePath
from ..containers import time_extent
from . import binary, delimited
from .columns import MAX_BYTES, Remarks, Sheet, check_size
from .delimited import decode
from .layout import find_table
from .options import ReadOptions
from .table import Table, build_table

STANDARD_INPUT = "-"


if TYPE_CHECKING:
    from pandas import DataFrame


def read_table(source: Any, options: ReadOptions) -> Table:
    """The table in a path, in standard input ("-") or in an open file."""
    remarks = Remarks()
    try:
        return build_table(_sheet(_content(source), options, remarks), options, remarks)
    except ValueError as error:
        raise ValueError(f"{source_name(source)}: {error}") from None


def source_name(source: Any) -> str:
    if hasattr(source, "read"):
        return str(getattr(source, "name", "the open file"))
    return "standard input" if source == STANDARD_INPUT else os.fspath(source)


def _content(source: Any) -> bytes:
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


def _sheet(data: bytes, options: ReadOptions, remarks: Remarks) -> Sheet:
    zipped = data.startswith(binary.ZIP_SIGNATURE)
    if zipped and binary.is_workbook(data):
        return find_table(binary.read_workbook(data, options.sheet, remarks), remarks)
    if options.sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this is not one.")
    if zipped or data.startswith(binary.NPY_SIGNATURE):
        return binary.read_arrays(data, remarks)
    return find_table(delimited.split(decode(data, options.encoding, remarks)), remarks)


def read(
    path: FilePath | IO[str] | IO[bytes],
    *,
    time: str | int | None = None,
    states: str | Sequence[str | int] | None = None,
    run: str | int | None = None,
    dt: float | int | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | float | int | Sequence[str | float | int] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> "DataFrame":
    """Read measurements from a CSV, TSV, whitespace, xlsx, npz or npy file, ready for `fit`.

    A column is chosen by its name, in any letter case, or by its position counted from 1.

    Args:
        path: A path, an open file, or "-" for standard input. The content decides the format.
        time: The time column. By default it is found from the names and the values.
        states: The columns to keep. By default every other column of numbers.
        run: The column that labels separate runs. By default one named "run", "trial" or the like.
        dt: The step between rows, for a file without a time column.
        time_unit: What dates and clock times are counted in: "seconds", "minutes", "hours" or
            "days". By default the largest that the usual step fills.
        date_format: A `strptime` format, for dates that are ambiguous or unusual.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
        missing: Further marks for a missing value, such as -999.
        encoding: The code page of a text file that is not Unicode.
        sheet: The sheet of a workbook that holds several tables.

    Returns:
        One column per state, indexed by increasing time, or by run and time. Its `attrs` hold
        "time_unit", "time_origin", "units", "notes" on what was skipped or reordered, and
        "time_extent", by which `fit` notices that the times have been put in another unit.

    Raises:
        ValueError: If the file is ambiguous or malformed, naming the place and the remedy.
    """
    import pandas as pd

    # Imported here because compiling their patterns would slow `import isindy_jax`.
    from .options import ReadOptions

    flags = "|".join(field.name.replace("_", "-") for field in dataclasses.fields(ReadOptions))

    def as_arguments(message: str) -> str:
        """The readers name options as the command line spells them."""
        return re.sub(
            rf"--({flags})\b(?!-)(?:=| (?='))?", lambda m: m[1].replace("-", "_") + "=", message
        )

    try:
        options = ReadOptions(
            time=time,
            states=[states] if isinstance(states, str) else states,
            run=run,
            dt=None if dt is None else float(dt),
            time_unit=time_unit,
            date_format=date_format,
            decimal=decimal,
            missing=[str(mark) for mark in np.atleast_1d(np.array(missing, dtype=object))],
            encoding=encoding,
            sheet=sheet,
        )
        table = read_table(path, options)
    except ValueError as error:
        raise ValueError(as_arguments(str(error))) from None
    for warning in table.remarks.warnings:
        warnings.warn(as_arguments(warning), stacklevel=2)

    frames = {
        run.label: pd.DataFrame(run.y, pd.Index(run.t, name=table.time or "t"), list(table.states))
        for run in table.runs
    }
    frame = pd.concat(frames, names=[table.run]) if table.run else frames[""]
    frame.attrs = {
        "time_unit": table.time_unit,
        "time_extent": time_extent(frame.index.get_level_values(-1)),
        "time_origin": table.time_origin,
        "units": table.units,
        "notes": table.remarks.notes,
    }
    return frame
