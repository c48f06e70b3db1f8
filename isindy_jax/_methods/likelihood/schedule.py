"""What each round should do, as a state machine, so that one round is all there is to compile.

1. ANNEAL takes the slack from where the equations bind neighbouring samples only, which has few
   local optima, to where they bind the whole record. If the pace of sampling varies, it first
   extends the equations from the shortest intervals to the longest.
2. SETTLE refits the support, searches thoroughly, and refits whatever promises to be better.
   If the data is better explained with slack, it settles there, and then anneals once more in
   search of an exact trajectory that follows the record.
3. SHORTEN, only where the residuals have structure, settles again with an allowance for it:
   an inflated noise variance.
4. POLISH converges on the chosen support.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .contest import RIVAL_SCORE, Entrants, handicap
from .gauss_newton import Candidate, Point, Setting
from .prior import Prior
from .record import least_noise, noise_floor
from .relations import exchanges, no_exchanges
from .selection import Effort
from .verdict import Verdict, prefers_exact
from .whiteness import evidence_needed

_ANNEALING_ROUNDS = 5
_WIDE_ROUNDS = 2  # the first ones search from several starts
_REFIT_ROUNDS = 5  # for one support, before it is judged as it is
_SETTLING_ROUNDS = 40
_POLISHING_ROUNDS = 40

# Each fit with a better form of noise shows the form better still. A third adds next to nothing.
_RESHAPINGS = 3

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

# A first guess that proves worse than no dynamics is made again, after this many linear fits.
_LINEAR_ROUNDS = 2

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

# Innovations this far from white, under the slack that annealing began with, call for more.
_TOO_TIGHT = 1.6

_Tree = TypeVar("_Tree")


class Phase(enum.IntEnum):
    ANNEAL = 0
    SETTLE = 1
    SHORTEN = 2
    POLISH = 3
    DONE = 4


class Standing(NamedTuple):
    """How the contest at one slack stands: the best refit, and every model met."""

    incumbent: Candidate
    verdict: Verdict
    entrants: Entrants

    def vacated(self) -> "Standing":
        nobody = self.incumbent._replace(score=jnp.full_like(self.incumbent.score, jnp.inf))
        return self._replace(incumbent=nobody, entrants=Entrants.none(nobody.point.coefficients))


class Plan(NamedTuple):
    """Where the fit stands.

    Attributes:
        rounds: Done in this phase. It counts up to zero while the equations are being extended.
        total: Rounds done in all, counted likewise.
        refits: Rounds done since the last search.
        reshapings: How many more times the noise may change its form.
        first_slack: Where this annealing began.
        ceiling: The degree that this annealing is held to, or zero for none.
        fallback: The best that annealing saw.
        shelved: The exact standing while one with slack is settled, and then the reverse.
        following: Whether the second annealing has begun, and slack is still on the shelf.
        lead: By how much the standing with slack scored better than the exact one.
        bare_score: Of the model with no terms.
        inflation: The factor on the noise variance.
        misfit: Whether the residuals have structure.
    """

    phase: Int[Array, ""]
    rounds: Int[Array, ""]
    total: Int[Array, ""]
    refits: Int[Array, ""]
    reshapings: Int[Array, ""]
    first_slack: Float[Array, ""]
    ceiling: Int[Array, ""]
    current: Candidate
    fallback: Candidate
    standing: Standing
    shelved: Standing
    following: Bool[Array, ""]
    lead: Float[Array, ""]
    bare_score: Float[Array, ""]
    inflation: Float[Array, " channel"]
    misfit: Bool[Array, ""]

    @property
    def judging(self) -> Bool[Array, ""]:
        """Whether the next round gives the current support its score."""
        ready = (self.current.step < _SETTLED_STEP) | (self.refits >= _REFIT_ROUNDS)
        return ready & (self.phase > Phase.ANNEAL) & (self.phase < Phase.POLISH)

    def effort(self, setting: Setting) -> Int[Array, ""]:
        """How hard the next round searches."""
        early = jnp.where(self.rounds < _WIDE_ROUNDS, int(Effort.WIDE), int(Effort.LOCAL))
        behind = _lead(setting, self.current, self.standing.incumbent) < -_SETTLED_STEP / 10
        late = self.judging * jnp.where(behind, int(Effort.LOCAL), int(Effort.THOROUGH))
        return jnp.where(self.phase == Phase.ANNEAL, early, late)

    def prior(self, setting: Setting) -> Prior:
        """What the next round's search pays for each term."""
        progress = jnp.clip(
            self.total / _FULL_STRENGTH_ROUND, setting.record.sampling.extensions > 0, 1
        )
        strength = _FIRST_STRENGTH + (1 - _FIRST_STRENGTH) * progress
        penalties, fees = (strength * part for part in setting.prior)
        ceiling = jnp.where((self.rounds < 0) & (self.total > 0), 1, self.ceiling)
        barred = (
            (self.phase == Phase.ANNEAL) & (ceiling > 0) & (setting.degrees[: len(fees)] > ceiling)
        )
        return Prior(penalties, fees * jnp.where(barred, setting.record.observed.sum(), 1))

    @property
    def converged(self) -> Bool[Array, ""]:
        return (self.phase == Phase.DONE) & (self.current.step < _CONVERGED_STEP)


