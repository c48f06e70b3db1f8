"""The file around a saved fit: its format, version and checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from ..._base.files import atomic_write
from ..result import Fit
from .content import read_fit, write_fit
from .values import Damaged, Entry

FORMAT = "isindy-jax fit"
# Raise this with any change that an earlier release would misread, and keep reading the old one.
VERSION = 1


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`, atomically."""
    content = {"format": FORMAT, "version": VERSION, **write_fit(fit)}
    content["checksum"] = _checksum(content)
    # An entry to a line keeps the equations readable above the data.
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items())
    with atomic_write(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load_fit(path: str | os.PathLike[str], library: Any = None, inputs: Any = None) -> Fit:
    """The fit that `save` wrote."""
    data = Path(path).expanduser().read_bytes()
    try:
        return read_fit(_open(data), library, inputs)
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
        if FORMAT.encode() in data[:200]:
            raise Damaged(f"it is cut short or is not valid JSON ({error})") from None
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(
            "this is not a saved fit, or it is damaged from the start. A fit is saved by "
            "fit.save(path) or `isindy fit FILE --save PATH`."
        )
    entry = Entry(content)
    version = entry.get("version", int)
    if version > VERSION:
        raise ValueError(
            f"it was saved by a newer isindy-jax, in format version {version}, and this release "
            f"reads up to version {VERSION}. Upgrade isindy-jax."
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
