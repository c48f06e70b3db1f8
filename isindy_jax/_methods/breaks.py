"""The intervals that no equation is written across: long gaps, and steps in an input."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.tracing import held_fixed
from .problem import Problem

# A stretch without observations is a gap when it is this many times the mean step. No equation
# is written across a gap, since the flow there is too far from linear to be fitted safely.
_GAP_STEPS = 12

# An input is read this share of an interval inside its ends, so that a function which switches at
# a sample time gives each interval its own value.
_INSIDE = 1e-6

# A change in an input is a step if it is this share of the input's range, and this many times
# both its usual change and the changes nearby. When it happened within the interval is not known,
# and spurious terms would be selected to make up for the error.
_STEP_SHARE = 0.02
_STEP_RATIO = 6.0
_NEIGHBOURS = (-2, -1, 1, 2)


def within(offset: Float[Array, " time"], steps: Float[Array, " time"]) -> Float[Array, " time"]:
    """An offset from each interval's start, kept off the interval's very ends."""
    return offset + _INSIDE * (steps - 2 * offset)


def breaks(problem: Problem) -> Bool[Array, " time"]:
    """Whether the interval after each sample is broken, as that after a run's last one is."""
    problem = held_fixed(problem)
    steps = problem.steps
    broken = (steps == 0) | _ends_a_gap(steps, ~jnp.isnan(problem.y).all(axis=1))
    return broken | _holds_a_step(problem, steps) if problem.inputs else broken


def _holds_a_step(problem: Problem, steps: Float[Array, " time"]) -> Bool[Array, " time"]:
    first, last = (problem.inputs_at(problem.t + within(end * steps, steps)) for end in (0, 1))
    changes = jnp.abs(last - first)
    # The second smallest, so that the other edge of a short pulse does not hide this one.
    nearby = jnp.sort(jnp.stack([jnp.roll(changes, k, axis=0) for k in _NEIGHBOURS]), axis=0)[1]
    usual = jnp.maximum(nearby, jnp.median(changes, axis=0))
    least = jnp.maximum(_STEP_RATIO * usual, _STEP_SHARE * jnp.ptp(first, axis=0))
    return (changes > least).any(axis=1)


def _ends_a_gap(steps: Float[Array, " time"], seen: Bool[Array, " time"]) -> Bool[Array, " time"]:
    """The intervals that lead to the first observation after a long time without any."""
    clock = jnp.cumsum(steps)
    last_seen = jax.lax.cummax(jnp.where(seen, clock - steps, 0))
    waits = jnp.where(jnp.roll(seen, -1) & (steps > 0), clock - last_seen, 0)
    usual = waits > 0
    # Twice, because one enormous gap inflates the mean that the others are judged by.
    for _ in range(2):
        usual &= waits * usual.sum() <= _GAP_STEPS * jnp.sum(waits * usual)
    return (waits > 0) & ~usual
