"""What a method is given: data, candidate terms and restrictions, in one normal form."""

import dataclasses
import functools
import itertools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import held_fixed, is_concrete, namespace, to_device
from .._compile.programs import call_compiled
from .._compile.sizes import ROOMY, pad, padded_size
from .._libraries import AbstractLibrary
from .._libraries.base import use_library
from .._libraries.expressions import Node
from .._model.inputs import AbstractInputs, holding
from .._model.ode import SparseODE
from .._model.padded_inputs import pool
from .._steps.replicates import Replicates
from .._steps.timeline import Timeline
from .delays import delayed, jumping
from .law import Law
from .unknowns import Unknowns

# Of each state, over all runs: its values, and its changes from one time of a run to another. They
# are what a cubic spline needs, with one value to spare for the noise.
MIN_SAMPLES = 5
MIN_CHANGES = 3

# Beyond it, noise leaves nothing of the derivatives that a fit starts from.
HIGHEST_ORDER = 4

# An input is read this share of an interval inside its ends, so that one which switches at a sample
# time gives each interval its own value.
INSIDE = 1e-6

# Optimising a program doubles its compile time, and cuts its run time to a third. Whether that
# pays depends on `Problem.work`, and on how much of a fit's time the program takes.
MOST_OF_A_FIT = 10_000
PART_OF_A_FIT = 30_000
LITTLE_OF_A_FIT = 150_000


