"""`MaximumLikelihood`: its options, and the path from a `Problem` to an `Estimate`."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.arrays import held_fixed, is_concrete
from ..._base.status import Status, flag
from ..._base.types import Vector
from ..._compile.kernels import one_at_a_time
from ..._compile.stages import rarely, stage
from ..._steps.spline import PenalizedSpline
from ..base import AbstractMethod, Estimate
from ..problem import LITTLE_OF_A_FIT, Problem, Restrictions
from ..smoothed import smoothed
from . import hidden, prior
from .calibration import calibrated
from .contest import alternatives
from .derivative import converged
from .gauss_newton import Point, Setting
from .iteration import Outcome, iterate
from .layout import depths
from .maps import as_measured
from .noise import NoiseModel
from .pool import MOST_COLUMNS
from .record import as_record
from .relations import related_states
from .resonance import is_rough, resonant
from .sampling import Sampling, even_times
from .shifts import are_shifts, breaking_ties, paid_for_ties
from .shortlist import columns_of, roomier
from .tournament import best_start

_NOISE_KINDS = ("auto", "constant", "proportional")


@final
class MaximumLikelihood(AbstractMethod):
    """Finds the states and the sparse model that make the data most likely. Nothing to tune.

    It needs no threshold, noise level or scaling, and costs time linear in the samples. It
    returns standard errors and the runner-up models with its estimate.

    Args:
        noise_std: The standard deviation of the noise if it is known: one number, or one per
            observed state. With proportional noise it is a share of the signal.
        noise: `"constant"`, or `"proportional"` for noise that grows with the signal. `"auto"`
            chooses either or both for each state, and is constant if `noise_std` is given.
        outliers: Whether to discount samples more than four standard deviations off.
    """

    noise_std: Float[Array, "..."] | None
    noise: str = eqx.field(static=True)
    outliers: bool = eqx.field(static=True)

    def __init__(
        self, *, noise_std: Vector | None = None, noise: str = "auto", outliers: bool = False
    ) -> None:
        if noise not in _NOISE_KINDS:
            raise ValueError(f"noise must be 'auto', 'constant' or 'proportional', not {noise!r}.")
        if noise_std is not None and is_concrete(noise_std):
            noise_std = np.asarray(noise_std, float)
            if noise_std.ndim > 1 or not np.all(np.isfinite(noise_std) & (noise_std >= 0)):
                raise ValueError(
                    "noise_std must be one number or one per state, finite and not negative, "
                    f"not {noise_std}. Leave it out to have it estimated."
                )
        self.noise_std = None if noise_std is None else jnp.asarray(noise_std, float)
        self.noise = noise
        self.outliers = bool(outliers)

    def check(self, problem: Problem) -> None:
        channels = problem.y.shape[-1]
        if self.noise_std is not None and self.noise_std.shape not in ((), (1,), (channels,)):
            raise ValueError(
                f"noise_std has shape {self.noise_std.shape}, but {channels} states are observed. "
                "Give one number, or one for each."
            )
        size = problem.n_states * problem.n_terms
        if size > MOST_COLUMNS and problem.law is None and columns_of(problem) is None:
            raise ValueError(
                f"The library is too large for memory: {problem.n_terms:,} terms in each of "
                f"{problem.n_states} equations. With hidden states or parameters inside the terms, "
                f"and for a map, the limit is {MOST_COLUMNS:,} coefficients. Use fewer terms or "
                "states."
            )
        if problem.hidden:
            hidden.check_anchors(problem)

    def second_try(self, problem: Problem, status: Status) -> Problem | None:
        return None if columns_of(problem) is None else roomier(problem, status)

    def prepare(self, problem: Problem) -> PyTree:
        shared = problem.complete and len(problem.runs) == 1 and problem.law is None
        shared &= problem.step is None
        return PenalizedSpline().prepare(even_times(problem)[0]) if shared else None

    def estimate(self, problem: Problem, prepared: PyTree = None) -> Estimate:
        if problem.law is not None:
            return calibrated(self, problem)
        t, sampling = even_times(problem)
        fixed = held_fixed(dataclasses.replace(problem, t=t))
        # A hidden state starts from a slope, so it takes one more derivative.
        depth = problem.order + (problem.hidden > 0)
        spline = (
            as_measured(fixed)
            if problem.step
            else smoothed(PenalizedSpline(), fixed, prepared, depth)
        )
        if problem.n_states > problem.y.shape[-1]:
            spline = one_at_a_time(_first_guess, spline, fixed, sampling)
        given = self, problem, spline, sampling
        if not problem.hidden:
            parts, start, _ = _begin(*given, None)
            setting = Setting(problem, *parts)
            return _conclude(setting, one_at_a_time(iterate, setting, start), None)
        number, outcome = one_at_a_time(_best_attempt, *given)
        parts, _, cost = _begin(*given, number)
        return _conclude(Setting(problem, *parts), outcome, cost)


def _first_guess(spline: tuple, problem: Problem, sampling: Sampling) -> tuple:
    return rarely(is_rough(problem), resonant, spline, problem, sampling)


def _best_attempt(
    method: MaximumLikelihood, problem: Problem, spline: tuple, sampling: Sampling
) -> tuple:
    """The number of the anchors that give the best fit, and that fit. This is a driver."""

    def start(number: Array) -> tuple[Setting, Point, Any]:
        parts, point, cost = _begin(method, problem, spline, sampling, number)
        return Setting(problem, *parts), point, cost

    return best_start(_attempts(problem), start)


def _restrictions(problem: Problem) -> Restrictions:
    return problem.restrictions or Restrictions.none(problem.n_states, problem.n_terms)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _attempts(problem: Problem) -> Array:
    allowed = hidden.allowed(problem, _restrictions(problem))
    return jnp.arange(len(allowed)) < allowed.sum()


@stage(optimised_from=LITTLE_OF_A_FIT)
def _begin(
    method: MaximumLikelihood,
    problem: Problem,
    spline: tuple[Array, Array],
    sampling: Sampling,
    number: Array | None,
) -> tuple[tuple, Point, Array | None]:
    """The rest of a `Setting`, a start with no dynamics, and what this attempt's anchors cost.

    `spline` holds each smoothed channel followed by its derivatives, and the noise levels.
    """
    curves, std = spline
    given = restrictions = _restrictions(problem)
    states, coefficients, cost = curves, given.fixed, None
    if (depth := curves.shape[1] // len(std)) > 1:
        unit = held_fixed(jnp.where(sampling.uneven, sampling.pace, 1))
        states = curves / unit[:, None] ** depths([depth] * len(std))
    if number is not None:
        anchors = hidden.chosen(problem, given, number)
        restrictions = hidden.anchored(problem, given, anchors)
        states, coefficients = hidden.guessed(held_fixed(problem), given, anchors, states)
    record = as_record(problem, states, sampling)
    noise = NoiseModel.of(method, problem)
    first = noise.first(record, states, std)
    odds = prior.prior(
        problem,
        record.observed.sum(),
        restrictions.free.sum(),
        held_fixed(noise.relative(record, states, first)),
    )
    if number is not None:
        odds, cost = hidden.paid_for(problem, record, odds, given, restrictions)
        odds = breaking_ties(odds, problem, restrictions)
    degrees = jnp.asarray(prior.degrees(problem).ravel())
    precise = (noise.known is None) & (
        first.level <= noise.least_level(record, states, first) * 1.01
    ).all()
    parts = record, noise, restrictions, degrees, odds, precise
    return parts, Point(states, coefficients, first), cost


@stage(optimised_from=LITTLE_OF_A_FIT)
def _conclude(setting: Setting, outcome: Outcome, cost: Array | None) -> Estimate:
    problem = setting.problem
    point, summary = converged(setting, outcome)
    related = one_at_a_time(related_states, setting, outcome.point)
    others = alternatives(outcome.entrants, setting.prior, outcome.choices.support, related.any())
    uncertainty, score = summary.uncertainty, summary.score
    if cost is not None:
        score += cost - paid_for_ties(setting, outcome.choices.support)
        # The same model in a shifted variable is no rival, and a state that is left out is zero.
        same = one_at_a_time(are_shifts, setting, outcome.point.coefficients, others.coefficients)
        others = dataclasses.replace(others, rivals=others.rivals & ~same)
        errors = uncertainty.initial_conditions * ~hidden.left_out(problem, setting.restrictions)
        uncertainty = dataclasses.replace(uncertainty, initial_conditions=errors)
    collinear = (setting.noise.per_state(related)[:, None] & prior.linear_terms(problem)).any(0)
    collinear = (collinear | (prior.degrees(problem) == 0)) & related.any()
    status = (
        flag(~outcome.converged, Status.NOT_CONVERGED)
        | flag(outcome.misfit | outcome.summary.contradicted, Status.MISFIT)
        | flag(others.rivals.any() | related.any(), Status.AMBIGUOUS)
        | flag(related.any(), Status.COLLINEAR)
        | flag(outcome.choices.resolution.coarse, Status.COARSE_SAMPLING)
    )
    if outcome.crowded is not None:
        status |= flag(outcome.crowded, Status.CROWDED)
    return Estimate(
        coefficients=point.coefficients,
        initial_conditions=point.states[problem.timeline.starts],
        states=point.states,
        noise_std=summary.noise_std,
        status=status,
        uncertainty=uncertainty,
        alternatives=others,
        collinear=collinear & setting.restrictions.free,
        score=score,
        restarts=~jnp.roll(outcome.choices.resolution.linked, 1),
        noise_parts=summary.noise_parts,
        process_noise=outcome.process_noise,
        parameters=summary.parameters,
    )
