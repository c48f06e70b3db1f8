"""Where a program will run, and under which of JAX's settings."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# Settings with these in their names say what is reported or kept, not what is computed.
_REPORTING = re.compile("log|cache|dump|traceback")


def setting(name: str) -> Any:
    """One of JAX's settings in this thread, or None in a release that lacks it."""
    return getattr(jax.config, name, None)


def settings() -> str | None:
    """All of JAX's settings that may shape a program, or None if they cannot be listed."""
    values = setting("values")
    if not isinstance(values, dict):
        return None
    return repr([(name, values[name]) for name in _shaping(tuple(values))])


@functools.cache
def _shaping(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not _REPORTING.search(name))


def double_precision() -> bool:
    """Whether float64 is on, in this thread."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def platform() -> str:
    """`"cpu"`, `"gpu"` or another kind of device. It follows `jax.default_device`."""
    chosen = setting("jax_default_device")
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


_as_accelerator: list[None] = []


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Within the block, in every thread, a CPU is given the programs that an accelerator gets."""
    _as_accelerator.append(None)
    try:
        yield
    finally:
        _as_accelerator.pop()


def on_cpu() -> bool:
    """Whether programs are to be shaped for a CPU."""
    return platform() == "cpu" and not _as_accelerator


# Up to this many fits side by side leave an accelerator waiting on each step of a loop over the
# samples. More of them give it work enough, and the sequential filter needs less of its memory.
NARROW = 32

_width = contextvars.ContextVar("width", default=1)


@contextlib.contextmanager
def batch_of(width: int) -> Iterator[None]:
    """What is traced within the block will run for this many problems side by side."""
    token = _width.set(_width.get() * width)
    try:
        yield
    finally:
        _width.reset(token)


def parallel_in_time() -> bool:
    """Whether a recursion over the samples should trade more arithmetic for fewer steps."""
    return not on_cpu() and _width.get() <= NARROW


def local_devices() -> list[Any]:
    """The device that `jax.default_device` names, or else all of its kind on this machine."""
    chosen = setting("jax_default_device")
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
