"""The loop that carries out the plan, one Gauss-Newton round at a time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._compile.stages import choose, in_any_member, rarely, repeat, stage
from ..guesses import Sought
from ..problem import LITTLE_OF_A_FIT, MOST_OF_A_FIT, PART_OF_A_FIT
from .contest import Entrants
from .flow import Flow, Resolution, flow, resolve
from .gauss_newton import Candidate, Choices, Point, Round, Setting, Step, begin_round
from .heats import Heats, Leg, after_leg, next_leg, no_heats, sign_fees
from .joint import Joint
from .maps import likeliest_slack, mapped, whole_steps
from .outcome import Outcome, better_of, restated
from .plan import SETTLED_STEP, Phase, Plan, Standing, first_plan, is_exact, where
from .pool import ALL, Pool
from .relations import exchanges, no_exchanges
from .schedule import after_judging, leading, next_plan
from .selection import Effort, Ranking, Selection
from .shortlist import Screen, first_screen, screened, tested
from .stepping import aitken_share, halfway, linear_unknowns, stepped
from .stiff import with_stiff_intervals
from .summary import Summary, blank_summary, summarise
from .turns import Reasons, turn
from .verdict import examine
from .whiteness import Correlation, lag_one

# Far more than any plan that makes progress needs.
_MOST_ROUNDS = 400

# In the size of a step, a noise level that changes by a factor of 1.8 is not yet settled.
_LEVEL_WEIGHT = 30.0

# A step has failed if it raises χ² by this share, and by more than chance does in a short record.
_SETBACK = 0.1


class _Progress(NamedTuple):
    """What one round hands to the next.

    Attributes:
        last: Where the last good step began, with the score of that very point.
        damping: The share that was taken of `move`, the last refit's step.
        done: The plan has reached its end.
        going: It has not, and there are rounds left.
        leg: If there are parameters inside the terms.
        screen: If the problem is wide.
    """

    plan: Plan
    resolution: Resolution
    last: Candidate
    damping: Float[Array, ""]
    move: Float[Array, " unknown"]
    done: Bool[Array, ""]
    going: Bool[Array, ""]
    leg: Leg | None
    screen: Screen | None

    @property
    def pool(self) -> Pool:
        return ALL if self.screen is None else self.screen.pool


class _Trial(NamedTuple):
    """The model that a round began with, which is to be judged if that is `due`.

    Attributes:
        entrants: It, and what the search proposed.
    """

    due: Bool[Array, ""]
    candidate: Candidate
    entrants: Entrants
    correlation: Correlation


def iterate(setting: Setting, point: Point, rounds: Array | None = None) -> Outcome:
    """Select the terms and converge, or stop after so many `rounds`. This is a driver of stages."""
    if not isinstance(sought := setting.problem.unknowns, Sought):
        return _outcome(setting, *_rounds(setting, _first_progress(setting, point), rounds))
    # A refit from the fitted values then shares the programs of the rounds.
    problem = dataclasses.replace(setting.problem, unknowns=sought.settled())
    setting = dataclasses.replace(setting, problem=problem)

    def one_leg(carry: tuple[Heats, Outcome]) -> tuple[Heats, Outcome]:
        heats, best = carry
        heats, start = _next_leg(setting, sought, heats, first)
        progress, summary = _rounds(setting, start, rounds)
        heats, final = _after_leg(setting, sought, heats, progress.plan)
        return heats, choose(
            final,
            lambda: _better(setting, sought, best, _outcome(setting, progress, summary)),
            lambda: best,
        )

    first = _first_progress(setting, point)
    start = _no_heats(first[0].plan), _outcome(setting, *first)
    return repeat(lambda carry: carry[0].going, one_leg, start)[1]


def _rounds(
    setting: Setting, start: tuple[_Progress, Summary], rounds: Array | None
) -> tuple[_Progress, Summary]:
    def one_round(carry: tuple[_Progress, Summary]) -> tuple[_Progress, Summary]:
        before, summary = carry
        plan, at = before.plan, before.plan.current.point
        if before.screen is not None:
            before = before._replace(screen=screened(setting, plan, before.screen))
        crossed, resolution, stiff = _integrate(setting, plan, before.resolution)
        if not setting.problem.step:
            crossed = rarely(stiff, _with_stiff, crossed, setting, at, resolution)
        this, effort = _linearise(setting, plan, before.leg, resolution, crossed, before.pool)
        ranking, own_score = _search(this.selection, this.joint, plan.current.support, effort)
        step, after, trial = _advance(setting, before, resolution, this, ranking, own_score)
        after = choose(trial.due, lambda: _judge(setting, after, this, step, trial), lambda: after)
        if after.screen is not None:
            screen = tested(setting, after.plan, this, ranking.supports, after.screen)
            after = after._replace(screen=screen)
        after = after if rounds is None else after._replace(going=_within(after, rounds))
        return choose(
            after.done, lambda: _finish(setting, after, this, step), lambda: (after, summary)
        )

    return repeat(lambda carry: carry[0].going, one_round, start)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _within(progress: _Progress, rounds: Array) -> Array:
    return progress.going & (progress.plan.total < rounds)


def blank_outcome(setting: Setting, point: Point) -> Outcome:
    """In the shape of what `iterate` returns. This is a driver of stages."""
    return _outcome(setting, *_first_progress(setting, point))


@stage(optimised_from=LITTLE_OF_A_FIT)
def _first_progress(setting: Setting, point: Point) -> tuple[_Progress, Summary]:
    one, no, linked = jnp.ones((), int), jnp.zeros((), bool), setting.record.sampling.linked
    doubt, leg = jnp.zeros_like(point.states), None
    if (unknowns := setting.problem.unknowns) is not None:
        point = point._replace(parameters=unknowns.table(setting.problem.library)[0])
        leg = Leg.plain(setting)
    resolution = Resolution(one, one, linked, linked, doubt, doubt > 0, no, no)
    plan, move = first_plan(setting, point), jnp.zeros_like(linear_unknowns(point))
    progress = _Progress(
        plan, resolution, plan.current, jnp.ones(()), move, no, ~no, leg, first_screen(setting)
    )
    return progress, blank_summary(setting)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _no_heats(plan: Plan) -> Heats:
    return no_heats(plan)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _next_leg(
    setting: Setting, sought: Sought, heats: Heats, first: tuple[_Progress, Summary]
) -> tuple[Heats, tuple[_Progress, Summary]]:
    heats, plan, leg = next_leg(setting, sought, heats, first[0].plan.current.point)
    return heats, (first[0]._replace(plan=plan, leg=leg), first[1])


@stage(optimised_from=LITTLE_OF_A_FIT)
def _after_leg(setting: Setting, sought: Sought, heats: Heats, plan: Plan) -> tuple[Heats, Array]:
    return after_leg(setting, sought, heats, plan), heats.number >= sought.starts


@stage(optimised_from=LITTLE_OF_A_FIT)
def _better(setting: Setting, sought: Sought, old: Outcome, new: Outcome) -> Outcome:
    fees = sign_fees(setting, sought, new.point) - sign_fees(setting, sought, old.point)
    return better_of(setting, old, new, fees)


@stage(optimised_from=MOST_OF_A_FIT)
def _integrate(setting: Setting, plan: Plan, last: Resolution) -> tuple[Flow, Resolution, Array]:
    problem, record = setting.at(plan.current.point), setting.record
    states, coefficients, noise, _ = plan.current.point
    horizon, driven = record.sampling.horizon(-plan.total), plan.current.slack > 1
    given = problem, record, coefficients, states

    def anew() -> Resolution:
        if problem.step:
            errors = setting.noise.relative_errors(record, states, noise) * record.spread
            return whole_steps(*given, errors, driven)
        return resolve(*given, setting.noise.relative(record, states, noise).min(), horizon, driven)

    # Polishing keeps its first resolution, or a change of it could keep the fit from converging.
    resolution = jax.lax.cond((plan.phase == Phase.POLISH) & (plan.rounds > 0), lambda: last, anew)
    place = problem, coefficients, states, record, resolution
    crossed = mapped(*place) if problem.step else flow(*place, reversible=False)
    return crossed, resolution, in_any_member(resolution.stiff.any())


@stage(optimised_from=MOST_OF_A_FIT)
def _with_stiff(explicit: Flow, setting: Setting, point: Point, resolution: Resolution) -> Flow:
    place = setting.at(point), point.coefficients, point.states, setting.record
    return with_stiff_intervals(explicit, *place, resolution.stiff)


@stage(optimised_from=MOST_OF_A_FIT)
def _linearise(
    setting: Setting, plan: Plan, leg: Leg | None, resolution: Resolution, crossed: Flow, pool: Pool
) -> tuple[Round, Array]:
    point, support, slack = plan.current[:3]
    choices = Choices(support, slack, resolution, pool)
    prior = plan.prior(setting) if leg is None else leg.prior(plan.prior(setting), plan)
    effort = plan.effort(setting)
    options = {"prior": prior, "inflation": plan.inflation, "refit": effort == Effort.NONE}
    return begin_round(setting, point, choices, crossed, **options), effort


@stage(optimised_from=LITTLE_OF_A_FIT)
def _search(
    selection: Selection, joint: Joint | None, support: Array, effort: Array
) -> tuple[Ranking, Array]:
    if joint is None:
        return selection.search(selection.pool.narrowed(support), effort)
    return joint.search(selection, support, effort)


@stage(optimised_from=PART_OF_A_FIT)
def _advance(
    setting: Setting,
    progress: _Progress,
    resolution: Resolution,
    this: Round,
    ranking: Ranking,
    own_score: Array,
) -> tuple[Step, _Progress, _Trial]:
    plan, record, noise = progress.plan, setting.record, setting.noise
    before, point, support = plan.current, plan.current.point, ranking.supports[0]
    effort, shortening = plan.effort(setting), plan.phase == Phase.SHORTEN
    values = ranking.values[0] if this.joint is None else this.solve(support)
    step = this.advance(setting, support, values)

    observed = noise.channels(record.observed)
    correlation = lag_one(step.innovations, observed)
    # Correlated noise must not pass for slack, so each score is given the benefit of it. But
    # what is left of a state that the model hardly explains is not measurement noise.
    explained = noise.relative(record, point.states, step.point.noise) ** 2 < 0.5
    offset = this.offset - jnp.where(shortening, 0, correlation.gain @ explained)
    pool, (penalties, fees) = progress.pool, setting.prior
    usual = dataclasses.replace(
        this.selection.subsets, penalties=pool.narrowed(penalties), entry_fees=fees
    )
    withheld = usual.penalty(support) - this.selection.subsets.penalty(support)
    score = ranking.scores[0] + withheld + offset

    goal = step.point._replace(
        noise=where(shortening | (plan.total < 0), point.noise, step.point.noise)
    )
    size = step.size + _LEVEL_WEIGHT * jnp.sum(jnp.log(goal.noise.level / point.noise.level) ** 2)
    move = (
        (linear_unknowns(goal) - linear_unknowns(point)) * (effort == Effort.NONE) * ~plan.coasting
    )
    damping = aitken_share(this, move, progress.move, progress.damping)
    moved = stepped(setting, this, goal, damping)
    failure = jnp.full_like(score, jnp.inf)
    after = where(
        jnp.isfinite(score + size),
        Candidate(moved, pool.widened(support), before.slack, score, size),
        before._replace(score=failure, step=failure),
    )
    # A refit whose step made it worse goes half the way back, as often as it takes.
    subsets, last = this.selection.subsets, progress.last
    merit = subsets.score(subsets.centre, pool.narrowed(before.support)) + this.offset
    refitting = (plan.phase != Phase.ANNEAL) & (plan.refits > 0) & (last.score < jnp.inf)
    worse = refitting & ~(merit < last.score + _SETBACK * (subsets.count + 100))
    back = before._replace(point=halfway(this, last.point), score=failure, step=failure)
    after, last = where(worse, (back, last), (after, before._replace(score=merit)))

    earned = jnp.where(jnp.isnan(own_score + offset) | worse, failure, own_score + offset)
    penalty = subsets.penalty(pool.narrowed(before.support))
    own = Entrants(before.support, point.coefficients, earned, penalty, plan.judging)
    entrants = jax.tree.map(
        lambda one, others: jnp.concatenate([one[None], others]),
        own,
        Entrants.proposed(this.selection, ranking, offset),
    )
    trial = _Trial(plan.judging, last._replace(score=earned), entrants, correlation)

    bare = jnp.where(plan.total == 0, own_score + this.offset, plan.bare_score)
    plan = next_plan(setting, plan._replace(bare_score=bare), after)
    done = plan.phase == Phase.DONE
    going = ~done & (plan.total < _MOST_ROUNDS)
    if (leg := progress.leg) is not None:
        going &= leg.goes_on(plan)
    return (
        step,
        _Progress(plan, resolution, last, damping, move, done, going, leg, progress.screen),
        trial,
    )


def _judge(
    setting: Setting, progress: _Progress, this: Round, step: Step, trial: _Trial
) -> _Progress:
    """Give the trial's model its place, and decide what comes next. This is a driver."""
    plan = progress.plan
    better, standing = _examine(setting, plan, this, step, progress.resolution, trial)
    hidden = _exchanges(setting, standing.incumbent, better, trial.candidate.step, progress.screen)
    plan, why, turns = _decide(setting, plan._replace(standing=standing), better, trial, hidden)
    return progress._replace(plan=rarely(turns, _turn, plan, setting, why))


