"""From a problem with a known law to its `Estimate`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._base.arrays import held_fixed
from ...._base.status import Status, flag
from ...._compile.kernels import one_at_a_time
from ...._compile.stages import stage
from ...._libraries import Polynomial, default_library
from ...._linalg.derivatives import root
from ...._linalg.fixed_point import fixed_point_tangents
from ...._steps.spline import PenalizedSpline
from ...base import Estimate, Parameters, Uncertainty
from ...problem import LITTLE_OF_A_FIT, Problem
from ...smoothed import smoothed
from ..attempts import best_of
from ..noise import NoiseModel
from ..prior import price
from ..record import as_record
from ..sampling import Sampling, even_times
from ..stiff import reversible_flow
from ..summary import is_contradicted
from .descent import CUT, Progress, damped_step, descend, first_progress, residual_structure
from .exploration import BATCH, SPARES, Attempt, Finalists, explore
from .guesses import Guesses, Outline, guesses
from .quadratic import LEAST_DAMPING, conditional_errors, covariance
from .rounds import (
    Round,
    Setting,
    Weighting,
    extended,
    freedom,
    linearise,
    noise_variance,
    with_readings_as_states,
)
from .table import Columns, coefficients_of, law_of, with_table

# The most starts, unless the user says: fewer in a long record, as each takes longer.
_ATTEMPTS, _LEAST_ATTEMPTS, _SAMPLES_IN_ALL = 192, 16, 200_000

# The flow's derivatives are good to five digits. A value whose effect the others can mimic more
# closely than that, so that its variance is this many times its own, is not determined.
_MIMICKED = 1e9

# Values that fit as well are another optimum if they are this many standard errors away.
_APART = 4.0


def calibrated(method: Any, problem: Problem) -> Estimate:
    """`MaximumLikelihood.estimate`, for a problem that has a law. This is a driver of stages."""
    # The data alone, so that all laws share the smoother's programs.
    data = Problem(
        problem.t, problem.y, Polynomial(0), problem.run_lengths, padding=problem.padding
    )
    t, sampling = even_times(data)
    values, noise = smoothed(PenalizedSpline(), held_fixed(dataclasses.replace(data, t=t)))
    finalists = one_at_a_time(_search, problem, values, noise)
    parts, count = _begin(method, problem, finalists, sampling)
    setting = Setting(problem, *parts)
    return _conclude(
        setting, one_at_a_time(_converge, setting, finalists.attempts, count), finalists
    )


def _search(problem: Problem, values: Array, noise: Array) -> Finalists:
    return _explore(problem, *_guess(problem, values, noise))


@stage(optimised_from=LITTLE_OF_A_FIT)
def _guess(problem: Problem, values: Array, noise: Array) -> tuple[Outline, Guesses]:
    usual = max(min(_ATTEMPTS, _SAMPLES_IN_ALL // len(problem.t)), _LEAST_ATTEMPTS)
    batches = -(-(law_of(problem).attempts or usual) // BATCH)
    outline = Outline.of(problem, values, noise)
    return outline, guesses(problem, outline, batches * BATCH * SPARES)


@stage(optimised_from=0)
def _explore(problem: Problem, outline: Outline, first: Guesses) -> Finalists:
    return explore(problem.for_integrating(), outline, first)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _begin(
    method: Any, problem: Problem, finalists: Finalists, sampling: Sampling
) -> tuple[tuple, Array]:
    """The rest of a `Setting`, and how many finalists are worth converging."""
    layout, pulled = with_readings_as_states(problem), finalists.attempts
    states = extended(with_table(held_fixed(problem), pulled.table[1])[0], pulled.states[1])
    # The law is known, so it holds across gaps and steps too.
    sampling = sampling._replace(linked=jnp.asarray(problem.timeline.continues))
    record = as_record(layout, states, sampling)
    noise = NoiseModel.of(method, layout)
    return (record, noise), jnp.where(finalists.white, 1, 2)


def _converge(setting: Setting, attempts: Attempt, count: Array) -> Progress:
    def attempt(number: Array) -> tuple[Array, Progress]:
        end = descend(setting, first_progress(setting, attempts, number))
        return _merit(setting, end), end

    return best_of(count, attempt, first_progress(setting, attempts, count))


@stage(optimised_from=LITTLE_OF_A_FIT)
def _merit(setting: Setting, end: Progress) -> Float[Array, ""]:
    return _score(setting, end.kept, end.weighting) + CUT * (end.kept.cuts.sum() + ~end.done)


def _score(setting: Setting, this: Round, weighting: Weighting) -> Float[Array, ""]:
    """As a search's. A parameter costs what a linear term would in the default library."""
    problem, record, model = setting.problem, setting.record, setting.noise
    (states, noise, *_), columns = weighting, Columns.of(problem)
    trust, seen = model.trust(record, states, noise), model.channels(record.observed)
    variance = noise.level**2 * model.profile(record, states, noise.growth)
    relative = variance / jax.lax.stop_gradient(model.channels(record.spread)) ** 2
    offset = jnp.sum(seen * jnp.log(relative) - jnp.log(this.shares))

    runs, own = len(this.table), columns.own[: columns.named]
    size, starts = own.sum() * runs + (~own).sum(), len(columns.free) * runs
    count, misfit = jnp.maximum(trust.sum() - starts, 1), this.gram[:, -1, -1].sum()
    least = jnp.max(model.least_level(record, states, noise) / noise.level) ** 2
    scale = jnp.maximum(misfit / count, least)
    fit = misfit / scale + count * jnp.log(scale) + offset + model.cost(record, trust, noise.growth)

    variables = problem.n_states + problem.n_inputs
    candidates = jnp.asarray(default_library(variables).size(variables) * len(problem.orders))
    share = jax.lax.stop_gradient(model.relative(record, states, noise))
    each = price(seen.sum(), candidates, share)
    crowding = 2 * size * (size + 1) / jnp.maximum(count - size - 1, 1)
    return fit + size * each + crowding + starts * jnp.log(record.timeline.n_samples / runs)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _conclude(setting: Setting, end: Progress, finalists: Finalists) -> Estimate:
    this, weighting = _at_optimum(setting, end)
    problem, record, model = setting.problem, setting.record, setting.noise
    columns, shown = Columns.of(problem), residual_structure(setting, end.kept)
    variance = noise_variance(setting, weighting, this.table, this.innovations[..., -1])
    left = freedom(setting, weighting, this.table)
    excess = variance / weighting.noise.level**2
    contradicted = is_contradicted(excess, left)
    inflation = shown.inflation.mean() * jnp.where(contradicted, jnp.maximum(excess.mean(), 1), 1)

    def reported(shift: Array) -> tuple[Array, ...]:
        table = this.table + shift
        values = [table[:, : columns.named], with_table(problem, table)[1]]
        return (jnp.concatenate(values, axis=1),) * 2

    slopes, values = jax.jacfwd(reported, has_aux=True)(jnp.zeros_like(this.table[0]))
    own = covariance(columns, this.gram)
    alone = conditional_errors(columns, this.gram) ** 2
    mimicked = ~(jnp.diagonal(own, axis1=1, axis2=2) < _MIMICKED * alone)
    joint = inflation * slopes @ own @ slopes.mT
    errors = root(jnp.diagonal(joint, axis1=1, axis2=2))
    errors = jnp.where(((slopes != 0) & mimicked[:, None]).any(axis=-1), jnp.inf, errors)

    known = model.known_level(record)
    noise = weighting.noise._replace(level=root(variance) if known is None else known)
    degrees = jnp.maximum(left.sum() / inflation, 1) if known is None else left.sum() * jnp.inf
    named, coefficients = columns.named, coefficients_of(problem)
    # The exploration weighs the channels otherwise, and may have failed where a law is stiff.
    rival, best = finalists.rival[:, :named], finalists.attempts.table[0, :, :named]
    apart, strayed = (
        (jnp.abs(other - values[:, :named]) > _APART * errors[:, :named]).any(axis=1)
        for other in (rival, best)
    )
    apart &= ~(strayed | mimicked.any())
    # A law that no start could simulate has no estimate.
    values = values + 0 * end.kept.gram.sum()
    return Estimate(
        coefficients=coefficients,
        initial_conditions=values[:, named:],
        states=this.states[:, : problem.n_states],
        noise_std=model.typical(record, this.states, noise),
        status=flag(~end.done, Status.NOT_CONVERGED)
        | flag(apart.any(), Status.AMBIGUOUS)
        | flag(shown.found | contradicted, Status.MISFIT)
        | flag(end.resolution.coarse | this.cuts.any(), Status.COARSE_SAMPLING),
        uncertainty=Uncertainty(jnp.zeros_like(coefficients), errors[:, named:], degrees),
        score=_score(setting, this, weighting),
        restarts=this.cuts | ~jnp.roll(record.timeline.continues, 1),
        noise_parts=model.parts(record, noise),
        process_noise=jnp.zeros_like(degrees),
        parameters=Parameters(
            values[:, :named], errors[:, :named], joint, jnp.where(apart[:, None], rival, jnp.nan)
        ),
    )


