"""A long computation as several small programs, which compile side by side.

XLA compiles a program on one core, and only once all of it is traced. A driver is a function that
does no arithmetic of its own: it passes arrays between functions marked `stage`, and loops and
branches through `repeat` and `choose`. Under a transform it is traced whole, like any function.
Given known values on a CPU, Python runs it. A rehearsal on zeros first finds its stages, and each
compiles while the next is traced. A stage that two drivers or two sizes share compiles once.
"""

import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from .._base.terminal import notice
from .devices import on_cpu
from .keys import Key, key_of
from .programs import COMPILING, Program, compiled, find, placed, released, remembered, sole_device

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Director(NamedTuple):
    call: Callable[[Callable, tuple], Any]
    rehearsing: bool


_director: contextvars.ContextVar[_Director | None] = contextvars.ContextVar("_", default=None)


def _directed(director: _Director | None, function: Callable, *arguments: Any) -> Any:
    token = _director.set(director)
    try:
        return function(*arguments)
    finally:
        _director.reset(token)


def is_directed() -> bool:
    """Whether Python is running a driver, between its stages."""
    return _director.get() is not None


def stage(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Mark a module's function as one program. A driver always calls it with the same shapes."""

    @functools.wraps(function)
    def staged(*arguments: Any) -> Any:
        director = _director.get()
        return function(*arguments) if director is None else director.call(staged, arguments)  # pyright: ignore

    return staged  # pyright: ignore[reportReturnType]


def repeat(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: _Result) -> _Result:
    """`jax.lax.while_loop` in a driver. `going` only picks a flag out of the carry."""
    if (director := _director.get()) is None:
        return jax.lax.while_loop(going, body, carry)
    if director.rehearsing:
        # The second pass shows that the carry keeps its shapes.
        return body(body(carry))
    while np.asarray(going(carry)):
        carry = body(carry)
    return carry


def choose(flag: Any, yes: Callable[[], _Result], no: Callable[[], _Result]) -> _Result:
    """`jax.lax.cond` in a driver."""
    if (director := _director.get()) is None:
        return jax.lax.cond(flag, yes, no)
    if director.rehearsing:
        return (yes(), no())[0]
    return yes() if np.asarray(flag) else no()


class _Cast(dict[Callable, Program]):
    failed = False


def compiled_in_stages(driver: Callable, *arguments: Any, brief: bool = False) -> Callable | None:
    """As `compiled`, for a driver. None under a transform, where it must be traced whole."""
    key = key_of(driver, arguments)
    if (device := sole_device(key, arguments)) is None:
        return None
    if not on_cpu():
        return compiled(driver, *arguments)
    cast = remembered(
        (_Cast, key, device, brief), lambda: _rehearse(driver, arguments, device, brief)
    )
    director = _Director(lambda function, arguments: cast[function](*arguments), False)
    return lambda *arguments: released(_directed(director, driver, *placed(arguments, device)))


def _rehearse(driver: Callable, arguments: tuple, device: Any, brief: bool) -> _Cast:
    cast = _Cast()
    keys: dict[Callable, Key] = {}
    pool = ThreadPoolExecutor(os.cpu_count())

    def zeros(leaf: Any) -> Any:
        blank = isinstance(leaf, jax.ShapeDtypeStruct)
        return jax.device_put(np.zeros(leaf.shape, leaf.dtype)) if blank else leaf

    def call(function: Callable, arguments: tuple) -> Any:
        key = _directed(None, key_of, function, arguments)
        if keys.setdefault(function, key).text != key.text:
            raise TypeError(f"The stage {function.__name__} is called with two kinds of arguments.")
        if function not in cast:
            where = key, device, brief, compiling, pool
            cast[function] = _directed(None, find, function, arguments, *where)
        return jax.tree.map(zeros, cast[function].result)

    try:
        with notice(COMPILING) as compiling:
            _directed(_Director(call, True), driver, *placed(arguments, device))
            for program in cast.values():
                program.wait()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return cast
