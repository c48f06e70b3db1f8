"""Running chunks on this machine's devices."""

import concurrent.futures
import dataclasses
import functools
import importlib
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._compile.devices import double_precision, local_devices, on_cpu
from ..._compile.programs import compiled
from ..._methods.thresholded import AbstractThresholded
from ..outline import Block, Chunk
from ..trial import Case
from .program import Plan, make_plan, run_chunk

# Chunks handed to each thread ahead of time: enough that none idles, and memory stays bounded.
QUEUED_PER_THREAD = 3


def local_plan(case: Case, chunk_size: int | None) -> Plan:
    devices = local_devices()
    return make_plan(case, devices[0].platform, len(devices), chunk_size)


class Runner:
    """One case, compiled and placed on every local device. Threads may share it."""

    def __init__(self, case: Case, chunk_size: int | None) -> None:
        devices = local_devices()
        self._plan = local_plan(case, chunk_size)
        self._mesh = Mesh(np.array(devices), ("device",)) if len(devices) > 1 else None
        # JAX keeps these settings per thread, and the threads must follow the caller's.
        self._x64, self._device = double_precision(), devices[0]
        everywhere = self._mesh and NamedSharding(self._mesh, PartitionSpec())
        arrays, rest = eqx.partition((case, _prepare(_Shared.of(case))), eqx.is_array)
        self._case, self._prepared = eqx.combine(jax.device_put(arrays, everywhere), rest)
        self._program = compiled(run_chunk, *self._arguments(0.0, np.zeros(len(devices) + 1)))
        # A program for several devices compiles at its first call: now, or in every thread.
        self._launch(0.0, 0, 0)

    def _arguments(self, level: float, edges: np.ndarray) -> tuple[Any, ...]:
        bounds = np.stack([edges[:-1], edges[1:]], axis=1).astype(np.int32)
        return self._case, self._prepared, np.array(level, float), bounds, self._plan, self._mesh

    def __call__(self, level: float, start: int, stop: int) -> Block:
        """The records of trials `start` up to `stop` at this noise level."""
        parts = []
        for first in range(start, stop, self._plan.capacity):
            parts += self._launch(level, first, min(first + self._plan.capacity, stop))
        return {
            name: np.concatenate([part[name] for part in parts], dtype=field.dtype).swapaxes(0, 1)
            for name, field in self._case.fields
        }

    def _launch(self, level: float, start: int, stop: int) -> list[dict[str, np.ndarray]]:
        """Share the trials evenly between the devices, and return each one's records."""
        devices = self._plan.devices
        edges = start + (stop - start) * np.arange(devices + 1) // devices
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            records = self._program(*self._arguments(level, edges))
        records = {name: np.asarray(values) for name, values in records.items()}
        return [
            {name: values[device, :count] for name, values in records.items()}
            for device, count in enumerate(np.diff(edges))
        ]


@dataclasses.dataclass(frozen=True)
class _Shared:
    """A case, compared only by what `method.prepare` may depend on."""

    identity: tuple[Any, ...]
    case: Case = dataclasses.field(compare=False)

    @staticmethod
    def of(case: Case) -> "_Shared":
        method, problem = case.method, case.problem
        if isinstance(method, AbstractThresholded):
            method = eqx.tree_at(lambda m: m.threshold, method, 0)
        leaves, structure = jax.tree.flatten((method, eqx.tree_at(lambda p: p.y, problem, 0)))
        values = [
            (leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
            for leaf in leaves
        ]
        return _Shared((structure, problem.y.shape, *values), case)


# A smoother's eigenbasis costs as much as thousands of trials, and is some tens of megabytes.
@functools.lru_cache(maxsize=4)
def _prepare(shared: _Shared) -> Any:
    return shared.case.method.prepare(shared.case.problem)


def run_locally(
    cases: Sequence[Case], levels: Sequence[float], chunks: Iterable[Chunk], chunk_size: int | None
) -> Generator[tuple[Chunk, Block], None, None]:
    """Each chunk with its records. Chunks of one case must come together."""
    runner = functools.lru_cache(maxsize=1)(lambda case: Runner(cases[case], chunk_size))
    threads = _threads()
    restore_blas = _one_blas_thread() if threads > 1 else lambda: None
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    running: deque[tuple[Chunk, concurrent.futures.Future[Block]]] = deque()
    try:
        for chunk in chunks:
            future = pool.submit(runner(chunk.case), levels[chunk.level], chunk.start, chunk.stop)
            running.append((chunk, future))
            if len(running) >= QUEUED_PER_THREAD * threads:
                oldest, future = running.popleft()
                yield oldest, future.result()
        for chunk, future in running:
            yield chunk, future.result()
    finally:
        pool.shutdown(cancel_futures=True)
        restore_blas()


def _one_blas_thread() -> Callable[[], Any]:
    """Keep LAPACK's own threads from spinning on the cores that the chunks use, until undone."""
    # Only a library that is loaded can be limited, and JAX calls SciPy's.
    importlib.import_module("scipy.linalg")
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas").restore_original_limits


def _threads() -> int:
    """One trial's operations are too small for XLA to spread over cores, but chunks are not."""
    if len(local_devices()) > 1 or not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
