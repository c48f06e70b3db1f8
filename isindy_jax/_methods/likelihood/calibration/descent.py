"""The loop of rounds for a known law: damped steps, and between them a new look at the noise.

From a start that only an observer keeps on the data, it anneals the slack as a search does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...._compile.stages import rarely, repeat, stage
from ...problem import LITTLE_OF_A_FIT, MOST_OF_A_FIT
from ..flow import Flow, Resolution, flow, resolve
from ..noise import Noise
from ..plan import CONVERGED_STEP, RESHAPINGS, where
from ..stiff import with_stiff_intervals
from ..whiteness import Structure, lag_one, structure
from .exploration import Attempt
from .quadratic import LEAST_DAMPING, Move, adapted, conditional_errors, step
from .rounds import Round, Setting, Weighting, extended, freedom, linearise, noise_variance
from .table import Columns, coefficients_of, with_table

# Far more than a fit that makes progress needs.
_MOST_ROUNDS = 300

# The slack falls from one to its last value in this many steps.
_ANNEALINGS = 4

# A step this short, as a share of each value, needs no test of its χ².
_SAFE_STEP = 0.05

# Below this squared step, on the scale of χ², the estimate agrees with its own derivative.
_POLISHED = 1e-12

# An interval that the flow cannot cross frees the states after it. No gain in χ² is worth that.
CUT = 1e6

# Where the field jumps, the rounds may circle the optimum. This many idle weightings end it.
_PATIENCE = 8


class Progress(NamedTuple):
    """What one round hands to the next.

    Attributes:
        table: With `states`, the point to try next.
        kept: The last round that was accepted, and `bar` its χ²: infinite after a new weighting.
        gained: On the scale of χ², since the weighting was last renewed.
        last: The same, for the weighting before.
        least: The best that any weighting has fitted, and `idle` how many have not bettered it.
    """

    table: Float[Array, "run column"]
    states: Float[Array, "time state"]
    weighting: Weighting
    kept: Round
    bar: Float[Array, " run"]
    damping: Float[Array, " run"]
    resolution: Resolution
    gained: Float[Array, ""]
    last: Float[Array, ""]
    least: Float[Array, ""]
    idle: Int[Array, ""]
    reshapings: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]
    going: Bool[Array, ""]


def descend(setting: Setting, start: Progress) -> Progress:
    """Converge. This is a driver of stages."""

    def one_round(now: Progress) -> Progress:
        crossed, resolution, stiff, place = _integrate(setting, now)
        crossed = rarely(stiff, with_stiff_intervals, crossed, *place)
        this = _linearise(setting, now, crossed, resolution)
        return _advance(setting, now, this, resolution)

    return repeat(lambda now: now.going, one_round, start)


@stage(optimised_from=LITTLE_OF_A_FIT)
def first_progress(setting: Setting, attempts: Attempt, pulled: Int[Array, ""]) -> Progress:
    """From the attempt that was simulated freely, or if `pulled` is one from the other."""
    problem, record, noise = setting.problem, setting.record, setting.noise
    table, states = attempts.table[pulled], attempts.states[pulled]
    whole = extended(with_table(problem, table)[0], states)
    misses = noise.channels(jnp.where(record.observed, record.values - whole, 0))
    errors = jnp.sqrt(jnp.sum(misses**2, axis=0) / noise.channels(record.observed).sum(axis=0))
    slack = jnp.where(pulled > 0, 1, setting.record.last_slack)
    weighting = Weighting(whole, noise.first(record, whole, errors), slack, jnp.zeros((), bool))

    affine, zero, no = table.shape[1] + 1, jnp.zeros((), int), jnp.zeros((), bool)
    linked, doubt, never = record.sampling.linked, 0 * states, jnp.full_like(table[:, 0], jnp.inf)
    kept = Round(
        table,
        jnp.full((len(table), affine, affine), jnp.nan, table.dtype),
        whole,
        jnp.zeros((*whole.shape, affine), table.dtype),
        jnp.full((*misses.shape, affine), jnp.nan, table.dtype),
        jnp.ones_like(misses),
        jnp.zeros_like(linked),
    )
    return Progress(
        table=table,
        states=states,
        weighting=weighting,
        kept=kept,
        bar=never,
        damping=jnp.ones_like(never),
        resolution=Resolution(zero, zero, linked, linked, doubt, doubt > 0, no, no),
        gained=jnp.zeros_like(never[0]),
        last=never[0],
        least=never[0],
        idle=zero,
        reshapings=zero + RESHAPINGS,
        rounds=zero,
        done=no,
        going=(attempts.scores[pulled] < jnp.inf).all(),
    )


@stage(optimised_from=MOST_OF_A_FIT)
def _integrate(setting: Setting, now: Progress) -> tuple[Flow, Resolution, Array, tuple]:
    problem, record = (
        with_table(setting.problem, now.table)[0].for_integrating(),
        setting.own_record,
    )
    place = problem, coefficients_of(problem), now.states, record
    noise = setting.noise.relative(setting.record, *now.weighting[:2]).min()
    found = resolve(problem, record, *place[1:3], noise, jnp.full_like(noise, jnp.inf), now.done)
    # The end keeps its resolution, or a change of it could keep the fit from converging.
    resolution = where((now.last < 1) & (now.gained < 1), now.resolution, found)
    crossed = flow(*place, resolution, reversible=False)
    return crossed, resolution, resolution.stiff.any(), (*place, resolution.stiff)


@stage(optimised_from=MOST_OF_A_FIT)
def _linearise(setting: Setting, now: Progress, crossed: Flow, resolution: Resolution) -> Round:
    return linearise(setting, now.table, now.states, crossed, resolution, now.weighting)


def damped_step(setting: Setting, this: Round, damping: Array) -> Move:
    """A value may change its sign once the data would hardly notice."""
    columns = Columns.of(setting.problem)
    scale = jax.lax.stop_gradient(conditional_errors(columns, this.gram))
    return step(columns, this.gram, this.table, scale, damping)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _advance(setting: Setting, now: Progress, this: Round, resolution: Resolution) -> Progress:
    columns, record, noise = Columns.of(setting.problem), setting.record, setting.noise
    timeline, old = record.timeline, now.weighting
    cuts = timeline.per_run(this.cuts.astype(this.gram.dtype))
    merit = columns.pooled(this.gram[:, -1, -1] + 0 * this.gram.sum(axis=(1, 2)) + CUT * cuts)
    better = merit < now.bar
    kept = now.kept.replacing(better, timeline.run, this)
    damping = adapted(now.damping, better)
    move = damped_step(setting, kept, damping)

    annealing = old.slack > 2 * setting.record.last_slack
    sound = (better | (now.bar < jnp.inf)).all()
    renews = sound & (move.gain < jnp.where(annealing, 1, CONVERGED_STEP)).all()
    # Nothing judges the step that comes with a new weighting, so a long one is not taken.
    stays = (renews & (move.length > _SAFE_STEP))[:, None]
    move = move._replace(
        table=jnp.where(stays, kept.table, move.table), change=jnp.where(stays, 0, move.change)
    )
    whole, innovations = kept.after(setting, move)
    variance = noise_variance(setting, old, kept.table, innovations)
    found = noise.estimate(record, whole, variance, old.noise)
    slack = jnp.maximum(
        old.slack * setting.record.last_slack ** (1 / _ANNEALINGS), setting.record.last_slack
    )

    falls = jnp.where(better & (now.bar < jnp.inf), now.bar - merit, 0)
    gained = now.gained + falls.max()
    shift = noise.channels((whole - kept.states) * record.observed) / old.noise.level
    size = gained + jnp.sum(shift**2) + jnp.sum(jnp.log(found.level / old.noise.level) ** 2)
    # A tiny size that has stopped shrinking is rounding.
    stalled = (size < CONVERGED_STEP) & (size > now.last / 2)
    fit = jnp.sum(noise.channels(record.observed) * jnp.log(found.level**2))
    fit = jnp.where(annealing, jnp.inf, fit)
    idle = jnp.where(fit > now.least - CONVERGED_STEP, now.idle + ~annealing, 0)
    done = renews & ~annealing & ((size < _POLISHED) | stalled | (idle > _PATIENCE))

    onward = now._replace(
        table=move.table,
        states=whole[:, : setting.problem.n_states],
        kept=kept,
        bar=jnp.where(better, merit, now.bar),
        damping=damping,
        resolution=resolution,
        gained=gained,
        rounds=now.rounds + 1,
    )
    renewed = onward._replace(
        weighting=Weighting(whole, found, slack, old.shared),
        bar=jnp.full_like(merit, jnp.inf),
        damping=jnp.full_like(damping, LEAST_DAMPING),
        gained=0 * gained,
        last=size,
        least=jnp.minimum(fit, now.least),
        idle=idle,
    )
    after = jax.lax.cond(
        done, lambda: _with_other_noise(setting, onward), lambda: where(renews, renewed, onward)
    )
    return after._replace(going=~after.done & sound & (after.rounds < _MOST_ROUNDS))


def residual_structure(setting: Setting, this: Round) -> Structure:
    innovations, seen = this.innovations[..., -1], setting.noise.channels(setting.record.observed)
    successive = lag_one(innovations, seen)
    return structure(innovations, seen, successive, setting.record.timeline.n_samples)


def _with_other_noise(setting: Setting, now: Progress) -> Progress:
    """End, unless the noise has another form, or one level would do for all the channels."""
    old, noise = now.weighting, now.weighting.noise
    form, left = _other_form(setting, now)
    reshaped = (form.growth != noise.growth).any()
    pools = ~(reshaped | old.shared | noise.growth.any()) & _levels_agree(setting, now)
    again = now._replace(
        weighting=old._replace(noise=form, shared=pools),
        bar=jnp.full_like(now.bar, jnp.inf),
        last=jnp.full_like(now.last, jnp.inf),
        least=jnp.full_like(now.least, jnp.inf),
        idle=jnp.zeros_like(now.idle),
        reshapings=jnp.where(pools, 0, left),
    )
    return where(reshaped | pools, again, now._replace(done=~now.done))


def _other_form(setting: Setting, now: Progress) -> tuple[Noise, Int[Array, ""]]:
    """The noise to go on with, and how often it may yet change. A wrong law's errors have none."""
    record, model, (states, noise, *_) = setting.record, setting.noise, now.weighting
    if model.form != "auto":
        return noise, now.reshapings
    innovations = now.kept.innovations[..., -1]
    successive = lag_one(innovations, model.channels(record.observed))
    weights = successive.independent * now.kept.shares
    weights *= model.trust(record, states, noise)
    form = model.reshaped(record, states, noise, innovations, weights)
    reverts = noise.growth.any() & residual_structure(setting, now.kept).found
    constant = model.flattened(record, states, noise)
    form = where(reverts, constant, where(now.reshapings > 0, form, noise))
    return form, jnp.where(reverts, 0, now.reshapings - 1)


def _levels_agree(setting: Setting, now: Progress) -> Bool[Array, ""]:
    """Bartlett's test, at two standard deviations. Weights from few samples only add noise."""
    variances, others = now.weighting.noise.level**2, len(now.weighting.noise.level) - 1
    left = freedom(setting, now.weighting, now.table)
    statistic = left @ jnp.log(left @ variances / left.sum() / variances)
    estimated = setting.noise.known is None and others > 0
    return estimated & (statistic < others + 2 * (2 * others) ** 0.5)