def where(condition: Any, yes: _Tree, no: _Tree) -> _Tree:
    """Choose between two pytrees. A branch compiles to copies, `jnp.where` to a kernel a leaf."""
    return jax.lax.cond(condition, lambda: yes, lambda: no)


def _lead(setting: Setting, challenger: Candidate, incumbent: Candidate) -> Float[Array, ""]:
    score = challenger.score + handicap(setting.prior, challenger.support, incumbent.support)
    return jnp.where(incumbent.score == jnp.inf, jnp.inf, incumbent.score - score)


def first_plan(setting: Setting, point: Point) -> Plan:
    one, zero, no = jnp.ones(()), jnp.zeros((), int), jnp.zeros((), bool)
    first = Candidate(point, setting.restrictions.required.ravel(), one, *[one * jnp.inf] * 2)
    ones = jnp.ones_like(point.noise.level)
    nobody = Standing(first, Verdict.none(point.noise), Entrants.none(point.coefficients))
    start = -setting.record.sampling.extensions
    return Plan(
        phase=zero,
        rounds=start,
        total=start,
        refits=zero,
        reshapings=zero + _RESHAPINGS,
        first_slack=one,
        ceiling=zero,
        current=first,
        fallback=first,
        standing=nobody,
        shelved=nobody,
        following=no,
        lead=one,
        bare_score=one,
        inflation=ones,
        misfit=no,
    )


def next_plan(
    setting: Setting, plan: Plan, after: Candidate, judge: Callable[[], Standing]
) -> Plan:
    """Go on from a round that led from `plan.current` to `after`.

    `judge` gives the current candidate with its score, and as entrants it and what was proposed.
    """
    before = plan.current
    moved = plan._replace(
        rounds=plan.rounds + 1, total=plan.total + 1, refits=plan.refits + 1, current=after
    )

    def refitted() -> Plan:
        # A step that has stopped shrinking, though tiny, is rounding.
        stalled = (after.step < _CONVERGED_STEP**2) & (after.step >= before.step)
        expected = after.step * jnp.where(before.step < jnp.inf, after.step / before.step, 1)
        polished = (expected < _POLISHED_STEP) | stalled | (moved.rounds >= _POLISHING_ROUNDS)
        done = (plan.phase == Phase.POLISH) & polished
        return moved._replace(phase=jnp.where(done, int(Phase.DONE), plan.phase))

    branches = (
        refitted,
        lambda: _after_annealing(setting, moved),
        lambda: _after_judging(setting, moved, judge()),
    )
    return jax.lax.switch((plan.phase == Phase.ANNEAL) + 2 * plan.judging.astype(int), branches)


def last_slack(setting: Setting) -> Float[Array, ""]:
    dtype = setting.record.values.dtype
    count = jnp.asarray(setting.record.timeline.n_samples, dtype)
    return jnp.maximum(_LAST_SLACK / count**2, 1e3 * jnp.finfo(dtype).eps)


def is_exact(setting: Setting, candidate: Candidate) -> Bool[Array, ""]:
    return candidate.slack < 2 * last_slack(setting)


def _unsettled(candidate: Candidate) -> Candidate:
    return candidate._replace(step=jnp.full_like(candidate.step, jnp.inf))


def _with_floor(candidate: Candidate, floor: float) -> Candidate:
    noise = candidate.point.noise
    noise = noise._replace(floor=jnp.full_like(noise.floor, floor))
    return candidate._replace(point=candidate.point._replace(noise=noise))


