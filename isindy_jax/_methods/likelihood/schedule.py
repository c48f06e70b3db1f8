"""The order of the rounds, as a state machine, so that one round is all there is to compile.

1. ANNEAL takes the slack from where the equations bind neighbouring samples only, which has no
   local optima, to where they bind the whole record.
2. SETTLE refits the support, searches thoroughly, refits what that proposes and keeps the better.
   If the data is better explained with slack, it goes back to the best slack it saw.
3. SHORTEN, only where the residuals have structure, settles again with an allowance for it.
4. POLISH converges on the chosen support.
"""

import enum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linalg.guards import ratio
from .flow import Resolution, resolve
from .rounds import Choices, Point, Setting, begin_round
from .runners_up import RunnersUp, no_runners_up, runners_up
from .selection import Effort, Selection
from .structure import Structure, evidence_needed, lag_one, structure
from .summary import Summary, blank_summary, summarise

_ANNEALING_ROUNDS = 6
_WIDE_ROUNDS = 3  # the first ones search from several starts

# Early rounds know little, so their penalties begin at this share and reach full strength later.
_FIRST_STRENGTH = 0.25
_FULL_STRENGTH_ROUND = 3

# The last slack, times the squared number of samples: its drift over the whole record is then
# a hundredth of the standard error of the mean.
_LAST_SLACK = 1e-4

# Annealing is abandoned once a score is this much per observation above the best so far.
_HOPELESS_SCORE = 0.5

# A fit that does not settle tries again with this many times the slack.
_RETREAT = 30.0

# Squared steps on the scale of χ². Below the first, one linearisation compares nearby models
# well. Below the second the estimate is within a tenth of a standard error, and below the third
# it agrees with its own derivative.
_SETTLED_STEP = 10.0
_CONVERGED_STEP = 1e-2
_POLISHED_STEP = 1e-9

# In the size of a step, a noise level that changes by a factor of 1.8 is not yet settled.
_LEVEL_WEIGHT = 30.0

_LEAST_DAMPING = 0.1  # below this a step makes no progress worth a round

_REFIT_ROUNDS = 5  # for one support, before it is judged as it is
_SETTLING_ROUNDS = 24
_POLISHING_ROUNDS = 40
_MOST_ROUNDS = 200

# Where no model is exact, a term must move the trajectory by this share of its spread.
_NEGLIGIBLE_EFFECT = 0.01

_Tree = TypeVar("_Tree")


class _Phase(enum.IntEnum):
    ANNEAL = 0
    SETTLE = 1
    SHORTEN = 2
    POLISH = 3
    DONE = 4


class _Candidate(NamedTuple):
    """A point to go on from. `step` is the size of the step that led to it."""

    point: Point
    choices: Choices
    score: Float[Array, ""]
    step: Float[Array, ""]


class _Verdict(NamedTuple):
    """What the thorough search of a candidate found."""

    runners_up: RunnersUp
    structure: Structure


class _State(NamedTuple):
    """
    Attributes:
        rounds: Done in this phase.
        refits: Done since the last search.
        retreats: How often exact equations were given up.
        first_slack: Where this annealing began.
        fallback: The best that annealing saw.
        incumbent: The best support that this phase has refitted, with its `verdict`.
        inflation: The factor on the noise variance.
        damping: The share that was taken of `move`, the last refit's step in the coefficients.
        misfit: Whether the residuals have structure.
    """

    phase: Int[Array, ""]
    rounds: Int[Array, ""]
    total: Int[Array, ""]
    refits: Int[Array, ""]
    retreats: Int[Array, ""]
    first_slack: Float[Array, ""]
    current: _Candidate
    fallback: _Candidate
    incumbent: _Candidate
    verdict: _Verdict
    inflation: Float[Array, " channel"]
    damping: Float[Array, ""]
    move: Float[Array, " column"]
    misfit: Bool[Array, ""]
    summary: Summary


