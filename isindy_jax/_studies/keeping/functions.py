"""A digest of a user's Python function, by which a store tells it from another.

It covers the code and all that the code reads by name, and is the same in any process. The
function is not run: it may be slow, or random. Installed packages are known by name alone.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import os
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._compile.keys import PACKAGE

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, os.PathLike)
_PLAIN += (np.dtype, np.ufunc, jnp.ufunc)
# What a function changes is its own record of the run, such as a count or a cache.
_CHANGING_METHODS = ("append", "extend", "add", "update", "setdefault", "pop", "insert", "clear")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_MOST_DEPTH = 40


# What a function's digest was before a sweep, by what running it made of that.
_origins: dict[str, str] = {}


def digest_of(function: Any) -> str:
    found = _read(function, {}, {"__call__"}, 0)
    return _origins.get(found, found)


@contextlib.contextmanager
def still_themselves(functions: Sequence[Any]) -> Iterator[None]:
    """What the functions do to their own state within the block does not change their digests."""
    before = list(map(digest_of, functions))
    try:
        yield
    finally:
        _origins.update(zip(map(digest_of, functions), before, strict=True))


def _read(value: Any, seen: dict[int, Any], used: set[str], depth: int) -> str:
    """`used` gathers the names in the code so far, which say what methods can run."""
    if isinstance(value, (*_PLAIN, np.generic)):
        return repr(value)
    if eqx.is_array(value) and value.dtype != object:
        keyed = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if keyed else value)
        return f"{array.shape} {array.dtype} {hashlib.sha256(array.tobytes()).hexdigest()}"
    if id(value) in seen or depth > _MOST_DEPTH:
        return seen.get(id(value), ("...",))[0]
    # It is held, or another object could take its `id`.
    seen[id(value)] = "itself", value
    named = isinstance(value, type | types.ModuleType) or inspect.isroutine(value)
    name = _name(value if named else type(value))
    if isinstance(value, types.MethodType):
        used.add(getattr(value, "__name__", ""))
    if isinstance(value, types.FunctionType):
        used |= _names(value)
    parts = [name, *(_read(part, seen, used, depth + 1) for part in _parts(value, used))]
    # One object met twice then counts as two equal ones do.
    seen[id(value)] = hashlib.sha256(repr(parts).encode()).hexdigest(), value
    return seen[id(value)][0]


def _name(thing: Any) -> Any:
    """A user's own function may move or be renamed, and stay the same."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__
    place = [getattr(thing, name, None) for name in ("__module__", "__qualname__")]
    return None if _is_users(thing) else place


def _parts(value: Any, used: set[str]) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, set | frozenset):
        return sorted(map(digest_of, value))
    if isinstance(value, list | tuple | np.ndarray):
        return list(value.ravel() if isinstance(value, np.ndarray) else value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, types.FunctionType):
        return list(_of_function(value))
    if isinstance(value, type):
        kinds = [kind for kind in value.__mro__ if _is_users(kind)]
        return [item for kind in kinds for item in vars(kind).items() if _is_declared(*item)]
    if isinstance(value, property):
        return [value.fget]
    if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
        return [value.__wrapped__ if inspect.isdatadescriptor(wrapped) else wrapped]
    if isinstance(value, types.ModuleType):
        return []
    if hasattr(type(value), "__array__"):  # a table
        return [np.asarray(value)]
    return [type(value), _attributes(value, used)]


def _is_declared(name: str, _: Any) -> bool:
    return name == "__call__" or not name.startswith(("__", "_abc_"))


def _attributes(value: Any, used: set[str]) -> dict[str, Any]:
    """An object's settings: what it holds, less what running it leaves behind."""
    kinds = type(value).__mro__[:-1]
    slots = [name for kind in kinds for name in vars(kind).get("__slots__", ())]
    held = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    own = [item for kind in filter(_is_users, kinds) for item in vars(kind).items()]
    methods = [(name, method) for name, method in own if inspect.isfunction(method)]
    for _ in methods:
        used = used.union(*(_names(method) for name, method in methods if name in used))

    def assigned(wanted: Callable[[str], bool]) -> set[str]:
        found = (each for name, m in methods if wanted(name) for each in _changed(m.__code__))
        return {each[1:] for each in found if each.startswith(".")}

    changed = assigned(lambda name: name in used and "init" not in name)
    if not all(map(_is_users, kinds)):
        # By scikit-learn's convention, what a fit leaves behind ends in an underscore.
        changed |= {name for name in held if name.endswith("_")} - assigned(lambda n: "init" in n)
    hidden = () if _is_users(type(value)) else ("_",)
    return {n: held[n] for n in sorted(held) if not (n in changed or n.startswith(hidden))}


def _names(function: types.FunctionType) -> set[str]:
    return {name for code in _codes(function.__code__) for name in code.co_names}


def _of_function(function: types.FunctionType) -> Iterator[Any]:
    code, own = function.__code__, _is_users(function)
    changed = set(_changed(code))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            content = cell.cell_contents
        except ValueError:  # It is not assigned yet.
            continue
        # Another package's wrapper may hold the user's function, among its own machinery.
        if name not in changed and (own or isinstance(content, _PLAIN) or _is_users(content)):
            yield content
    if not own:
        return
    yield from (code, function.__defaults__, function.__kwdefaults__)
    steps = [step for part in _codes(code) for step in dis.get_instructions(part)]
    attributes = dict.fromkeys(name for part in _codes(code) for name in part.co_names)
    for name in dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"):
        if name in function.__globals__ and name not in changed:
            yield (found := function.__globals__[name])
            if isinstance(found, types.ModuleType) and _is_users(found):
                yield [vars(found)[each] for each in attributes if each in vars(found)]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


def _changed(code: types.CodeType) -> Iterator[str]:
    """The names that `code` assigns, or changes in place as in `n[0] += 1` and `n.append(x)`.

    Those of attributes begin with a dot.
    """
    for part in _codes(code):
        steps = [step for step in dis.get_instructions(part) if step.positions]

        def start(step: Any) -> tuple[int, int]:
            return step.positions.lineno, step.positions.col_offset

        writes = {
            start(step)
            for step in steps
            if step.opname == "STORE_SUBSCR"
            or (step.opname in _ATTRIBUTE_LOADS and step.argval in _CHANGING_METHODS)
        }
        for step in steps:
            stored = step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
            loaded = step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", *_ATTRIBUTE_LOADS)
            if stored or (loaded and None not in start(step) and start(step) in writes):
                yield "." * (step.opname in ("STORE_ATTR", *_ATTRIBUTE_LOADS)) + step.argval


def _is_users(thing: Any) -> bool:
    """Whether a function, class or module was written outside Python and the installed packages."""
    if isinstance(thing, types.FunctionType):
        name = thing.__globals__.get("__name__")
    elif isinstance(thing, type | types.ModuleType):
        name = thing.__module__ if isinstance(thing, type) else thing.__name__
    else:
        return False
    top = str(name).partition(".")[0]
    if top == PACKAGE or top in sys.stdlib_module_names:
        return False
    path = getattr(sys.modules.get(str(name)), "__file__", None) or ""
    return top == "__main__" or not path.startswith(_installed())


@functools.cache
def _installed() -> tuple[str, ...]:
    folders = [sysconfig.get_path("purelib"), site.getusersitepackages()]
    return (*folders, *site.getsitepackages())