@stage(optimised_from=LITTLE_OF_A_FIT)
def _examine(
    setting: Setting, plan: Plan, this: Round, step: Step, resolution: Resolution, trial: _Trial
) -> tuple[Array, Standing]:
    verdict = examine(setting, this, step, resolution, trial.correlation)
    if setting.problem.step:
        slack = likeliest_slack(setting, trial.candidate, ~verdict.structure.found)
        verdict = verdict._replace(slack=slack)
    verdict = where(plan.phase == Phase.SHORTEN, plan.standing.verdict, verdict)
    return leading(setting, plan, Standing(trial.candidate, verdict, trial.entrants))


@stage(optimised_from=LITTLE_OF_A_FIT)
def _exchanges(
    setting: Setting, best: Candidate, new: Array, step: Array, screen: Screen | None
) -> Entrants:
    offered = screen and screen.offered(best.support)
    return jax.lax.cond(
        new & (step < SETTLED_STEP),
        lambda: exchanges(setting, best.point, best.support, best.score, offered),
        lambda: no_exchanges(best.point),
    )


@stage(optimised_from=LITTLE_OF_A_FIT)
def _decide(
    setting: Setting, plan: Plan, better: Array, trial: _Trial, hidden: Entrants
) -> tuple[Plan, Reasons, Array]:
    return after_judging(setting, plan, better, trial.entrants, hidden)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _turn(plan: Plan, setting: Setting, why: Reasons) -> Plan:
    return turn(setting, plan, why)


