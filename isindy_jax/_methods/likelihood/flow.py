"""The model's flow across every sampling interval at once, with its derivatives."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._compile.devices import parallel_in_time
from ..._compile.stages import in_any_member
from ..._libraries import AbstractLibrary, Polynomial
from ..._linalg.blocks import Blocks
from ..._linalg.loops import scan_first
from ..._linalg.products import product
from ..breaks import within
from ..problem import Problem
from .field import jumps, parameter_slopes, vector_field
from .pool import Pool
from .record import Record

# An interval is cut into pieces, whose ends are the nodes of Simpson's rule, and each piece is
# crossed in Runge-Kutta substeps. An interval that would need more than these is not crossed.
_MOST_PIECES = 8
_MOST_STEPS = 32

# Beyond this many samples, memory allows only one of Simpson's panels to an interval.
_ONE_PANEL_SAMPLES = 50_000

# One panel is within 1e-5 while a piece times the fastest rate is below this.
_PANEL_TURN = 0.2

# Classical Runge-Kutta is stable while a step times the fastest rate is below 2.78.
_STABLE_TURN = 2.0

# An interval is stiff when the flow shrinks volumes by this many factors of e across it. Beyond,
# Simpson's rule no longer resolves how the end forgets the start.
_STIFF_DECAY = 12.0

# A jump of the field counts if it moves a state by this share of the noise within an interval.
_LEAST_JUMP = 1e-3

# Sampling is called too coarse when this share of the intervals is cut, or when accuracy would
# take this many steps.
_MOST_CUT = 0.1
_HOPELESS_STEPS = 4 * _MOST_STEPS

# A flow that ends this many times as far out as any state may stray has blown up.
ESCAPE = 100.0

# Beyond this, a matrix routine is quicker than a written-out product, to run and to compile.
_WRITTEN_OUT_STATES = 12

_PANEL_NODES = 3
_STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

_Bundle = tuple[Array, Array]


class Resolution(NamedTuple):
    """How finely to integrate.

    Attributes:
        pieces: Of each interval: an even number.
        substeps: Runge-Kutta steps in each piece.
        linked: The intervals that can be crossed.
        stiff: Those of them that need the implicit rule.
        doubt: The variance of the integrator's own error, where no step would make it small.
        stuck: The states that a jump of the field holds in place.
        coarse: Whether the samples are too far apart for the most steps allowed.
        driven: Whether the states move at random by more than they are measured to.
    """

    pieces: Int[Array, ""]
    substeps: Int[Array, ""]
    linked: Bool[Array, " time"]
    stiff: Bool[Array, " time"]
    doubt: Float[Array, "time state"]
    stuck: Bool[Array, "time state"]
    coarse: Bool[Array, ""]
    driven: Bool[Array, ""]


class Flow(NamedTuple):
    """Where each sample's state goes by the next sample, to first order in what might change.

    The derivative in the coefficients is Simpson's rule on the variational integral of `carry`
    times the terms. It is formed when it is needed, since it is far larger than what is kept here.

    Attributes:
        linked: The intervals that were crossed. The derivatives of the others are zero.
        end: The state at the end of each interval.
        transition: Its derivative in the state at the start.
        carry: Quadrature weight times the derivative of `end` in the state at each node.
        variables: What the library takes at the nodes. Those beyond the `pieces` are spare:
            they have no weight, and are not read.
        pushes: The derivative of `end` in the problem's `unknowns`, if it has any.
    """

    pieces: Int[Array, ""]
    linked: Bool[Array, " time"]
    end: Float[Array, "time state"]
    transition: Float[Array, "time state state"]
    carry: Float[Array, "node time state state"]
    variables: Float[Array, "node variable time"]
    pushes: Float[Array, "time state parameter"] | None

    def _over_nodes(self, total: Callable[[int], Array]) -> Array:
        """`total(nodes)`, leaving out the spare nodes when there is one panel."""
        most = len(self.carry)
        if most <= _PANEL_NODES:
            return total(most)
        several = in_any_member(self.pieces >= _PANEL_NODES)
        return jax.lax.cond(several, lambda: total(most), lambda: total(_PANEL_NODES))

    def response(
        self, library: AbstractLibrary, change: Float[Array, "state term"]
    ) -> Float[Array, "time state"]:
        """How `end` moves with this change of the coefficients."""

        def add(total: Array, node: Array) -> tuple[Array, None]:
            push = change @ _terms(library, self.variables[jnp.minimum(node, self.pieces)])
            return total + product(self.carry[node], push.T[..., None])[..., 0], None

        zero = jnp.zeros_like(self.end)
        moves = self._over_nodes(lambda nodes: jax.lax.scan(add, zero, jnp.arange(nodes))[0])
        return moves * self.linked[:, None]

    def sensitivity(
        self, library: AbstractLibrary, pool: Pool, blocks: Blocks, number: ArrayLike
    ) -> Float[Array, "row state column"]:
        """The derivative of `end` in the pool's columns, for one block of intervals."""

        def total(nodes: int) -> Array:
            whole = self.linked, self.carry, self.variables
            linked, carry, variables = blocks.cut(number, whole, (0, 1, 2))
            carry = carry[:nodes] * linked[:, None, None]
            variables = variables[jnp.minimum(jnp.arange(nodes), self.pieces)]
            terms = _terms(library, jax.lax.collapse(variables.swapaxes(0, 1), 1))
            terms = terms.T.reshape(nodes, blocks.length, -1)
            if pool.places is None:
                return jax.lax.collapse(jnp.einsum("ntse,ntk->tsek", carry, terms), 2)
            return functools.reduce(operator.add, map(pool.products, carry, terms[:, :, None]))

        return self._over_nodes(total)


# Which axis is time, in each field of a flow after its `pieces`.
TIME_AXES = (0, 0, 0, 1, 2, 0)


def _terms(library: AbstractLibrary, variables: Array) -> Float[Array, "term time"]:
    """A node at which a term has no value has no weight either."""
    values = library.columns(variables)
    return jnp.where(jnp.isfinite(values), values, 0)


class Intervals(NamedTuple):
    """A block of the sampling intervals. Each can be crossed on its own.

    Attributes:
        following: The estimate of the state at each one's end.
        run: Each one's run, or None if the block is the whole record.
    """

    t: Float[Array, " time"]
    steps: Float[Array, " time"]
    states: Float[Array, "time state"]
    following: Float[Array, "time state"]
    run: Int[Array, " time"] | None

    @staticmethod
    def of(problem: Problem, record: Record, states: Array, blocks: Blocks) -> "Intervals":
        """All of them, to be cut into these blocks."""
        run = None if blocks.count == 1 else jnp.asarray(record.timeline.run)
        return Intervals(problem.t, record.steps, states, jnp.roll(states, -1, axis=0), run)

    @property
    def place(self) -> tuple[Array | None, Array]:
        """What `Problem.variables` takes after the times and the states."""
        return self.run, self.steps


def compose(left: Array, right: Array) -> Float[Array, "row column time"]:
    """Matrix products with time last, where it is the axis that vectorises."""
    if len(right) > _WRITTEN_OUT_STATES:
        return jnp.einsum("ijt,jkt->ikt", left, right)
    return functools.reduce(operator.add, (left[:, i, None] * right[i] for i in range(len(right))))


def _total(values: Float[Array, "... time"]) -> Float[Array, " time"]:
    """The sum at each time. As a product it takes a CPU a tenth of the time of a reduction."""
    rows = values.reshape(-1, values.shape[-1])
    return jnp.ones(len(rows), rows.dtype) @ rows


