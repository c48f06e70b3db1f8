"""What each round should do, as a state machine, so that one round is all there is to compile.

1. ANNEAL takes the slack from where the equations bind neighbouring samples only, which has few
   local optima, to where they bind the whole record.
2. SETTLE refits the support, searches thoroughly, refits what that proposes and keeps the better.
   If the data is better explained with slack, it goes back to the best slack it saw.
3. SHORTEN, only where the residuals have structure, settles again with an allowance for it:
   an inflated noise variance.
4. POLISH converges on the chosen support.
"""

import enum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .gauss_newton import Point, Setting
from .runners_up import RunnersUp, no_runners_up
from .selection import Effort
from .whiteness import Structure, evidence_needed

_ANNEALING_ROUNDS = 5
_WIDE_ROUNDS = 2  # the first ones search from several starts
_REFIT_ROUNDS = 5  # for one support, before it is judged as it is
_SETTLING_ROUNDS = 24
_POLISHING_ROUNDS = 40

# Early rounds know little, so their penalties begin at this share and reach full strength later.
_FIRST_STRENGTH = 0.25
_FULL_STRENGTH_ROUND = 3

# The last slack, times the squared number of samples: its drift over the whole record is then
# a hundredth of the standard error of the mean.
_LAST_SLACK = 1e-4

# Annealing is abandoned once a score is above the best so far by half a unit an observation,
# counting a hundred more observations than there are so that short records get some patience.
_HOPELESS_SCORE = 0.5
_PATIENCE = 100

# A fit that does not settle tries again with this many times the slack.
_RETREAT = 30.0

# Squared steps on the scale of χ². Below the first, one linearisation compares nearby models
# well. Below the second the estimate is within a tenth of a standard error, and once the next
# step is expected below the third it agrees with its own derivative.
_SETTLED_STEP = 10.0
_CONVERGED_STEP = 1e-2
_POLISHED_STEP = 1e-13

# Where no model is exact, a term must move the trajectory by this share of its spread.
_NEGLIGIBLE_EFFECT = 0.01

_Tree = TypeVar("_Tree")


class Phase(enum.IntEnum):
    ANNEAL = 0
    SETTLE = 1
    SHORTEN = 2
    POLISH = 3
    DONE = 4


class Candidate(NamedTuple):
    """A point to go on from. `step` is the size of the step that led to it."""

    point: Point
    support: Bool[Array, " column"]
    slack: Float[Array, ""]
    score: Float[Array, ""]
    step: Float[Array, ""]


class Verdict(NamedTuple):
    """What the thorough search of a candidate found."""

    runners_up: RunnersUp
    structure: Structure


class Plan(NamedTuple):
    """Where the fit stands.

    Attributes:
        rounds: Done in this phase.
        total: Rounds done in all.
        refits: Rounds done since the last search.
        retreats: How often exact equations were given up.
        first_slack: Where this annealing began.
        fallback: The best that annealing saw.
        incumbent: The best support that this phase has refitted, with its `verdict`.
        inflation: The factor on the noise variance.
        misfit: Whether the residuals have structure.
    """

    phase: Int[Array, ""]
    rounds: Int[Array, ""]
    total: Int[Array, ""]
    refits: Int[Array, ""]
    retreats: Int[Array, ""]
    first_slack: Float[Array, ""]
    current: Candidate
    fallback: Candidate
    incumbent: Candidate
    verdict: Verdict
    inflation: Float[Array, " channel"]
    misfit: Bool[Array, ""]

    @property
    def effort(self) -> Int[Array, ""]:
        """How hard the next round searches."""
        ready = (self.current.step < _SETTLED_STEP) | (self.refits >= _REFIT_ROUNDS)
        early = jnp.where(self.rounds < _WIDE_ROUNDS, int(Effort.WIDE), int(Effort.LOCAL))
        late = jnp.where(ready & (self.phase < Phase.POLISH), int(Effort.THOROUGH), 0)
        return jnp.where(self.phase == Phase.ANNEAL, early, late)

    @property
    def strength(self) -> Float[Array, ""]:
        """The factor on the next round's penalties."""
        progress = jnp.minimum(self.total / _FULL_STRENGTH_ROUND, 1)
        return _FIRST_STRENGTH + (1 - _FIRST_STRENGTH) * progress

    @property
    def converged(self) -> Bool[Array, ""]:
        return (self.phase == Phase.DONE) & (self.current.step < _CONVERGED_STEP)


