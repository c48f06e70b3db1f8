"""A whole study in one `.npz` file, whose versioned header and checked arrays a store shares."""

import contextlib
import errno
import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.files import atomic_write
from ..outline import Outline
from .records import AbstractRecords, MemoryRecords

HEADER = "study.json"
FORMAT = "isindy-jax study"
VERSION = 1

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError)


class _NewerVersion(ValueError):
    pass


@contextlib.contextmanager
def reading(path: Path, remedy: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a reader raise into one `ValueError`."""
    try:
        yield
    except _NewerVersion as error:
        raise ValueError(f"{path} {error}") from None
    except (*_DAMAGE, OSError) as error:
        # A damaged offset makes zipfile seek before the start. Other OSErrors are the disk's.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"{path} is damaged or is not a study ({error}). {remedy}") from None


def encode_header(outline: Outline, **more: Any) -> bytes:
    header = {"format": FORMAT, "version": VERSION, "outline": outline.to_json(), **more}
    return json.dumps(header, indent=1).encode()


def decode_header(text: bytes) -> tuple[Outline, dict[str, Any]]:
    """The outline, and the whole header. Call it within `reading`."""
    header = json.loads(text)
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise _NewerVersion(
            f"has format version {header['version']}, and this release reads up to {VERSION}. "
            "Upgrade isindy-jax."
        )
    return Outline.from_json(header["outline"]), header


def read_field(
    archive: zipfile.ZipFile, outline: Outline, name: str, leading: tuple[int, ...]
) -> np.ndarray:
    """One field's array, whose shape must be `leading` followed by the field's own."""
    field = outline.fields[name]
    shape = leading + field.shape
    # Read whole, so that zipfile has verified the checksum before anything is parsed.
    data = archive.read(f"{name}.npy")
    file = io.BytesIO(data)
    np.lib.format.read_magic(file)
    found = np.lib.format.read_array_header_1_0(file)
    if found != (shape, False, np.dtype(field.dtype)):
        raise ValueError(f"{name} has shape {found[0]} and type {found[2]}")
    return np.frombuffer(data, field.dtype, offset=file.tell()).reshape(shape)


def write_field(
    archive: zipfile.ZipFile, outline: Outline, name: str, leading: tuple[int, ...], parts: Any
) -> None:
    """Write one field as a `.npy` member, from the consecutive `parts` of its array."""
    field = outline.fields[name]
    header = {"descr": np.dtype(field.dtype).str, "fortran_order": False}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        np.lib.format.write_array_header_1_0(file, header | {"shape": leading + field.shape})
        for part in parts:
            file.write(part.tobytes())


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
