"""The intervals that no equation is written across: long gaps, and steps in an input."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import held_fixed
from .._libraries import default_names
from .._libraries.expressions import Lagged, Name, lags_in
from .._libraries.expressions.evaluation import constant_value
from .._libraries.expressions.tree import walk
from .._libraries.terms import Opaque, Written
from .._libraries.written import written_parts
from .._linalg.derivatives import ratio
from .problem import INSIDE, Problem

# A stretch without observations is a gap when it is this many times the mean step, and a step
# beside it. No equation is written across a gap: the flow there is too far from linear to be safe.
_GAP_STEPS = 12

# When a step happened within its interval is not known, and spurious terms would be selected to
# make up for the error. A change below this share of the input's range is a tick of its rounding.
_LEAST_STEP = 0.075

# Noise and smooth motion stay below this many times the lower quartile of an input's changes.
_STEP_RATIO = 12.0

# Values of an input count as one level within about its range over this number.
_LEVELS = 32


def within(
    offset: Float[Array, "*node time"], steps: Float[Array, " time"]
) -> Float[Array, "*node time"]:
    """An offset from each interval's start, kept off the interval's very ends."""
    return offset + INSIDE * (steps - 2 * offset)


def breaks(problem: Problem) -> Bool[Array, " time"]:
    """Whether the interval after each sample is broken, as that after a run's last one is.

    One between replicates never is, even if an input steps there: the time of that step is known.
    """
    problem = held_fixed(problem)
    if problem.step:
        return _unknown_steps(problem, problem.step) | ~problem.timeline.continues
    steps, seen = problem.steps, problem.replicates.any(~jnp.isnan(problem.y).all(axis=1))
    broken = _ends_a_gap(steps, seen) | ~problem.timeline.continues
    return broken | _holds_a_step(problem, steps) if problem.inputs else broken


def _unknown_steps(problem: Problem, step: float) -> Bool[Array, " time"]:
    """A map's intervals of several steps, and those that start where a state was not measured.

    There is no smooth guess of such a state, and under chaos a poor one is a local optimum.
    """
    seen = ~jnp.isnan(problem.y)
    known = problem.replicates.any(seen).all(axis=1)
    return (problem.steps > 1.5 * step) | ((problem.steps > 0) & ~known)


def _holds_a_step(problem: Problem, steps: Float[Array, " time"]) -> Bool[Array, " time"]:
    first, last = (problem.inputs_at(problem.t + within(end * steps, steps)) for end in (0, 1))
    find = jax.vmap(_steps_between_levels, (1, 1, None))
    found = find(first, last, steps > 0)
    if not any(lags_in(*part.nodes) for part in written_parts(problem.library)):
        return found.any(axis=0)
    felt = [_delayed(found[index], delay, problem) for index, delay in _known_delays(problem)]
    return jnp.stack([jnp.zeros_like(found[0]), *felt]).any(axis=0)


def _known_delays(problem: Problem) -> list[tuple[int, float]]:
    """Each input's position with each delay at which a term reads it.

    A dead time that is estimated is left out, since a step is what tells it.
    """
    size, found = problem.n_states + problem.n_inputs, set()
    terms = problem.library.symbolic(default_names(size))
    for factor in (factor for term in terms for factor, _ in term.powers):
        if isinstance(factor, Opaque):
            found |= {(index, 0.0) for index in range(size)}
        elif not isinstance(factor, Written):
            found.add((factor.index, 0.0))
        else:
            for node, _ in walk(factor.node):
                if isinstance(node, Name | Lagged) and node.name in factor.variables:
                    delay = constant_value(node.delay) if isinstance(node, Lagged) else 0.0
                    found.add((factor.variables.index(node.name), delay))
    first = problem.n_states
    return sorted((i - first, delay) for i, delay in found if i >= first and delay is not None)


def _delayed(marked: Bool[Array, " time"], delay: float, problem: Problem) -> Bool[Array, " time"]:
    """The intervals that overlap a marked one of their run, once that is `delay` later."""
    if not delay:
        return marked
    steps, timeline = problem.steps, problem.timeline
    clock, count = jnp.cumsum(steps) - steps, jnp.cumsum(marked) - marked
    origin = clock[timeline.starts][timeline.run]
    before, after = (
        jnp.interp(jnp.maximum(clock + end * steps - delay, origin), clock, count) for end in (0, 1)
    )
    return after - before > INSIDE


def _steps_between_levels(first: Array, last: Array, real: Array) -> Bool[Array, " time"]:
    """The large changes of one input, between values that it holds somewhere in the record.

    Without that condition a brief pulse would be cut out whole, and its effect never seen.
    """
    changes, low, span = jnp.abs(last - first), first.min(), jnp.ptp(first)
    usual = jnp.nanquantile(jnp.where(real, changes, jnp.nan), 0.25)
    least = jnp.maximum(_STEP_RATIO * usual, _LEAST_STEP * span)
    start, end = (
        (_LEVELS * ratio(x - low, span)).astype(int).clip(0, _LEVELS) for x in (first, last)
    )
    held = jnp.zeros(_LEVELS + 3, bool).at[start + 1].max(real & (changes <= least / 2))
    held = held[:-2] | held[1:-1] | held[2:]
    return (changes > least) & held[start] & held[end]


def _ends_a_gap(steps: Float[Array, " time"], seen: Bool[Array, " time"]) -> Bool[Array, " time"]:
    """The intervals that lead to the first observation after a long time without any."""
    clock = jnp.cumsum(steps)
    last_seen = jax.lax.cummax(jnp.where(seen, clock - steps, 0))
    waits = jnp.where(jnp.roll(seen, -1) & (steps > 0), clock - last_seen, 0)
    usual = waits > 0
    # Twice, because one enormous gap inflates the mean that the others are judged by.
    for _ in range(2):
        usual &= waits * usual.sum() <= _GAP_STEPS * jnp.sum(waits * usual)
    # Where sampling thins out by design, as on a logarithmic scale, a long wait is like its
    # neighbours.
    index, beyond = jnp.arange(len(waits)), len(waits)
    before = jax.lax.cummax(jnp.roll(jnp.where(waits > 0, index, -1).at[-1].set(-1), 1))
    after = jnp.roll(jnp.where(waits > 0, index, beyond).at[0].set(beyond), -1)
    known = jnp.append(waits, jnp.inf)
    shorter = jnp.minimum(known[before], known[jax.lax.cummin(after, reverse=True)])
    return ~usual & (waits > _GAP_STEPS * shorter)