class Outcome(NamedTuple):
    """The converged fit. `inflation` is the samples per independent observation."""

    point: Point
    choices: Choices
    summary: Summary
    runners_up: RunnersUp
    inflation: Float[Array, ""]
    converged: Bool[Array, ""]
    misfit: Bool[Array, ""]
    rounds: Int[Array, ""]


def _where(condition: Any, yes: _Tree, no: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(jnp.result_type(b)), yes, no)


def _last_slack(setting: Setting) -> float:
    dtype = setting.record.values.dtype
    return max(_LAST_SLACK / len(setting.record.values) ** 2, 1e3 * float(jnp.finfo(dtype).eps))


def _enter(state: _State, phase: _Phase, start: _Candidate, slack: Any = None) -> _State:
    choices = start.choices if slack is None else start.choices._replace(slack=slack)
    return state._replace(
        phase=jnp.asarray(int(phase)),
        rounds=jnp.asarray(0),
        refits=jnp.asarray(0),
        current=start._replace(choices=choices),
        incumbent=start._replace(score=jnp.inf, step=jnp.inf),
    )


def _after_annealing(setting: Setting, state: _State) -> _State:
    current = state.current
    best = _where(current.score < state.fallback.score, current, state.fallback)
    state = state._replace(fallback=best)
    lost = ~(current.score < best.score + _HOPELESS_SCORE * setting.record.observed.sum() + 50)
    progress = state.rounds / (_ANNEALING_ROUNDS - 1)
    slack = state.first_slack ** (1 - progress) * _last_slack(setting) ** progress
    onward = state._replace(current=current._replace(choices=current.choices._replace(slack=slack)))
    onward = _where(progress > 1, _enter(state, _Phase.SETTLE, current), onward)
    retreat = _enter(
        state._replace(retreats=state.retreats + 1), _Phase.SETTLE, best._replace(step=jnp.inf)
    )
    return _where(lost, retreat, onward)


def _after_settling(setting: Setting, state: _State) -> _State:
    """The phase is over and `state.incumbent` has won: decide what comes next."""
    record, best, fallback = setting.record, state.incumbent, state.fallback
    slack = best.choices.slack
    count = record.observed.sum().astype(slack.dtype)
    exact = slack < 2 * _last_slack(setting)
    unsettled = ~(best.step < _SETTLED_STEP) & (slack < 1)
    beaten = exact & (fallback.score + evidence_needed(count) < best.score)
    beaten &= fallback.choices.slack > 2 * slack
    retreat = _enter(
        state._replace(retreats=state.retreats + exact),
        _Phase.SETTLE,
        fallback._replace(step=jnp.inf),
        jnp.minimum(jnp.maximum(fallback.choices.slack, slack * _RETREAT), 1),
    )
    # The first annealing may have failed only for want of the terms that settling then found.
    improved = (best.choices.support != fallback.choices.support).any()
    again = _enter(state._replace(first_slack=slack, fallback=best), _Phase.ANNEAL, best)

    misfit = ~exact | state.verdict.structure.found
    relative = setting.noise.relative(record, best.point.states, best.point.level)
    # Coupled equations carry one channel's misfit into the others, so each gets at least the mean.
    structured = (state.verdict.structure.inflation - 1) * relative**2
    negligible = _NEGLIGIBLE_EFFECT**2 * count / setting.prior.penalties.min()
    inflation = 1 + (jnp.maximum(structured, structured.mean()) + negligible) / relative**2
    shorten = _enter(
        state._replace(misfit=misfit, inflation=inflation),
        _Phase.SHORTEN,
        best._replace(step=jnp.inf),
    )
    polish = _enter(state._replace(inflation=jnp.ones_like(inflation)), _Phase.POLISH, best)

    chosen = _where(misfit, shorten, polish)
    chosen = _where(~exact & (state.retreats == 1) & improved, again, chosen)
    chosen = _where(unsettled | beaten, retreat, chosen)
    return _where(state.phase == _Phase.SHORTEN, polish, chosen)


