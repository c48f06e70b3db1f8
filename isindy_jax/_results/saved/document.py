"""The file around a saved result's entries: its format, version and checksum."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._base.files import atomic_write
from .values import Damaged, Entry

FIT, FIELD_FIT = "isindy-jax fit", "isindy-jax field fit"
# Raise these with any change that an earlier release would misread, and keep reading the old ones.
# A fit's version 2 adds the form of the noise, and allows repeated times and runs of one sample.
# Version 3 adds hidden states, orders 3 and 4, known laws, parameters and bounds.
# Version 4 adds the standing and the candidates of a discovered fit.
# Version 5 adds maps, the regression of a method with a threshold, and given derivatives.
VERSIONS = {FIT: 5, FIELD_FIT: 1}


def write_document(path: str | os.PathLike[str], kind: str, entries: dict[str, Any]) -> None:
    """Write the file, atomically."""
    content = {"format": kind, "version": VERSIONS[kind], **entries}
    content["checksum"] = _checksum(content)
    # An entry to a line keeps the equations readable above the data.
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items())
    with atomic_write(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Entry]:
    """The file's entries. Whatever is wrong with them becomes a `ValueError` that names it."""
    data = Path(path).expanduser().read_bytes()
    try:
        yield _open(data)
    except (Damaged, RecursionError) as error:
        raise ValueError(
            f"{os.fspath(path)} is damaged: {error}. Restore it from a copy, or fit and save again."
        ) from None
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _open(data: bytes) -> Entry:
    try:
        content = json.loads(data)
    except ValueError as error:
        if any(kind.encode() in data[:200] for kind in VERSIONS):
            raise Damaged(f"it is cut short or is not valid JSON ({error})") from None
        content = None
    if not isinstance(content, dict) or content.get("format") not in list(VERSIONS):
        raise ValueError(
            "this is not a saved fit, or it is damaged from the start. A fit is saved by "
            "fit.save(path) or `isindy fit FILE --save PATH`."
        )
    entry = Entry(content)
    version, newest = entry.get("version", int), VERSIONS[content["format"]]
    if version > newest:
        raise ValueError(
            f"it was saved by a newer isindy-jax, in format version {version}, and this release "
            f"reads up to version {newest}. Upgrade isindy-jax."
        )
    if version < 1:
        raise Damaged(f"there is no format version {version}")
    if "checksum" in content and content.pop("checksum") != _checksum(content):
        raise Damaged(
            "its content does not match its checksum (if it was edited on purpose, remove the "
            "'checksum' entry)"
        )
    return entry


def _checksum(content: dict[str, Any]) -> str:
    """Of the values, so that indenting the file or changing its line ends does no harm."""
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()
