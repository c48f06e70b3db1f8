"""What a method is given: data, candidate terms and restrictions, in one normal form."""

import itertools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._libraries import AbstractLibrary
from .._model.inputs import AbstractInputs

# A cubic spline needs four samples, and a fifth leaves something to estimate the noise from.
MIN_SAMPLES_PER_RUN = 4
MIN_SAMPLES = 5


@final
class Restrictions(eqx.Module):
    """Constraints on the coefficients, resolved from names to positions.

    Attributes:
        free: Coefficients that are estimated. The others equal `fixed`.
        required: Free coefficients that are never dropped.
        fixed: Values of the coefficients that are not free; zero where they are.
        matrix: With `values`, the equalities `sum(matrix[k] * coefficients) == values[k]`.
    """

    free: Bool[Array, "state term"]
    required: Bool[Array, "state term"]
    fixed: Float[Array, "state term"]
    matrix: Float[Array, "equality state term"]
    values: Float[Array, " equality"]

    @staticmethod
    def none(n_states: int, n_terms: int) -> "Restrictions":
        """Restrictions that restrict nothing."""
        shape = (n_states, n_terms)
        return Restrictions(
            free=jnp.ones(shape, bool),
            required=jnp.zeros(shape, bool),
            fixed=jnp.zeros(shape),
            matrix=jnp.zeros((0, *shape)),
            values=jnp.zeros(0),
        )


@final
class Problem(eqx.Module):
    """One identification problem. Several runs lie end to end along the time axis.

    Attributes:
        t: Sample times, increasing within each run.
        y: Observations, NaN where missing. With `order=2` these are the positions only, and
            state `2 i` is channel `i` while state `2 i + 1` is its velocity.
        library: Candidate terms, functions of the states followed by the inputs.
        run_lengths: Samples in each run.
        inputs: Known inputs, one entry per run, or none.
        restrictions: Constraints. With `order=2` they hold the kinematic equations.
        order: 1, or 2 for second-order equations.
        complete: True only when `y` is known to hold no NaN, which permits faster algorithms.
    """

    t: Float[Array, " time"]
    y: Float[Array, "time channel"]
    library: AbstractLibrary
    run_lengths: tuple[int, ...] = eqx.field(static=True)
    inputs: tuple[AbstractInputs, ...] = ()
    restrictions: Restrictions | None = None
    order: int = eqx.field(static=True, default=1)
    complete: bool = eqx.field(static=True, default=False)

    @property
    def n_states(self) -> int:
        return self.y.shape[-1] * self.order

    @property
    def n_inputs(self) -> int:
        return len(self.inputs[0].names) if self.inputs else 0

    @property
    def n_terms(self) -> int:
        return self.library.size(self.n_states + self.n_inputs)

    @property
    def runs(self) -> tuple[slice, ...]:
        """Where each run lies along the time axis."""
        edges = (0, *itertools.accumulate(self.run_lengths))
        return tuple(slice(start, stop) for start, stop in itertools.pairwise(edges))

    @property
    def run_numbers(self) -> np.ndarray:
        """The run that each sample belongs to."""
        return np.repeat(np.arange(len(self.run_lengths)), self.run_lengths)

    @property
    def steps(self) -> Float[Array, " time"]:
        """The time from each sample to the next in its run, and zero at the run's end."""
        inside = np.ones(len(self.t), bool)
        inside[[run.stop - 1 for run in self.runs]] = False
        return jnp.where(inside, jnp.roll(self.t, -1) - self.t, 0)

    def inputs_at(self, t: Float[Array, " time"]) -> Float[Array, "time input"]:
        """The inputs at one time per sample, each taken from that sample's run."""
        if not self.inputs:
            return jnp.zeros((t.shape[0], 0), t.dtype)
        return jnp.concatenate(
            [jax.vmap(inputs)(t[run]) for inputs, run in zip(self.inputs, self.runs, strict=True)]
        )

    def variables(
        self, t: Float[Array, " time"], states: Float[Array, "state time"]
    ) -> Float[Array, "variable time"]:
        """What the library's terms are functions of: these states, then the inputs at `t`."""
        return jnp.concatenate([states, self.inputs_at(t).T]) if self.inputs else states


def interleave(positions: Array, velocities: Array) -> Array:
    """Each position followed by its velocity, along the last axis."""
    return jnp.stack([positions, velocities], axis=-1).reshape(*positions.shape[:-1], -1)