def _after_search(setting: Setting, state: _State, judged: _Candidate, verdict: _Verdict) -> _State:
    """`judged` was refitted and searched from, and `state.current` is what the search proposes."""
    better = (judged.score < state.incumbent.score) | (state.incumbent.score == jnp.inf)
    # A challenger that loses stays a runner-up, now with the score it really has.
    others = state.verdict.runners_up
    lost = jnp.arange(len(others.scores)) == jnp.argmin(others.scores)
    behind = jnp.nan_to_num(judged.score - state.incumbent.score, nan=jnp.inf, posinf=jnp.inf)
    others = others._replace(scores=jnp.where(lost, behind, others.scores))
    stays = (state.current.choices.support == judged.choices.support).all()
    # Where the support stays, the step just taken is progress worth keeping.
    judged = _where(stays, state.current, judged)
    state = state._replace(
        refits=jnp.asarray(0),
        incumbent=_where(better, judged, state.incumbent),
        verdict=_where(better, verdict, state.verdict._replace(runners_up=others)),
    )
    # The next challenger is any other model that the incumbent's linearisation preferred to it.
    support = others.coefficients[jnp.argmin(others.scores)] != 0
    choices = state.incumbent.choices._replace(
        support=(support & setting.restrictions.free).ravel()
    )
    challenger = state.incumbent._replace(choices=choices, step=jnp.inf)
    state = state._replace(current=_where(better, state.current, challenger))
    over = jnp.where(better, stays, others.scores.min() >= 0) | (state.rounds >= _SETTLING_ROUNDS)
    return _where(over, _after_settling(setting, state), state)


def _one_round(setting: Setting, state: _State) -> _State:
    record, noise, phase, before = setting.record, setting.noise, state.phase, state.current
    point, choices = before.point, before.choices
    annealing, polishing = phase == _Phase.ANNEAL, phase == _Phase.POLISH
    ready = (before.step < _SETTLED_STEP) | (state.refits >= _REFIT_ROUNDS)
    searching = ready & ~annealing & ~polishing
    effort = jnp.where(state.rounds < _WIDE_ROUNDS, int(Effort.WIDE), int(Effort.LOCAL))
    effort = jnp.where(annealing, effort, jnp.where(searching, int(Effort.THOROUGH), 0))
    strength = _FIRST_STRENGTH + (1 - _FIRST_STRENGTH) * state.total / _FULL_STRENGTH_ROUND
    strength = jnp.minimum(strength, 1)

    resolution = jax.lax.cond(
        polishing & (state.rounds > 0),
        lambda: choices.resolution,
        lambda: _resolve(setting, point),
    )
    choices = choices._replace(resolution=resolution)
    this = begin_round(setting, point, choices, strength=strength, inflation=state.inflation)
    ranking, own_score = this.selection.search(choices.support, effort)
    support = ranking.supports[0]
    step = this.advance(setting, support, ranking.values[0])
    observed = noise.channels(record.observed)
    # Correlated noise must not pass for slack, so each score is given the benefit of it.
    shortening = phase == _Phase.SHORTEN
    offset = this.offset - jnp.where(shortening, 0, lag_one(step.innovations, observed)[1].sum())
    score = (
        ranking.scores[0] + (1 / strength - 1) * this.selection.subsets.penalty(support) + offset
    )

    level = jnp.where(shortening, point.level, step.point.level)
    size = step.size + _LEVEL_WEIGHT * jnp.sum(jnp.log(level / point.level) ** 2)
    move = (step.point.coefficients - point.coefficients).ravel() * (effort == 0)
    damping = _damping(this.selection, state, move)
    moved = jax.tree.map(
        lambda old, new: new + (1 - damping) * (old - new), point, step.point._replace(level=level)
    )
    after = _where(
        jnp.isfinite(score + size),
        _Candidate(moved, choices._replace(support=support), score, size),
        before._replace(choices=choices, score=jnp.inf, step=jnp.inf),
    )
    state = state._replace(
        rounds=state.rounds + 1, total=state.total + 1, current=after, damping=damping, move=move
    )

    def anneal() -> _State:
        return _after_annealing(setting, state)

    def refit() -> _State:
        return state._replace(refits=state.refits + 1)

    def search() -> _State:
        judged = _Candidate(point, choices, own_score + offset, before.step)
        others = runners_up(this.selection, ranking, choices.support, own_score)
        found = _where(shortening, state.verdict.structure, structure(step.innovations, observed))
        return _after_search(setting, state, judged, _Verdict(others, found))

    def finish() -> _State:
        summary = summarise(setting, this, step, support, _inflation(state), state.misfit)
        return state._replace(phase=jnp.asarray(int(_Phase.DONE)), summary=summary)

    # A step that has stopped shrinking, though tiny, is rounding.
    stalled = (size < _CONVERGED_STEP**2) & (size > before.step)
    polished = ~(after.step > _POLISHED_STEP) | stalled | (state.rounds >= _POLISHING_ROUNDS)
    branch = jnp.select([annealing, searching, polishing & polished], [0, 2, 3], 1)
    branches = [lambda f=f: _like(state, f()) for f in (anneal, refit, search, finish)]
    return jax.lax.switch(branch, branches)


