"""Running chunks on this machine's devices."""

import concurrent.futures
import dataclasses
import functools
import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._compile.batches import Batches, Resident
from ..._compile.devices import double_precision, local_devices, on_cpu
from ..._methods.thresholded import AbstractThresholded
from ..experiment import Experiment
from ..outline import Block, Chunk
from ..trial import Case
from .program import Plan, Slots, draw_chunk, fit_chunk, make_plan

# Chunks handed to each thread ahead of time: enough that none idles, and memory stays bounded.
QUEUED_PER_THREAD = 3


def local_plan(case: Case, chunk_size: int | None) -> Plan:
    return make_plan(case, len(local_devices()), chunk_size)


class Runner:
    """One case, compiled and placed on every local device. Threads may share it."""

    def __init__(self, case: Case, chunk_size: int | None) -> None:
        devices = local_devices()
        self._plan = local_plan(case, chunk_size)
        self._mesh = Mesh(np.array(devices), ("device",)) if len(devices) > 1 else None
        # JAX keeps these settings per thread, and the threads must follow the caller's.
        self._x64, self._device = double_precision(), devices[0]
        # Each program sees only its own part, so another noise model compiles no fit.
        fitted = eqx.tree_at(lambda c: c.experiment, case, None)
        self._parts = case.experiment, fitted, _prepare(_Shared.of(case))
        self._fields = case.fields
        self._programs, self._compiling = functools.cache(self._compile), threading.Lock()
        if on_cpu():
            self.batches = Batches(self._plan.width)
        else:
            least = len(case.problem.t) * case.problem.n_terms * case.problem.y.dtype.itemsize
            self.batches = Batches.fitted(self._plan.width, least, self.memory)
        # Now, where Ctrl-C reaches it.
        self.batches.attempt(lambda width: self._programs(width, self._mesh))

    def memory(self, width: int) -> int:
        """The bytes that a batch takes on one device, as the compiler has it, or else 0."""
        return self._programs(width, None).memory

    def _compile(self, width: int, mesh: Mesh | None) -> "_Programs":
        plan = self._plan._replace(width=width, devices=mesh.size if mesh else 1)
        return _Programs(*self._parts, plan, mesh)

    def __call__(self, level: float, start: int, stop: int) -> Block:
        """The records of trials `start` up to `stop` at this noise level."""
        parts = []

        def launch(width: int) -> int:
            with self._compiling:
                programs = self._programs(width, self._mesh)
            end = min(start + programs.plan.capacity, stop)
            parts.extend(programs(level, start, end))
            return end

        with jax.enable_x64(self._x64), jax.default_device(self._device):
            while start < stop:
                start = self.batches.attempt(launch)
        return {
            name: np.concatenate([part[name] for part in parts], dtype=field.dtype).swapaxes(0, 1)
            for name, field in self._fields
        }


class _Programs:
    """A case's two programs at one width. The draws pass between them on the devices."""

    def __init__(
        self, experiment: Experiment, case: Case, prepared: Any, plan: Plan, mesh: Mesh | None
    ) -> None:
        self.plan, self._mesh = plan, mesh
        everywhere = mesh and NamedSharding(mesh, PartitionSpec())
        arrays, rest = eqx.partition((experiment, (case, prepared)), eqx.is_array)
        self._experiment, self._shared = eqx.combine(jax.device_put(arrays, everywhere), rest)
        slots, level = self._slots(0, 0), np.zeros(())
        self._draw = Resident(draw_chunk, self._experiment, level, slots)
        drawn = self._draw(self._experiment, level, slots)
        self._fit = Resident(fit_chunk, *self._shared, drawn, slots)
        if mesh:  # It compiles at its first call: now, or in every thread.
            self._fit(*self._shared, drawn, slots)

    @property
    def memory(self) -> int:
        return self._fit.memory and self._fit.memory + self._draw.memory

    def _slots(self, start: int, stop: int) -> Slots:
        """The trials, shared evenly between the devices."""
        edges = start + (stop - start) * np.arange(self.plan.devices + 1) // self.plan.devices
        bounds = np.stack([edges[:-1], edges[1:]], axis=1).astype(np.int32)
        return Slots(bounds, self.plan, self._mesh)

    def __call__(self, level: float, start: int, stop: int) -> list[dict[str, np.ndarray]]:
        """Each device's records."""
        slots = self._slots(start, stop)
        drawn = self._draw(self._experiment, np.array(level, float), slots)
        records = jax.device_get(self._fit(*self._shared, drawn, slots))
        return [
            {name: values[device, : last - first] for name, values in records.items()}
            for device, (first, last) in enumerate(np.asarray(slots.bounds))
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