@final
class Restrictions(eqx.Module):
    """Constraints on the coefficients, resolved from names to positions.

    Attributes:
        free: Coefficients that are estimated. The others equal `fixed`.
        required: Free coefficients that are never dropped.
        fixed: Values of the coefficients that are not free; zero where they are.
        matrix: With `values`, the equalities `sum(matrix[k] * coefficients) == values[k]`.
        bounds: The lower and the upper limit of each coefficient, if any has one.
    """

    free: Bool[Array, "state term"]
    required: Bool[Array, "state term"]
    fixed: Float[Array, "state term"]
    matrix: Float[Array, "equality state term"]
    values: Float[Array, " equality"]
    bounds: Float[Array, "2 state term"] | None = None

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
        t: Sample times, sorted within each run. Replicates are rows with the same time.
        y: Observations, NaN where missing. `measured` says which state each channel is.
        library: Candidate terms, functions of the states followed by the inputs.
        run_lengths: Samples in each run.
        inputs: Known inputs, one entry per run, or none.
        restrictions: Constraints. Above first order they hold the kinematic equations.
        order: Of each channel's equation. The states are each channel, then its derivatives.
        complete: True only when `y` is known to hold no NaN, which permits faster algorithms.
        padding: Where the runs lie in a problem that `padded` made. That has no `run_lengths`,
            and one entry in `inputs` for all its runs.
        hidden: How many states of first order, which are never measured, follow the others.
        unknowns: The parameters inside the terms that are to be estimated.
        law: If the terms are all known. It lays out the states, in place of `order` and `hidden`.
        jumps: The inputs that jump, which `delays` reads in its own way.
        room: How many times the usual number of candidates a method that screens them may keep.
        step: If the model is a map, the time that one step takes.
    """

    t: Float[Array, " time"]
    y: Float[Array, "time channel"]
    library: AbstractLibrary
    run_lengths: tuple[int, ...] = eqx.field(static=True)
    inputs: tuple[AbstractInputs, ...] = ()
    restrictions: Restrictions | None = None
    order: int = eqx.field(static=True, default=1)
    complete: bool = eqx.field(static=True, default=False)
    padding: Timeline | None = None
    hidden: int = eqx.field(static=True, default=0)
    unknowns: Unknowns | None = None
    law: Law | None = None
    jumps: Bool[Array, " input"] | None = None
    room: int = eqx.field(static=True, default=1)
    step: float | None = eqx.field(static=True, default=None)

    def model(self, coefficients: Any, names: tuple[str, ...] | None = None) -> SparseODE:
        """With the first run's inputs."""
        inputs = self.inputs[0] if self.inputs else None
        return SparseODE(self.library, coefficients, names=names, inputs=inputs, step=self.step)

    @property
    def orders(self) -> tuple[int, ...]:
        """Of each function's equation."""
        if self.law is not None:
            return self.law.orders
        return (self.order,) * self.y.shape[-1] + (1,) * self.hidden

    @property
    def n_states(self) -> int:
        return sum(self.orders)

    @property
    def measured(self) -> np.ndarray:
        """The state that each channel is, or -1 for one that is an expression of the states."""
        if self.law is not None:
            return np.array(self.law.measured)
        return np.arange(self.y.shape[-1]) * self.order

    @property
    def dynamic(self) -> np.ndarray:
        """The row of each function's equation. The other rows only name a derivative."""
        return np.cumsum(self.orders) - 1

    def channels(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The channels' names, given the states'."""
        return self.law.channels if self.law else tuple(names[i] for i in self.measured)

    def observe(self, states: Any) -> Any:
        """What would be measured of states `(..., time, state)` at the sample times."""
        if self.law is None or self.measured.min() >= 0:
            return states[..., self.measured]
        if self.y.ndim > 2:
            return jax.vmap(Problem.observe)(self, states)
        if states.ndim > 2:
            return namespace(self, states).stack([self.observe(each) for each in states])
        if not is_concrete((self, states)):
            return readings_of(self, jnp.asarray(states))
        padded = self.padded()
        found = call_compiled(readings_of, padded, pad(states, len(padded.t)), brief=True)
        return namespace(found).asarray(found)[: len(states)]

    def at(self, table: Any) -> "Problem":
        """The same problem with other values `(run, parameter)` of its `unknowns`."""
        if self.unknowns is None:
            return self
        return dataclasses.replace(self, library=self.unknowns.placed(self.library, table))

    def fitted(self, estimate: Any) -> "Problem":
        """With the `estimate`'s parameters and starts, which a later fit then tries first."""
        problem, xp = self, namespace(self, estimate)
        if self.unknowns is not None:
            problem = self.at(xp.asarray(estimate.parameters.values))
            problem = eqx.tree_at(
                lambda p: (p.library, p.unknowns.guessed),
                problem,
                jax.device_put((problem.library, np.ones(len(self.unknowns.names), bool))),
            )
        if self.law is None:
            return problem
        starts = xp.where(np.array(self.law.free), estimate.initial_conditions, self.law.starts)
        return eqx.tree_at(lambda p: p.law.starts, problem, to_device(starts))

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.inputs[0].names if self.inputs else ()

    @property
    def n_inputs(self) -> int:
        return len(self.input_names)

    @property
    def n_terms(self) -> int:
        return self.library.size(self.n_states + self.n_inputs)

    @property
    def runs(self) -> tuple[slice, ...]:
        """Where each run lies along the time axis."""
        edges = (0, *itertools.accumulate(self.run_lengths))
        return tuple(slice(start, stop) for start, stop in itertools.pairwise(edges))

    @property
    def timeline(self) -> Timeline:
        """`runs` as arrays, which is how a method must read them."""
        return Timeline.of(self.run_lengths) if self.padding is None else self.padding

    @property
    def steps(self) -> Float[Array, " time"]:
        """The time from each sample to the next in its run, and zero at the run's end."""
        return jnp.where(self.timeline.continues, jnp.roll(self.t, -1) - self.t, 0)

    @property
    def replicates(self) -> Replicates:
        return Replicates.of(self.t, self.timeline.continues)

    @property
    def input_times(self) -> Float[Array, " time"]:
        """When to read each row's inputs. The first of several at a time precedes a step there."""
        if not self.inputs or self.step:
            return self.t
        t, steps = jax.lax.stop_gradient((self.t, self.steps))
        before = jnp.roll(steps, 1)
        early = jnp.maximum(INSIDE * before, jnp.finfo(t.dtype).eps * jnp.abs(t))
        return self.t - jnp.where(self.timeline.continues & (steps == 0) & (before > 0), early, 0)

    @property
    def work(self) -> int:
        """Roughly in proportion to the time that a fit takes."""
        return len(self.t) * self.n_terms * self.n_states**2

    def padded(self) -> "Problem":
        """The same problem in shapes that tell only its rough length. Values must be known.

        Runs with different input functions need a program of their own, and stay as they are.
        """
        size = padded_size(len(self.t))
        room = min(size, padded_size(len(self.run_lengths), ROOMY))
        # A law has unknowns for each run, and spare runs would add to them.
        room = room if self.law is None else len(self.run_lengths)
        pooled = pool(self.inputs, size, room) if self.inputs else None
        if self.inputs and pooled is None:
            return self
        inputs = () if pooled is None else (pooled,)
        timeline = Timeline.of(self.run_lengths, size, room)
        t, y, timeline = jax.device_put((pad(self.t, size), pad(self.y, size, np.nan), timeline))
        return dataclasses.replace(
            self, t=t, y=y, run_lengths=(), inputs=inputs, complete=False, padding=timeline
        )

    def _uses(self) -> dict[str, Any]:
        return {"library": functools.partial(use_library, self.n_states + self.n_inputs)}

    def inputs_at(self, t: Float[Array, " time"], run: Any = None) -> Float[Array, "time input"]:
        """The inputs at one time per sample, from that sample's run; or at any, each in a `run`."""
        if not self.inputs:
            return jnp.zeros((t.shape[0], 0), t.dtype)
        if self.padding is not None:
            run = self.padding.run if run is None else run
            return jax.vmap(self.inputs[0].at)(run, t)  # pyright: ignore[reportAttributeAccessIssue]
        if run is not None:
            every = jnp.stack([jax.vmap(inputs)(t) for inputs in self.inputs])
            return every[run, jnp.arange(len(t))]
        return jnp.concatenate(
            [jax.vmap(inputs)(t[run]) for inputs, run in zip(self.inputs, self.runs, strict=True)]
        )

    def variables(
        self,
        t: Float[Array, " time"],
        states: Float[Array, "state time"],
        run: Any = None,
        widths: Any = None,
    ) -> Float[Array, "variable time"]:
        """What the library takes: these states, the inputs at `t`, and its extra rows.

        `run` is as for `inputs_at`, and then `widths` are the steps that the times stand for.
        """
        rows = [states, self.inputs_at(t, run).T] if self.inputs else [states]
        if self.library.n_extras:
            held = dataclasses.replace(self, inputs=holding(self.inputs))
            widths = (self.steps if run is None else 0 * t) if widths is None else widths
            inputs_at = functools.partial(held.inputs_at, run=run)
            read = functools.partial(delayed, inputs_at, t, widths, self.jumps)
            extras = self.library.extras(read, self.timeline.run if run is None else run)
            rows.append(jnp.stack(extras))
        return jnp.concatenate(rows) if len(rows) > 1 else states

    def for_integrating(self) -> "Problem":
        """With its `jumps` found, if an input may have a dead time."""
        if not (self.inputs and self.library.n_extras) or self.step:
            return self
        fixed = held_fixed(self)
        return dataclasses.replace(self, jumps=jumping(fixed.inputs_at, fixed.t, fixed.steps))

    def evaluate(
        self, nodes: tuple[Node, ...], t: Array, states: Float[Array, "state time"], run: Any = None
    ) -> Float[Array, "node time"]:
        """Other expressions of a known law's variables and parameters."""
        terms: Any = self.library
        other = terms.others(nodes)
        return other.columns(dataclasses.replace(self, library=other).variables(t, states, run))


def readings_of(problem: Problem, states: Any) -> Float[Array, "time channel"]:
    """A known law's channels at these states, within a program."""
    law: Any = problem.law
    return problem.evaluate(law.readings, problem.input_times, jnp.asarray(states).T).T
