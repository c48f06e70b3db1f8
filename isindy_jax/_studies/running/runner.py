"""One case, compiled for this process's devices."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._compile.batches import Batches, Resident
from ..._compile.devices import double_precision, local_devices, on_cpu
from ..._methods.external import Caller, External, Reading, on_host
from ..._methods.thresholded import AbstractThresholded
from ..experiment import Draw, Experiment
from ..outline import Block
from ..trial import Case
from .host import Answer, Data, answer
from .program import Plan, Slots, draw_chunk, fit_chunk, hand_chunk, make_plan

# In a block beside the fields: the text of the first exception of an `External`, if there is one.
ERRORS = "errors"


def local_plan(case: Case, chunk_size: int | None) -> Plan:
    return make_plan(case, 1 if on_host(case.method) else len(local_devices()), chunk_size)


class Runner:
    """One case, compiled and placed on every local device. Threads may share it."""

    def __init__(self, case: Case, chunk_size: int | None) -> None:
        devices, method, problem = local_devices(), case.method, case.problem
        self._plan = local_plan(case, chunk_size)
        self._mesh = Mesh(np.array(devices), ("device",)) if self._plan.devices > 1 else None
        # JAX keeps these settings per thread, and the threads must follow the caller's.
        self._x64, self._device = double_precision(), devices[0]
        self._fields, self._run_lengths = case.fields, problem.run_lengths
        # Each program sees only its own part, so another noise model compiles no fit.
        fitted = eqx.tree_at(lambda c: c.experiment, case, None)
        self._caller = None
        if isinstance(method, External) and not method.jit:
            self._caller = Caller(method.g, problem)
            fitted = eqx.tree_at(lambda c: c.method.function, fitted, None)
        unprepared = isinstance(method, External) or case.experiment.random_times
        prepared = None if unprepared else _prepare(_Shared.of(case))
        self._parts = case.experiment, fitted, prepared
        self._compiled: dict[tuple[int, Mesh | None], _Programs] = {}
        self._compiling, self._calling = threading.Lock(), threading.Lock()
        if on_cpu():
            self.batches = Batches(self._plan.width)
        else:
            least = len(problem.t) * problem.n_terms * problem.y.dtype.itemsize
            self.batches = Batches.fitted(self._plan.width, least, self.memory)
        # Now, where Ctrl-C reaches it.
        self.batches.attempt(lambda width: self._programs(width, self._mesh))

    def memory(self, width: int) -> int:
        """The bytes that a batch takes on one device, as the compiler has it, or else 0."""
        return self._programs(width, None).memory

    def data(self, level: float, start: int, stop: int) -> Iterator[Data]:
        """What the host's estimator is given in trials `start` up to `stop`."""
        for part in self._launches(start, stop, lambda p, a, b: p.data(level, a, b)):
            for t, y, inputs in zip(*part, strict=True):
                yield Data(t, y, inputs, self._run_lengths)

    def __call__(
        self, level: float, start: int, stop: int, answers: Sequence[Answer] | None = None
    ) -> Block:
        """The records of trials `start` up to `stop`, given the host's `answers` if it has run."""
        if self._caller is not None and answers is None:
            # Another's function may not be safe in two threads.
            with self._calling, jax.enable_x64(self._x64):
                answers = [answer(self._caller, data) for data in self.data(level, start, stop)]

        def launch(programs: _Programs, first: int, last: int) -> list[Block]:
            given = answers and [each.values for each in answers[first - start : last - start]]
            return programs.records(level, first, last, given)

        parts = [part for devices in self._launches(start, stop, launch) for part in devices]
        block = {
            name: np.concatenate([part[name] for part in parts], dtype=field.dtype).swapaxes(0, 1)
            for name, field in self._fields
        }
        errors = [each.error for each in answers or () if each.error]
        return block | ({ERRORS: np.array(errors[:1])} if errors else {})

    def _launches(
        self, start: int, stop: int, launch: Callable[["_Programs", int, int], Any]
    ) -> Iterator[Any]:
        """`launch` for as many trials at a time as the devices have room for."""

        def attempt(start: int, width: int) -> tuple[int, Any]:
            with jax.enable_x64(self._x64), jax.default_device(self._device):
                programs = self._programs(width, self._mesh)
                end = min(start + programs.plan.capacity, stop)
                return end, launch(programs, start, end)

        while start < stop:
            start, result = self.batches.attempt(functools.partial(attempt, start))
            yield result

    def _programs(self, width: int, mesh: Mesh | None) -> "_Programs":
        with self._compiling:
            if (width, mesh) not in self._compiled:
                plan = self._plan._replace(width=width, devices=mesh.size if mesh else 1)
                self._compiled[width, mesh] = _Programs(*self._parts, plan, mesh)
            return self._compiled[width, mesh]


class _Programs:
    """A case's programs at one width. The draws pass between them on the devices."""

    def __init__(
        self, experiment: Experiment, case: Case, prepared: Any, plan: Plan, mesh: Mesh | None
    ) -> None:
        self.plan, self._mesh = plan, mesh
        everywhere = mesh and NamedSharding(mesh, PartitionSpec())
        arrays, rest = eqx.partition((experiment, case, prepared), eqx.is_array)
        placed = eqx.combine(jax.device_put(arrays, everywhere), rest)
        self._experiment, self._case, self._prepared = placed
        slots = self._slots(0, 0)
        self._draw = Resident(draw_chunk, self._experiment, np.zeros(()), slots)
        drawn, method = self._drawn(0.0, slots), case.method
        if on_host(method):
            self._hand = Resident(hand_chunk, self._case, drawn, slots)
        reads = ()
        if isinstance(method, External) and method.jit:
            reads = Reading((method, case.problem))
        arguments = self._arguments(drawn, slots, [] if on_host(method) else None)
        self._fit = Resident(fit_chunk, *arguments, reads=reads)
        if mesh:  # It compiles at its first call: now, or in every thread.
            self._fit(*arguments)

    @property
    def memory(self) -> int:
        return self._fit.memory and self._fit.memory + self._draw.memory

    def data(self, level: float, start: int, stop: int) -> list[np.ndarray]:
        slots = self._slots(start, stop)
        handed = self._hand(self._case, self._drawn(level, slots), slots)
        return [np.asarray(part)[0, : stop - start] for part in handed]

    def records(self, level: float, start: int, stop: int, answers: Any) -> list[Block]:
        """Each device's records."""
        slots = self._slots(start, stop)
        found = self._fit(*self._arguments(self._drawn(level, slots), slots, answers))
        records = jax.device_get(found)
        return [
            {name: values[device, : last - first] for name, values in records.items()}
            for device, (first, last) in enumerate(np.asarray(slots.bounds))
        ]

    def _slots(self, start: int, stop: int) -> Slots:
        """The trials, shared evenly between the devices."""
        edges = start + (stop - start) * np.arange(self.plan.devices + 1) // self.plan.devices
        bounds = np.stack([edges[:-1], edges[1:]], axis=1).astype(np.int32)
        return Slots(bounds, self.plan, self._mesh)

    def _drawn(self, level: float, slots: Slots) -> Draw:
        return self._draw(self._experiment, np.array(level, float), slots)

    def _arguments(self, drawn: Draw, slots: Slots, answers: Any) -> tuple[Any, ...]:
        if answers is not None:
            problem = self._case.problem
            shape = 2, problem.n_states, problem.n_terms
            given, answers = answers, np.full((1, self.plan.capacity, *shape), np.nan)
            answers[0, : len(given)] = np.reshape(given, (-1, *shape))
        return self._case, self._prepared, drawn, slots, answers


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