def _damping(selection: Selection, state: _State, move: Array) -> Float[Array, ""]:
    """Aitken's share of a step. Gauss-Newton overshoots where the residuals are large."""
    change = (move - state.move) * selection.lengths
    pulled = selection.subsets.gram @ change
    share = -state.damping * ratio(pulled @ (state.move * selection.lengths), pulled @ change)
    applies = move.any() & state.move.any() & (share > 0)
    return jnp.where(applies, jnp.clip(share, _LEAST_DAMPING, 1), 1)


def _like(template: _Tree, tree: _Tree) -> _Tree:
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), template, tree)


def _resolve(setting: Setting, point: Point) -> Resolution:
    noise = setting.noise.relative(setting.record, point.states, point.level).min()
    return resolve(setting.problem, setting.record, point.coefficients, point.states, noise)


def _inflation(state: _State) -> Float[Array, ""]:
    return state.verdict.structure.inflation.mean()


def run(setting: Setting, point: Point) -> Outcome:
    """Select the terms and converge, from a first guess."""
    one, zero, no = jnp.ones(()), jnp.zeros((), int), jnp.zeros((), bool)
    resolution = Resolution(zero + 2, zero + 1, setting.record.linked, no)
    choices = Choices(setting.restrictions.required.ravel(), one, resolution)
    first = _Candidate(point, choices, one * jnp.inf, one * jnp.inf)
    ones = jnp.ones_like(point.level)
    state = _State(
        phase=zero + int(_Phase.ANNEAL),
        rounds=zero,
        total=zero,
        refits=zero,
        retreats=zero,
        first_slack=one,
        current=first,
        fallback=first,
        incumbent=first,
        verdict=_Verdict(no_runners_up(point.coefficients), Structure(no, ones)),
        inflation=ones,
        damping=one,
        move=jnp.zeros(point.coefficients.size),
        misfit=no,
        summary=blank_summary(setting),
    )
    state = jax.lax.while_loop(
        lambda state: (state.phase != _Phase.DONE) & (state.total < _MOST_ROUNDS),
        lambda state: _one_round(setting, state),
        state,
    )
    last = state.current
    converged = (state.phase == _Phase.DONE) & (last.step < _CONVERGED_STEP)
    return Outcome(
        last.point,
        last.choices,
        state.summary,
        state.verdict.runners_up,
        _inflation(state),
        converged,
        state.misfit,
        state.total,
    )
