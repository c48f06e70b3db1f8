"""Opening a file and sending it to the reader that its content calls for."""

import os
import sys
from pathlib import Path
from typing import Any

from . import binary, delimited
from .columns import MAX_BYTES, Remarks, Sheet, check_size
from .encoding import decode
from .layout import find_table
from .options import ReadOptions
from .table import Table, build_table

STANDARD_INPUT = "-"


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
