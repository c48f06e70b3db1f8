"""The compiled program that runs a chunk of trials, and its shape on each kind of device."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ..._methods.thresholded import AbstractThresholded
from ..experiment import draw
from ..trial import Case, run_trial

# Budgets in library values (samples times terms) that are held at once.
# On a CPU a batch should stay in the cache: this is 16 Lorenz trials.
_CPU_BATCH_VALUES = 320_000
_CPU_WIDEST_BATCH = 64
# An accelerator wants the widest batch that fits; a fit holds some tens of such arrays.
_ACCELERATOR_BATCH_VALUES = 20_000_000
_ACCELERATOR_WIDEST_BATCH = 4_096
# A chunk then takes about a tenth of a second on a CPU, beside which its dispatch is free.
_CPU_BATCHES = 32
_CPU_SINGLE_TRIALS = 4


class Plan(NamedTuple):
    """Each device runs up to `batches` batches in turn, each of `width` trials at once."""

    width: int
    batches: int
    devices: int

    @property
    def capacity(self) -> int:
        return self.width * self.batches * self.devices


def make_plan(case: Case, platform: str, devices: int, chunk_size: int | None) -> Plan:
    """The shape of the program. It does not depend on the number of trials."""
    problem = case.problem
    values = len(problem.t) * problem.n_terms
    thresholded = isinstance(case.method, AbstractThresholded)
    if platform != "cpu":
        # A method that fits all equations at once holds the library once for each pair of them.
        values *= 1 if thresholded else problem.n_states**2
        width, batches = min(_ACCELERATOR_BATCH_VALUES // values, _ACCELERATOR_WIDEST_BATCH), 1
    elif thresholded and case.forecast is None:
        width, batches = min(_CPU_BATCH_VALUES // values, _CPU_WIDEST_BATCH), _CPU_BATCHES
    else:
        # Under vmap every fit or simulation would iterate for as long as the slowest.
        width, batches = 1, _CPU_SINGLE_TRIALS
    width = max(width, 1)
    if chunk_size is not None:
        share = -(-chunk_size // devices)
        width = min(width, share) if platform == "cpu" else share
        batches = min(batches, -(-share // width))
    return Plan(width, batches, devices)


def run_chunk(
    case: Case,
    prepared: Any,
    level: Float[Array, ""],
    bounds: Int[Array, "device 2"],
    plan: Plan,
    mesh: Mesh | None,
) -> dict[str, Array]:
    """Each device's trials, from `bounds[device, 0]` up to `bounds[device, 1]`.

    Results have shape `(device, slot, threshold, ...)`. Slots past a device's trials are spare.
    """

    arrays, rest = eqx.partition((case, prepared, level), eqx.is_array)

    def on_device(arrays: Any, bounds: Int[Array, "1 2"]) -> dict[str, Array]:
        start, stop = bounds[0]
        local_case, local_prepared, local_level = eqx.combine(arrays, rest)

        def trial(number: Int[Array, ""]) -> dict[str, Array]:
            drawn = draw(local_case.experiment, local_level, number)
            return run_trial(local_case, local_prepared, drawn)

        def run_batch(batch: Array, records: dict[str, Array]) -> dict[str, Array]:
            slot = batch * plan.width
            if plan.width == 1:
                new = jax.tree.map(lambda value: value[None], trial(start + slot))
            else:
                new = jax.vmap(trial)(start + slot + jnp.arange(plan.width, dtype=start.dtype))
            return {
                name: jax.lax.dynamic_update_slice_in_dim(old, new[name].astype(old.dtype), slot, 0)
                for name, old in records.items()
            }

        thresholds = 1 if case.thresholds is None else jnp.shape(case.thresholds)[0]
        slots = (plan.width * plan.batches, thresholds)
        empty = {
            name: jnp.zeros(slots + field.shape, jax.dtypes.canonicalize_dtype(field.dtype))
            for name, field in case.fields
        }
        # The count of batches is a value, so a short chunk costs less and compiles nothing.
        needed = -((start - stop) // plan.width)
        records = jax.lax.fori_loop(jnp.zeros_like(needed), needed, run_batch, empty)
        return jax.tree.map(lambda value: value[None], records)

    if mesh is None:
        return on_device(arrays, bounds)
    # The devices never communicate, so each loops for only as long as its own trials need.
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(arrays, bounds)
