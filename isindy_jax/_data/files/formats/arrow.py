"""Parquet and Feather files."""

import re
from typing import Any

import numpy as np

from ..columns import MAX_CELLS, check_size
from ..headings import ROW_NAMES
from .compression import MAX_UNPACKED_BYTES, reading
from .variables import Frame, Unreadable, Variable, texts

SIGNATURE = re.compile(rb"PAR1\x15|ARROW1\x00\x00")


def read(data: bytes) -> Frame:
    """The columns, with any index that pandas stored among them."""
    import pandas as pd
    import pyarrow as pa

    parquet = data.startswith(b"PAR1")
    with reading("Parquet file" if parquet else "Feather file"):
        schema, table = (_parquet if parquet else _feather)(pa.py_buffer(data))
        table.validate(full=True)
        labels = {field.name for field in schema if pa.types.is_dictionary(field.type)}
        frame = table.to_pandas(date_as_object=False, use_threads=False)
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        named = [(level.name, level) for level in levels if level.name is not None]
        named += frame.items()
        if frame.index.names == [None] and not frame.index.equals(pd.RangeIndex(len(frame))):
            named.append((ROW_NAMES, frame.index))
        columns = Frame()
        for name, values in named:
            heading = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
            key = heading if heading not in columns else f"{heading} {len(columns) + 1}"
            columns[key] = Variable(_values(pd.Series(values)), [heading], "", name in labels)
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    columns.update(dict.fromkeys(nested, Unreadable("lists or records")))
    return columns


def _flat(schema: Any) -> list[Any]:
    import pyarrow as pa

    return [field for field in schema if not pa.types.is_nested(field.type)]


def _parquet(buffer: Any) -> tuple[Any, Any]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(buffer)
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    names = [field.name for field in _flat(file.schema_arrow)]
    check_size(sum(group.num_rows for group in groups) * len(names), MAX_CELLS, "cells")
    check_size(sum(group.total_byte_size for group in groups), MAX_UNPACKED_BYTES, "bytes unpacked")
    # As a dictionary, a text that every row repeats is held once.
    shared = pq.ParquetFile(buffer, read_dictionary=names, page_checksum_verification=True)
    return file.schema_arrow, shared.read(names, use_threads=False)


def _feather(buffer: Any) -> tuple[Any, Any]:
    import pyarrow.dataset as ds
    import pyarrow.feather as feather
    from pyarrow import BufferReader

    fragment = ds.IpcFileFormat().make_fragment(buffer)  # type: ignore
    schema = fragment.physical_schema
    names = [field.name for field in _flat(schema)]
    check_size(fragment.count_rows() * len(names), MAX_CELLS, "cells")
    table = feather.read_table(BufferReader(buffer), names, use_threads=False)
    check_size(table.nbytes, MAX_UNPACKED_BYTES, "bytes unpacked")
    return schema, table


def _values(series: Any) -> np.ndarray:
    import pandas as pd

    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype.kind not in "biufmM":
            return texts([*map(_text, dtype.categories), ""])[series.cat.codes]
        return _values(pd.Series(np.asarray(series)).infer_objects())
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if dtype.kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_convert(None).to_numpy()
    if dtype.kind == "m":
        return pd.TimedeltaIndex(series).to_numpy()
    if dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    pairs = zip(series.tolist(), series.isna(), strict=True)
    return texts(["" if absent else _text(value) for value, absent in pairs])


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
