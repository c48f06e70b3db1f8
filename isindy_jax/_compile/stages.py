"""A long computation as several small programs, which compile side by side.

XLA compiles a program on one core, and only once all of it is traced. A driver is a function that
does no arithmetic of its own: it passes arrays between functions marked `stage`, and loops and
branches through `repeat`, `choose` and `rarely`. Under a transform it is traced whole.

Given known values on a CPU, it is rehearsed once on zeros. Each stage compiles while the next is
traced, and a `_Script` notes which array goes where. From then on Python follows that script. A
stage that two drivers or two sizes share is compiled once.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.custom_batching
import numpy as np

from .._base.terminal import notice
from .devices import on_cpu
from .executables import Executable
from .keys import key_of
from .programs import COMPILING, Program, compiled, find, remembered, sole_device
from .trees import Template, arrays_of, placed

_Function = TypeVar("_Function", bound=Callable)
_Result = TypeVar("_Result")

# A line of a script reads and writes a list of arrays.
_Line = Callable[[list[Any]], None]

_recording: contextvars.ContextVar["_Script | None"] = contextvars.ContextVar("_", default=None)


def _while_recording(script: Any, function: Callable, *arguments: Any) -> Any:
    token = _recording.set(script)
    try:
        return function(*arguments)
    finally:
        _recording.reset(token)


def is_rehearsing() -> bool:
    """Whether a driver is being rehearsed, and is between its stages."""
    return _recording.get() is not None


def stage(optimised_from: int) -> Callable[[_Function], _Function]:
    """Mark a module's function as one program, worth optimising from this much `work` on."""

    def mark(function: Callable) -> Any:
        @functools.wraps(function)
        def staged(*arguments: Any) -> Any:
            if (script := _recording.get()) is None:
                return function(*arguments)
            return script.call(staged, arguments)

        staged.optimised_from = optimised_from  # pyright: ignore[reportAttributeAccessIssue]
        return staged

    return mark


def repeat(going: Callable[[Any], Any], body: Callable[[Any], Any], carry: _Result) -> _Result:
    """`jax.lax.while_loop` in a driver. `going` only picks a flag out of the carry."""
    script = _recording.get()
    return (script.repeat if script else jax.lax.while_loop)(going, body, carry)


def choose(flag: Any, yes: Callable[[], _Result], no: Callable[[], _Result]) -> _Result:
    """`jax.lax.cond` in a driver."""
    if (script := _recording.get()) is not None:
        return script.choose(flag, yes, no)
    if on_cpu():
        return jax.lax.cond(flag, yes, no)
    return jax.lax.cond(in_any_member(flag), lambda: jax.lax.cond(flag, yes, no), no)


@jax.custom_batching.custom_vmap
def in_any_member(flag: jax.Array) -> jax.Array:
    """`flag`, or under `vmap` whether any member's is set.

    A branch on a member's own flag runs both ways for all, and holds the results of both.
    """
    return flag


