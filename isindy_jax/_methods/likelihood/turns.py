"""Where the schedule turns when settling does not simply end in an exact fit with white residuals.

Clean data never comes here, so `turn` is compiled only when it is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .gauss_newton import Candidate, Setting
from .plan import REFIT_ROUNDS, SETTLED_STEP, Phase, Plan, first_plan, is_exact, loosened, where
from .record import noise_floor
from .verdict import prefers_exact
from .whiteness import evidence_needed

# A fit that does not settle tries again with this many times the slack.
_RETREAT = 30.0

# Where no model is exact, a term must move the trajectory by this share of its spread.
_NEGLIGIBLE_EFFECT = 0.01

# An exact trajectory takes on terms to follow what process noise did. Where that noise explains the
# record better with fewer, any other term must move the states by this share of their spread.
_WANDER = 0.05

# Innovations this far from white, under the slack that annealing began with, call for more.
_TOO_TIGHT = 1.6


class Reasons(NamedTuple):
    """Why to go back, the most pressing first.

    Attributes:
        reshapes: The noise has another form.
        reverts: The noise was taken to grow, but the law is wrong. Its errors are then no noise,
            and plain least squares follows the data best.
        trapped: A high power was hard to settle. It can hold the states in a basin of its own,
            which no linearisation sees out of.
        tight: Even the first slack is too little, or a map's is.
        retreats: The fit did not settle, or annealing saw a better one with slack.
    """

    reshapes: Bool[Array, ""]
    reverts: Bool[Array, ""]
    trapped: Bool[Array, ""]
    tight: Bool[Array, ""]
    retreats: Bool[Array, ""]

    def any(self) -> Bool[Array, ""]:
        return jnp.stack(self).any()


def reasons(setting: Setting, plan: Plan, better: Array, over: Array) -> Reasons:
    """After a judging that may have found a `better` model. With it the phase may be `over`."""
    (best, verdict, _), fallback = plan.standing, plan.fallback
    growth, structure = best.point.noise.growth, verdict.structure
    opening = (plan.phase == Phase.SETTLE) & ~plan.following
    ends, settled = opening & over, best.step < SETTLED_STEP
    beaten = fallback.score + _needed(setting, best) * ~structure.found < best.score
    beaten &= is_exact(setting, best) & ~is_exact(setting, fallback)
    tight = (best.slack == 1) & (structure.inflation.max() > _TOO_TIGHT) & ~setting.precise
    tight = tight if verdict.slack is None else (verdict.slack > best.slack) & ~setting.precise
    return Reasons(
        opening & better & (plan.reshapings > 0) & (verdict.noise.growth != growth).any(),
        ends & (setting.noise.form == "auto") & growth.any() & structure.found,
        ends & (plan.ceiling == 0) & (_degree(setting, best) > 2) & (plan.rounds > REFIT_ROUNDS),
        ends & settled & tight,
        ends & ((~settled & (best.slack < 1)) | beaten),
    )


def turn(setting: Setting, plan: Plan, why: Reasons) -> Plan:
    """Go back if there is a reason, or else go on from a phase that is over."""
    onward = where(why.tight | why.retreats, _retreat(setting, plan, why), _onward(setting, plan))
    onward = where(why.trapped, _lower_degree(setting, plan), onward)
    return where(why.reshapes | why.reverts, _other_noise(setting, plan, why), onward)


def _needed(setting: Setting, like: Candidate) -> Float[Array, ""]:
    return evidence_needed(setting.record.observed.sum().astype(like.score.dtype))


def _degree(setting: Setting, candidate: Candidate) -> Array:
    chosen = candidate.support & ~setting.restrictions.required.ravel()
    return setting.degrees.max(where=chosen, initial=0)


def _other_noise(setting: Setting, plan: Plan, why: Reasons) -> Plan:
    best, verdict, _ = plan.standing
    constant = setting.noise.flattened(setting.record, best.point.states, best.point.noise)
    point = best.point._replace(noise=where(why.reshapes, verdict.noise, constant))
    afresh = first_plan(setting, point)
    return afresh._replace(
        rounds=jnp.zeros_like(plan.rounds),
        total=plan.total,
        reshapings=jnp.where(why.reshapes, plan.reshapings - 1, 0),
        current=afresh.current._replace(support=best.support),
    )


def _lower_degree(setting: Setting, plan: Plan) -> Plan:
    best = plan.standing.incumbent
    afresh = first_plan(setting, best.point._replace(coefficients=setting.restrictions.fixed))
    return afresh._replace(
        ceiling=_degree(setting, best) - 1,
        reshapings=plan.reshapings,
        fallback=plan.fallback,
        standing=plan.standing,
    )


def _retreat(setting: Setting, plan: Plan, why: Reasons) -> Plan:
    (best, verdict, _), fallback = plan.standing, plan.fallback
    slack = jnp.minimum(jnp.maximum(fallback.slack, best.slack * _RETREAT), 1)
    looser = best._replace(slack=_RETREAT * best.slack if verdict.slack is None else verdict.slack)
    start = loosened(setting, where(why.tight, looser, fallback._replace(slack=slack)))
    sound = is_exact(setting, best) & (best.step < SETTLED_STEP)
    return plan.enter(Phase.SETTLE, start)._replace(
        standing=plan.standing.vacated(),
        shelved=where(sound, plan.standing, plan.shelved),
    )


def _onward(setting: Setting, plan: Plan) -> Plan:
    best, verdict, _ = plan.standing
    exact, shortened = is_exact(setting, best), plan.phase == Phase.SHORTEN
    plan = plan._replace(
        exact_score=jnp.where(exact & ~shortened, best.score, plan.exact_score),
        loose_score=jnp.where(exact | shortened, plan.loose_score, best.score),
        inflation=jnp.ones_like(plan.inflation),
        least_penalties=jnp.zeros_like(plan.least_penalties),
    )

    # The first annealing may have failed only for want of the terms that settling then found.
    start = best.unsettled().with_floor(noise_floor(best.slack.dtype))
    follow = plan.enter(Phase.ANNEAL, start)._replace(
        first_slack=jnp.minimum(best.slack, 1),
        ceiling=jnp.zeros_like(plan.ceiling),
        standing=plan.shelved,
        shelved=plan.standing,
        following=shortened,
    )

    behind = plan.exact_score - plan.loose_score
    preferred = prefers_exact(setting, best, verdict, *plan.shelved[:2], behind, shortened)
    gives_up = plan.following & ~((best.step < SETTLED_STEP) & preferred)
    outscored = plan.following & (behind > _needed(setting, best)) & ~setting.precise
    plan = plan._replace(
        misfit=~exact | gives_up | outscored | verdict.structure.found,
        standing=where(gives_up, plan.shelved, plan.standing),
    )
    closing = where(plan.misfit & ~shortened & ~gives_up, _shorten(setting, plan), plan.polishing())
    return where(shortened & ~exact, follow, closing)


def _shorten(setting: Setting, plan: Plan) -> Plan:
    """Settle again, with a noise variance that hides the misfit and effects too small to matter."""
    (best, verdict, _), loose = plan.standing, plan.shelved.incumbent
    squares = setting.noise.relative(setting.record, best.point.states, best.point.noise) ** 2
    whole = setting.record.observed.sum() / squares
    # Coupled equations carry one channel's misfit into the others, so each gets at least the mean.
    structured = (verdict.structure.inflation - 1) * squares
    # With slack a term has few steps to act, and its effect is set against that of all the terms.
    acting = jnp.minimum(whole, verdict.signal * jnp.maximum(best.slack**-0.5, 1))
    negligible = _NEGLIGIBLE_EFFECT**2 * acting / setting.prior.penalties.min()
    inflation = 1 + jnp.maximum(structured, structured.mean()) / squares + negligible
    padded = plan.following & (plan.loose_score < plan.exact_score)
    padded &= best.support.sum() > loose.support.sum()
    return plan.enter(Phase.SHORTEN, best.unsettled())._replace(
        standing=plan.standing.vacated(),
        inflation=inflation,
        least_penalties=(padded & ~loose.support) * _WANDER**2 * jnp.mean(whole / inflation),
    )
