"""The compiled programs that draw and fit a chunk of trials, and their shape on each device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int

from ..._compile.batches import WIDEST
from ..._compile.devices import batch_of, on_cpu
from ..._methods.external import External, data_of, on_host
from ..._methods.thresholded import AbstractThresholded
from ..experiment import Draw, Experiment, draw
from ..trial import Case, posed, run_trial

# On a CPU a batch should stay in the cache: in samples times terms, this is 16 Lorenz trials.
_CPU_BATCH_VALUES = 320_000
_CPU_WIDEST_BATCH = 64
# A chunk then takes about a tenth of a second on a CPU, beside which its dispatch is free.
_CPU_BATCHES = 32
_CPU_SINGLE_TRIALS = 4
# An estimator on the host takes so long that a wider chunk would only delay the store and the bar.
_HOST_BATCH = 32
# The observations that one core holds between drawing and fitting them: 16 MB.
_CPU_DRAWN_VALUES = 2_000_000


class Plan(NamedTuple):
    """Each device runs up to `batches` batches in turn, each of `width` trials at once."""

    width: int
    batches: int
    devices: int

    @property
    def capacity(self) -> int:
        return self.width * self.batches * self.devices


def make_plan(case: Case, devices: int, chunk_size: int | None) -> Plan:
    """The shape of the programs, if memory allows it."""
    problem = case.problem
    if not on_cpu():
        width, batches = (_HOST_BATCH if on_host(case.method) else WIDEST), 1
    elif isinstance(case.method, External):
        width, batches = 1, _CPU_BATCHES
    elif isinstance(case.method, AbstractThresholded) and case.forecast is None:
        width = min(_CPU_BATCH_VALUES // (len(problem.t) * problem.n_terms), _CPU_WIDEST_BATCH)
        batches = _CPU_BATCHES
    else:
        # Under vmap every fit or simulation would iterate for as long as the slowest.
        width, batches = 1, _CPU_SINGLE_TRIALS
    width = max(width, 1)
    batches = max(min(batches, _CPU_DRAWN_VALUES // (width * problem.y.size)), 1)
    if chunk_size is not None:
        share = -(-chunk_size // devices)
        width = min(width, share)
        batches = min(batches, -(-share // width))
    return Plan(width, batches, devices)


class Slots(NamedTuple):
    """Where a chunk's trials go: each device's are `bounds[device, 0]` up to `bounds[device, 1]`.

    Per-trial arrays have shape `(device, slot, ...)`. Slots past a device's trials are spare.
    """

    bounds: Int[ArrayLike, "device 2"]
    plan: Plan
    mesh: Mesh | None


def draw_chunk(experiment: Experiment, level: Float[Array, ""], slots: Slots) -> Draw:
    """Each trial's data, with its own axes reversed: the methods work with time last."""

    def trial(shared: tuple[Experiment, Array], number: Array, _: None) -> Draw:
        return _reversed(draw(*shared, number))

    return _each(trial, (experiment, level), None, slots)


def fit_chunk(
    case: Case, prepared: Any, drawn: Draw, slots: Slots, answers: Array | None = None
) -> dict[str, Array]:
    """The record of each trial that `draw_chunk` drew. `case` needs no experiment.

    For a method that runs on the host, each trial's answer takes the place of `prepared`.
    """

    def trial(shared: tuple[Case, Any], _: Array, own: tuple[Draw, Any]) -> dict[str, Array]:
        (case, prepared), (drawn, answer) = shared, own
        return run_trial(case, prepared if answer is None else answer, _reversed(drawn))

    return _each(trial, (case, prepared), (drawn, answers), slots)


def hand_chunk(case: Case, drawn: Draw, slots: Slots) -> tuple[Array, Array, Array]:
    """Each trial's times, observations and inputs, for a method that runs on the host."""
    return _each(lambda case, _, own: data_of(posed(case, _reversed(own))), case, drawn, slots)


def _reversed(drawn: Draw) -> Draw:
    return jax.tree.map(jnp.transpose, drawn)


def _each(trial: Callable[[Any, Array, Any], Any], shared: Any, own: Any, slots: Slots) -> Any:
    """`trial(shared, number, own[device, slot])` in every slot that has a trial."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    width, batches, _ = slots.plan

    def batch(arrays: Any, first: Array, own: Any) -> Any:
        def one(number: Array, own: Any) -> Any:
            return trial(eqx.combine(arrays, rest), number, own)

        with batch_of(width):
            if width == 1:
                return _with_axis(one(first, _without_axis(own)))
            return jax.vmap(one)(first + jnp.arange(width, dtype=first.dtype), own)

    def on_device(arrays: Any, bounds: Int[ArrayLike, "1 2"], own: Any) -> Any:
        (start, stop), own = _without_axis((bounds, own))
        if batches == 1:
            return _with_axis(batch(arrays, start, own))
        # One trace then gives both the shapes of the results and the body of the loop.
        traced = jax.jit(batch, inline=True)

        def arguments(slot: Array) -> tuple[Any, ...]:
            part = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, slot, width), own)
            return arrays, start + slot, part

        def step(index: Array, results: Any) -> Any:
            def put(old: Array, new: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(old, new, index * width, 0)

            return jax.tree.map(put, results, traced(*arguments(index * width)))

        # The count of batches is a value, so a short chunk costs less and compiles nothing.
        needed = -((start - stop) // width)
        zero = jnp.zeros_like(needed)
        empty = jax.tree.map(
            lambda like: jnp.zeros((batches * width, *like.shape[1:]), like.dtype),
            traced.eval_shape(*arguments(zero)),
        )
        return _with_axis(jax.lax.fori_loop(zero, needed, step, empty))

    if slots.mesh is None:
        return on_device(arrays, slots.bounds, own)
    # The devices never communicate, so each loops for only as long as its own trials need.
    whole, split = PartitionSpec(), PartitionSpec(*slots.mesh.axis_names)
    return jax.shard_map(
        on_device, mesh=slots.mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )(arrays, slots.bounds, own)


def _with_axis(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[None], tree)


def _without_axis(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)
