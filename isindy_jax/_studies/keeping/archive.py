"""A whole study in one `.npz` file, whose versioned header and checked arrays a store shares."""

import contextlib
import errno
import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.files import atomic_write
from ..outline import Field, Outline
from .records import AbstractRecords, MemoryRecords
from .versions import Version, versions_in

HEADER = "study.json"
FORMAT = "isindy-jax study"
VERSION = 2

# A small zip file can unpack to gigabytes, so sizes are checked before anything is read whole.
# A header lists every true coefficient, and this is room for a million.
_MOST_HEADER_BYTES = 16_000_000
_MOST_NPY_HEADER_BYTES = 4_096
# A larger study is first read through a piece at a time, to see that it is sound.
_MOST_BYTES_UNCHECKED = 64_000_000
_PIECE_BYTES = 2**20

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


def new_header(outline: Outline, versions: list[Version]) -> dict[str, Any]:
    plain = outline.to_json()
    return {"format": FORMAT, "version": VERSION, "versions": versions, "outline": plain}


def encode_header(header: dict[str, Any]) -> bytes:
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
    member = _member(archive, f"{name}.npy", _bytes(field, leading), _MOST_NPY_HEADER_BYTES)
    # Read whole, so that zipfile has verified the checksum before anything is parsed.
    data = _unpacked(archive, member)
    offset = _start_of_values(data, member, field, leading)
    return np.frombuffer(data, field.dtype, offset=offset).reshape(leading + field.shape)


def _bytes(field: Field, leading: tuple[int, ...]) -> int:
    return math.prod(leading + field.shape) * np.dtype(field.dtype).itemsize


def _member(archive: zipfile.ZipFile, name: str, least: int, spare: int) -> zipfile.ZipInfo:
    member = archive.getinfo(name)
    # zipfile cannot limit what the other compressions unpack to.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has another compression")
    if not least <= member.file_size <= least + spare:
        raise ValueError(f"{name} has {member.file_size:,} bytes")
    return member


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    with archive.open(member) as file:
        # Without a size, zipfile would unpack a gigabyte before it looked at the declared one.
        return file.read(member.file_size + 1)


def _start_of_values(
    head: bytes, member: zipfile.ZipInfo, field: Field, leading: tuple[int, ...]
) -> int:
    file = io.BytesIO(head)
    np.lib.format.read_magic(file)
    found = np.lib.format.read_array_header_1_0(file)
    whole = file.tell() + _bytes(field, leading) == member.file_size
    if not whole or found != (leading + field.shape, False, np.dtype(field.dtype)):
        raise ValueError(f"{member.filename} has shape {found[0]} and type {found[2]}")
    return file.tell()


def _check_in_pieces(archive: zipfile.ZipFile, outline: Outline, leading: tuple[int, ...]) -> None:
    members = [
        (_member(archive, f"{name}.npy", _bytes(field, leading), _MOST_NPY_HEADER_BYTES), field)
        for name, field in outline.fields.items()
    ]
    for member, field in members:
        with archive.open(member) as file:
            head = file.read(_PIECE_BYTES)
            size = len(head) + sum(map(len, iter(lambda: file.read(_PIECE_BYTES), b"")))
        if size != member.file_size:
            raise ValueError(f"{member.filename} is cut short")
        _start_of_values(head, member, field, leading)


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
        archive.writestr(HEADER, encode_header(new_header(outline, records.versions)))
        for name in outline.fields:
            parts = (
                block[name][threshold]
                for case, threshold, level in np.ndindex(outline.grid)
                for block in records.blocks(case, level, [name])
            )
            write_field(archive, outline, name, (*outline.shape, outline.trials), parts)


def read_archive(path: Path) -> MemoryRecords:
    with reading(path, "Save it again."), zipfile.ZipFile(path) as archive:
        text = _unpacked(archive, _member(archive, HEADER, 0, _MOST_HEADER_BYTES))
        outline, header = decode_header(text)
        leading, arrays = (*outline.shape, outline.trials), {}
        if sum(_bytes(field, leading) for field in outline.fields.values()) > _MOST_BYTES_UNCHECKED:
            _check_in_pieces(archive, outline, leading)
        for name, field in outline.fields.items():
            values = read_field(archive, outline, name, leading)
            arrays[name] = values.reshape(*outline.grid, outline.trials, *field.shape)
        return MemoryRecords(outline, arrays, versions_in(header))
