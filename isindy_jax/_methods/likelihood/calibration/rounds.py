"""One Gauss-Newton round of a known law: the smoother's chain, with each run's start tied down.

A channel that is an expression joins the chain as one more state, which follows the others.
"""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._linalg.kalman import factorise, product
from ...problem import Problem
from ..flow import Flow, Resolution
from ..linearised import START_VARIANCE, Linearised
from ..noise import Noise, NoiseModel
from ..record import Record
from .quadratic import Move, grams
from .table import Columns, law_of, readings, with_table


@final
class Setting(eqx.Module):
    """What no round changes. `record` and `noise` are laid out for the `extended` states."""

    problem: Problem
    record: Record
    noise: NoiseModel

    @property
    def own_record(self) -> Record:
        """For the law's own states."""
        record, size = self.record, self.problem.n_states
        names = "values", "observed", "centre", "spread", "reach"
        return dataclasses.replace(record, **{n: getattr(record, n)[..., :size] for n in names})


class Weighting(NamedTuple):
    """What makes the χ² of two rounds compare: the noise, the slack, and the states they go by.

    Attributes:
        shared: Whether all the channels have one noise level.
    """

    states: Float[Array, "time extended"]
    noise: Noise
    slack: Float[Array, ""]
    shared: Bool[Array, ""]


class Round(NamedTuple):
    """The fit linearised about a table and its states.

    Attributes:
        moves: The best correction to the states, as an affine map of a change in the table.
        innovations: Likewise.
        cuts: The samples that the flow did not reach from the one before.
    """

    table: Float[Array, "run column"]
    gram: Float[Array, "run affine affine"]
    states: Float[Array, "time extended"]
    moves: Float[Array, "time extended affine"]
    innovations: Float[Array, "time channel affine"]
    shares: Float[Array, "time channel"]
    cuts: Bool[Array, " time"]

    def replacing(
        self, runs: Bool[Array, " run"], run: Array | np.ndarray, other: "Round"
    ) -> "Round":
        """With those `runs` taken from `other`. `run` is that of each sample."""
        masks = (runs, runs, *[runs[run]] * (len(self) - 2))
        parts = zip(masks, other, self, strict=True)
        return Round(*(jnp.where(mask, new.T, old.T).T for mask, new, old in parts))

    def after(self, setting: Setting, move: Move) -> tuple[Array, Array]:
        """The extended states and the innovations that go with this step."""
        change = jnp.append(move.change, jnp.ones_like(move.change[:, :1]), axis=1)
        change = change[setting.record.timeline.run][:, None]
        correction, innovations = (
            jnp.sum(part * change, axis=-1) for part in (self.moves, self.innovations)
        )
        return self.states + correction, innovations


def with_readings_as_states(problem: Problem) -> Problem:
    """`problem` laid out for the `extended` states. Only its layout may be used."""
    law, derived = law_of(problem), problem.measured < 0
    measured = np.where(derived, problem.n_states + np.cumsum(derived) - 1, problem.measured)
    orders = law.orders + (1,) * int(derived.sum())
    law = dataclasses.replace(law, orders=orders, measured=tuple(measured.tolist()))
    return dataclasses.replace(problem, law=law)


def extended(problem: Problem, states: Float[Array, "time state"]) -> Float[Array, "time extended"]:
    """The states, then the channels that are expressions."""
    if (derived := np.flatnonzero(problem.measured < 0)).size:
        return jnp.concatenate([states, readings(problem, states)[:, derived]], axis=1)
    return states


