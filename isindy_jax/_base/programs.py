"""Compiled functions whose compilation the command line may take over, to keep the result."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx

from .tracing import is_concrete

_launcher: contextvars.ContextVar[Any] = contextvars.ContextVar("launcher", default=None)


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` for a module-level function that depends on its arguments alone."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        launch = _launcher.get()
        if launch is None or not is_concrete(arguments):
            return jitted(*arguments)
        return launch(function, *arguments)

    return call


@contextlib.contextmanager
def launched_by(launch: Callable[..., Any]) -> Iterator[None]:
    """Within the block, a `program` called with known values is `launch(function, *arguments)`."""
    token = _launcher.set(launch)
    try:
        yield
    finally:
        _launcher.reset(token)
