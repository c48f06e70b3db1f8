"""Keeping lowered programs from one run of a command to the next.

JAX's own cache is looked up only after tracing and lowering, which take about as long as importing
the package. An entry here is found from the arguments' shapes, so a second run skips both and
goes straight to that cache. It is a checksum, a line of JSON and `jax.export`'s bytes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.export
import jaxlib
import numpy as np

from isindy_jax._base.files import atomic_write
from isindy_jax._methods.base import Alternatives, Estimate, Uncertainty

_DIGEST_BYTES = hashlib.sha256().digest_size

# The containers that a kept program's result may be made of. Each is built from keywords.
_CONTAINERS = {kind.__name__: kind for kind in (dict, Estimate, Uncertainty, Alternatives)}


def launch(folder: Path, function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """`function(*arguments)`, which returns arrays, by a program kept in the private `folder`."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    types = [(each.shape, each.dtype.name, each.weak_type) for each in map(jax.typeof, leaves)]

    def flat(leaves: list[Any]) -> Any:
        return function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

    try:
        # These bytes are only hashed. Nothing pickled is ever written or loaded.
        blank = jax.tree.unflatten(structure, range(len(leaves)))
        identity = pickle.dumps((_installation(), function, types, rest, blank))
        path = folder / f"program-{hashlib.sha256(identity).hexdigest()}"
        program, layout = _read(path) or _export(path, flat, leaves)
    except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
        # A local function, an unknown container and a host callback cannot be kept.
        return jax.jit(flat, compiler_options=options())(leaves)
    return _build(layout, jax.jit(program.call, compiler_options=options())(leaves))


def _export(path: Path, flat: Callable[[Any], Any], leaves: list[Any]) -> tuple[Any, Any]:
    """Lower the program and keep it, with the layout of its result."""
    layouts = []

    def program(values: list[Any]) -> list[Any]:
        outputs = []
        layouts.append(_describe(flat(values), outputs))
        return outputs

    serialized = jax.export.export(jax.jit(program))(leaves).serialize()
    content = json.dumps(layouts[0]).encode() + b"\n" + serialized
    # Whatever stops a program from being kept, the fit goes on.
    with contextlib.suppress(OSError), atomic_write(path) as file:
        file.write(hashlib.sha256(content).digest() + content)
    # This run goes through the same bytes as the next, so that both find one entry in JAX's cache.
    return jax.export.deserialize(serialized), layouts[0]


def _read(path: Path) -> tuple[Any, Any] | None:
    """The kept program and the layout of its result, or None if it is absent or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != digest:
        return None
    layout, _, serialized = content.partition(b"\n")
    return jax.export.deserialize(bytearray(serialized)), json.loads(layout)


def _describe(result: Any, outputs: list[Any]) -> Any:
    """`result` as JSON, with each array moved to `outputs` and replaced by its place there."""
    if result is None:
        return None
    if eqx.is_array(result):
        outputs.append(result)
        return len(outputs) - 1
    if type(result) is tuple:
        return [_describe(part, outputs) for part in result]
    if type(result) not in _CONTAINERS.values():
        raise TypeError(f"{type(result).__name__} cannot be kept.")
    parts = result
    if not isinstance(result, dict):
        parts = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    described = {name: _describe(part, outputs) for name, part in parts.items()}
    return {"kind": type(result).__name__, "parts": described}


def _build(layout: Any, outputs: list[Any]) -> Any:
    if isinstance(layout, list):
        return tuple(_build(part, outputs) for part in layout)
    if isinstance(layout, dict):
        parts = {name: _build(part, outputs) for name, part in layout["parts"].items()}
        return _CONTAINERS[layout["kind"]](**parts)
    return None if layout is None else outputs[layout]


@functools.cache
def _installation() -> str:
    """Everything but the arguments that a program depends on: code and settings."""
    package = Path(__file__).parents[1] / "isindy_jax"
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py"))))
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_"))
    )
    return repr((sources.hexdigest(), versions, sys.version, settings))
