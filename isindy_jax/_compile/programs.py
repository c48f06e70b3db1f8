"""Calling a function as a compiled program, which is kept in memory and on disk."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._base.arrays import is_concrete
from .._base.terminal import notice
from . import cache
from .devices import double_precision, on_cpu, parallel_in_time, platform, setting, settings
from .executables import Executable, read_executable, read_result, to_bytes
from .fingerprint import traced_as
from .keys import Key, key_of
from .options import compiler_options, quick_tracing
from .trees import Template, arrays_of, placed, released

COMPILING = "isindy: compiling for this kind of problem. The next one like it will be quick."

# Each holds up to a few megabytes of machine code.
_MOST_IN_MEMORY = 256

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
    # A kept executable takes plain numbers, and not random keys.
    keyed = any(jnp.issubdtype(array.dtype, jax.dtypes.prng_key) for array in arrays)
    return None if spread or keyed else next(iter(here))


def remembered(key: Hashable, make: Callable[[], "Program"]) -> "Program":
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
    return settings(), double_precision(), platform(), on_cpu(), parallel_in_time()


class Program:
    """An executable, which may still be on its way, and the shape of its result.

    If it is None, or a future that gives None, `second_try` makes it in the thread that waits.
    """

    def __init__(self, executable: Any, result: Template, second_try: Any = None) -> None:
        self._executable, self.result, self._second_try = executable, result, second_try

    @property
    def failed(self) -> bool:
        future = self._executable
        if not (isinstance(future, Future) and future.done()):
            return False
        return future.cancelled() or future.exception() is not None

    def wait(self) -> Executable:
        second_try: Any = self._second_try
        if (coming := self._executable) is None or isinstance(coming, Future):
            self._executable, self._second_try = (coming and coming.result()) or second_try(), None
        return self._executable

    def __call__(self, *arguments: Any) -> Any:
        return self.result.filled(self.wait()(arrays_of(arguments)))


def find(
    function: Callable,
    arguments: tuple,
    key: Key,
    device: Any,
    brief: bool,
    compiling: Callable[[], None],
    pool: Executor | None = None,
) -> Program:
    """The program from memory or disk. Failing that, call `compiling` and compile it.

    With a `pool`, this returns once the program is traced, and loads or compiles it there.
    """

    def make() -> Program:
        identity = repr((key.text, brief, _conditions()))
        path = None if key.objects else cache.entry(identity, device)

        def build(pool: Executor | None) -> Program:
            compiling()
            options = compiler_options(brief, alone=pool is None)
            with traced_as(key.code):
                lowered, result = _lower(function, Template(arguments), options)
            finish = functools.partial(_compile, lowered, result, path, device)
            return Program(pool.submit(finish) if pool else finish(), result)

        content = cache.read(path) if path else None
        if content is None or (result := read_result(content)) is None:
            return build(pool)
        load = functools.partial(read_executable, content, device)
        if pool:
            return Program(pool.submit(load), result, lambda: build(None).wait())
        return Program(executable, result) if (executable := load()) else build(None)

    return remembered((key, device, brief), make)


def _lower(function: Callable, given: Template, options: dict[str, Any]) -> tuple[Any, Template]:
    results = []

    def flat(arrays: list[Any]) -> list[Any]:
        result = function(*given.filled(arrays))
        results.append(Template(result))
        return arrays_of(result)

    flat.__name__ = flat.__qualname__ = getattr(function, "__name__", "program")
    with quick_tracing():
        lowered = jax.jit(flat, keep_unused=True, compiler_options=options).lower(given.arrays)
    return lowered, results[0]


def _compile(lowered: Any, result: Template, path: Path | None, device: Any) -> Executable:
    executable = lowered.compile()
    if path and (content := to_bytes(executable, result, device)):
        cache.write(path, content)
    return executable


def _through_jit(function: Callable, key: Key, brief: bool, arguments: tuple) -> Callable:
    # Only the outermost `jit` may have options.
    options = compiler_options(brief) if is_outermost(key, arguments) else {}
    jitted = _jitted(function, tuple(options.items()))

    def call(*arguments: Any) -> Any:
        version = object() if key.traced else key.code
        apart = contextlib.nullcontext() if version is None else traced_as(version)
        with notice(COMPILING) as compiling, apart:
            _on_trace.hook = compiling
            return jitted(*arguments)

    return call


_on_trace = threading.local()


@functools.cache
def _jitted(function: Callable, options: tuple) -> Callable:
    @functools.wraps(function)
    def announced(*arguments: Any) -> Any:
        _on_trace.hook()
        return function(*arguments)

    return eqx.filter_jit(announced, compiler_options=dict(options) or None)  # pyright: ignore[reportCallIssue]
