"""Many starts at once, each improved by simulating the law with an observer.

The simulation is pulled towards the measurements at every sample. It then keeps the data's phase
and carries hidden states along, so its errors have few local minima even where a free simulation's
have many (synchronisation; Abarbanel et al., 2009). Each start then goes on without the pull.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...breaks import within
from ...problem import Problem
from ..layout import placed
from ..record import noise_floor
from .guesses import Guesses, Outline
from .quadratic import adapted, grams, step
from .table import Columns, law_of, readings, with_table

# Starts that are improved side by side, and the spare guesses of each for when a simulation fails.
BATCH, SPARES = 8, 4

# Runge-Kutta steps beyond one to a sample, which a sparse record needs.
_EXTRA_STEPS = 200

# An error is forgotten this many times as fast as the data cross their spread.
_PULL = 1.5

# With the pull and then without: the most rounds, and the gain in χ² that is not worth another.
_ROUNDS, _SETTLED = np.array([25, 20]), np.array([0.1, 0.01])

# The first damping, for each observation: steps of a factor of e or so while nothing fits.
_FIRST_DAMPING = 0.03

# Two starts have found one optimum if their χ² are this near, and that many confirm it.
SAME_SCORE, _CONFIRMATIONS = 0.5, 3

# What each negative parameter must gain in χ²: two standard errors. A guess wins any tie.
_NEGATIVE, _NOT_GUESSED = 4.0, 0.1

# A fit is near the noise if its χ² is within this many standard deviations of a smoother's.
_CHANCE = 3.0


class Grid(NamedTuple):
    """Runge-Kutta steps through all the runs. `firsts` are the steps that begin at a sample."""

    row: Int[Array, " step"]
    t: Float[Array, " step"]
    width: Float[Array, " step"]
    firsts: Int[Array, " time"]

    @staticmethod
    def of(problem: Problem) -> "Grid":
        steps, size = problem.steps, len(problem.t) + _EXTRA_STEPS
        real = problem.timeline.masked(jnp.ones_like(steps))
        # Half go by duration. The rest go evenly, as samples are dense where change is fast.
        shares = jnp.cumsum(steps / steps.sum() + (steps > 0) / jnp.sum(steps > 0)) / 2
        ends = (jnp.cumsum(real) + jnp.round(shares * (size - real.sum()))).astype(int)
        firsts, index = jnp.append(0, ends[:-1]), jnp.arange(size)
        row = jnp.minimum(jnp.searchsorted(ends, index, side="right"), len(steps) - 1)
        width = (steps / jnp.maximum(ends - firsts, 1))[row]
        return Grid(row, problem.t[row] + (index - firsts[row]) * width, width, firsts)


class Attempt(NamedTuple):
    """`scores` are on the scale of χ², and pooled over the runs that are fitted together."""

    table: Float[Array, "*batch run column"]
    states: Float[Array, "*batch time state"]
    scores: Float[Array, "*batch run"]


class Finalists(NamedTuple):
    """The best attempt without the pull, and the best with it, along the first axis.

    Attributes:
        rival: The best other optimum without the pull.
        near: Whether the first fits about as well as a smoother does.
    """

    attempts: Attempt
    near: Bool[Array, ""]


def explore(problem: Problem, outline: Outline, guesses: Guesses) -> Finalists:
    """Improve batches of guesses until a good optimum is confirmed, or none is left."""
    columns, grid, run = Columns.of(problem), Grid.of(problem), problem.timeline.run
    batches = jax.tree.map(
        lambda part: part.reshape(SPARES, -1, BATCH, *part.shape[1:]).transpose(1, 2, 0, 3, 4),
        guesses,
    )
    seen = ~jnp.isnan(problem.y)
    counts = columns.pooled(_by_run(problem, seen.astype(problem.y.dtype)))
    noise = (outline.noise / outline.spread) ** 2 + noise_floor(counts.dtype) ** 2
    expected = columns.pooled(_by_run(problem, seen * noise))
    enough = counts * jnp.log(expected) + _CHANCE * jnp.sqrt(2 * counts)
    improve = jax.vmap(functools.partial(_improve, problem, outline, grid, counts), out_axes=1)

    def one_batch(carry: tuple) -> tuple:
        number, best, merits, hits = carry
        found = improve(jax.tree.map(lambda part: part[number], batches))
        negative = (found.table[..., : columns.named] < 0) & (columns.upper[: columns.named] > 0)
        later = (number * BATCH + jnp.arange(BATCH) > 0)[:, None]
        prices = _NEGATIVE * negative.sum(axis=-1)
        prices = prices if columns.own.all() else prices.mean(axis=-1, keepdims=True)
        theirs = jnp.concatenate([merits[:, None], found.scores + prices + _NOT_GUESSED * later], 1)
        every = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], 1), best, found)
        winners = jnp.argmin(theirs, axis=1)

        def pick(values: Array, rows: Array) -> Array:
            return jnp.take_along_axis(values, rows[:, None, :, None], axis=1)[:, 0]

        scores = pick(every.scores[..., None], winners)[..., 0]
        best = Attempt(pick(every.table, winners), pick(every.states, winners[:, run]), scores)
        same = jnp.abs(every.scores[0] - scores[0]) < SAME_SCORE
        return number + 1, best, theirs.min(axis=1), hits * same[0] + same[1:].sum(axis=0)

    def is_near(best: Attempt) -> Array:
        return best.scores[0] < enough

    def going(carry: tuple) -> Array:
        number, best, _, hits = carry
        return (number < len(batches.tables)) & ~(is_near(best) & (hits >= _CONFIRMATIONS)).all()

    nothing = jnp.full((2, len(counts)), jnp.inf, counts.dtype)
    states = jnp.full((2, len(run), problem.n_states), jnp.nan, counts.dtype)
    blank = Attempt(jnp.stack([guesses.tables[0]] * 2), states, nothing)
    start = jnp.zeros((), int), blank, nothing, jnp.zeros(len(counts), int)
    best = jax.lax.while_loop(going, one_batch, start)[1]
    return Finalists(best, is_near(best).all())


class _Descent(NamedTuple):
    """`kept` is the best so far of this `phase`, and `pulled` what the first phase ended on."""

    phase: Int[Array, ""]
    rounds: Int[Array, ""]
    trial: Float[Array, "run column"]
    scale: Float[Array, "run column"]
    damping: Float[Array, " run"]
    gram: Float[Array, "run extended extended"]
    kept: Attempt
    pulled: Attempt


def _improve(
    problem: Problem, outline: Outline, grid: Grid, counts: Array, guesses: Guesses
) -> Attempt:
    """Levenberg's method from the first of `guesses` that can be simulated."""
    columns, run = Columns.of(problem), problem.timeline.run
    pull, floor = -jnp.expm1(-_PULL * outline.pace), counts * noise_floor(counts.dtype) ** 2

    def one_round(now: _Descent) -> _Descent:
        def errors(shift: Array) -> tuple[Array, tuple[Array, Array]]:
            moved, starts = with_table(problem, now.trial + shift)
            states = _simulate(moved, starts, grid, pull * (now.phase == 0))
            misses = (readings(moved, states) - jnp.nan_to_num(problem.y)) / outline.spread
            misses = jnp.where(jnp.isnan(problem.y), 0, misses)
            return misses, (misses, states)

        slopes, (misses, states) = jax.jacfwd(errors, has_aux=True)(jnp.zeros_like(now.trial[0]))
        gram = grams(problem.timeline, jnp.concatenate([slopes, misses[..., None]], axis=-1))
        # A sum of squares that is not finite anywhere fails its run.
        squares = columns.pooled(gram[:, -1, -1] + 0 * gram.sum(axis=(1, 2))) + floor
        scores = counts * jnp.log(squares)
        better = scores < now.kept.scores
        gram = jnp.where(better[:, None, None], gram * (counts / squares)[:, None, None], now.gram)
        kept = Attempt(
            jnp.where(better[:, None], now.trial, now.kept.table),
            jnp.where(better[run, None], states, now.kept.states),
            jnp.where(better, scores, now.kept.scores),
        )
        failed, rounds = kept.scores == jnp.inf, now.rounds + 1
        damping = jnp.where(failed, now.damping, adapted(now.damping, better))
        move = step(columns, gram, kept.table, now.scale, damping)
        spare = failed & (now.phase == 0) & (rounds < SPARES)
        trial, scale = (
            jnp.where(spare[:, None], fresh[rounds % SPARES], own)
            for fresh, own in zip(guesses, (move.table, now.scale), strict=True)
        )
        settled = ~(spare | (move.gain > jnp.asarray(_SETTLED)[now.phase])).any()
        over = settled | (rounds >= jnp.asarray(_ROUNDS)[now.phase])
        onward = _Descent(now.phase, rounds, trial, scale, damping, gram, kept, now.pulled)
        released = onward._replace(
            phase=now.phase + 1,
            rounds=0 * rounds,
            trial=kept.table,
            damping=jnp.ones_like(damping),
            gram=0 * gram,
            kept=kept._replace(scores=jnp.where(now.phase == 0, jnp.inf, kept.scores)),
            pulled=_where(now.phase == 0, kept, now.pulled),
        )
        return _where(over, released, onward)

    table, zero = guesses.tables[0], jnp.zeros((), int)
    states = jnp.zeros((len(run), problem.n_states), table.dtype)
    blank = Attempt(table, states, jnp.full_like(counts, jnp.inf))
    gram = jnp.zeros((len(table), *[table.shape[1] + 1] * 2), table.dtype)
    first = _Descent(
        zero, zero, table, guesses.scales[0], _FIRST_DAMPING * counts, gram, blank, blank
    )
    last = jax.lax.while_loop(lambda now: now.phase < 2, one_round, first)
    return jax.tree.map(lambda *parts: jnp.stack(parts), last.kept, last.pulled)


