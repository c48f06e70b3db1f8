"""Output files: refused before the long work if they cannot be written, or would destroy input."""

import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from isindy_jax._base.files import atomic_write
from isindy_jax._data.files.reading import STANDARD_INPUT

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_outputs(
    options: Any, save_suffixes: Sequence[str], sources: Sequence[str | None]
) -> None:
    """Check --save and --plot. Their suffixes differ, so neither can overwrite the other."""
    for flag, name, suffixes in (
        ("--save", options.save, save_suffixes),
        ("--plot", options.plot, PLOT_SUFFIXES),
    ):
        if name is None:
            continue
        path = Path(name).expanduser()
        if path.is_dir():
            raise ValueError(f"{flag} needs the name of a file, and {name!r} is a folder.")
        if path.exists() and any(_is_same(path, source) for source in sources if source):
            raise ValueError(f"{flag} would overwrite the input {name}. Choose another name.")
        if path.suffix.lower() not in suffixes:
            raise ValueError(
                f"{flag} takes a name ending in {' or '.join(suffixes)}, not {name!r}."
            )
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{flag}: {name} is read-only. Choose another name.")
        folder = path.resolve().parent
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(
                f"{flag}: cannot write in the folder {folder}: {error.strerror}."
            ) from None


def _is_same(path: Path, source: str) -> bool:
    try:
        if source == STANDARD_INPUT:
            return os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
        return path.samefile(Path(source).expanduser())
    except (OSError, AttributeError):
        return False


def write_text(path: str, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
