"""The loop that carries out the plan, one Gauss-Newton round at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio
from .flow import Resolution, resolve
from .gauss_newton import Choices, Point, Setting, begin_round
from .runners_up import RunnersUp, runners_up
from .schedule import Candidate, Phase, Plan, Verdict, first_plan, next_plan, where
from .selection import Effort, Selection
from .summary import Summary, blank_summary, summarise
from .whiteness import lag_one, structure

# Far more than any plan that makes progress needs.
_MOST_ROUNDS = 200

# In the size of a step, a noise level that changes by a factor of 1.8 is not yet settled.
_LEVEL_WEIGHT = 30.0

# Below this share, a step makes no progress worth a round.
_LEAST_DAMPING = 0.1


class Outcome(NamedTuple):
    """The converged fit. `inflation` is the samples per independent observation."""

    point: Point
    choices: Choices
    summary: Summary
    runners_up: RunnersUp
    inflation: Float[Array, ""]
    converged: Bool[Array, ""]
    misfit: Bool[Array, ""]


class _Carry(NamedTuple):
    """`damping` is the share that was taken of `move`, the last refit's step."""

    plan: Plan
    resolution: Resolution
    damping: Float[Array, ""]
    move: Float[Array, " column"]
    summary: Summary


def iterate(setting: Setting, point: Point) -> Outcome:
    """Select the terms and converge, from a first guess."""
    one = jnp.ones((), int)
    start = _Carry(
        first_plan(setting, point),
        Resolution(one, one, setting.record.linked, jnp.zeros((), bool)),
        jnp.ones(()),
        jnp.zeros(point.coefficients.size),
        blank_summary(setting),
    )
    plan, resolution, _, _, summary = jax.lax.while_loop(
        lambda carry: (carry.plan.phase != Phase.DONE) & (carry.plan.total < _MOST_ROUNDS),
        lambda carry: _one_round(setting, carry),
        start,
    )
    return Outcome(
        plan.current.point,
        Choices(plan.current.support, plan.current.slack, resolution),
        summary,
        plan.verdict.runners_up,
        plan.verdict.structure.inflation.mean(),
        plan.converged,
        plan.misfit,
    )


def _one_round(setting: Setting, carry: _Carry) -> _Carry:
    plan, record, noise = carry.plan, setting.record, setting.noise
    before, point = plan.current, plan.current.point
    effort, shortening = plan.effort, plan.phase == Phase.SHORTEN

    # Polishing keeps its first resolution, or a change of it could keep the fit from converging.
    least_noise = noise.relative(record, point.states, point.level).min()
    resolution = jax.lax.cond(
        (plan.phase == Phase.POLISH) & (plan.rounds > 0),
        lambda: carry.resolution,
        lambda: resolve(setting.problem, record, point.coefficients, point.states, least_noise),
    )
    choices = Choices(before.support, before.slack, resolution)
    this = begin_round(setting, point, choices, strength=plan.strength, inflation=plan.inflation)
    ranking, own_score = this.selection.search(before.support, effort)
    support = ranking.supports[0]
    step = this.advance(setting, support, ranking.values[0])

    observed = noise.channels(record.observed)
    correlation = lag_one(step.innovations, observed)
    # Correlated noise must not pass for slack, so each score is given the benefit of it.
    offset = this.offset - jnp.where(shortening, 0, correlation.gain.sum())
    withheld = (1 / plan.strength - 1) * this.selection.subsets.penalty(support)
    score = ranking.scores[0] + withheld + offset

    goal = step.point._replace(level=jnp.where(shortening, point.level, step.point.level))
    size = step.size + _LEVEL_WEIGHT * jnp.sum(jnp.log(goal.level / point.level) ** 2)
    move = (goal.coefficients - point.coefficients).ravel() * (effort == Effort.NONE)
    damping = _damping(this.selection, carry, move)
    moved = jax.tree.map(lambda old, new: new + (1 - damping) * (old - new), point, goal)
    failure = jnp.full_like(score, jnp.inf)
    after = where(
        jnp.isfinite(score + size),
        Candidate(moved, support, before.slack, score, size),
        before._replace(score=failure, step=failure),
    )

    def judge() -> Verdict:
        found = structure(step.innovations, observed, correlation)
        others = runners_up(this.selection, ranking, before.support, own_score)
        return Verdict(others, where(shortening, plan.verdict.structure, found))

    verdict = jax.lax.cond(effort == Effort.THOROUGH, judge, lambda: plan.verdict)
    own_score = jnp.where(jnp.isnan(own_score + offset), failure, own_score + offset)
    plan = next_plan(setting, plan, after, own_score, verdict)
    inflation = plan.verdict.structure.inflation.mean()
    summary = jax.lax.cond(
        plan.phase == Phase.DONE,
        lambda: summarise(setting, this, step, support, inflation, plan.misfit),
        lambda: carry.summary,
    )
    return _Carry(plan, resolution, damping, move, summary)


def _damping(selection: Selection, carry: _Carry, move: Array) -> Float[Array, ""]:
    """Aitken's share of a step. Gauss-Newton overshoots where the residuals are large."""
    change = (move - carry.move) * selection.lengths
    pulled = selection.subsets.gram @ change
    share = -carry.damping * ratio(pulled @ (carry.move * selection.lengths), pulled @ change)
    return jnp.where(move.any() & (share > 0), jnp.clip(share, _LEAST_DAMPING, 1), 1)
