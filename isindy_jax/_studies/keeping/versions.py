"""Which code made a study's trials."""

import functools
import importlib.metadata
from typing import Any

import jax

from ..._base.terminal import printable
from ..._compile import cache

# A name and its version for each part. It is empty for a study from before these were recorded.
Version = dict[str, str | None]


@functools.cache
def this_version() -> Version:
    try:
        release = importlib.metadata.version("isindy-jax")
    except importlib.metadata.PackageNotFoundError:
        release = None
    # A release's number does not change with each commit, but its source does.
    source = cache.sources()
    return {"isindy-jax": release, "source": source and source[:12], "jax": jax.__version__}


def versions_in(header: dict[str, Any]) -> list[Version]:
    """Those that have added trials to a study, the earliest first."""
    return [dict(version) for version in header.get("versions") or [{}]]


def in_words(version: Version) -> str:
    parts = ", ".join(f"{name} {number}" for name, number in version.items())
    return printable(parts) or "an earlier release, which recorded none"
