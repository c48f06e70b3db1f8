"""Many starts, improved side by side by Levenberg's method: with the observer's pull, then free."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._linalg.derivatives import ratio
from ...problem import Problem
from ..record import noise_floor
from .guesses import Guesses, Outline, hops_from, users_guess
from .observer import Grid, simulate
from .quadratic import adapted, grams, step
from .table import Columns, readings, with_table

# Starts that are improved side by side, and the guesses of each for when a simulation fails.
BATCH, SPARES = 8, 4

# An error is forgotten this many times as fast as the data cross their spread.
_PULL = 1.5

# With the pull and then without: the most rounds, and the gain in χ² that is not worth another.
_ROUNDS, _SETTLED = np.array([50, 30]), np.array([0.1, 0.01])

# Nor is one that closes less than this share of the gap to the best attempt so far.
_HOPELESS = 0.005

# The first damping, for each observation: steps of a factor of e or so while nothing fits.
_FIRST_DAMPING = 0.03

# Two starts have found one optimum if their χ² are this near, and that many confirm it.
_SAME_SCORE, _CONFIRMATIONS = 0.5, 2

# Another optimum is a rival while it lies in the 95% confidence region of one parameter.
_RIVAL_SCORE = 3.84

# What each negative parameter must gain in χ²: two standard errors. Of equal fits, the one
# nearest to the user's guess wins.
_NEGATIVE, _NOT_GUESSED = 4.0, 1.0

# No other optimum is much better than one whose errors are white: their correlation from sample to
# sample is within this many standard errors of zero, and they are less than this share of the data.
_CHANCE, _MOST_UNEXPLAINED = 2.5, 0.5


class Attempt(NamedTuple):
    """`scores` are on the scale of χ², and pooled over the runs that are fitted together."""

    table: Float[Array, "*batch run column"]
    states: Float[Array, "*batch time state"]
    scores: Float[Array, "*batch run"]
    gram: Float[Array, "*batch run extended extended"]


class Finalists(NamedTuple):
    """The best attempt without the pull, and the best with it, along the first axis.

    Attributes:
        white: Whether the errors of the first are white.
        rival: Of the tables that fit as well as the first, that which is farthest from it.
    """

    attempts: Attempt
    rival: Float[Array, "run column"]
    white: Bool[Array, ""]


class _Course(NamedTuple):
    """What all attempts share. `counts` are the observations of the runs fitted with each."""

    problem: Problem
    outline: Outline
    grid: Grid
    inputs: Float[Array, "step 3 input"]
    counts: Float[Array, " run"]


class _Search(NamedTuple):
    """After so many `batches`. `merits` are the best scores with the prices of their signs."""

    batches: Int[Array, ""]
    best: Attempt
    merits: Float[Array, "2 run"]
    hits: Int[Array, " run"]
    white: Bool[Array, " run"]
    rival: Float[Array, "run column"]
    rival_merit: Float[Array, " run"]


class _Descent(NamedTuple):
    """One attempt. `kept` is the best of this `phase`, and `pulled` what the first ended on."""

    phase: Int[Array, "*batch"]
    rounds: Int[Array, "*batch"]
    trial: Float[Array, "*batch run column"]
    scale: Float[Array, "*batch run column"]
    damping: Float[Array, "*batch run"]
    kept: Attempt
    pulled: Attempt


def explore(problem: Problem, outline: Outline, guesses: Guesses) -> Finalists:
    """Improve batches of guesses until a good optimum is confirmed, or none is left.

    The pull leads most starts to one optimum, though another may fit as well. So a last batch
    hops from the best, and is never pulled.
    """
    grid = Grid.of(problem)
    batches = jax.tree.map(
        lambda part: part.reshape(SPARES, -1, BATCH, *part.shape[1:]).transpose(1, 2, 0, 3, 4),
        guesses,
    )
    counts = _total(problem, (~jnp.isnan(problem.y)).astype(problem.y.dtype))
    inputs = grid.signals(problem)[..., : problem.n_inputs]
    course = _Course(problem, outline, grid, inputs, counts)

    def is_over(now: _Search) -> Array:
        confirmed = now.white & (now.hits >= _CONFIRMATIONS)
        return (now.batches >= len(batches.tables)) | confirmed.all()

    def one_batch(carry: tuple[_Search, Guesses, Array]) -> tuple[_Search, Guesses, Array]:
        now, hops, _ = carry
        hopping = is_over(now)
        batch = _where(hopping, hops, jax.tree.map(lambda part: part[now.batches], batches))
        now = _including(course, now, _improve(course, batch, now.best.scores, hopping))
        hops, worthwhile = hops_from(problem, now.best.table[0], now.best.gram[0], BATCH)
        hops = jax.tree.map(lambda part: part[:, None].repeat(SPARES, axis=1), hops)
        return now, hops, ~hopping & (worthwhile | ~is_over(now))

    nothing, table = jnp.full((2, len(counts)), jnp.inf, counts.dtype), guesses.tables[0]
    states = jnp.full((2, len(problem.t), problem.n_states), jnp.nan, counts.dtype)
    gram = jnp.zeros((2, len(table), *[table.shape[1] + 1] * 2), table.dtype)
    blank, none = Attempt(jnp.stack([table] * 2), states, nothing, gram), jnp.zeros(len(table), int)
    first = _Search(none[0], blank, nothing, none, none > 0, table, nothing[0])
    start = first, jax.tree.map(lambda part: part[0], batches), none[0] == 0
    last = jax.lax.while_loop(lambda carry: carry[2], one_batch, start)[0]
    return Finalists(last.best, last.rival, last.white.all())


def _including(course: _Course, now: _Search, found: Attempt) -> _Search:
    """After one more batch, whose attempts lie along the second axis."""
    columns, run = Columns.of(course.problem), course.problem.timeline.run
    negative = (found.table[..., : columns.named] < 0) & (columns.upper[: columns.named] > 0)
    strayed = _distance(found.table, users_guess(course.problem)) / len(columns.own)
    prices = _NEGATIVE * negative.sum(axis=-1) + _NOT_GUESSED * strayed
    prices = prices if columns.own.all() else prices.mean(axis=-1, keepdims=True)
    every, merits = jax.tree.map(
        lambda old, new: jnp.concatenate([old[:, None], new], axis=1),
        (now.best, now.merits),
        (found, found.scores + prices),
    )

    def pick(values: Array, rows: Array) -> Array:
        return jnp.take_along_axis(values, rows[..., None, :, None], axis=-3)[..., 0, :, :]

    winners, least = jnp.argmin(merits, axis=1), merits.min(axis=1)
    scores = pick(every.scores[..., None], winners)[..., 0]
    gram = jnp.take_along_axis(every.gram, winners[:, None, :, None, None], axis=1)[:, 0]
    best = Attempt(pick(every.table, winners), pick(every.states, winners[:, run]), scores, gram)
    same = jnp.abs(every.scores[0] - scores[0]) < _SAME_SCORE
    hits = now.hits * same[0] + same[1:].sum(axis=0)

    tables = jnp.concatenate([every.table[0], now.rival[None]])
    merits = jnp.concatenate([merits[0], now.rival_merit[None]])
    apart = _distance(tables[..., : columns.named], best.table[0, :, : columns.named])
    apart = apart if columns.own.all() else apart.sum(axis=-1, keepdims=True)
    rivals = jnp.argmax(jnp.where(merits < least[0] + _RIVAL_SCORE, apart, -1), axis=0)
    rival = pick(tables, rivals), pick(merits[..., None], rivals)[:, 0]
    return _Search(now.batches + 1, best, least, hits, _is_white(course, best), *rival)


def _distance(tables: Array, other: Array) -> Array:
    """For each row, the sum of relative differences, each at most one."""
    return jnp.nansum(ratio(jnp.abs(tables - other), jnp.abs(tables) + jnp.abs(other)), axis=-1)


def _total(problem: Problem, values: Float[Array, "time channel"]) -> Float[Array, " run"]:
    return Columns.of(problem).pooled(problem.timeline.per_run(values.sum(axis=1)))


def _misses(course: _Course, table: Array, states: Array) -> Float[Array, "time channel"]:
    problem = course.problem
    misses = readings(with_table(problem, table)[0], states) - problem.y
    return jnp.where(jnp.isnan(problem.y), 0, misses) / course.outline.spread


def _is_white(course: _Course, best: Attempt) -> Bool[Array, " run"]:
    problem, counts = course.problem, course.counts
    misses, rows = _misses(course, best.table[0], best.states[0]), jnp.arange(len(problem.t))
    last = jax.lax.cummax(jnp.where(jnp.isnan(problem.y), 0, rows[:, None]), axis=0)
    earlier = jnp.take_along_axis(misses, jnp.roll(last, 1, axis=0), axis=0)
    power = jnp.exp(best.scores[0] / counts)
    correlation = _total(problem, misses * earlier) / power
    return (correlation * jnp.sqrt(counts) < _CHANCE) & (power < _MOST_UNEXPLAINED * counts)


def _improve(
    course: _Course, guesses: Guesses, best: Float[Array, "2 run"], free: Array
) -> Attempt:
    """For each of a batch, the free and the pulled optimum from its first workable guess."""
    problem, outline, grid, inputs, counts = course
    pull = -jnp.expm1(-_PULL * outline.pace)

    def one_round(now: _Descent) -> _Descent:
        simulated = simulate(problem, grid, inputs, now.trial, pull * (now.phase == 0)[:, None])
        released, own = (now.phase > 0)[:, None], now.kept.scores
        scores = jnp.where(released, own, jnp.inf), jnp.where(released, now.pulled.scores, own)
        leaders = jnp.minimum(best, jnp.stack(scores).min(axis=1))
        return jax.vmap(functools.partial(_advance, course, leaders))(now, guesses, *simulated)

    def begin(guesses: Guesses) -> _Descent:
        table, scale, zero = guesses.tables[0], guesses.scales[0], jnp.zeros((), int)
        states = jnp.zeros((len(problem.t), problem.n_states), table.dtype)
        gram = jnp.zeros((len(table), *[table.shape[1] + 1] * 2), table.dtype)
        blank = Attempt(table, states, jnp.full_like(counts, jnp.inf), gram)
        return _Descent(zero + free, zero, table, scale, _FIRST_DAMPING * counts, blank, blank)

    last = jax.lax.while_loop(
        lambda now: (now.phase < 2).any(), one_round, jax.vmap(begin)(guesses)
    )
    return jax.tree.map(lambda *parts: jnp.stack(parts), last.kept, last.pulled)


def _advance(
    course: _Course, leaders: Array, now: _Descent, guesses: Guesses, states: Array, slopes: Array
) -> Any:
    """Judge the trial by its simulation, and choose the next."""
    problem, counts, columns = course.problem, course.counts, Columns.of(course.problem)

    def read(states: Array, shift: Array) -> Array:
        return _misses(course, now.trial + shift, states)

    misses, linear = jax.linearize(read, states, jnp.zeros_like(now.trial[0]))
    slopes = jax.vmap(linear, -1, -1)(slopes, jnp.eye(slopes.shape[-1], dtype=slopes.dtype))
    gram = grams(problem.timeline, jnp.concatenate([slopes, misses[..., None]], axis=-1))
    # A product that is not finite, anywhere in it, fails a run.
    squares = columns.pooled(gram[:, -1, -1] + 0 * gram.sum(axis=(1, 2)))
    squares += counts * noise_floor(counts.dtype) ** 2
    scores = counts * jnp.log(squares)
    better = (scores < now.kept.scores) & (now.phase < 2)
    gram = jnp.where(better[:, None, None], gram * (counts / squares)[:, None, None], now.kept.gram)
    kept = Attempt(
        jnp.where(better[:, None], now.trial, now.kept.table),
        jnp.where(better[problem.timeline.run, None], states, now.kept.states),
        jnp.where(better, scores, now.kept.scores),
        gram,
    )

    failed, rounds = kept.scores == jnp.inf, now.rounds + 1
    damping = jnp.where(failed, now.damping, adapted(now.damping, better))
    move = step(columns, gram, kept.table, now.scale, damping)
    spare = failed & (now.phase == 0) & (rounds < SPARES)
    trial, scale = (
        jnp.where(spare[:, None], fresh[rounds % SPARES], own)
        for fresh, own in zip(guesses, (move.table, now.scale), strict=True)
    )
    gap = jnp.maximum(kept.scores - jnp.where(now.phase == 0, leaders[1], leaders[0]), 0)
    hopeful = ~failed & (move.gain > jnp.asarray(_SETTLED)[now.phase] + _HOPELESS * gap)
    settled = ~(spare | hopeful).any()
    onward = _Descent(now.phase, rounds, trial, scale, damping, kept, now.pulled)
    released = onward._replace(
        phase=now.phase + 1,
        rounds=0 * rounds,
        trial=kept.table,
        damping=jnp.ones_like(damping),
        kept=kept._replace(scores=jnp.where(now.phase == 0, jnp.inf, kept.scores)),
        pulled=_where(now.phase == 0, kept, now.pulled),
    )
    return _where(settled | (rounds >= jnp.asarray(_ROUNDS)[now.phase]), released, onward)


def _where(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)