def linearise(
    setting: Setting,
    table: Float[Array, "run column"],
    states: Float[Array, "time state"],
    flow: Flow,
    resolution: Resolution,
    weighting: Weighting,
) -> Round:
    problem, record, noise = setting.problem, setting.record, setting.noise
    timeline, size, zero = record.timeline, problem.n_states, jnp.zeros_like(table[0])
    run, first = timeline.run, timeline.masked(~jnp.roll(timeline.continues, 1), False)

    # Each row says what leads to its sample: the flow from the last, or the start of its run.
    def arriving(values: Array) -> Array:
        return jnp.roll(jnp.where(flow.linked, values.T, 0).T, 1, axis=0)

    def start(shift: Array) -> tuple[Array, ...]:
        return (with_table(problem, table + shift)[1],) * 2

    by_start, starts = jax.jacfwd(start, has_aux=True)(zero)
    defects = arriving(flow.end - jnp.roll(states, -1, axis=0))
    defects = jnp.where(first[:, None], starts[run] - states, defects)
    pushes = jnp.where(first[:, None, None], by_start[run], 0)
    if flow.pushes is not None:
        pushes = pushes.at[..., : Columns.of(problem).named].add(arriving(flow.pushes))
    drives = jnp.concatenate([pushes, defects[..., None]], axis=-1)
    transition = arriving(flow.transition)

    def extend(move: Array, shift: Array) -> tuple[Array, ...]:
        return (extended(with_table(problem, table + shift)[0], states + move),) * 2

    whole = states
    if problem.measured.min() < 0:
        (by_state, by_table), whole = jax.jacfwd(extend, (0, 1), True)(0 * states[0], zero)
        drives = product(by_state, drives).at[..., :-1].add(by_table)
        transition = _widened(product(by_state, transition), whole.shape[1])

    old, (level, growth, _), share, _ = weighting
    variance = level**2 * noise.profile(record, old, growth)
    weight = noise.per_state(noise.trust(record, old, weighting.noise) / variance)
    slack = noise.slack(record, old, weighting.noise, share)[:, :size] + resolution.doubt
    loose = ~(first | jnp.roll(flow.linked, 1))
    free = START_VARIANCE * jax.lax.stop_gradient(record.spread) ** 2
    slack = jnp.where(loose[:, None], free, _widened(arriving(slack), len(free)))
    residuals = jnp.where(record.observed, record.values - whole, 0)
    moves, innovations, shares = _smooth(flow, transition, weight, slack, residuals, drives)
    innovations = noise.channels(innovations.mT).mT
    return Round(
        table,
        grams(timeline, innovations),
        whole,
        moves,
        innovations,
        noise.channels(shares),
        timeline.masked(loose, False),
    )


def _widened(values: Array, size: int) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])])


def _smooth(
    flow: Flow, transition: Array, weight: Array, slack: Array, residuals: Array, drives: Array
) -> tuple[Array, Array, Array]:
    """Solve the chain for each of `drives`. It begins at an empty sample, before the first run."""

    def before(values: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(values[:1]), values])

    transition, slack, drives = (
        jnp.roll(before(part), -1, axis=0) for part in (transition, slack, drives)
    )
    weight, residuals = before(weight), before(residuals)
    chain = factorise(transition, weight, slack, jnp.zeros_like(slack[0]))
    no_nodes = jnp.zeros((0, 0, len(slack)), slack.dtype)
    links = Flow(
        flow.pieces,
        before(flow.linked),
        residuals,
        transition,
        transition[None][:0],
        no_nodes,
        None,
    )
    linear = Linearised(links, chain, residuals, drives[..., -1], weight, slack)
    targets = jnp.zeros_like(drives).at[..., -1].set(residuals)
    moves, innovations = jax.vmap(linear.solve, -1, -1)(targets, drives)
    return moves[1:], innovations[1:], linear.shares()[1:]


def freedom(setting: Setting, weighting: Weighting, table: Array) -> Float[Array, " channel"]:
    """Each channel's observations, less its share of the unknowns."""
    own = Columns.of(setting.problem).own
    counts = setting.noise.trust(setting.record, weighting.states, weighting.noise).sum(axis=0)
    spent = own.sum() * len(table) + (~own).sum()
    return jnp.maximum(counts * (1 - spent / counts.sum()), 1)


def noise_variance(
    setting: Setting, weighting: Weighting, table: Array, innovations: Array
) -> Float[Array, " channel"]:
    """The square of the noise level that the innovations show."""
    squares = weighting.noise.level**2 * jnp.sum(innovations**2, axis=0)
    left = freedom(setting, weighting, table)
    return jnp.where(weighting.shared, squares.sum() / left.sum(), squares / left)