def _loosened(setting: Setting, candidate: Candidate) -> Candidate:
    """A start for settling with slack. Where measurements are as good as exact, all is slack."""
    lowered = _with_floor(candidate, least_noise(candidate.slack.dtype))
    loose = lowered._replace(slack=jnp.ones_like(candidate.slack))
    return _unsettled(where(setting.precise, loose, candidate))


def _enter(plan: Plan, phase: Any, start: Candidate) -> Plan:
    zero = jnp.zeros_like(plan.rounds)
    return plan._replace(phase=zero + phase, rounds=zero, refits=zero, current=start)


def _after_annealing(setting: Setting, plan: Plan) -> Plan:
    current = plan.current
    # Scores do not compare while some intervals are left out.
    best = where((current.score < plan.fallback.score) | (plan.total <= 1), current, plan.fallback)
    margin = _HOPELESS_SCORE * (setting.record.observed.sum() + _PATIENCE)
    hopeful = (current.score < best.score + margin) | plan.following | (plan.rounds <= 0)
    progress = jnp.maximum(plan.rounds / (_ANNEALING_ROUNDS - 1), 0)
    slack = plan.first_slack ** (1 - progress) * last_slack(setting) ** progress
    plan = plan._replace(fallback=best)
    onward = plan._replace(current=current._replace(slack=slack))
    settle = _enter(plan, int(Phase.SETTLE), where(hopeful, current, _loosened(setting, best)))
    chosen = where(hopeful & (progress <= 1), onward, settle)

    # The shelf is still bare, and holds the first point with what it scored.
    first = plan.shelved.incumbent
    lost = (plan.total == 2) & ~(current.score < plan.bare_score)
    lost &= setting.record.sampling.extensions == 0
    afresh = _enter(plan, int(Phase.ANNEAL), first)._replace(fallback=first)
    return where(lost, afresh._replace(rounds=afresh.rounds - _LINEAR_ROUNDS), chosen)


def _after_judging(setting: Setting, plan: Plan, judged: Standing) -> Plan:
    """`plan.current` is the step that the round took, to the best support that it found."""
    old, new, stepped = plan.standing, judged.entrants, plan.current
    better = _lead(setting, judged.incumbent, old.incumbent) > 0
    # Where the support stays, the step just taken is progress worth keeping.
    stays = (stepped.support == judged.incumbent.support).all()
    winner = where(stays, stepped, judged.incumbent), judged.verdict
    best, verdict = where(better, winner, old[:2])
    hidden = jax.lax.cond(
        better & (judged.incumbent.step < _SETTLED_STEP),
        lambda: exchanges(setting, best.point, best.support, best.score),
        lambda: no_exchanges(best.point),
    )

    def promising(entrants: Entrants) -> Array:
        return entrants.hopes(setting.prior, best.support) < best.score

    # Predictions are trusted from the best model's own search, and from any other if they beat it.
    entrants = old.entrants.only(old.entrants.tried | ~better).joined(
        new.only(better | new.tried | promising(new)), hidden.only(promising(hidden))
    )
    support, coefficients, score = entrants.challenger(setting.prior, best.support)
    point = best.point._replace(coefficients=coefficients)
    challenger = _unsettled(best._replace(point=point, support=support))
    plan = plan._replace(
        refits=jnp.zeros_like(plan.refits),
        current=where((stepped.support == support).all(), stepped, challenger),
        standing=Standing(best, verdict, entrants),
    )
    over = ~(score < best.score + RIVAL_SCORE) | (plan.rounds >= _SETTLING_ROUNDS)
    onward = jax.lax.cond(over, lambda: _after_settling(setting, plan), lambda: plan)

    # Where the law is wrong its errors are no noise, and plain least squares follows the data best.
    grows = (setting.noise.form == "auto") & best.point.noise.growth.any()
    reverts = over & grows & verdict.structure.found
    reshapes = (
        better & (plan.reshapings > 0) & (verdict.noise.growth != best.point.noise.growth).any()
    )
    level = setting.noise.typical(setting.record, best.point.states, best.point.noise)
    noise = where(
        reshapes,
        verdict.noise,
        best.point.noise._replace(level=level, growth=jnp.zeros_like(level)),
    )
    afresh = first_plan(setting, best.point._replace(noise=noise))
    afresh = afresh._replace(
        rounds=jnp.zeros_like(plan.rounds),
        total=plan.total,
        reshapings=jnp.where(reshapes, plan.reshapings - 1, 0),
        current=afresh.current._replace(support=best.support),
    )
    opening = (plan.phase == Phase.SETTLE) & ~plan.following

    # A high power can hold the states in a basin of its own, which no linearisation sees out of.
    degree = setting.degrees.max(
        where=best.support & ~setting.restrictions.required.ravel(), initial=0
    )
    suspect = over & (plan.ceiling == 0) & (degree > 2) & (plan.rounds > _REFIT_ROUNDS)
    lower = first_plan(setting, best.point._replace(coefficients=setting.restrictions.fixed))
    lower = lower._replace(ceiling=degree - 1, standing=plan.standing, reshapings=plan.reshapings)
    return where(opening & (reshapes | reverts), afresh, where(opening & suspect, lower, onward))


