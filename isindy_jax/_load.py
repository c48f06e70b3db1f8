"""`ij.load`: whatever this package has saved."""

import os
from pathlib import Path
from typing import overload

from ._base.types import FilePath, InputsByRun
from ._libraries import AbstractLibrary
from ._results.fields.fit import FieldFit
from ._results.fit import Fit, from_parts
from ._results.saved.document import FIELD_FIT, opened
from ._results.saved.fields import read_fields
from ._results.saved.fit import read_whole
from ._studies.keeping.archive import HEADER, read_archive
from ._studies.keeping.store import Store
from ._studies.study import Study


@overload
def load(path: FilePath) -> Fit | FieldFit | Study: ...  # pyright: ignore[reportOverlappingOverload]
@overload
def load(
    path: FilePath, *, library: AbstractLibrary | None = None, inputs: InputsByRun | None = None
) -> Fit: ...
def load(
    path: FilePath, *, library: AbstractLibrary | None = None, inputs: InputsByRun | None = None
) -> Fit | FieldFit | Study:
    """Read the fit that `fit.save` wrote, or the `Study` in a saved file or a store.

    No code is run from the file, so the functions that a fit used are handed back here. They are
    checked against values that were saved with it.

    Args:
        path: The file, or a study's store.
        library: The fit's library, if it has custom terms. Trained parameters are restored.
        inputs: The fit's inputs, if any were functions, as they were given to `fit`.

    Raises:
        ValueError: If the file is damaged, is from a newer release, or needs a function.
    """
    if _is_study(path):
        return _load_study(path)
    with opened(path) as entry:
        if entry.get("format") == FIELD_FIT:
            return FieldFit(*read_fields(entry))
        return from_parts(read_whole(entry, library, inputs))


def _is_study(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is for `_load_study`: a folder, or a file that starts as a zip archive."""
    given = Path(path).expanduser()
    if not given.is_file():
        return given.is_dir()
    with given.open("rb") as file:
        return file.read(2) == b"PK"


def _load_study(path: str | os.PathLike[str]) -> Study:
    """The study in a file written by `Study.save`, or in a finished store."""
    given = Path(path).expanduser()
    if not given.is_dir():
        return Study(read_archive(given))
    if not (given / HEADER).is_file():
        raise ValueError(f"{given} is a folder, but not a sweep's store: it has no {HEADER}.")
    store = Store(given)
    store.check_complete()
    return Study(store)
