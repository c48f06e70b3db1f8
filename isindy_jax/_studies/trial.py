"""One trial: draw noise, fit, and score the result against the truth."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compile.programs import call_compiled
from .._methods.base import AbstractMethod, Estimate, Parameters
from .._methods.external import External
from .._methods.problem import Problem
from .._methods.run import run_method
from .._methods.thresholded import library_columns
from .._model.simulation import simulate
from .experiment import Draw, Experiment
from .gauge import Gauge, aligned
from .outline import Field

# A forecast is valid until its error, in standard deviations of the states, first exceeds this.
VALID_ERROR = 0.4
# A law is recovered if each parameter is within this many standard errors, as chance leaves it.
_WITHIN_ERRORS = 4.0
# Noise-free data leave the error of the fit's own integration, whatever the standard errors say.
_INTEGRATION_ERROR = 1e-4
# A wrong model can be stiff. It is stopped after this many steps per sample, and reported.
_STEPS_PER_SAMPLE = 8
_SPARE_STEPS = 2_000


@final
class Forecast(eqx.Module):
    """The true trajectory that a re-simulation is compared with. It starts with the record."""

    t: Float[ArrayLike, " time"]
    states: Float[ArrayLike, "time state"]


@final
class Reference(eqx.Module):
    """What an estimate is scored against, beside the true coefficients.

    Attributes:
        states: The system's over the first run, unless the draw has its own.
        layout: Which of them each of the problem's states is, or -1 for none.
        gauge: What hidden states are free to be.
        parameters: Those of a known law, with NaN for one that has no true value.
    """

    states: Float[ArrayLike, "sample own"]
    layout: tuple[int, ...] = eqx.field(static=True)
    gauge: Gauge | None
    parameters: Float[ArrayLike, " parameter"] | None

    def arranged(self, states: ArrayLike) -> Array:
        """The system's states as the problem's."""
        layout = np.array(self.layout)
        return jnp.where(layout < 0, jnp.nan, jnp.asarray(states)[:, layout])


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
        reference: The rest of the truth.
    """

    method: AbstractMethod
    problem: Problem
    thresholds: Float[ArrayLike, "threshold ..."] | None
    truth: Float[ArrayLike, "state term"]
    experiment: Experiment
    forecast: Forecast | None
    fields: tuple[tuple[str, Field], ...] = eqx.field(static=True)
    reference: Reference


def terms_along(problem: Problem) -> Float[np.ndarray, "time term"]:
    """The library on the true states, which tells apart libraries and inputs of the same names."""
    return np.asarray(call_compiled(_columns, problem, brief=True)).T


def _columns(problem: Problem) -> Array:
    # Any values will do for a state that is not measured.
    return library_columns(problem, problem.y.T[np.arange(problem.n_states) % problem.y.shape[1]])


def posed(case: Case, drawn: Draw) -> Problem:
    """The problem that the method is given."""
    t = case.problem.t if drawn.t is None else drawn.t
    return dataclasses.replace(case.problem, t=t, y=drawn.y)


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
    truth, reference, uncertainty = jnp.asarray(case.truth), case.reference, estimate.uncertainty
    errors = jnp.full_like(truth, jnp.nan) if uncertainty is None else uncertainty.coefficients
    states = reference.states if drawn.states is None else drawn.states
    states = reference.arranged(states)[: case.problem.run_lengths[0]]
    if reference.gauge is not None:
        coefficients, errors, start = aligned(reference.gauge, truth, coefficients, errors, start)
    comparable = jnp.isfinite(coefficients) & jnp.isfinite(truth)
    values = {
        "coefficients": coefficients,
        "initial_condition": start,
        "status": estimate.status,
        "recovered": jnp.all(comparable & ((coefficients != 0) == (truth != 0))),
        "coefficient_error": jnp.linalg.norm(coefficients - truth)
        / _or_one(jnp.linalg.norm(truth)),
        "initial_condition_error": _distance(start, states[0], states, _known(case)),
        "standard_errors": errors,
        "degrees_of_freedom": (
            jnp.full((), jnp.nan) if uncertainty is None else uncertainty.degrees_of_freedom
        ),
    }
    if reference.parameters is not None and estimate.parameters is not None:
        values |= _of_parameters(estimate.parameters, jnp.asarray(reference.parameters))
        values["standard_errors"] = jnp.full_like(truth, jnp.nan)
    if case.forecast is not None:
        later = case.forecast.states if drawn.forecast is None else drawn.forecast
        forecast = Forecast(case.forecast.t, reference.arranged(later))
        values |= _resimulate(case, forecast, estimate)
    return {name: values[name] for name, _ in case.fields}


def _known(case: Case) -> np.ndarray:
    """The problem's states that can be compared with the system's as they are."""
    if isinstance(case.method, External):  # It has no start for the others.
        return case.problem.measured
    layout = np.array(case.reference.layout)
    return np.flatnonzero(layout[: len(layout) - case.problem.hidden] >= 0)


def _of_parameters(found: Parameters, truth: Float[Array, " parameter"]) -> dict[str, Array]:
    values, errors, scored = found.values[0], found.errors[0], ~jnp.isnan(truth)
    misses, sizes = jnp.abs(values - truth), _or_one(jnp.abs(truth))
    near = jnp.isfinite(errors) & (misses <= _WITHIN_ERRORS * errors + _INTEGRATION_ERROR * sizes)
    return {
        "parameters": values,
        "parameter_errors": errors,
        "recovered": scored.any() & jnp.all(near | ~scored),
        "coefficient_error": jnp.sqrt(jnp.mean((misses / sizes) ** 2, where=scored)),
    }


def _resimulate(case: Case, forecast: Forecast, estimate: Estimate) -> dict[str, Array]:
    """The first run."""
    problem, found = case.problem, estimate.parameters
    problem = problem if found is None else problem.at(found.values)
    t, states, samples = (
        jnp.asarray(forecast.t),
        jnp.asarray(forecast.states),
        problem.run_lengths[0],
    )
    model = problem.model(estimate.coefficients)
    steps = _SPARE_STEPS + _STEPS_PER_SAMPLE * len(t)
    simulation = simulate(model, estimate.initial_conditions[0], t, max_steps=steps)
    distance = _distance(simulation.ys, states, states[:samples], _known(case))
    distance = jnp.where(jnp.isnan(distance), jnp.inf, distance)
    valid_samples = jnp.sum(jnp.cumsum(distance > VALID_ERROR) == 0)
    return {
        "simulation_status": simulation.status,
        "simulation_error": jnp.sqrt(jnp.mean(distance[:samples] ** 2)),
        "forecast_time": t[jnp.maximum(valid_samples - 1, 0)] - t[0],
    }


def _distance(
    x: Array, truth: Array, record: Float[Array, "time state"], known: np.ndarray
) -> Array:
    """The root mean square error of the `known` states, each in its own standard deviations."""
    # Measured from its first value, a constant state has a spread of exactly zero.
    spread = jnp.std(record - record[0], axis=0)
    return jnp.sqrt(jnp.mean(((x - truth) / _or_one(spread))[..., known] ** 2, axis=-1))


def _or_one(scale: Array) -> Array:
    return jnp.where(scale == 0, 1, scale)