def _after_settling(setting: Setting, plan: Plan) -> Plan:
    """The phase is over and its incumbent has won: decide what comes next."""
    best, fallback = plan.standing.incumbent, plan.fallback
    count = setting.record.observed.sum().astype(best.slack.dtype)
    exact, settled = is_exact(setting, best), best.step < _SETTLED_STEP
    opening = (plan.phase == Phase.SETTLE) & ~plan.following

    beaten = ~is_exact(setting, fallback) & (fallback.score + evidence_needed(count) < best.score)
    tight = (best.slack == 1) & (plan.standing.verdict.structure.inflation.max() > _TOO_TIGHT)
    tight &= settled & ~setting.precise
    slack = jnp.minimum(jnp.maximum(fallback.slack, best.slack * _RETREAT), 1)
    start = where(tight, best._replace(slack=_RETREAT * best.slack), fallback._replace(slack=slack))
    retreat = _enter(plan, int(Phase.SETTLE), _loosened(setting, start))._replace(
        standing=plan.standing.vacated(),
        shelved=where(exact & settled, plan.standing, plan.shelved),
    )
    retreats = opening & ((~settled & (best.slack < 1)) | (exact & beaten) | tight)

    # The first annealing may have failed only for want of the terms that settling then found.
    again = _enter(
        plan, int(Phase.ANNEAL), _with_floor(best, noise_floor(best.slack.dtype))
    )._replace(
        first_slack=jnp.minimum(best.slack, 1),
        ceiling=jnp.zeros_like(plan.ceiling),
        standing=plan.shelved,
        shelved=plan.standing,
        following=opening,
    )

    shortened = plan.phase == Phase.SHORTEN
    lead = jnp.where(shortened, plan.lead, best.score - plan.shelved.incumbent.score)
    preferred = prefers_exact(setting, *plan.standing[:2], *plan.shelved[:2], lead, shortened)
    gives_up = plan.following & ~(settled & preferred)
    plan = plan._replace(
        lead=lead,
        standing=where(gives_up, plan.shelved, plan.standing),
        following=plan.following & ~gives_up,
    )
    best, verdict, _ = plan.standing
    misfit = ~is_exact(setting, best) | verdict.structure.found
    shorten = _enter(plan, int(Phase.SHORTEN), _unsettled(best))._replace(
        standing=plan.standing.vacated(), misfit=misfit, inflation=_allowance(setting, plan, count)
    )
    plain = plan._replace(inflation=jnp.ones_like(plan.inflation))
    polish = _enter(plain, int(Phase.POLISH), _unsettled(best))
    closing = where(misfit & ((plan.phase == Phase.SETTLE) | gives_up), shorten, polish)
    return where(retreats, retreat, where(opening & ~exact, again, closing))


def _allowance(setting: Setting, plan: Plan, count: Array) -> Float[Array, " channel"]:
    """The factor on the noise variance that hides the misfit, and effects too small to matter."""
    point = plan.standing.incumbent.point
    relative = setting.noise.relative(setting.record, point.states, point.noise)
    # Coupled equations carry one channel's misfit into the others, so each gets at least the mean.
    structured = (plan.standing.verdict.structure.inflation - 1) * relative**2
    # With slack a term has little time to act, and its effect is set against that of all the terms.
    whole = jnp.minimum(count / relative**2, plan.standing.verdict.signal)
    negligible = _NEGLIGIBLE_EFFECT**2 * whole / setting.prior.penalties.min()
    return 1 + jnp.maximum(structured, structured.mean()) / relative**2 + negligible
