"""The per-user folder of compiled programs. No failure of it is an error."""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from .._base.files import atomic_write
from .devices import settings
from .keys import LIBRARIES

# A fit's programs take a few megabytes, so this holds over a hundred kinds of problem.
MAX_BYTES = 500_000_000

_SWITCH = "ISINDY_NO_CACHE"
_MEANS_NO = ("", "0", "false", "f", "no", "n", "off")

# An entry is named by a word and a hash. Those of version 0.1.0 may end in "-cache" as well.
# Nothing else in the folder is ever deleted.
_ENTRY = re.compile(r".+-[0-9a-f]{64}(-cache)?")
_DIGEST_BYTES = hashlib.sha256().digest_size

_DISTRIBUTIONS = ("jax", "jaxlib", "numpy", "scipy", *LIBRARIES)


def _digest_of_sources() -> str | None:
    with contextlib.suppress(OSError):
        if paths := sorted(Path(__file__).parents[1].rglob("*.py")):
            return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()
    return None


# Read on import: after an upgrade under a running notebook, the files are not the code that runs.
_SOURCES = _digest_of_sources()


def sources() -> str | None:
    """A digest of this package's source, as it was imported."""
    return _SOURCES


def folder() -> Path | None:
    """The cache's folder. None if it is off, or not private: its files are machine code."""
    if os.environ.get(_SWITCH, "").strip().lower() not in _MEANS_NO:
        return None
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
def switched_off() -> Iterator[None]:
    """Within the block, no program is read from the disk or written to it."""
    before = os.environ.get(_SWITCH)
    os.environ[_SWITCH] = "1"
    try:
        yield
    finally:
        del os.environ[_SWITCH]
        os.environ.update({} if before is None else {_SWITCH: before})


def entry(program: str, device: Any) -> Path | None:
    """Where `program` is kept for this installation and device, or None if it cannot be."""
    if _SOURCES is None or settings() is None or (path := folder()) is None:
        return None
    variables = sorted(
        item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_"))
    )
    runtime = getattr(device.client, "platform_version", None)
    identity = (program, _SOURCES, _machine(), variables, device.device_kind, device.id, runtime)
    return path / f"program-{hashlib.sha256(repr(identity).encode()).hexdigest()}"


@functools.cache
def _machine() -> str:
    """The libraries' versions, and the processor: machines may share a home folder."""
    versions = [_version(name) for name in _DISTRIBUTIONS]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        processor = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M)
    except OSError:
        processor = []
    return repr((versions, sys.version, platform.machine(), processor or platform.node()))


def _version(name: str) -> str | None:
    # Importing diffrax only to ask would take longer than loading a fit.
    loaded = None if name in LIBRARIES[1:] else getattr(sys.modules.get(name), "__version__", None)
    try:
        return loaded or importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    """An entry's content, or None if it is absent or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return content if _checksum(path, content) == digest else None


def write(path: Path, content: bytes) -> None:
    """Add or replace an entry, and keep the folder within its size."""
    with contextlib.suppress(OSError), atomic_write(path) as file:
        file.write(_checksum(path, content) + content)
    trim(path.parent, MAX_BYTES)


def trim(path: Path, limit: int) -> None:
    """Delete the entries used longest ago, until the rest fit in `limit` bytes."""
    sizes = []
    # Another process may delete any of them first.
    for each in path.glob("*"):
        with contextlib.suppress(OSError):
            if _ENTRY.fullmatch(each.name):
                status = each.stat()
                sizes.append((max(status.st_atime, status.st_mtime), status.st_size, each))
    for _, size, each in sorted(sizes, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                each.unlink()
