"""Keeping compiled programs whole, from one run of a command to the next.

JAX's own cache is looked up only after tracing and lowering, which take about as long as importing
the package. An entry here is found from the arguments' shapes, so a second run skips both.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from ..._base.files import atomic_write

_DIGEST_BYTES = hashlib.sha256().digest_size
_WRITE_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def launch(folder: Path, function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """`function(*arguments)`, which returns arrays, by a program kept in the private `folder`."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    types = [(each.shape, each.dtype.name, each.weak_type) for each in map(jax.typeof, leaves)]
    try:
        identity = pickle.dumps((_installation(), function, types, rest, _blank(structure)))
    except (pickle.PicklingError, AttributeError, TypeError):
        # A local function has no name to be found by in the next run.
        return jax.jit(_flat(function, structure, rest), compiler_options=options())(leaves)

    path = folder / f"program-{hashlib.sha256(identity).hexdigest()}"
    kept = _read(path)
    if kept is None:
        kept = _compile(_flat(function, structure, rest), leaves, options())
        _write(path, *kept)
    compiled, result = kept
    return jax.tree.unflatten(result, compiled(leaves))


def _flat(function: Any, structure: Any, rest: Any) -> Callable[[Any], Any]:
    return lambda leaves: function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))


def _compile(function: Any, leaves: list[Any], options: Any) -> tuple[Any, Any]:
    """The program from arrays to arrays, and the structure of its result."""
    results = []

    def program(values: list[Any]) -> list[Any]:
        outputs, result = jax.tree.flatten(function(values))
        results.append(result)
        return outputs

    lowered = jax.jit(program).lower(leaves)
    # JAX's cache need not hold a second copy.
    threshold = getattr(jax.config, _WRITE_THRESHOLD)
    jax.config.update(_WRITE_THRESHOLD, math.inf)
    try:
        return lowered.compile(options), results[0]
    finally:
        jax.config.update(_WRITE_THRESHOLD, threshold)


def _blank(structure: Any) -> Any:
    """A tree of that structure. Equinox's modules survive pickling, and their structures do not."""
    return jax.tree.unflatten(structure, range(structure.num_leaves))


def _write(path: Path, compiled: Any, result: Any) -> None:
    # Whatever stops a program from being kept, the fit goes on.
    with contextlib.suppress(Exception):
        content = pickle.dumps((serialize_executable.serialize(compiled), _blank(result)))
        with atomic_write(path) as file:
            file.write(hashlib.sha256(content).digest() + content)


def _read(path: Path) -> tuple[Any, Any] | None:
    """The kept program, or None if it is absent or damaged."""
    with contextlib.suppress(Exception):
        data = path.read_bytes()
        digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            if b"lapack_" in content:
                _load_lapack()
            serialized, blank = pickle.loads(content)
            devices = jax.local_devices()[:1]
            compiled = serialize_executable.deserialize_and_load(
                *serialized, execution_devices=devices
            )
            return compiled, jax.tree.structure(blank)
    return None


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A program run before that would crash."""
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    jax.jit(factorise).lower(np.eye(1))


@functools.cache
def _installation() -> str:
    """Everything but the arguments that a program depends on: code, settings and processor."""
    package = Path(__file__).parents[2]
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py"))))
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_"))
    )
    # Machines that share a home folder may differ in their instruction sets.
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return repr((sources.hexdigest(), versions, sys.version, settings, processor))
