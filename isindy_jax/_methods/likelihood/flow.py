"""The model's flow across every sampling interval at once, with its derivatives."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linalg.kalman import product
from ..problem import Problem
from .record import Record

# Runge-Kutta steps in each half of an interval, at most. An interval that needs more is cut.
_MAX_SUBSTEPS = 16

# Classical Runge-Kutta is stable while a step times the fastest rate is below 2.78.
_STABLE_TURN = 2.0

# Sampling is called too coarse when this share of the intervals is cut, or when accuracy would
# take this many substeps.
_MOST_CUT = 0.1
_HOPELESS_SUBSTEPS = 4 * _MAX_SUBSTEPS

# A flow that ends this many times as far out as any state may stray has blown up.
_ESCAPE = 100.0

_STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_SIMPSON_WEIGHTS = (1 / 6, 2 / 3, 1 / 6)


class Resolution(NamedTuple):
    """How finely to integrate.

    Attributes:
        substeps: Runge-Kutta steps in half an interval.
        linked: The intervals that they can cross.
        coarse: Whether the samples are too far apart for the most steps allowed.
    """

    substeps: Int[Array, ""]
    linked: Bool[Array, " time"]
    coarse: Bool[Array, ""]


@final
class Flow(eqx.Module):
    """Where each sample's state goes by the next sample, to first order in what might change.

    Only `end` must be accurate. An error in a derivative costs a little efficiency and no bias,
    so the one in the coefficients is Simpson's rule, kept as the factors `carry` and `terms`.

    Attributes:
        linked: The intervals that were crossed. The derivatives of the others are zero.
        end: The state at the end of each interval.
        transition: Its derivative in the state at the start.
        carry: Quadrature weight times the derivative of `end` in the state at each node.
        terms: The library at the nodes: the start, middle and end of each interval.
    """

    linked: Bool[Array, " time"]
    end: Float[Array, "time state"]
    transition: Float[Array, "time state state"]
    carry: Float[Array, "time state state node"]
    terms: Float[Array, "time node term"]

    def response(self, change: Float[Array, "state term"]) -> Float[Array, "time state"]:
        """How `end` moves with this change of the coefficients."""
        time, state = self.end.shape
        pushes = (self.terms @ change.T).mT.reshape(time, -1, 1)
        return product(self.carry.reshape(time, state, -1), pushes)[..., 0]

    def sensitivity(self) -> Float[Array, "time state column"]:
        """The derivative of `end` in every coefficient."""
        time, state = self.end.shape
        factors = self.carry.reshape(time, state * state, -1)
        return product(factors, self.terms).reshape(time, state, -1)


def _library(problem: Problem, t: Array, states: Array) -> Float[Array, "term time"]:
    if problem.inputs:
        states = jnp.concatenate([states, problem.inputs_at(t).T])
    return problem.library.columns(states)


def _jacobian(
    problem: Problem, coefficients: Array, t: Array, states: Float[Array, "state time"]
) -> tuple[Float[Array, "state time"], Float[Array, "state state time"]]:
    """The vector field and its Jacobian."""

    def along(direction: Array) -> tuple[Array, Array]:
        direction = jnp.broadcast_to(direction[:, None], states.shape)
        return jax.jvp(lambda x: coefficients @ _library(problem, t, x), (states,), (direction,))

    return jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(states), dtype=states.dtype))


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
    values, jacobian = _jacobian(problem, coefficients, problem.t, states.T)
    spread = record.spread[:, None]
    jacobian = jacobian * spread / spread[:, None]
    # The root of the squared Jacobian's norm is near its largest eigenvalue, as its own is not.
    rate = jnp.sum(_compose(jacobian, jacobian) ** 2, axis=(0, 1)) ** 0.25
    turn = jnp.maximum(rate, jnp.abs(values / spread).max(axis=0) / 2) * record.steps / 2
    linked = record.linked & (turn < _STABLE_TURN * _MAX_SUBSTEPS)
    turn = jnp.where(linked, turn, 0)
    # s steps over each half interval are wrong by about turn⁵ / (120 s⁴) of a state's spread.
    error = 2 * jnp.sum(turn**5) / 120
    needed = jnp.maximum((error * len(turn) ** 0.5 / noise) ** 0.25, turn.max())
    cut = jnp.sum(record.linked & ~linked) > _MOST_CUT * record.linked.sum()
    substeps = jnp.clip(jnp.ceil(needed), 1, _MAX_SUBSTEPS).astype(int)
    return Resolution(substeps, linked, cut | (needed > _HOPELESS_SUBSTEPS))


def flow(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    record: Record,
    resolution: Resolution,
    reversible: bool,
) -> Flow:
    """Integrate every linked interval by classical Runge-Kutta steps.

    `reversible` makes the loop one that reverse-mode differentiation can go through.
    """
    substeps, linked, _ = resolution
    steps = jnp.where(linked, record.steps, 0)
    h = steps / (2 * substeps)
    rules = jnp.asarray(_STAGE_TIMES, h.dtype), jnp.asarray(_STAGE_WEIGHTS, h.dtype)
    time, size = states.shape
    identity = jnp.broadcast_to(jnp.eye(size, dtype=h.dtype)[..., None], (size, size, time))

    def substep(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, transition = carry

        def stage(sums: tuple[Array, Array], rule: tuple[Array, Array]) -> tuple[tuple, Array]:
            at = start + rule[0] * h * sums[0]
            slope = coefficients @ _library(problem, problem.t + (index + rule[0]) * h, at)
            return (slope, sums[1] + rule[1] * slope), at

        zero = jnp.zeros_like(start)
        (_, slope), stages = jax.lax.scan(stage, (zero, zero), rules)
        # The exponential of the Jacobian at the middle, by Horner's rule to fourth order.
        middle = (stages[1] + stages[2]) / 2
        turn = h * _jacobian(problem, coefficients, problem.t + (index + 0.5) * h, middle)[1]
        transition = jax.lax.fori_loop(
            0, 4, lambda k, series: transition + _compose(turn, series) / (4 - k), transition
        )
        return start + h * slope, transition

    def half(start: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
        def guarded(carry: tuple, i: Array) -> tuple[tuple, None]:
            return jax.lax.cond(i < substeps, substep, lambda _, c: c, first + i, carry), None

        carry = (start, identity)
        if reversible:
            carry, _ = jax.lax.scan(
                eqx.filter_checkpoint(guarded), carry, jnp.arange(_MAX_SUBSTEPS)
            )
        else:
            carry = jax.lax.fori_loop(first, first + substeps, substep, carry)
        return carry[0], carry

    end, (nodes, (early, late)) = jax.lax.scan(half, states.T, jnp.arange(2) * substeps)
    transition = _compose(late, early)
    weights = steps * jnp.asarray(_SIMPSON_WEIGHTS, h.dtype)[:, None]
    terms = jax.lax.map(
        lambda node: _library(problem, problem.t + node[0] * steps, node[1]),
        (jnp.arange(3, dtype=h.dtype) / 2, jnp.concatenate([states.T[None], nodes])),
    )
    carry = weights * jnp.stack([transition, late, identity], axis=2)
    # A poor model can blow up within an interval, or leave the domain of a term.
    linked &= (jnp.abs(end.T - record.centre) < _ESCAPE * record.reach).all(axis=1)
    linked &= jnp.isfinite(transition.sum(axis=(0, 1)) + terms.sum(axis=(0, 1)))
    return Flow(
        linked=linked,
        end=end.T,
        transition=jnp.where(linked, transition, 0).transpose(2, 0, 1),
        carry=jnp.where(linked, carry, 0).transpose(3, 0, 1, 2),
        terms=jnp.where(linked, terms, 0).transpose(2, 0, 1),
    )
