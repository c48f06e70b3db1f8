"""From `sweep`'s arguments to an outline and the cases to run."""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._fit.assembly import as_library
from .._fit.checks import MIN_SAMPLES, check_count
from .._fit.limits import check_data_size, check_library_size
from .._methods.base import AbstractMethod
from .._methods.problem import Problem
from .._methods.thresholded import AbstractThresholded
from .._model.ode import SparseODE
from .._steps.libraries import AbstractLibrary
from .axes import even_times, read_methods, resample
from .outline import CASE_AXES, Outline
from .systems.system import System
from .systems.truth import true_coefficients
from .trial import Case, Forecast


def design(
    system: System,
    library: Any,
    method: Any,
    axes: dict[str, tuple[Any, ...]],
    trials: int,
    key: jax.Array,
    horizon: float | None,
) -> tuple[Outline, list[Case]]:
    """Check everything that can be checked before a trial runs. No `horizon`, no re-simulation."""
    methods = read_methods(method)
    if isinstance(method, Mapping | list | tuple):
        axes = {"method": tuple(methods), **axes}
    thresholded = [isinstance(one, AbstractThresholded) for one in methods.values()]
    if "threshold" in axes and not any(thresholded):
        raise ValueError(
            f"{' and '.join(methods)} has no threshold to sweep. Pass method=ISINDy(0.1): the "
            "axis then replaces its threshold."
        )
    library = as_library(library, len(system.variables))

    samplings = itertools.product(*(axes.get(axis, [None]) for axis in CASE_AXES[1:]))
    sampled = [resample(system, *sampling) for sampling in samplings]
    problems = [_pose(one, library, joint=not all(thresholded)) for one in sampled]
    forecasts = [None if horizon is None else _forecast(one, horizon) for one in sampled]
    truth = _truth(sampled[0], library)
    outline = Outline(
        system=str(system.name),
        names=tuple(map(str, system.names)),
        terms=library.terms(system.variables),
        axes=axes,
        trials=trials,
        truth=None if truth is None else tuple(map(tuple, truth.tolist())),
        standard_errors=not all(thresholded),
        simulated=horizon is not None,
    )
    cases = [
        Case(
            method=one,
            problem=problem,
            thresholds=_thresholds(one, problem, axes.get("threshold")),
            # No estimate equals NaN, so no trial is scored as recovered.
            truth=np.full(outline.fields["coefficients"].shape, np.nan) if truth is None else truth,
            key=np.asarray(jax.random.key_data(key))[[0, -1]],
            forecast=forecast,
            fields=tuple(outline.fields.items()),
        )
        for one in methods.values()
        for problem, forecast in zip(problems, forecasts, strict=True)
    ]
    return outline, cases


def _inputs(system: System, end: float) -> tuple[Any, ...]:
    inputs = system.model.inputs if isinstance(system.model, SparseODE) else None
    if inputs is None:
        return ()
    inputs.check_covers(system.t[0], end)
    return (inputs,)


def _pose(system: System, library: AbstractLibrary, *, joint: bool) -> Problem:
    n_samples, n_states = len(system.t), len(system.names)
    check_count(n_samples, MIN_SAMPLES, "the system")
    check_data_size(n_samples, n_states)
    check_library_size(n_samples, n_states, library.size(len(system.variables)), joint=joint)
    inputs = _inputs(system, float(system.t[-1]))
    t, states = jax.device_put((system.t, system.states))
    return Problem(t, states, library, (n_samples,), inputs, complete=True)


def _forecast(system: System, horizon: float) -> Forecast:
    """The true trajectory over the record and `horizon` beyond it, at the record's mean step."""
    t = system.t
    end, step = float(t[-1]), float(np.diff(t).mean())
    if horizon > 0:
        beyond = even_times(end, end + horizon, min(step, horizon))[1:]
        _inputs(system, float(beyond[-1]))
        system = system.replace(t=np.concatenate([t, beyond]))
    return Forecast(system.t, system.states)


def _truth(system: System, library: AbstractLibrary) -> np.ndarray | None:
    truth = true_coefficients(system.model, library, system.t, system.states)
    if isinstance(truth, str):
        warnings.warn(
            f"{truth} No trial can count as recovered, and coefficient errors and bias are NaN. "
            "Change the library, or pass simulate=True and judge by the re-simulation.",
            stacklevel=4,
        )
        return None
    return truth


def _thresholds(method: AbstractMethod, problem: Problem, labels: Any) -> np.ndarray | None:
    """The threshold axis as `method` uses it, after checking that it takes `problem`."""
    if labels is None or not isinstance(method, AbstractThresholded):
        method.check(problem)
        return None
    thresholds = np.array(labels, float)
    eqx.tree_at(lambda m: m.threshold, method, jax.device_put(thresholds[0])).check(problem)
    return thresholds
