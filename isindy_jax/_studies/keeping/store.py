"""A folder of finished chunks, from which an interrupted sweep resumes if it is the same one."""

import contextlib
import hashlib
import json
import os
import re
import secrets
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, final

import numpy as np

from ..._base.files import PARTIAL_SUFFIX, atomic_write
from ..outline import Block, Chunk, Outline
from .archive import (
    HEADER,
    decode_header,
    encode_header,
    new_header,
    read_field,
    reading,
    write_field,
)
from .records import AbstractRecords
from .settings import differences
from .versions import Version, in_words, this_version, versions_in

_CHUNK_NAME = re.compile(r"case(\d+)-level(\d+)-trials(\d+)-(\d+)\.npz")
_RERUN = "Repeat the sweep with the same store, which runs only what is missing."


@final
class Store(AbstractRecords):
    """Records on disk, one file per chunk. A file is either whole or absent."""

    def __init__(self, folder: Path) -> None:
        """Open the store in `folder`."""
        self._folder = folder.resolve()
        with reading(folder / HEADER, "Use another folder."):
            self.outline, self._header = decode_header((folder / HEADER).read_bytes())
            self._settings, self.versions = (
                dict(self._header["settings"]),
                versions_in(self._header),
            )
        # Every chunk carries it, since a `Study` may outlive its folder's contents.
        origin = json.dumps([self._header["outline"], self._settings, self.versions[0]])
        self._identity = hashlib.sha256(origin.encode()).hexdigest().encode()
        self._first_format = self._header["version"] == 1
        self._chunks: dict[tuple[int, int], list[Chunk]] = defaultdict(list)
        for name in os.listdir(folder):
            if match := _CHUNK_NAME.fullmatch(name):
                chunk = Chunk(*map(int, match.groups()))
                if chunk.start < chunk.stop <= self.outline.trials:
                    self._chunks[chunk.case, chunk.level].append(chunk)

    @staticmethod
    def resume(path: Any, outline: Outline, settings: dict[str, Any]) -> "Store":
        """The store of this sweep at `path`, which is made if there is none."""
        if not isinstance(path, str | os.PathLike) or path == "":
            raise ValueError(f"store must be the path of a folder, not {path!r}.")
        folder = Path(path).expanduser()
        if not (folder / HEADER).exists():
            _claim(folder, new_header(outline, [this_version()]) | {"settings": settings})
        store = Store(folder)
        changed = differences(
            store.outline, store._settings, outline, settings, store._first_format
        )
        if changed:
            raise ValueError(
                f"The store {folder} was made with other settings ({', '.join(changed)}), and is "
                "left as it is. Repeat the original call, or name another folder."
            )
        for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink(missing_ok=True)
        for chunks in store._chunks.values():
            chunks[:] = filter(store._is_sound, chunks)
        if store.missing():
            store._join(this_version())
        return store

    def _join(self, version: Version) -> None:
        """Record that `version` adds trials, and warn if it is not the only one."""
        if others := [in_words(other) for other in self.versions if other != version]:
            warnings.warn(
                f"The store {self._folder} holds trials of another version ({'; '.join(others)}), "
                f"whose methods may differ from those of this one ({in_words(version)}). It will "
                "hold both. Name another folder to keep them apart.",
                stacklevel=4,
            )
        if version not in self.versions:
            self.versions.append(version)
            with atomic_write(self._folder / HEADER) as file:
                file.write(encode_header(self._header | {"versions": self.versions}))

    def missing(self) -> list[Chunk]:
        gaps = []
        for group in self.outline.groups:
            reached, end = 0, self.outline.trials
            for chunk in [*sorted(self._chunks[group]), Chunk(*group, end, end)]:
                if chunk.start > reached:
                    gaps.append(Chunk(*group, reached, chunk.start))
                reached = max(reached, chunk.stop)
        return gaps

    def check_complete(self) -> None:
        if left := sum(gap.stop - gap.start for gap in self.missing()):
            raise ValueError(f"The sweep in {self._folder} has {left:,} trials to go. {_RERUN}")

    def write(self, chunk: Chunk, block: Block) -> None:
        try:
            try:
                self._write(chunk, block)
            except FileNotFoundError:
                # The same sweep, starting in another process, took the file for a killed one's.
                self._write(chunk, block)
        except OSError as error:
            cause = f"{error.strerror or error}. The chunks written so far are safe."
            message = f"Cannot write to the store: {cause} Mend that first. {_RERUN}"
            raise OSError(error.errno, message, str(self._folder)) from error
        self._chunks[chunk.case, chunk.level].append(chunk)

    def _write(self, chunk: Chunk, block: Block) -> None:
        leading = self._leading(chunk)
        with atomic_write(self._path(chunk)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.comment = self._identity
            for name, field in self.outline.fields.items():
                whole = np.broadcast_to(block[name], leading + field.shape)
                write_field(archive, self.outline, name, leading, [whole])

    def blocks(self, case: int, level: int, names: Sequence[str]) -> Iterator[Block]:
        reached = 0
        for chunk in sorted(self._chunks[case, level]):
            # Chunks overlap if the sweep was run twice at once, with two chunk sizes.
            if chunk.stop > reached:
                block = self._read(chunk, names)
                yield {name: values[:, reached - chunk.start :] for name, values in block.items()}
                reached = chunk.stop

    def _read(self, chunk: Chunk, names: Sequence[str]) -> Block:
        path, leading = self._path(chunk), self._leading(chunk)
        with (
            contextlib.suppress(FileNotFoundError),
            reading(path, _RERUN),
            zipfile.ZipFile(path) as archive,
        ):
            if archive.comment == self._identity or (self._first_format and not archive.comment):
                return {name: read_field(archive, self.outline, name, leading) for name in names}
        raise ValueError(
            f"{path} was deleted, or now belongs to another sweep. A study in a store reads its "
            "trials from there: run it again, and call save before the folder is reused."
        )

    def _is_sound(self, chunk: Chunk) -> bool:
        """Whether the chunk can be read. One that cannot is deleted, to be run again."""
        try:
            self._read(chunk, list(self.outline.fields))
        except ValueError:
            self._path(chunk).unlink(missing_ok=True)
            return False
        return True

    def _leading(self, chunk: Chunk) -> tuple[int, int]:
        return self.outline.grid[1], chunk.stop - chunk.start

    def _path(self, chunk: Chunk) -> Path:
        return self._folder / "case{}-level{}-trials{}-{}.npz".format(*chunk)


def _claim(folder: Path, header: dict[str, Any]) -> None:
    """Begin a store in `folder`, unless another sweep is first. No lock is left behind."""
    taken = folder.exists() and not (
        folder.is_dir() and all(path.name.startswith(".") for path in folder.iterdir())
    )
    if taken and not (folder / HEADER).exists():
        raise ValueError(f"{folder} exists and is not a sweep's store. Name a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}"
    try:
        # The sweep that was first may delete the draft, as a killed one's.
        with contextlib.suppress(FileExistsError, FileNotFoundError):
            with atomic_write(draft) as file:
                file.write(encode_header(header))
            try:
                # Unlike a rename, a link never replaces a file.
                os.link(draft, folder / HEADER)
            except OSError:  # Some file systems have no links.
                with (folder / HEADER).open("xb") as file:
                    file.write(encode_header(header))
    finally:
        draft.unlink(missing_ok=True)
