"""Finding and replacing the inputs of a model, which may be part of a larger module."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.arrays import is_concrete
from .._libraries.written import is_written, written_parts
from .inputs import AbstractInputs, Time
from .padded_inputs import PooledInputs


@final
class _InputsOfRun(AbstractInputs):
    every: tuple[AbstractInputs, ...]
    run: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Time) -> Float[Array, " input"]:
        if isinstance(pooled := self.every[0], PooledInputs):
            return pooled.at(self.run, t)
        return jnp.stack([inputs(t) for inputs in self.every])[self.run]


def is_inputs(node: Any) -> bool:
    return isinstance(node, AbstractInputs)


def inputs_of(model: Any) -> list[AbstractInputs]:
    """The inputs of every `SparseODE` in `model`."""
    return list(filter(is_inputs, jax.tree.leaves(model, is_leaf=is_inputs)))


def input_names(model: Any) -> tuple[str, ...]:
    """The names under which other inputs must be given. A model that has none refuses them."""
    if not (own := inputs_of(model)):
        raise ValueError("inputs= replaces the inputs of a SparseODE, and this model has none.")
    return own[0].names


def with_inputs(model: Any, inputs: AbstractInputs) -> Any:
    """`model` driven by other inputs of the same names."""

    def replace(node: Any) -> Any:
        if is_inputs(node) and node.names != inputs.names:
            raise ValueError(
                f"One part of the model takes the inputs {list(node.names)} and another "
                f"{list(inputs.names)}. Give all parts the same inputs, in the same order."
            )
        return inputs if is_inputs(node) else node

    return jax.tree.map(replace, model, is_leaf=is_inputs)


def of_run(model: Any, run: Any) -> Any:
    """`model` with one run's values of the parameters that differ by run. `run` may be traced."""
    if not any(jnp.ndim(value) for part in written_parts(model) for value in part.values):
        return model
    return jax.tree.map(lambda n: n.of_run(run) if is_written(n) else n, model, is_leaf=is_written)


def driven(model: Any, inputs: tuple[AbstractInputs, ...], run: Any) -> Any:
    """`model` with the inputs and the parameters of one run, whose number may be traced.

    `inputs` has an entry per run, or one for all: shared, or pooled.
    """
    model = of_run(model, run)
    if not inputs:
        return model
    if not isinstance(inputs[0], PooledInputs) and (len(inputs) == 1 or is_concrete(run)):
        return with_inputs(model, inputs[run if len(inputs) > 1 else 0])
    return with_inputs(model, _InputsOfRun(every=inputs, run=run, names=inputs[0].names))
