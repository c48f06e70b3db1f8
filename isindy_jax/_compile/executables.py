"""A compiled program as bytes and back: JSON for its result, its constants, then XLA's own form.

JAX's persistent cache is global, and is looked up only after tracing, which takes as long as
compiling. Its other way to keep an executable is a pickle. So this goes to the runtime itself,
through calls that JAX does not document. If any of them fails, the program is compiled instead.
"""

import contextlib
import dataclasses
import functools
import io
import json
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .keys import PACKAGE, name_of
from .trees import Template

# From the arrays among a call's arguments to those in its result.
Executable = Callable[[Sequence[Any]], Sequence[Any]]

_starting = threading.Lock()


def to_bytes(compiled: Any, result: Template, device: Any) -> bytes | None:
    """None if the program cannot be written, or would not come back as it is."""
    with contextlib.suppress(Exception):
        layout = json.dumps(_describe(result.filled(result.arrays))).encode()
        if read_result(layout) == result and _comes_back(device):
            return layout + b"\n" + _serialise(compiled, device)
    return None


def read_result(content: bytes) -> Template | None:
    with contextlib.suppress(Exception):
        return Template(_build(json.loads(content.partition(b"\n")[0])))
    return None


def read_executable(content: bytes, device: Any) -> Executable | None:
    with contextlib.suppress(Exception):
        return _load(content.partition(b"\n")[2], device)
    return None


def _serialise(compiled: Any, device: Any) -> bytes:
    executable = compiled.runtime_executable()
    # Newer releases of JAX pass large constants as arguments, before the caller's.
    constants = [np.asarray(constant) for constant in compiled._params.const_args]
    arguments = jax.tree.leaves(compiled.args_info)
    if len(executable.get_parameter_layouts()) != len(constants) + len(arguments):
        raise ValueError("The executable takes arguments that are not accounted for.")
    file = io.BytesIO()
    file.write(b"%d\n" % len(constants))
    for constant in constants:
        np.save(file, constant, allow_pickle=False)
    return file.getvalue() + device.client.serialize_executable(executable)


def _load(content: bytes, device: Any) -> Executable:
    from jaxlib.xla_client import DeviceList

    file = io.BytesIO(content)
    constants = [np.load(file, allow_pickle=False) for _ in range(int(file.readline()))]
    constants, code = jax.device_put(constants, device), file.read()
    if b"lapack" in code:
        with _starting:
            _start_lapack()
    # Users' callbacks are never kept, so these are diffrax's assertions about its arguments.
    callbacks = [[_failed_assertion] * count] if (count := code.count(b"ffi_python")) else []
    load = device.client.deserialize_executable
    loaded = load(code, DeviceList((device,)), None, *callbacks)

    def run(arrays: Sequence[Any]) -> Sequence[Any]:
        return loaded.execute([*constants, *arrays])

    # As a program that was compiled in this process has it.
    run.memory_analysis = lambda: loaded.get_compiled_memory_stats()  # pyright: ignore[reportFunctionMemberAccess]
    return run


def _failed_assertion(*_: Any) -> None:
    raise RuntimeError("A check failed in a kept program. Set ISINDY_NO_CACHE=1 to see which.")


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it lowers a call to one. A loaded program would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


@functools.cache
def _comes_back(device: Any) -> bool:
    """Whether a small program still gives the right answer once it is written and read."""
    with jax.default_device(device):
        given = [jax.device_put(np.int32(number)) for number in (5, 2)]
        table = np.arange(1000, dtype=np.int32)
        program = jax.jit(lambda pair: [pair[0] * table - pair[1], pair[0]])
        line, first = _load(_serialise(program.lower(given).compile(), device), device)(given)
        return np.array_equal(line, 5 * table - 2) and int(first) == 5


def _describe(node: Any) -> Any:
    kind = type(node)
    if kind in (type(None), bool, int, float, str):
        return node
    if kind is jax.ShapeDtypeStruct:
        return ["array", node.shape, np.dtype(node.dtype).name]
    if kind in (tuple, list):
        return [kind.__name__, *map(_describe, node)]
    if dataclasses.is_dataclass(kind):
        node = {field.name: getattr(node, field.name) for field in dataclasses.fields(kind)}
    parts = node if isinstance(node, dict) else node._asdict()
    return [name_of(kind) or "dict", {name: _describe(part) for name, part in parts.items()}]


def _build(layout: Any) -> Any:
    if not isinstance(layout, list):
        return layout
    kind, *parts = layout
    if kind == "array":
        return jax.ShapeDtypeStruct(tuple(parts[0]), jnp.dtype(parts[1]))
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(map(_build, parts))
    fields = {name: _build(part) for name, part in parts[0].items()}
    return fields if kind == "dict" else _container(kind, fields)


def _container(name: str, fields: dict[str, Any]) -> Any:
    """One of this package's named tuples or modules. No code that a file names is run."""
    module, _, name = name.partition(":")
    if module.partition(".")[0] != PACKAGE:
        raise TypeError(f"{name} is not a container of this package.")
    kind = vars(sys.modules[module])[name]
    if not issubclass(kind, eqx.Module):
        return tuple.__new__(kind, [fields[field] for field in kind._fields])
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance
