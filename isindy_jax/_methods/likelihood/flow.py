"""The model's flow across every sampling interval at once, with its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._linalg.kalman import product
from ..problem import Problem
from .record import Record

# An interval is cut into pieces, whose ends are the nodes of Simpson's rule, and each piece is
# crossed in Runge-Kutta substeps. An interval that would need more than these is not crossed.
_MOST_PIECES = 8
_MOST_STEPS = 32

# Beyond this many samples, memory allows only one of Simpson's panels to an interval.
_LONG_RECORD = 50_000

# Samples whose library and its derivatives are held at once, which keeps them in the cache.
_STRETCH = 4096

# One panel is within 1e-5 while a piece times the fastest rate is below this.
_PANEL_TURN = 0.2

# Classical Runge-Kutta is stable while a step times the fastest rate is below 2.78.
_STABLE_TURN = 2.0

# Sampling is called too coarse when this share of the intervals is cut, or when accuracy would
# take this many steps.
_MOST_CUT = 0.1
_HOPELESS_STEPS = 4 * _MOST_STEPS

# A flow that ends this many times as far out as any state may stray has blown up.
_ESCAPE = 100.0

_PANEL_NODES = 3
_STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Resolution(NamedTuple):
    """How finely to integrate.

    Attributes:
        pieces: Of each interval: an even number.
        substeps: Runge-Kutta steps in each piece.
        linked: The intervals that they can cross.
        coarse: Whether the samples are too far apart for the most steps allowed.
    """

    pieces: Int[Array, ""]
    substeps: Int[Array, ""]
    linked: Bool[Array, " time"]
    coarse: Bool[Array, ""]


@final
class Flow(eqx.Module):
    """Where each sample's state goes by the next sample, to first order in what might change.

    The derivative in the coefficients is Simpson's rule on the variational integral, kept as
    the factors `carry` and `terms` since their product is too large for a long record.

    Attributes:
        linked: The intervals that were crossed. The derivatives of the others are zero.
        end: The state at the end of each interval.
        transition: Its derivative in the state at the start.
        carry: Quadrature weight times the derivative of `end` in the state at each node.
        terms: The library at the nodes. Spare nodes have no weight.
    """

    pieces: Int[Array, ""]
    linked: Bool[Array, " time"]
    end: Float[Array, "time state"]
    transition: Float[Array, "time state state"]
    carry: Float[Array, "node time state state"]
    terms: Float[Array, "node time term"]

    def _over_nodes(self, total: Callable[[int], Array]) -> Array:
        """`total(nodes)`, leaving out the spare nodes when there is one panel."""
        most = len(self.carry)
        if most == _PANEL_NODES:
            return total(most)
        several = self.pieces >= _PANEL_NODES
        return jax.lax.cond(several, lambda: total(most), lambda: total(_PANEL_NODES))

    def response(self, change: Float[Array, "state term"]) -> Float[Array, "time state"]:
        """How `end` moves with this change of the coefficients."""

        def total(nodes: int) -> Array:
            pushes = self.terms[:nodes] @ change.T
            return product(self.carry[:nodes], pushes[..., None]).sum(axis=0)[..., 0]

        return self._over_nodes(total)

    def sensitivity(self, first: ArrayLike, count: int) -> Float[Array, "row state column"]:
        """The derivative of `end` in every coefficient, for `count` intervals from `first`."""

        def total(nodes: int) -> Array:
            carry, terms = (
                jax.lax.dynamic_slice_in_dim(part[:nodes], first, count, axis=1)
                for part in (self.carry, self.terms)
            )
            products = [carry[j, ..., None] * terms[j, :, None, None] for j in range(nodes)]
            return sum(products[1:], products[0]).reshape(count, self.end.shape[1], -1)

        return self._over_nodes(total)


def _variables(problem: Problem, t: Array, states: Array) -> Float[Array, "variable time"]:
    return jnp.concatenate([states, problem.inputs_at(t).T]) if problem.inputs else states


def _field(
    problem: Problem,
    coefficients: Array,
    t: Array,
    states: Float[Array, "state time"],
    directions: Float[Array, "state state time"],
) -> tuple[Float[Array, "state time"], Float[Array, "state state time"]]:
    """The vector field, and its derivative along each column of `directions`."""
    size, time = states.shape

    def on(variables: Array, directions: Array) -> tuple[Array, Array]:
        # Laid end to end, the directions keep time last in memory, which `vmap` would not.
        tangents = jnp.pad(directions.reshape(size, -1), [(0, problem.n_inputs), (0, 0)])
        terms, slopes = jax.jvp(problem.library.columns, (jnp.tile(variables, size),), (tangents,))
        values = coefficients @ terms[:, : variables.shape[-1]]
        return values, (coefficients @ slopes).reshape(directions.shape)

    arguments = _variables(problem, t, states), directions
    if time <= _STRETCH:
        return on(*arguments)

    def stretch(index: Array, results: tuple[Array, Array]) -> tuple[Array, ...]:
        # A slice that would pass the end is moved back, and so is the update.
        first = index * _STRETCH
        parts = on(*(jax.lax.dynamic_slice_in_dim(a, first, _STRETCH, -1) for a in arguments))
        pairs = zip(results, parts, strict=True)
        return tuple(jax.lax.dynamic_update_slice_in_dim(*pair, first, -1) for pair in pairs)

    blank = jnp.zeros_like(states), jnp.zeros_like(directions)
    return jax.lax.fori_loop(0, -(-time // _STRETCH), stretch, blank)


def _compose(left: Array, right: Array) -> Float[Array, "state state time"]:
    """Matrix products with time last, where it is the axis that vectorises."""
    return sum((left[:, i, None] * right[i] for i in range(1, len(right))), left[:, :1] * right[0])


def resolve(
    problem: Problem,
    record: Record,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    noise: Float[Array, ""],
) -> Resolution:
    """Keep the integrator's error below what `noise`, a share of the spread, would reveal."""
    spread = record.spread[:, None]
    directions = jnp.tile(jnp.diag(record.spread)[..., None], len(states))
    values, slopes = _field(problem, coefficients, problem.t, states.T, directions)
    jacobian = slopes / spread[:, None]
    # The root of the squared Jacobian's norm is near its largest eigenvalue, as its own is not.
    rate = jnp.sum(_compose(jacobian, jacobian) ** 2, axis=(0, 1)) ** 0.25
    turn = jnp.maximum(rate, jnp.abs(values / spread).max(axis=0) / 2) * record.steps
    linked = record.linked & (turn < _STABLE_TURN * _MOST_STEPS)
    turn = jnp.where(linked, turn, 0)
    # s steps over an interval are wrong by about turn⁵ / (120 s⁴) of a state's spread.
    error = jnp.sum(turn**5) / 120
    needed = jnp.maximum((error * len(turn) ** 0.5 / noise) ** 0.25, turn.max())
    pieces = jnp.where(turn.max() < 2 * _PANEL_TURN, 2, _most_pieces(len(turn)))
    substeps = jnp.clip(jnp.ceil(needed / pieces), 1, _MOST_STEPS // pieces).astype(int)
    cut = jnp.sum(record.linked & ~linked) > _MOST_CUT * record.linked.sum()
    return Resolution(pieces.astype(int), substeps, linked, cut | (needed > _HOPELESS_STEPS))


def _most_pieces(time: int) -> int:
    return _MOST_PIECES if time <= _LONG_RECORD else 2


def _repeat(count: Array, most: int, body: Callable, carry: Any, reversible: bool) -> Any:
    """`fori_loop`, in a form that reverse-mode differentiation can go through if `reversible`."""
    if not reversible:
        return jax.lax.fori_loop(0, count, body, carry)

    def guarded(carry: Any, i: Array) -> tuple[Any, None]:
        return jax.lax.cond(i < count, body, lambda _, carry: carry, i, carry), None

    return jax.lax.scan(eqx.filter_checkpoint(guarded), carry, jnp.arange(most))[0]


def flow(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    record: Record,
    resolution: Resolution,
    reversible: bool,
) -> Flow:
    """Integrate every linked interval, with its variational equation, by classical Runge-Kutta."""
    pieces, substeps, linked, _ = resolution
    time, size = states.shape
    most = _most_pieces(time)
    width = jnp.where(linked, record.steps, 0) / pieces
    h = width / substeps
    rules = jnp.asarray(_STAGE_TIMES, h.dtype), jnp.asarray(_STAGE_WEIGHTS, h.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=h.dtype)[..., None], (size, size, time))

    # In a bundle, column 0 is the state and the rest its derivative in the state it began at.
    def substep(index: Array, bundle: Array) -> Array:
        def stage(sums: tuple[Array, Array], rule: tuple[Array, Array]) -> tuple[tuple, None]:
            at = bundle + rule[0] * h * sums[0]
            t = problem.t + (index + rule[0]) * h
            value, slopes = _field(problem, coefficients, t, at[:, 0], at[:, 1:])
            slope = jnp.concatenate([value[:, None], slopes], axis=1)
            return (slope, sums[1] + rule[1] * slope), None

        zero = jnp.zeros_like(bundle)
        return bundle + h * jax.lax.scan(stage, (zero, zero), rules)[0][1]

    def forward(j: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes, moves = path
        bundle = _repeat(
            substeps,
            _MOST_STEPS // 2,
            lambda i, bundle: substep(j * substeps + i, bundle),
            jnp.concatenate([nodes[j][:, None], identity], axis=1),
            reversible,
        )
        return nodes.at[j + 1].set(bundle[:, 0]), moves.at[j].set(bundle[:, 1:])

    path = (jnp.tile(states.T, (most + 1, 1, 1)), jnp.tile(identity, (most + 1, 1, 1, 1)))
    nodes, moves = _repeat(pieces, most, forward, path, reversible)
    end = nodes[pieces]
    # A poor model can blow up within an interval, or leave the domain of a term.
    linked &= (jnp.abs(end.T - record.centre) < _ESCAPE * record.reach).all(axis=1)
    defects = end - jnp.roll(states.T, -1, axis=1)

    def backward(done: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        transition, carry, terms = sums
        j = pieces - done
        transition = _compose(transition, moves[j])
        simpson = jnp.where(j % pieces == 0, 1, 2 + 2 * (j % 2)) * width / 3
        # The path is bent to end on the next state. While the model is still poor, that keeps
        # the library near the data: the first round is a regression on the data's integrals.
        bent = nodes[j] - j / pieces * defects
        values = problem.library.columns(_variables(problem, problem.t + j * width, bent))
        usable = linked & jnp.isfinite(values.sum(axis=0) + transition.sum(axis=(0, 1)))
        transition = jnp.where(usable, transition, 0)
        return (
            transition,
            carry.at[j].set((simpson * transition).transpose(2, 0, 1)),
            terms.at[j].set(jnp.where(usable, values, 0).T),
        )

    shapes = (most + 1, time, size, size), (most + 1, time, problem.n_terms)
    sums = (identity, *(jnp.zeros(shape, h.dtype) for shape in shapes))
    transition, carry, terms = _repeat(pieces + 1, most + 1, backward, sums, reversible)
    linked &= transition.any(axis=(0, 1))
    carry = carry * linked[:, None, None]
    return Flow(pieces, linked, end.T, transition.transpose(2, 0, 1), carry, terms)