def _simulate(problem: Problem, starts: Array, grid: Grid, pull: Array) -> Array:
    """The states at the samples, before each is moved the share `pull` towards its data."""
    size, timeline = problem.n_states, problem.timeline
    direct, run = np.flatnonzero(problem.measured >= 0), jnp.asarray(timeline.run)[grid.row]
    begins = grid.firsts[grid.row] == jnp.arange(len(run))
    fresh = begins & (jnp.asarray(timeline.starts)[run] == grid.row)
    y = problem.y[grid.row][:, direct]
    gains = jnp.where(begins[:, None] & ~jnp.isnan(y), pull[direct], 0)
    gains, y = (placed(part, problem.measured[direct], size) for part in (gains, jnp.nan_to_num(y)))

    def others(share: Array) -> Array:
        t = grid.t + within(share * grid.width, grid.width)
        return problem.variables(t, jnp.zeros((0, len(t)), t.dtype), run, grid.width).T

    def advance(x: Array, row: tuple) -> tuple[Array, Array]:
        fresh, start, gain, y, h, known = row

        def field(x: Array, node: int) -> Array:
            terms, rates = problem.library(jnp.concatenate([x, known[node]])), [0 * h] * size
            for state, term, weight in law_of(problem).addends:
                rates[state] = rates[state] + weight * terms[term]
            return jnp.stack(rates)

        seen = jnp.where(fresh, start, x)
        x = seen + gain * (y - seen)
        first = field(x, 0)
        second = field(x + h / 2 * first, 1)
        third = field(x + h / 2 * second, 1)
        return x + h / 6 * (first + 2 * (second + third) + field(x + h * third, 2)), seen

    known = jax.vmap(others, out_axes=1)(jnp.array([0, 0.5, 1], starts.dtype))
    rows = fresh, starts[run], gains, y, grid.width, known
    states = jax.lax.scan(advance, starts[0], rows)[1]
    return timeline.held(states[jnp.minimum(grid.firsts, len(run) - 1)])


def _by_run(problem: Problem, values: Array) -> Float[Array, " run"]:
    return problem.timeline.per_run(values.sum(axis=1))


def _where(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)
