"""Running a fit's programs with the least wait: compiled lightly if small, and kept whole.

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

# Up to this many numbers in the arguments, optimising the machine code costs more than it saves.
_SMALL = 20_000
# The first that this release of XLA knows is used. Its older code generator is the quicker one.
_QUICK_OPTIONS = (
    {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    {"xla_backend_optimization_level": 0, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
)
_DIGEST_BYTES = hashlib.sha256().digest_size
_WRITE_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"

_loaded: dict[str, tuple[Any, Any]] = {}


def launch(folder: Path | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as a compiled program, kept in the private `folder` if any."""
    if jax.default_backend() != "cpu":
        return eqx.filter_jit(function)(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    types = [(each.shape, each.dtype.name, each.weak_type) for each in map(jax.typeof, leaves)]
    identity = (_installation(), function.__module__, function.__name__, types)
    key = hashlib.sha256(pickle.dumps((identity, rest, _blank(structure)))).hexdigest()

    if key not in _loaded:
        path = folder and folder / f"{function.__name__}-{key}"
        found = _read(path) if path else None
        _loaded[key] = found or _compile(function, leaves, structure, rest)
        if path and not found:
            _write(path, *_loaded[key])
    compiled, result = _loaded[key]
    return jax.tree.unflatten(result, compiled(leaves))


def _compile(function: Any, leaves: list[Any], structure: Any, rest: Any) -> tuple[Any, Any]:
    """The program from arrays to arrays, and the structure of its result."""
    results = []

    def flat(values: list[Any]) -> list[Any]:
        arguments = eqx.combine(jax.tree.unflatten(structure, values), rest)
        outputs, result = jax.tree.flatten(function(*arguments))
        results.append(result)
        return outputs

    lowered = jax.jit(flat).lower(leaves)
    # JAX's cache need not hold a second copy.
    threshold = getattr(jax.config, _WRITE_THRESHOLD)
    jax.config.update(_WRITE_THRESHOLD, math.inf)
    try:
        for options in _QUICK_OPTIONS if sum(leaf.size for leaf in leaves) <= _SMALL else ():
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options), results[0]
        return lowered.compile(), results[0]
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
            compiled = serialize_executable.deserialize_and_load(*serialized, None, devices)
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