def where(condition: Any, yes: _Tree, no: _Tree) -> _Tree:
    """Choose between two pytrees. A branch compiles to copies, `jnp.where` to a kernel a leaf."""
    return jax.lax.cond(condition, lambda: yes, lambda: no)


def first_plan(setting: Setting, point: Point) -> Plan:
    one, zero, no = jnp.ones(()), jnp.zeros((), int), jnp.zeros((), bool)
    first = Candidate(point, setting.restrictions.required.ravel(), one, *[one * jnp.inf] * 2)
    ones = jnp.ones_like(point.level)
    verdict = Verdict(no_runners_up(point.coefficients), Structure(no, ones))
    return Plan(zero, zero, zero, zero, zero, one, first, first, first, verdict, ones, no)


def next_plan(
    setting: Setting, plan: Plan, after: Candidate, score: Float[Array, ""], verdict: Verdict
) -> Plan:
    """Go on from a round that led from `plan.current`, whose score it found, to `after`.

    `verdict` is read only if the round searched thoroughly.
    """
    before = plan.current._replace(score=score)
    moved = plan._replace(
        rounds=plan.rounds + 1, total=plan.total + 1, refits=plan.refits + 1, current=after
    )
    # A step that has stopped shrinking, though tiny, is rounding.
    stalled = (after.step < _CONVERGED_STEP**2) & (after.step >= before.step)
    expected = after.step * jnp.where(before.step < jnp.inf, after.step / before.step, 1)
    polished = (expected < _POLISHED_STEP) | stalled | (moved.rounds >= _POLISHING_ROUNDS)
    done = (plan.phase == Phase.POLISH) & polished
    chosen = moved._replace(phase=jnp.where(done, int(Phase.DONE), plan.phase))
    searched = _after_search(setting, moved, before, verdict)
    chosen = where(plan.effort == Effort.THOROUGH, searched, chosen)
    return where(plan.phase == Phase.ANNEAL, _after_annealing(setting, moved), chosen)


def _last_slack(setting: Setting) -> Float[Array, ""]:
    dtype = setting.record.values.dtype
    count = jnp.asarray(setting.record.timeline.n_samples, dtype)
    return jnp.maximum(_LAST_SLACK / count**2, 1e3 * jnp.finfo(dtype).eps)


def _unsettled(candidate: Candidate) -> Candidate:
    return candidate._replace(step=jnp.full_like(candidate.step, jnp.inf))


def _enter(plan: Plan, phase: Phase, start: Candidate) -> Plan:
    zero = jnp.zeros_like(plan.rounds)
    nobody = plan.incumbent._replace(score=jnp.full_like(start.score, jnp.inf))
    return plan._replace(
        phase=zero + int(phase), rounds=zero, refits=zero, current=start, incumbent=nobody
    )


def _after_annealing(setting: Setting, plan: Plan) -> Plan:
    current = plan.current
    best = where(current.score < plan.fallback.score, current, plan.fallback)
    plan = plan._replace(fallback=best)
    margin = _HOPELESS_SCORE * (setting.record.observed.sum() + _PATIENCE)
    progress = plan.rounds / (_ANNEALING_ROUNDS - 1)
    slack = plan.first_slack ** (1 - progress) * _last_slack(setting) ** progress
    onward = plan._replace(current=current._replace(slack=slack))
    onward = where(progress > 1, _enter(plan, Phase.SETTLE, current), onward)
    retreat = _enter(plan._replace(retreats=plan.retreats + 1), Phase.SETTLE, _unsettled(best))
    return where(current.score < best.score + margin, onward, retreat)


