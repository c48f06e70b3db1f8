"""A whole study in one `.npz` file."""

import zipfile
from pathlib import Path

import numpy as np

from .._base.files import atomic_write
from .formats import HEADER, decode_header, encode_header, read_field, reading, write_field
from .records import AbstractRecords, MemoryRecords


def write_archive(records: AbstractRecords, path: Path) -> None:
    """Write a block at a time, so that a study larger than memory can be saved."""
    outline = records.outline
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(HEADER, encode_header(outline))
        for name in outline.fields:
            parts = (
                block[name][threshold]
                for case, threshold, level in np.ndindex(outline.grid)
                for block in records.blocks(case, level, [name])
            )
            write_field(archive, outline, name, (*outline.shape, outline.trials), parts)


def read_archive(path: Path) -> MemoryRecords:
    with reading(path, "Save it again."), zipfile.ZipFile(path) as archive:
        outline, _ = decode_header(archive.read(HEADER))
        arrays = {}
        for name, field in outline.fields.items():
            values = read_field(archive, outline, name, (*outline.shape, outline.trials))
            arrays[name] = values.reshape(*outline.grid, outline.trials, *field.shape)
    return MemoryRecords(outline, arrays)