@eqx.filter_custom_jvp
def _at_optimum(setting: Setting, end: Progress) -> tuple[Round, Weighting]:
    """The last round, as a differentiable function of `setting`: it is a fixed point."""
    return end.kept, end.weighting


@_at_optimum.def_jvp
def _(primals: tuple[Setting, Progress], tangents: tuple) -> tuple[tuple, tuple]:
    setting, end = primals
    size, resolution = setting.problem.n_states, end.resolution

    def one_round(setting: Setting, unknowns: tuple[Array, ...]) -> tuple[tuple, tuple]:
        table, whole, level = unknowns
        weighting = end.weighting._replace(
            states=whole, noise=end.weighting.noise._replace(level=level)
        )
        problem = with_table(setting.problem, table)[0].for_integrating()
        place = problem, coefficients_of(problem), whole[:, :size], setting.own_record
        crossed = reversible_flow(*place, resolution)
        this = linearise(setting, table, whole[:, :size], crossed, resolution, weighting)
        move = damped_step(setting, this, jnp.full_like(end.damping, LEAST_DAMPING))
        whole, innovations = this.after(setting, move)
        variance = noise_variance(setting, weighting, table, innovations)
        level = setting.noise.estimate(setting.record, whole, variance, weighting.noise).level
        return (move.table, whole, level), (this, weighting)

    kept, noise, columns = end.kept, end.weighting.noise, Columns.of(setting.problem)
    relative = setting.noise.relative(setting.record, kept.states, noise).mean()
    units = conditional_errors(columns, kept.gram), setting.record.spread * relative, noise.level
    found = kept.table, kept.states, noise.level
    changes = fixed_point_tangents(one_round, setting, found, units, tangents[0])[1]
    return _at_optimum(setting, end), changes
