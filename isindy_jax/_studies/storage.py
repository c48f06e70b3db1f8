"""Opening a study that was saved to a file or written to a store."""

import os
from pathlib import Path

from .archive import read_archive
from .formats import HEADER
from .store import Store
from .study import Study


def is_study(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is for `load_study`: a folder, or a file that starts as a zip archive."""
    given = Path(path).expanduser()
    if not given.is_file():
        return given.is_dir()
    with given.open("rb") as file:
        return file.read(2) == b"PK"


def load_study(path: str | os.PathLike[str]) -> Study:
    """The study in a file written by `Study.save`, or in a finished store."""
    given = Path(path).expanduser()
    if not given.is_dir():
        return Study(read_archive(given))
    if not (given / HEADER).is_file():
        raise ValueError(f"{given} is a folder, but not a sweep's store: it has no {HEADER}.")
    store = Store(given)
    store.check_complete()
    return Study(store)
