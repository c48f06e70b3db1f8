"""Excel workbooks and NumPy files."""

import datetime
import io
import warnings
import zipfile
from typing import Any

import numpy as np

from .cells import VALUES, kind_of
from .columns import MAX_BYTES, MAX_CELLS, Column, Grid, Remarks, Sheet, check_size, some
from .headings import time_rank

ZIP_SIGNATURE = b"PK\x03\x04"
NPY_SIGNATURE = b"\x93NUMPY"
# A workbook's XML is several times longer than the same table as CSV.
_MAX_UNPACKED_BYTES = 2 * MAX_BYTES


def is_workbook(data: bytes) -> bool:
    """Whether a zip archive is an xlsx workbook; if not, it is an npz file."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile:
        raise ValueError("the file is damaged or cut short. Save it again.") from None
    check_size(sum(member.file_size for member in members), _MAX_UNPACKED_BYTES, "bytes unpacked")
    if all(member.filename.endswith(".npy") for member in members):
        return False
    if "xl/workbook.xml" in (member.filename for member in members):
        return True
    raise ValueError("the file is an archive, but not xlsx or npz. Save the table as CSV or xlsx.")


def read_workbook(data: bytes, sheet: str | None, remarks: Remarks) -> Grid:
    """The cells of the named sheet, or of the first that holds a table of numbers."""
    import openpyxl

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions, which do not touch the values.
        warnings.simplefilter("ignore")
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            grids = {
                page.title: _grid(page)
                for page in book.worksheets
                if (
                    page.title.casefold() == sheet.casefold()
                    if sheet
                    else page.sheet_state == "visible"
                )
            }
        except Exception as error:  # openpyxl lets out whatever its XML and zip readers raise.
            raise ValueError(f"the workbook cannot be read ({error}). Save it again.") from None
    if not grids:
        raise ValueError(f"there is no sheet {sheet!r}. The sheets are {some(titles)}.")
    size = {title: _rows_of_numbers(grid) for title, grid in grids.items()}
    tables = [title for title in grids if size[title] > 1] or [max(size, key=size.__getitem__)]
    if len(tables) > 1:
        raise ValueError(f"several sheets hold a table: {some(tables)}. Choose one with --sheet.")
    if len(titles) > 1:
        remarks.notes.append(f"Read sheet {tables[0]!r}.")
    grid = grids[tables[0]]
    check_size(sum(map(len, grid.rows)), MAX_CELLS, "cells")
    return grid


def _rows_of_numbers(grid: Grid) -> int:
    return sum(sum(kind_of(cell) in VALUES for cell in row) > 1 for row in grid.rows[:1000])


def _grid(page: Any) -> Grid:
    # Some programs record a wrong extent, which would cut the table short.
    page.reset_dimensions()
    rows = {}
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        if row:
            rows[line] = row
    width = max(map(len, rows.values()), default=0)
    return Grid([row + [""] * (width - len(row)) for row in rows.values()], list(rows))


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()


def read_arrays(data: bytes, remarks: Remarks) -> Sheet:
    """The columns of an npy file's matrix, or of an npz file's vectors and matrices."""
    arrays = _load(data)
    for key, array in list(arrays.items()):
        if array.dtype.names:
            del arrays[key]
            arrays.update({field: array[field] for field in array.dtype.names})
    tables = {key: array for key, array in arrays.items() if array.ndim in (1, 2) and array.size}
    if not tables:
        raise ValueError("the file holds no vector or matrix. Save t as (n,) and y as (n, d).")
    times = [array.size for key, array in tables.items() if time_rank(key) in (0, 1)]
    length = times[0] if times else max(max(array.shape) for array in tables.values())
    names = [str(name) for name in np.ravel(arrays.pop("names", ()))]

    columns, skipped = [], []
    for key, array in arrays.items():
        if key not in tables or length not in array.shape:
            skipped.append(f"{key} {array.shape}")
            continue
        vectors = array.reshape(length, -1).T if array.shape[0] == length else array
        stem = "" if key.startswith("arr_") else key
        headings = [f"{stem}{i}" if stem else "" for i in range(len(vectors))]
        if array.ndim == 2 and len(names) == len(vectors) and time_rank(key) not in (0, 1):
            headings, names = names, []
        elif len(vectors) == 1:
            headings = [stem]
        for heading, vector in zip(headings, vectors, strict=True):
            columns.append(Column(len(columns) + 1, heading, heading, "", _values(key, vector)))
    if skipped:
        remarks.warnings.append(f"Skipped arrays that do not have {length} rows: {some(skipped)}.")
    if names:
        remarks.warnings.append("The array 'names' fits no matrix's columns, and was not used.")
    return Sheet(columns, np.arange(1, length + 1))


def _load(data: bytes) -> dict[str, np.ndarray]:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        return {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # NumPy lets out whatever its header and zip readers raise.
        if "allow_pickle" in str(error):
            raise ValueError(
                "the file holds Python objects, which are not loaded because that can run code. "
                "Save plain arrays of numbers."
            ) from None
        raise ValueError(f"the NumPy file is damaged ({error}). Save it again.") from None


def _values(key: str, vector: np.ndarray) -> np.ndarray | list[str]:
    kind = vector.dtype.kind
    if kind in "US":
        texts = np.char.decode(vector, "latin-1") if kind == "S" else vector
        return [text.strip() for text in texts.tolist()]
    if kind == "m":
        return [_text(span) for span in vector.astype("timedelta64[us]").tolist()]
    if kind not in "biufM":
        raise ValueError(
            f"array {key!r} holds {vector.dtype} values. Only real numbers are fitted."
        )
    return vector if kind == "M" else vector.astype(float)
