"""A map in the place of the flow, and the first guess that a spline cannot give for one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile.stages import stage
from ..._linalg.derivatives import ratio
from ..._linalg.inverses import solved
from ..problem import LITTLE_OF_A_FIT, Problem
from .field import parameter_slopes, vector_field
from .flow import ESCAPE, Flow, Resolution
from .gauss_newton import Candidate, Choices, Point, Setting, begin_round
from .record import Record

# In roundings of unit columns: what keeps their Gram matrix positive definite.
_RIDGE_ROUNDINGS = 1e3

# From where the samples count as exact, to where annealing finds the slack well enough. A refit
# settles in so many rounds from the one before.
_SLACKS = 3.0 ** np.arange(4, -5, -1)
_REFITS = 4


def whole_steps(
    problem: Problem,
    record: Record,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    errors: Float[Array, " state"],
    driven: Array,
) -> Resolution:
    """A map has no error of integration. What is in doubt is its curvature within the `errors`.

    That is the variance of the second-order term, as in a second-order Kalman filter. Without it,
    a chaotic trajectory would be held to a linearisation that fails wherever the map folds.
    """
    field = vector_field(problem, coefficients, jnp.asarray(record.timeline.run))

    def add(total: Array, move: Array) -> tuple[Array, None]:
        bend = (field(problem.t, (states + move).T)[1] - jacobian) * errors[:, None]
        return total + jnp.sum(jnp.where(jnp.isfinite(bend), bend, 0) ** 2, axis=1).T / 2, None

    jacobian = field(problem.t, states.T)[1]
    doubt = jax.lax.scan(add, jnp.zeros_like(states), jnp.diag(errors))[0]
    doubt *= (record.steps > 0)[:, None]
    linked, one, no = record.sampling.linked, jnp.ones((), int), jnp.zeros((), bool)
    return Resolution(0 * one, one, linked, linked & no, doubt, doubt < 0, no, driven)


def mapped(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    record: Record,
    resolution: Resolution,
) -> Flow:
    """One node of weight one, at each interval's start. Between replicates nothing moves."""
    place = problem.t, states.T, jnp.asarray(record.timeline.run)
    end, jacobian = vector_field(problem, coefficients, place[2])(*place[:2])
    end, jacobian = end.T, jacobian.transpose(2, 0, 1)
    sound = (jnp.abs(end - record.centre) < ESCAPE * record.reach).all(axis=1)
    sound &= jnp.isfinite(jacobian).all(axis=(1, 2))
    linked = resolution.linked & (sound | (record.steps == 0))
    moves = (linked & (record.steps > 0))[:, None, None]
    identity = jnp.eye(states.shape[1], dtype=states.dtype)
    slopes = parameter_slopes(problem, coefficients, *place)
    return Flow(
        resolution.pieces,
        linked,
        jnp.where(moves[:, 0], end, states),
        jnp.where(moves, jacobian, identity * linked[:, None, None]),
        (identity * moves)[None],
        problem.variables(*place)[None],
        None if slopes is None else slopes * moves,
    )


def likeliest_slack(setting: Setting, model: Candidate, white: Array) -> Float[Array, ""]:
    """The model's slack, or a larger one under which its terms score better.

    Between two steps of a map, too little slack leaves hardly a trace in the residuals. It inflates
    the coefficients, by taking the process noise for errors in the regressors. So the terms are
    fitted again under less and less slack, starting from samples that count as exact.
    """
    record, noise = setting.record, setting.noise

    def refit(point: Point, slack: Array) -> tuple[Point, Array]:
        problem = setting.at(point)
        errors = noise.relative_errors(record, point.states, point.noise) * record.spread
        steps = whole_steps(problem, record, point.coefficients, point.states, errors, slack > 1)
        crossed = mapped(problem, point.coefficients, point.states, record, steps)
        this = begin_round(setting, point, Choices(model.support, slack, steps), crossed)
        step = this.advance(setting, model.support, this.solve(model.support))
        score = this.selection.model(model.support).scores + this.offset
        return step.point._replace(parameters=point.parameters), score

    def best() -> Array:
        slacks = jnp.asarray(_SLACKS, model.slack.dtype)
        level = model.point.noise.level * jnp.sqrt((1 + model.slack) / (1 + slacks[0]))
        states = jnp.where(record.observed, record.values, model.point.states)
        start = model.point._replace(states=states, noise=model.point.noise._replace(level=level))
        scores = jax.lax.scan(refit, start, jnp.repeat(slacks, _REFITS))[1][_REFITS - 1 :: _REFITS]
        # The least of them stands for any less.
        place = jnp.nanargmin(scores)
        return jnp.maximum(slacks[place] * (place < len(slacks) - 1), model.slack)

    clean = white & (model.slack < 2 * record.last_slack)
    return jax.lax.cond(clean, lambda: model.slack, best)


@stage(optimised_from=LITTLE_OF_A_FIT)
def as_measured(problem: Problem) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """The readings, with means for those that are missing; and a first noise level.

    That is what a regression on the whole library leaves, which holds the noise of two samples.
    """
    y, seen = problem.y, ~jnp.isnan(problem.y)
    states = jnp.where(seen, y, jnp.nanmean(y, axis=0))
    terms = problem.library.columns(problem.variables(problem.t, states.T))
    pairs = (problem.steps > 0) & (problem.steps < 1.5 * (problem.step or 1))
    pairs &= seen.all(axis=1) & jnp.roll(seen.all(axis=1), -1) & jnp.isfinite(terms).all(axis=0)
    terms, later = jnp.where(pairs, terms, 0), jnp.roll(states, -1, axis=0) * pairs[:, None]
    units = ratio(terms, jnp.linalg.norm(terms, axis=1, keepdims=True))
    ridge = _RIDGE_ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.eye(len(units), dtype=y.dtype)
    left = later - units.T @ solved(units @ units.T + ridge, units @ later)
    freedom, whole = pairs.sum() - len(units), jnp.nanvar(y, axis=0)
    variance = jnp.sum(left**2, axis=0) / jnp.maximum(2 * freedom, 1)
    return states, jnp.sqrt(jnp.where(freedom > 1, jnp.fmin(variance, whole), whole))
