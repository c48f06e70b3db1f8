"""One trial: draw noise, fit, and score the result against the truth."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compile.programs import call_compiled
from .._methods.base import AbstractMethod, Estimate
from .._methods.problem import Problem
from .._methods.run import run_method
from .._methods.thresholded import library_columns
from .._model.ode import SparseODE
from .._model.simulation import simulate
from .experiment import Draw, Experiment
from .outline import Field

# A forecast is valid until its error, in standard deviations of the states, first exceeds this.
VALID_ERROR = 0.4
# A wrong model can be stiff. It is stopped after this many steps per sample, and reported.
_STEPS_PER_SAMPLE = 8
_SPARE_STEPS = 2_000


@final
class Forecast(eqx.Module):
    """The true trajectory that a re-simulation is compared with. It starts with the record."""

    t: Float[ArrayLike, " time"]
    states: Float[ArrayLike, "time state"]


@final
class Case(eqx.Module):
    """A method and a noise-free data set. Numbers are leaves, so new ones compile nothing.

    Attributes:
        method: The method under test.
        problem: The problem, with the true states as its observations.
        thresholds: Values that replace the method's threshold, if any.
        truth: The true coefficients, or NaN.
        experiment: What makes each trial's data.
        forecast: What to compare a re-simulation with, if one is wanted.
        fields: What a trial records.
    """

    method: AbstractMethod
    problem: Problem
    thresholds: Float[ArrayLike, "threshold ..."] | None
    truth: Float[ArrayLike, "state term"]
    experiment: Experiment
    forecast: Forecast | None
    fields: tuple[tuple[str, Field], ...] = eqx.field(static=True)


def terms_along(problem: Problem) -> Float[np.ndarray, "time term"]:
    """The library on the true states, which tells apart libraries and inputs of the same names."""
    return np.asarray(call_compiled(_columns, problem, brief=True)).T


def _columns(problem: Problem) -> Array:
    return library_columns(problem, problem.y.T)


def posed(case: Case, drawn: Draw) -> Problem:
    """The problem that the method is given."""
    return dataclasses.replace(case.problem, y=drawn.y)


def run_trial(case: Case, prepared: Any, drawn: Draw) -> dict[str, Array]:
    """The record of one trial, with a leading axis of thresholds."""
    problem = posed(case, drawn)

    def record(threshold: Array | None) -> dict[str, Array]:
        method = case.method
        if threshold is not None:
            method = eqx.tree_at(lambda m: m.threshold, method, threshold)
        return scored(case, drawn, run_method(method, problem, prepared))

    if case.thresholds is None:
        return jax.tree.map(lambda value: value[None], record(None))
    # Only what depends on the threshold is batched, so the smoothing is done once.
    return jax.vmap(record)(jnp.asarray(case.thresholds))


def scored(case: Case, drawn: Draw, estimate: Estimate) -> dict[str, Array]:
    """What is recorded of an estimate."""
    coefficients, start = estimate.coefficients, estimate.initial_conditions[0]
    truth, states = jnp.asarray(case.truth), case.problem.y
    comparable = jnp.isfinite(coefficients) & jnp.isfinite(truth)
    uncertainty = estimate.uncertainty
    values = {
        "coefficients": coefficients,
        "initial_condition": start,
        "status": estimate.status,
        "recovered": jnp.all(comparable & ((coefficients != 0) == (truth != 0))),
        "coefficient_error": jnp.linalg.norm(coefficients - truth)
        / _or_one(jnp.linalg.norm(truth)),
        "initial_condition_error": _distance(start, states[0], states),
        "standard_errors": (
            jnp.full_like(truth, jnp.nan) if uncertainty is None else uncertainty.coefficients
        ),
        "degrees_of_freedom": (
            jnp.full((), jnp.nan) if uncertainty is None else uncertainty.degrees_of_freedom
        ),
    }
    if case.forecast is not None:
        problem, found = case.problem, estimate.parameters
        problem = problem if found is None else problem.at(found.values)
        values |= _resimulate(problem, case.forecast, coefficients, start)
    return {name: values[name] for name, _ in case.fields}


def _resimulate(
    problem: Problem,
    forecast: Forecast,
    coefficients: Float[Array, "state term"],
    start: Float[Array, " state"],
) -> dict[str, Array]:
    t = jnp.asarray(forecast.t)
    inputs = problem.inputs[0] if problem.inputs else None
    model = SparseODE(problem.library, coefficients, inputs=inputs)
    simulation = simulate(model, start, t, max_steps=_SPARE_STEPS + _STEPS_PER_SAMPLE * len(t))
    distance = _distance(simulation.ys, jnp.asarray(forecast.states), problem.y)
    distance = jnp.where(jnp.isnan(distance), jnp.inf, distance)
    valid_samples = jnp.sum(jnp.cumsum(distance > VALID_ERROR) == 0)
    return {
        "simulation_status": simulation.status,
        "simulation_error": jnp.sqrt(jnp.mean(distance[: len(problem.t)] ** 2)),
        "forecast_time": t[jnp.maximum(valid_samples - 1, 0)] - t[0],
    }


def _distance(x: Array, truth: Array, record: Float[Array, "time state"]) -> Array:
    """The root mean square over states of the error, each in its own standard deviations."""
    # Measured from its first value, a constant state has a spread of exactly zero.
    spread = jnp.std(record - record[0], axis=0)
    return jnp.sqrt(jnp.mean(((x - truth) / _or_one(spread)) ** 2, axis=-1))


def _or_one(scale: Array) -> Array:
    return jnp.where(scale == 0, 1, scale)
