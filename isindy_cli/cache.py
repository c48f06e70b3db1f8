"""The command line's per-user cache of compiled programs. No failure of it is an error."""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

# A fit's programs take a few megabytes, so this holds over a hundred shapes of data.
MAX_BYTES = 500_000_000

# JAX warns of an entry that it cannot read or write, and compiles instead.
_TROUBLE = "Error (reading|writing) persistent compilation cache entry for '([^']*)'"
# An entry is named by a function and a hash, and by some releases of JAX with "-cache" as well.
# Nothing else in the folder is ever deleted.
_ENTRY = re.compile(r".+-[0-9a-f]{64}(-cache)?")


def folder() -> Path | None:
    """The cache's folder, or None if there is no private one: its files are machine code."""
    base = os.environ.get("ISINDY_CACHE_DIR") or platformdirs.user_cache_dir("isindy-jax", False)
    try:
        path = Path(base).expanduser() / "compiled"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    if os.name != "posix":
        return path
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return path if status.st_uid == os.getuid() and not shared else None


@contextlib.contextmanager
def compile_cache(enabled: bool) -> Iterator[Path | None]:
    """Keep JAX's compiled programs between runs. Yields the folder, or None without a cache."""
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    path = folder() if enabled else None
    if path is None:
        yield None
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def mend(message: Any, *details: Any) -> None:
        trouble = re.match(_TROUBLE, str(message))
        if not trouble:
            return show(message, *details)
        # JAX neither writes atomically nor replaces a bad entry, but it does write a missing one.
        for entry in _entries(path):
            if entry.name.startswith(f"{trouble[2]}-"):
                _delete(entry)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE)
        warnings.showwarning = mend
        yield path
    trim(path, MAX_BYTES)


def trim(path: Path, limit: int) -> None:
    """Delete the entries used longest ago, until the rest fit in `limit` bytes."""
    sizes = []
    for entry in _entries(path):
        with contextlib.suppress(OSError):
            status = entry.stat()
            sizes.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(sizes, reverse=True):
        limit -= size
        if limit < 0:
            _delete(entry)


def _entries(path: Path) -> list[Path]:
    try:
        return [entry for entry in path.iterdir() if _ENTRY.fullmatch(entry.name)]
    except OSError:
        return []


def _delete(entry: Path) -> None:
    # Another process may have been first.
    with contextlib.suppress(OSError):
        entry.unlink()
