"""The loop that carries out the plan, one Gauss-Newton round at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._compile.stages import choose, repeat, stage
from ..._linalg.derivatives import ratio
from ..problem import LITTLE_OF_A_FIT, MOST_OF_A_FIT, PART_OF_A_FIT
from .flow import Resolution, resolve
from .gauss_newton import Choices, Point, Round, Setting, Step, begin_round
from .runners_up import RunnersUp, runners_up
from .schedule import Candidate, Phase, Plan, Verdict, first_plan, next_plan, where
from .selection import Effort, Ranking, Selection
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


class _Progress(NamedTuple):
    """What one round hands to the next.

    Attributes:
        damping: The share that was taken of `move`, the last refit's step.
        done: The plan has reached its end.
        going: It has not, and there are rounds left.
    """

    plan: Plan
    resolution: Resolution
    damping: Float[Array, ""]
    move: Float[Array, " column"]
    done: Bool[Array, ""]
    going: Bool[Array, ""]


def iterate(setting: Setting, point: Point) -> Outcome:
    """Select the terms and converge, from a first guess. This is a driver of stages."""

    def one_round(carry: tuple[_Progress, Summary]) -> tuple[_Progress, Summary]:
        before, summary = carry
        this, resolution, effort = _linearise(setting, before.plan, before.resolution)
        ranking, own_score = _search(this.selection, before.plan.current.support, effort)
        step, after = _advance(setting, before, resolution, this, ranking, own_score)
        return after, choose(
            after.done,
            lambda: _summarise(setting, after.plan, this, step, ranking),
            lambda: summary,
        )

    start = _first_progress(setting, point)
    return _outcome(*repeat(lambda carry: carry[0].going, one_round, start))


@stage(optimised_from=LITTLE_OF_A_FIT)
def _first_progress(setting: Setting, point: Point) -> tuple[_Progress, Summary]:
    one, no = jnp.ones((), int), jnp.zeros((), bool)
    resolution = Resolution(one, one, setting.record.linked, no)
    move = jnp.zeros(point.coefficients.size)
    progress = _Progress(first_plan(setting, point), resolution, jnp.ones(()), move, no, ~no)
    return progress, blank_summary(setting)


@stage(optimised_from=MOST_OF_A_FIT)
def _linearise(setting: Setting, plan: Plan, last: Resolution) -> tuple[Round, Resolution, Array]:
    record, before, point = setting.record, plan.current, plan.current.point
    # Polishing keeps its first resolution, or a change of it could keep the fit from converging.
    least_noise = setting.noise.relative(record, point.states, point.level).min()
    resolution = jax.lax.cond(
        (plan.phase == Phase.POLISH) & (plan.rounds > 0),
        lambda: last,
        lambda: resolve(setting.problem, record, point.coefficients, point.states, least_noise),
    )
    choices = Choices(before.support, before.slack, resolution)
    this = begin_round(setting, point, choices, strength=plan.strength, inflation=plan.inflation)
    return this, resolution, plan.effort


@stage(optimised_from=LITTLE_OF_A_FIT)
def _search(selection: Selection, support: Array, effort: Array) -> tuple[Ranking, Array]:
    return selection.search(support, effort)


@stage(optimised_from=PART_OF_A_FIT)
def _advance(
    setting: Setting,
    progress: _Progress,
    resolution: Resolution,
    this: Round,
    ranking: Ranking,
    own_score: Array,
) -> tuple[Step, _Progress]:
    plan, record, support = progress.plan, setting.record, ranking.supports[0]
    before, point = plan.current, plan.current.point
    effort, shortening = plan.effort, plan.phase == Phase.SHORTEN
    step = this.advance(setting, support, ranking.values[0])

    observed = setting.noise.channels(record.observed)
    correlation = lag_one(step.innovations, observed)
    # Correlated noise must not pass for slack, so each score is given the benefit of it.
    offset = this.offset - jnp.where(shortening, 0, correlation.gain.sum())
    withheld = (1 / plan.strength - 1) * this.selection.subsets.penalty(support)
    score = ranking.scores[0] + withheld + offset

    goal = step.point._replace(level=jnp.where(shortening, point.level, step.point.level))
    size = step.size + _LEVEL_WEIGHT * jnp.sum(jnp.log(goal.level / point.level) ** 2)
    move = (goal.coefficients - point.coefficients).ravel() * (effort == Effort.NONE)
    damping = _damping(this.selection, progress, move)
    moved = jax.tree.map(lambda old, new: new + (1 - damping) * (old - new), point, goal)
    failure = jnp.full_like(score, jnp.inf)
    after = where(
        jnp.isfinite(score + size),
        Candidate(moved, support, before.slack, score, size),
        before._replace(score=failure, step=failure),
    )

    def judge() -> Verdict:
        found = structure(step.innovations, observed, correlation, record.timeline.n_samples)
        others = runners_up(this.selection, ranking, before.support, own_score)
        return Verdict(others, where(shortening, plan.verdict.structure, found))

    verdict = jax.lax.cond(effort == Effort.THOROUGH, judge, lambda: plan.verdict)
    completed = jnp.where(jnp.isnan(own_score + offset), failure, own_score + offset)
    plan = next_plan(setting, plan, after, completed, verdict)
    done = plan.phase == Phase.DONE
    going = ~done & (plan.total < _MOST_ROUNDS)
    return step, _Progress(plan, resolution, damping, move, done, going)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _summarise(setting: Setting, plan: Plan, this: Round, step: Step, ranking: Ranking) -> Summary:
    inflation = plan.verdict.structure.inflation.mean()
    return summarise(setting, this, step, ranking.supports[0], inflation, plan.misfit)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _outcome(progress: _Progress, summary: Summary) -> Outcome:
    plan = progress.plan
    return Outcome(
        plan.current.point,
        Choices(plan.current.support, plan.current.slack, progress.resolution),
        summary,
        plan.verdict.runners_up,
        plan.verdict.structure.inflation.mean(),
        plan.converged,
        plan.misfit,
    )


def _damping(selection: Selection, last: _Progress, move: Array) -> Float[Array, ""]:
    """Aitken's share of a step. Gauss-Newton overshoots where the residuals are large."""
    change = (move - last.move) * selection.lengths
    pulled = selection.subsets.gram @ change
    share = -last.damping * ratio(pulled @ (last.move * selection.lengths), pulled @ change)
    return jnp.where(move.any() & (share > 0), jnp.clip(share, _LEAST_DAMPING, 1), 1)
