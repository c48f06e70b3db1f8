"""Writing a file so that it is either complete or untouched."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

# Ends the name of a file that is still being written. Only a killed process leaves one behind.
PARTIAL_SUFFIX = ".partial"


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` when the block ends, unless the block raises.

    A symbolic link is followed and an existing file keeps its permissions. A device or a pipe
    cannot be replaced, so it is written directly.
    """
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():
        with given.open("wb") as file:
            yield file
        return

    target = given.resolve()
    # A rename is atomic only within one file system, hence the same folder. Unlike tempfile's,
    # this file gets the permissions that the user's umask asks for.
    partial = target.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    try:
        file = partial.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