@in_any_member.def_vmap
def _(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_member(flags.any()), False


def rarely(flag: Any, function: Callable, value: _Result, *others: Any) -> _Result:
    """The stage `function(value, *others)` if `flag`, or else `value`. It compiles when needed."""
    if (script := _recording.get()) is None:
        return choose(flag, lambda: function(value, *others), lambda: value)
    return script.choose(flag, lambda: script.call(function, (value, *others), True), lambda: value)


def compiled_in_stages(driver: Callable, *arguments: Any, work: int = 0) -> Callable | None:
    """As `compiled`, for a driver. None under a transform, where it must be traced whole.

    The arrays of its result may be tied to the device.
    """
    key = key_of(driver, arguments)
    if (device := sole_device(key, arguments)) is None:
        return None
    if not on_cpu():
        return compiled(driver, *arguments)
    program = remembered((key, device, work), lambda: _rehearse(driver, arguments, device, work))
    return lambda *arguments: program(*placed(arguments, device))


def _rehearse(driver: Callable, arguments: tuple, device: Any, work: int) -> Program:
    pool, programs = ThreadPoolExecutor(os.cpu_count()), []

    def start(function: Any, arguments: tuple, later: bool) -> Program:
        where = (key := key_of(function, arguments)), device, work < function.optimised_from

        def build() -> Executable:
            with notice(COMPILING) as compiling:
                return find(function, arguments, *where, compiling).wait()

        # A user's function must be traced now, while it reads what the driver's key says it does.
        if later and key.code is None:
            return Program(None, Template(arguments[0]), build)
        programs.append(find(function, arguments, *where, compiling, pool))
        return programs[-1]

    script = _Script(start)
    try:
        with notice(COMPILING) as compiling:
            result = _while_recording(script, driver, *script.new(Template(arguments)))
            for program in programs:
                program.wait()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    run = functools.partial(_perform, script.lines, len(script.places), script.find(result))
    return Program(run, Template(result))


class _Script:
    """Records what a driver does. Each array that it has seen has a place in a list."""

    def __init__(self, start: Callable[..., Program]) -> None:
        self._start = start
        self.lines: list[_Line] = []
        self.places: dict[int, int] = {}
        self._seen: list[Any] = []  # An array's `id` is its own only while it lives.

    def new(self, template: Template) -> Any:
        """Zeros in the shape of `template`, each in a new place."""
        zeros = [jax.device_put(np.zeros(like.shape, like.dtype)) for like in template.arrays]
        self._seen += zeros
        self.places |= {id(array): len(self.places) + i for i, array in enumerate(zeros)}
        return template.filled(zeros)

    def find(self, tree: Any) -> list[int]:
        arrays = arrays_of(tree)
        if any(id(array) not in self.places for array in arrays):
            raise TypeError("A driver has made an array outside its stages.")
        return [self.places[id(array)] for array in arrays]

    def call(self, function: Callable, arguments: tuple, later: bool = False) -> Any:
        given = self.find(arguments)
        program = _while_recording(None, self._start, function, arguments, later)
        result = self.new(program.result)
        self.lines.append(functools.partial(_call, program, given, self.find(result)))
        return result

    def repeat(self, going: Callable, body: Callable, first: Any) -> Any:
        carry = self.new(Template(first))
        self._move(first, carry)
        _, lines = self._apart(lambda: self._move(body(carry), carry))
        self.lines.append(functools.partial(_repeat, *self.find(going(carry)), lines))
        return carry

    def choose(self, flag: Any, yes: Callable, no: Callable) -> Any:
        def first() -> Any:
            given = yes()
            return self._move(given, self.new(Template(given)))

        result, lines = self._apart(first)
        _, other_lines = self._apart(lambda: self._move(no(), result))
        self.lines.append(functools.partial(_choose, *self.find(flag), lines, other_lines))
        return result

    def _apart(self, record: Callable[[], Any]) -> tuple[Any, list[_Line]]:
        outer, self.lines = self.lines, []
        result = record()
        inner, self.lines = self.lines, outer
        return result, inner

    def _move(self, source: Any, target: Any) -> Any:
        if Template(source) != Template(target):
            raise TypeError("A driver's loop or branch changes the shapes that it passes on.")
        self.lines.append(functools.partial(_copy, self.find(source), self.find(target)))
        return target


def _perform(lines: list[_Line], size: int, wanted: list[int], given: Sequence[Any]) -> list[Any]:
    arrays = [*given, *[None] * (size - len(given))]
    _follow(lines, arrays)
    return [arrays[place] for place in wanted]


def _follow(lines: list[_Line], arrays: list[Any]) -> None:
    for line in lines:
        line(arrays)


def _store(places: list[int], values: Sequence[Any], arrays: list[Any]) -> None:
    for place, value in zip(places, values, strict=True):
        arrays[place] = value


def _call(program: Program, given: list[int], found: list[int], arrays: list[Any]) -> None:
    # A long record has no room for the last round's results beside this one's.
    _store(found, [None] * len(found), arrays)
    _store(found, program.wait()([arrays[place] for place in given]), arrays)


def _copy(source: list[int], target: list[int], arrays: list[Any]) -> None:
    _store(target, [arrays[place] for place in source], arrays)


def _repeat(flag: int, body: list[_Line], arrays: list[Any]) -> None:
    while np.asarray(arrays[flag]):
        _follow(body, arrays)


def _choose(flag: int, yes: list[_Line], no: list[_Line], arrays: list[Any]) -> None:
    _follow(yes if np.asarray(arrays[flag]) else no, arrays)
