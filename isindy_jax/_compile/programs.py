"""Compiling the package's large programs without a long wait.

The default estimator is several hundred small kernels, and XLA's CPU defaults spend far longer
optimising them than one fit takes. Options go to each compilation, so nothing global changes.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

from .._base.arrays import is_concrete

# JAX 0.10 still has its earlier code generator, which compiles these programs three times faster
# and runs them no slower. Later releases have dropped it.
_EARLIER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}


launcher: contextvars.ContextVar[Any] = contextvars.ContextVar("launcher", default=None)


@functools.cache
def _cpu_options() -> dict[str, Any]:
    try:
        jax.jit(lambda: None, compiler_options=_EARLIER_GENERATOR).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _EARLIER_GENERATOR


def _options(level: int) -> dict[str, Any]:
    """The options for this level, less any that the user has set in `XLA_FLAGS`."""
    options = _cpu_options() | {"xla_backend_optimization_level": level}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


@functools.cache
def _variant(function: Callable, level: int | None) -> Callable:
    if level is None:
        return eqx.filter_jit(function)
    return eqx.filter_jit(function, compiler_options=_options(level))  # pyright: ignore[reportCallIssue]


def call_compiled(function: Callable, *arguments: Any, brief: bool = False) -> Any:
    """Call `function` through `equinox.filter_jit`, compiled for a short wait where possible.

    `brief` says that the program will run for far less time than it takes to optimise it. It
    then compiles about twice as fast and runs about three times slower.
    """
    # Only the outermost `jit` may have options, and inside one even a constant is traced.
    outermost = is_concrete((arguments, jax.device_put(0)))
    if not outermost or jax.default_backend() != "cpu":
        return _variant(function, None)(*arguments)
    level = 0 if brief else 1
    if launch := launcher.get():
        return launch(function, arguments, lambda: _options(level))
    return _variant(function, level)(*arguments)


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
