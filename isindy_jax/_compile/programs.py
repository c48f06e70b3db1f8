"""Calling a function as a compiled program, which is kept in memory and on disk."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.arrays import is_concrete
from .._base.terminal import notice
from . import cache
from .devices import double_precision, platform, setting, settings
from .executables import Executable, from_bytes, to_bytes
from .keys import Key, key_of
from .options import compiler_options

COMPILING = "isindy: compiling for this kind of problem. The next one like it will be quick."

# Each holds a few megabytes of machine code.
_MOST_IN_MEMORY = 512

_memory: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_memory_lock = threading.Lock()


def call_compiled(function: Callable, *arguments: Any, brief: bool = False) -> Any:
    """`function(*arguments)` as `equinox.filter_jit` would give it, after the shortest wait.

    `brief` says that the program will run for far less time than it takes to optimise it.
    """
    return compiled(function, *arguments, brief=brief)(*arguments)


def compiled(function: Callable, *arguments: Any, brief: bool = False, reads: Any = ()) -> Callable:
    """`function`, for arguments that differ from these only in the values of their arrays.

    Finding a program takes longer than calling it, so a loop should do this once. `reads` says
    how `function` uses any users' code that the arguments do not account for: see `keys`.
    """
    key = key_of(function, arguments, reads)
    if (device := sole_device(key, arguments)) is None:
        return _through_jit(function, key, brief, arguments)
    with notice(COMPILING) as compiling:
        program = find(function, arguments, key, device, brief, compiling)
    return lambda *arguments: released(program(*placed(arguments, device)))


def is_outermost(key: Key, arguments: Any) -> bool:
    # Inside `jit` even a constant is traced.
    return not key.traced and is_concrete((arguments, jax.device_put(0)))


def sole_device(key: Key, arguments: Any) -> Any:
    """The device on which a call runs, or None if `jax.jit` has to see to it."""
    debugging = any(map(setting, ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")))
    if debugging or not is_outermost(key, arguments):
        return None
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    here = jax.device_put(0).devices()
    spread = len(here) > 1 or any(len(array.devices()) > 1 for array in arrays)
    return None if spread else next(iter(here))


def placed(arguments: Any, device: Any) -> Any:
    """`arguments` with every array on `device`."""

    def place(leaf: Any) -> Any:
        there = isinstance(leaf, jax.Array) and leaf.devices() == {device}
        return jax.device_put(leaf, device) if eqx.is_array(leaf) and not there else leaf

    return jax.tree.map(place, arguments)


def released(result: Any) -> Any:
    """`result` as `jax.jit` gives it: tied to no device, so that it combines with any array."""

    def release(leaf: Any) -> Any:
        tied = isinstance(leaf, jax.Array) and leaf.committed
        return jax.device_put(np.asarray(leaf)) if tied else leaf

    return jax.tree.map(release, result)


def remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    """`make()`, unless it was made for this key under the present settings of JAX."""
    key = key, _conditions()
    with _memory_lock:
        if key in _memory and not _memory[key].failed:
            _memory.move_to_end(key)
            return _memory[key]
    made = make()
    with _memory_lock:
        _memory[key] = made
        while len(_memory) > _MOST_IN_MEMORY:
            _memory.popitem(last=False)
    return made


def _conditions() -> tuple:
    return settings(), double_precision(), platform()


class Program:
    """An executable, which may still be compiling, and the shape of its result."""

    def __init__(self, executable: Executable | Future[Executable], result: Any) -> None:
        self._executable, self.result = executable, result
        self._leaves, self._structure = jax.tree.flatten(result)

    @property
    def failed(self) -> bool:
        future = self._executable
        ended = isinstance(future, Future) and future.done()
        return ended and (future.cancelled() or future.exception() is not None)  # pyright: ignore

    def wait(self) -> Executable:
        if isinstance(future := self._executable, Future):
            self._executable = future.result()
        return self._executable  # pyright: ignore[reportReturnType]

    def __call__(self, *arguments: Any) -> Any:
        arrays = iter(
            self.wait()([leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)])
        )
        leaves = [next(arrays) if _is_blank(leaf) else leaf for leaf in self._leaves]
        return jax.tree.unflatten(self._structure, leaves)


def _is_blank(leaf: Any) -> bool:
    return type(leaf) is jax.ShapeDtypeStruct


def _blank(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    return jax.ShapeDtypeStruct(
        leaf.shape, leaf.dtype if isinstance(leaf, jax.Array) else jax.typeof(leaf).dtype
    )


def find(
    function: Callable,
    arguments: tuple,
    key: Key,
    device: Any,
    brief: bool,
    compiling: Callable[[], None],
    pool: Executor | None = None,
) -> Program:
    """The program from memory or disk. Failing that, call `compiling` and compile, in `pool`."""

    def make() -> Program:
        identity = repr((key.text, brief, _conditions()))
        path = None if key.objects else cache.entry(identity, device)
        if path and (content := cache.read(path)) and (kept := from_bytes(content, device)):
            return Program(*kept)
        compiling()
        lowered, result = _lower(function, arguments, brief)
        finish = functools.partial(_compile, lowered, result, path, device)
        return Program(pool.submit(finish) if pool else finish(), result)

    return remembered((key, device, brief), make)


def _lower(function: Callable, arguments: tuple, brief: bool) -> tuple[Any, Any]:
    blanks, structure = jax.tree.flatten(jax.tree.map(_blank, arguments))
    results = []

    def flat(arrays: list[Any]) -> list[Any]:
        given = iter(arrays)
        result = function(
            *structure.unflatten([next(given) if _is_blank(b) else b for b in blanks])
        )
        results.append(jax.tree.map(_blank, result))
        return list(filter(eqx.is_array, jax.tree.leaves(result)))

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
    jitted = jax.jit(flat, keep_unused=True, compiler_options=compiler_options(brief))
    return jitted.lower(list(filter(_is_blank, blanks))), results[0]


def _compile(lowered: Any, result: Any, path: Path | None, device: Any) -> Executable:
    executable = lowered.compile()
    if path and (content := to_bytes(executable, result, device)):
        cache.write(path, content)
    return executable


def _through_jit(function: Callable, key: Key, brief: bool, arguments: tuple) -> Callable:
    # Only the outermost `jit` may have options.
    options = compiler_options(brief) if is_outermost(key, arguments) else {}
    jitted = _jitted(function, tuple(options.items()))

    def call(*arguments: Any) -> Any:
        with notice(COMPILING) as compiling:
            _on_trace.hook = compiling
            return jitted(object() if key.traced else key.text, arguments)

    return call


_on_trace = threading.local()


@functools.cache
def _jitted(function: Callable, options: tuple) -> Callable:
    @functools.wraps(function)
    def keyed(_key: Hashable, arguments: tuple) -> Any:
        _on_trace.hook()
        return function(*arguments)

    del keyed.__wrapped__
    return eqx.filter_jit(keyed, compiler_options=dict(options) or None)  # pyright: ignore
