"""The hook by which the command line takes over `call_compiled`, to keep what it compiles."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

launcher: contextvars.ContextVar[Any] = contextvars.ContextVar("launcher", default=None)


@contextlib.contextmanager
def launched_by(launch: Callable[..., Any] | None) -> Iterator[None]:
    """Within the block, an outermost call on a CPU is `launch(function, arguments, options)`.

    `options()` gives the compiler's options. It is a function because finding them takes time.
    """
    token = launcher.set(launch)
    try:
        yield
    finally:
        launcher.reset(token)