def resolve(
    problem: Problem,
    record: Record,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    noise: Float[Array, ""],
    horizon: Float[Array, ""],
    driven: Bool[Array, ""],
) -> Resolution:
    """Keep the integrator's error below what `noise`, a share of the spread, would reveal.

    Intervals are left out where the pace of sampling is beyond `horizon`.
    """
    spread, field = record.spread[:, None], vector_field(problem, coefficients)
    values, jacobian = field(problem.t, states.T)
    wanted = record.sampling.linked & (record.sampling.pace <= horizon)
    decay = -jnp.trace(jacobian)
    stiff = wanted & (jnp.minimum(decay, jnp.roll(decay, -1)) * record.steps > _STIFF_DECAY)
    jacobian = jacobian * spread / spread[:, None]
    # The root of the squared Jacobian's norm is near its largest eigenvalue, as its own is not.
    rate = jnp.sqrt(jnp.sqrt(_total(compose(jacobian, jacobian) ** 2)))
    distance = jnp.abs(values / spread).max(axis=0) * record.steps
    turn = jnp.maximum(rate * record.steps, distance / 2)
    linked = stiff | (wanted & (turn < _STABLE_TURN * _MOST_STEPS))
    turn = jnp.where(linked & ~stiff, turn, 0)
    # s steps over an interval are wrong by about turn⁴ / (120 s⁴) of the distance covered.
    error = jnp.sum(jnp.where(turn > 0, jnp.minimum(distance, turn), 0) * turn**4) / 120
    needed = jnp.maximum((error * record.timeline.n_samples**0.5 / noise) ** 0.25, turn.max())
    doubt, stuck = jnp.zeros_like(states), jnp.zeros(states.shape, bool)
    if not isinstance(problem.library, Polynomial):
        # The moment at which a jump is met is as good as unknown within the interval.
        middle = functools.partial(field, problem.t + record.steps / 2)
        sizes, opposed = jumps(middle, states.T, noise * spread, spread)
        effects = sizes * record.steps * linked
        doubt = jnp.where(jnp.abs(effects) > _LEAST_JUMP * noise * spread, effects, 0).T ** 2 / 3
        stuck = opposed.T & (doubt > 0)
    gentle = (turn.max() < 2 * _PANEL_TURN) & ~stiff.any()
    pieces = jnp.where(gentle, 2, _most_pieces(len(turn)))
    substeps = jnp.clip(jnp.ceil(needed / pieces), 1, _MOST_STEPS // pieces).astype(int)
    moving = wanted & (record.steps > 0)
    cut = jnp.sum(moving & ~linked) > _MOST_CUT * moving.sum()
    coarse = cut | (needed > _HOPELESS_STEPS)
    return Resolution(pieces.astype(int), substeps, linked, stiff, doubt, stuck, coarse, driven)


def _most_pieces(time: int) -> int:
    return _MOST_PIECES if time <= _ONE_PANEL_SAMPLES else 2


def flow(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    record: Record,
    resolution: Resolution,
    reversible: bool,
) -> Flow:
    """Integrate all but the stiff intervals, and their derivatives, by classical Runge-Kutta."""
    # Blocks would multiply the steps that a narrow batch waits on.
    time = len(states)
    blocks = Blocks.of(time, time) if parallel_in_time() else Blocks.for_memory(time)
    whole = Intervals.of(problem, record, states, blocks), resolution[2:6]

    def cross(number: ArrayLike) -> tuple:
        intervals, masks = blocks.cut(number, whole)
        local = Resolution._make((*resolution[:2], *masks, *resolution[6:]))
        return _cross(problem, coefficients, record, intervals, local, reversible)[1:]

    return Flow(resolution.pieces, *blocks.joined(cross, TIME_AXES))


def _cross(
    problem: Problem,
    coefficients: Array,
    record: Record,
    intervals: Intervals,
    resolution: Resolution,
    reversible: bool,
) -> Flow:
    pieces, substeps, states = resolution.pieces, resolution.substeps, intervals.states
    linked = resolution.linked & ~resolution.stiff
    time, size = states.shape
    most, field = (
        _most_pieces(len(problem.t)),
        vector_field(problem, coefficients, *intervals.place),
    )
    width = jnp.where(linked, intervals.steps, 0) / pieces
    h = width / substeps
    rules = jnp.asarray(_STAGE_TIMES, h.dtype), jnp.asarray(_STAGE_WEIGHTS, h.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=h.dtype)[..., None], (size, size, time))
    scan = functools.partial(scan_first, reversible=reversible)

    def times(offset: Array) -> Array:
        return intervals.t + within(offset, intervals.steps)

    # A bundle is the state, and its derivative in the state that it began at.
    def substep(bundle: _Bundle, index: Array) -> tuple[_Bundle, None]:
        def stage(sums: tuple[_Bundle, _Bundle], rule: tuple[Array, Array]) -> tuple[tuple, None]:
            x, move = _plus(bundle, rule[0] * h, sums[0])
            value, jacobian = field(times((index + rule[0]) * h), x)
            slope = value, compose(jacobian, move)
            return (slope, _plus(sums[1], rule[1], slope)), None

        zero = jax.tree.map(jnp.zeros_like, bundle)
        return _plus(bundle, h, jax.lax.scan(stage, (zero, zero), rules)[0][1]), None

    def forward(start: Array, j: Array) -> tuple[Array, _Bundle]:
        indices = j * substeps + jnp.arange(_MOST_STEPS // 2)
        (end, move), _ = scan(substeps, substep, (start, identity), indices)
        return end, (start, move)

    numbers = jnp.arange(most + 1)
    end, (nodes, moves) = scan(pieces, forward, states.T, numbers)
    # A poor model can blow up within an interval, or leave the domain of a term.
    linked &= (jnp.abs(end.T - record.centre) < ESCAPE * record.reach).all(axis=1)
    # A path that foresaw the next random kick would find no drift (Stratonovich's, not Itô's).
    defects = jnp.where(resolution.driven, 0, end - intervals.following.T)

    def backward(transition: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Any, ...]]:
        j, node, move = row
        node, move = jnp.where(j < pieces, node, end), jnp.where(j < pieces, move, identity)
        transition = compose(transition, move)
        simpson = jnp.where(j % pieces == 0, 1, 2 + 2 * (j % 2)) * width / 3
        # The path is bent to end on the next state. While the model is still poor, that keeps
        # the library near the data: the first round is a regression on the data's integrals.
        bent = node - j / pieces * defects
        place = times(j * width), bent, *intervals.place
        variables = problem.variables(*place)
        usable = linked & jnp.isfinite(
            _total(problem.library.columns(variables)) + _total(transition)
        )
        transition = jnp.where(usable, transition, 0)
        # Across a jump the derivative in the coefficients is not this one, and is left out.
        carry = (simpson * transition).transpose(2, 0, 1) * (resolution.doubt == 0)[..., None]
        slopes = parameter_slopes(problem, coefficients, *place)
        return transition, (carry, variables, slopes)

    rows = numbers, nodes, moves
    transition, (carry, variables, slopes) = scan(
        pieces + 1, backward, identity, rows, backward=True
    )
    linked &= transition.any(axis=(0, 1))
    # Steps would only chatter about a state that is stuck.
    stuck = resolution.stuck & linked[:, None]
    transition = jnp.where(stuck.T[:, None], identity, transition).transpose(2, 0, 1)
    end = jnp.where(stuck, states, end.T)
    return Flow(pieces, linked, end, transition, carry, variables, pushed(carry, slopes, linked))


def pushed(carry: Array, slopes: Array | None, linked: Array) -> Array | None:
    """The quadrature of `parameter_slopes` at the nodes."""
    if slopes is None:
        return None
    return functools.reduce(operator.add, product(carry, slopes)) * linked[:, None, None]


def _plus(bundle: _Bundle, factor: Array, slope: _Bundle) -> _Bundle:
    return bundle[0] + factor * slope[0], bundle[1] + factor * slope[1]