def _after_search(setting: Setting, plan: Plan, judged: Candidate, verdict: Verdict) -> Plan:
    """`judged` was refitted and searched from, and `plan.current` is what the search proposes."""
    better = (judged.score < plan.incumbent.score) | (plan.incumbent.score == jnp.inf)
    # A challenger that loses stays a runner-up, now with the score it really has.
    others = plan.verdict.runners_up
    lost = jnp.arange(len(others.scores)) == jnp.argmin(others.scores)
    scores = jnp.where(lost, judged.score - plan.incumbent.score, others.scores)
    # The next challenger is any other model that the incumbent's linearisation preferred to it.
    support = (others.coefficients[jnp.argmin(scores)] != 0) & setting.restrictions.free
    challenger = _unsettled(plan.incumbent._replace(support=support.ravel()))
    stays = (plan.current.support == judged.support).all()
    kept = plan.verdict._replace(runners_up=others._replace(scores=scores))
    plan = plan._replace(
        refits=jnp.zeros_like(plan.refits),
        current=where(better, plan.current, challenger),
        # Where the support stays, the step just taken is progress worth keeping.
        incumbent=where(better, where(stays, plan.current, judged), plan.incumbent),
        verdict=where(better, verdict, kept),
    )
    over = jnp.where(better, stays, scores.min() >= 0) | (plan.rounds >= _SETTLING_ROUNDS)
    return where(over, _after_settling(setting, plan), plan)


def _after_settling(setting: Setting, plan: Plan) -> Plan:
    """The phase is over and `plan.incumbent` has won: decide what comes next."""
    best, fallback = plan.incumbent, plan.fallback
    count = setting.record.observed.sum().astype(best.slack.dtype)
    exact = best.slack < 2 * _last_slack(setting)
    unsettled = ~(best.step < _SETTLED_STEP) & (best.slack < 1)
    beaten = (fallback.slack > 2 * best.slack) & (
        fallback.score + evidence_needed(count) < best.score
    )
    slack = jnp.minimum(jnp.maximum(fallback.slack, best.slack * _RETREAT), 1)
    retreat = _enter(
        plan._replace(retreats=plan.retreats + exact),
        Phase.SETTLE,
        _unsettled(fallback._replace(slack=slack)),
    )
    # The first annealing may have failed only for want of the terms that settling then found.
    improved = ~exact & (plan.retreats == 1) & (best.support != fallback.support).any()
    again = _enter(plan._replace(first_slack=best.slack, fallback=best), Phase.ANNEAL, best)

    misfit = ~exact | plan.verdict.structure.found
    allowed = plan._replace(misfit=misfit, inflation=_allowance(setting, plan, count))
    shorten = _enter(allowed, Phase.SHORTEN, _unsettled(best))
    plain = plan._replace(inflation=jnp.ones_like(plan.inflation))
    polish = _enter(plain, Phase.POLISH, _unsettled(best))

    chosen = where(improved, again, where(misfit, shorten, polish))
    chosen = where(unsettled | (exact & beaten), retreat, chosen)
    return where(plan.phase == Phase.SHORTEN, polish, chosen)


def _allowance(setting: Setting, plan: Plan, count: Array) -> Float[Array, " channel"]:
    """The factor on the noise variance that hides the misfit, and effects too small to matter."""
    point = plan.incumbent.point
    relative = setting.noise.relative(setting.record, point.states, point.level)
    # Coupled equations carry one channel's misfit into the others, so each gets at least the mean.
    structured = (plan.verdict.structure.inflation - 1) * relative**2
    negligible = _NEGLIGIBLE_EFFECT**2 * count / setting.prior.penalties.min()
    return 1 + (jnp.maximum(structured, structured.mean()) + negligible) / relative**2
