"""What each round should do, as a state machine, so that one round is all there is to compile.

1. ANNEAL takes the slack from where the equations bind neighbouring samples only, which has few
   local optima, to where they bind the whole record. If the pace of sampling varies, it first
   extends the equations from the shortest intervals to the longest.
2. SETTLE refits the support, searches thoroughly, and refits whatever promises to be better.
   If the data is better explained with slack, it settles there too.
3. SHORTEN, only where the residuals have structure, settles again with an allowance for it:
   an inflated noise variance. A model with slack is then annealed once more, in search of an
   exact trajectory that follows the record.
4. POLISH converges on the chosen support.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .contest import RIVAL_SCORE, Entrants
from .gauss_newton import Candidate, Setting
from .plan import (
    CONVERGED_STEP,
    REFIT_ROUNDS,
    SETTLED_STEP,
    Phase,
    Plan,
    Standing,
    first_plan,
    is_exact,
    last_slack,
    lead,
    where,
)
from .record import least_noise, noise_floor
from .relations import exchanges, no_exchanges
from .verdict import prefers_exact
from .whiteness import evidence_needed

_ANNEALING_ROUNDS = 5
_SETTLING_ROUNDS = 40
_POLISHING_ROUNDS = 40

# Annealing is abandoned once a score is above the best so far by half a unit an observation,
# counting a hundred more observations than there are so that short records get some patience.
_HOPELESS_SCORE = 0.5
_PATIENCE = 100

# A first guess that proves worse than no dynamics is made again, after this many linear fits.
_LINEAR_ROUNDS = 2

# A fit that does not settle tries again with this many times the slack.
_RETREAT = 30.0

# Once the next squared step is expected below this, the estimate agrees with its own derivative.
_POLISHED_STEP = 1e-13

# Where no model is exact, a term must move the trajectory by this share of its spread.
_NEGLIGIBLE_EFFECT = 0.01

# Innovations this far from white, under the slack that annealing began with, call for more.
_TOO_TIGHT = 1.6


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
        stalled = (after.step < CONVERGED_STEP**2) & (after.step >= before.step)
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
    better = lead(setting, judged.incumbent, old.incumbent) > 0
    # Where the support stays, the step just taken is progress worth keeping.
    stays = (stepped.support == judged.incumbent.support).all()
    winner = where(stays, stepped, judged.incumbent), judged.verdict
    best, verdict = where(better, winner, old[:2])
    hidden = jax.lax.cond(
        better & (judged.incumbent.step < SETTLED_STEP),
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
    again, afresh = _fresh_start(setting, plan, better, over)
    onward = jax.lax.cond(over, lambda: _after_settling(setting, plan), lambda: plan)
    return where(again, afresh, onward)


def _fresh_start(setting: Setting, plan: Plan, better: Array, over: Array) -> tuple[Array, Plan]:
    """Whether to anneal again, with another form of noise or a lower degree, and the plan."""
    best, verdict, _ = plan.standing
    noise, rules = best.point.noise, setting.restrictions
    reshapes = better & (plan.reshapings > 0) & (verdict.noise.growth != noise.growth).any()
    # Where the law is wrong its errors are no noise, and plain least squares follows the data best.
    reverts = over & (setting.noise.form == "auto") & noise.growth.any() & verdict.structure.found
    level = setting.noise.typical(setting.record, best.point.states, noise)
    constant = noise._replace(level=level, growth=jnp.zeros_like(level))
    reshaped = first_plan(
        setting, best.point._replace(noise=where(reshapes, verdict.noise, constant))
    )
    reshaped = reshaped._replace(
        rounds=jnp.zeros_like(plan.rounds),
        total=plan.total,
        reshapings=jnp.where(reshapes, plan.reshapings - 1, 0),
        current=reshaped.current._replace(support=best.support),
    )

    # A high power can hold the states in a basin of its own, which no linearisation sees out of.
    degree = setting.degrees.max(where=best.support & ~rules.required.ravel(), initial=0)
    trapped = over & (plan.ceiling == 0) & (degree > 2) & (plan.rounds > REFIT_ROUNDS)
    lower = first_plan(setting, best.point._replace(coefficients=rules.fixed))._replace(
        ceiling=degree - 1,
        reshapings=plan.reshapings,
        fallback=plan.fallback,
        standing=plan.standing,
    )
    opening = (plan.phase == Phase.SETTLE) & ~plan.following
    return opening & (reshapes | reverts | trapped), where(reshapes | reverts, reshaped, lower)


def _after_settling(setting: Setting, plan: Plan) -> Plan:
    """The phase is over and its incumbent has won: decide what comes next."""
    best, verdict, _ = plan.standing
    count = setting.record.observed.sum().astype(best.slack.dtype)
    exact, shortened = is_exact(setting, best), plan.phase == Phase.SHORTEN
    retreats, retreat = _retreat(setting, plan, evidence_needed(count))
    plan = plan._replace(
        exact_score=jnp.where(exact & ~shortened, best.score, plan.exact_score),
        loose_score=jnp.where(exact | shortened, plan.loose_score, best.score),
        inflation=jnp.ones_like(plan.inflation),
    )

    # The first annealing may have failed only for want of the terms that settling then found.
    start = _unsettled(_with_floor(best, noise_floor(best.slack.dtype)))
    follow = _enter(plan, int(Phase.ANNEAL), start)._replace(
        first_slack=jnp.minimum(best.slack, 1),
        ceiling=jnp.zeros_like(plan.ceiling),
        standing=plan.shelved,
        shelved=plan.standing,
        following=shortened,
    )

    behind = plan.exact_score - plan.loose_score
    preferred = prefers_exact(setting, best, verdict, *plan.shelved[:2], behind, shortened)
    gives_up = plan.following & ~((best.step < SETTLED_STEP) & preferred)
    outscored = plan.following & (behind > evidence_needed(count)) & ~setting.precise
    plan = plan._replace(
        misfit=~exact | gives_up | outscored | verdict.structure.found,
        standing=where(gives_up, plan.shelved, plan.standing),
    )
    shorten = _enter(plan, int(Phase.SHORTEN), _unsettled(best))._replace(
        standing=plan.standing.vacated(), inflation=_allowance(setting, plan, count)
    )
    polish = _enter(plan, int(Phase.POLISH), _unsettled(plan.standing.incumbent))
    closing = where(plan.misfit & ~shortened & ~gives_up, shorten, polish)
    return where(retreats, retreat, where(shortened & ~exact, follow, closing))


def _retreat(setting: Setting, plan: Plan, needed: Array) -> tuple[Array, Plan]:
    """Whether to settle again with more slack, and the plan for it. Slack must gain `needed`."""
    (best, verdict, _), fallback = plan.standing, plan.fallback
    exact, settled = is_exact(setting, best), best.step < SETTLED_STEP
    beaten = fallback.score + needed * ~verdict.structure.found < best.score
    beaten &= exact & ~is_exact(setting, fallback)
    tight = (best.slack == 1) & (verdict.structure.inflation.max() > _TOO_TIGHT)
    tight &= settled & ~setting.precise
    slack = jnp.minimum(jnp.maximum(fallback.slack, best.slack * _RETREAT), 1)
    start = where(tight, best._replace(slack=_RETREAT * best.slack), fallback._replace(slack=slack))
    retreat = _enter(plan, int(Phase.SETTLE), _loosened(setting, start))._replace(
        standing=plan.standing.vacated(),
        shelved=where(exact & settled, plan.standing, plan.shelved),
    )
    opening = (plan.phase == Phase.SETTLE) & ~plan.following
    return opening & ((~settled & (best.slack < 1)) | beaten | tight), retreat


def _allowance(setting: Setting, plan: Plan, count: Array) -> Float[Array, " channel"]:
    """The factor on the noise variance that hides the misfit, and effects too small to matter."""
    point, _, slack = plan.standing.incumbent[:3]
    relative = setting.noise.relative(setting.record, point.states, point.noise)
    # Coupled equations carry one channel's misfit into the others, so each gets at least the mean.
    structured = (plan.standing.verdict.structure.inflation - 1) * relative**2
    # With slack a term has few steps to act, and its effect is set against that of all the terms.
    steps = jnp.maximum(slack**-0.5, 1)
    whole = jnp.minimum(count / relative**2, plan.standing.verdict.signal * steps)
    negligible = _NEGLIGIBLE_EFFECT**2 * whole / setting.prior.penalties.min()
    return 1 + jnp.maximum(structured, structured.mean()) / relative**2 + negligible