def _finish(
    setting: Setting, progress: _Progress, this: Round, step: Step
) -> tuple[_Progress, Summary]:
    plan = progress.plan
    if this.joint is not None:
        entrants = _restated(plan.standing.entrants, this)
        progress = progress._replace(
            plan=plan._replace(standing=plan.standing._replace(entrants=entrants))
        )
    return progress, _summarise(setting, plan, this, step)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _restated(entrants: Entrants, this: Round) -> Entrants:
    return restated(entrants, this)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _summarise(setting: Setting, plan: Plan, this: Round, step: Step) -> Summary:
    inflation = plan.standing.verdict.structure.inflation.mean()
    return summarise(setting, this, step, plan.current.support, inflation, plan.misfit)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _outcome(setting: Setting, progress: _Progress, summary: Summary) -> Outcome:
    plan = progress.plan
    return Outcome(
        plan.current.point,
        Choices(plan.current.support, plan.current.slack, progress.resolution, progress.pool),
        summary.with_parameters(plan.current.point.parameters),
        plan.standing.entrants,
        plan.standing.verdict.structure.inflation.mean(),
        jnp.where(is_exact(setting, plan.current), 0, plan.current.slack),
        plan.converged,
        plan.misfit,
        jnp.minimum(plan.fallback.score, plan.standing.incumbent.score),
        progress.screen and progress.screen.crowded,
    )
