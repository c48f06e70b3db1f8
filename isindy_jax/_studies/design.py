"""From `sweep`'s arguments to an outline and the cases to run."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._data.checks import check_count, check_library_size
from .._data.problem import as_library, as_map, with_library
from .._libraries import AbstractLibrary, bind
from .._methods.base import AbstractMethod
from .._methods.baselines import holds_derivatives
from .._methods.external import External
from .._methods.guesses import sought
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import MIN_SAMPLES, Problem
from .._methods.thresholded import AbstractThresholded
from .._model.iteration import step_of
from .._model.ode import SparseODE
from .._systems.fields import FieldSystem
from .._systems.system import System
from .._systems.truth import true_coefficients
from .._systems.written import with_true_values
from .axes import even_times, resample
from .experiment import Experiment
from .gauge import MOST_HIDDEN, gauge_of
from .known_law import layout_for, posed_law, true_parameters
from .layout import Layout, layout_of
from .outline import AXES, Outline
from .protocol import Protocol, experiment_of, has_gaps, labelled, read_noise_models, read_runs
from .trial import Case, Forecast, Reference

# Trials are numbered with 32-bit integers, and a batch may run past the last one.
MAX_TRIALS = 2_000_000_000


class _Cell(NamedTuple):
    """A case less its method. `gaps` is whether any trial is known to lack a value."""

    system: System
    experiment: Experiment
    problem: Problem
    forecast: Forecast | None
    gaps: bool


def design(
    system: System,
    library: Any,
    method: Any,
    axes: dict[str, tuple[Any, ...]],
    trials: int,
    key: jax.Array,
    horizon: float | None,
    protocol: Protocol | None = None,
) -> tuple[Outline, list[Case]]:
    """Check everything that can be checked before a trial runs. No `horizon`, no re-simulation."""
    protocol = protocol or Protocol()
    methods = labelled(method, _as_method, lambda one: type(one).__name__, "method")
    axes = _with_other_axes(system, axes, method, methods, protocol)
    layout = _layout(system, library, protocol)
    cells = _cells(system, library, layout, protocol, axes, trials, key, horizon)
    for problem in (cell.problem for cell in cells if protocol.law is None):
        joint = any(isinstance(one, MaximumLikelihood) for one in methods.values())
        check_library_size(len(problem.t), problem.n_states, problem.n_terms, joint=joint)
    thresholds = [[_checked(*pair, cell, axes) for cell in cells] for pair in methods.items()]

    terms, truth, parameters = _truth(cells[0], layout)
    errors = not all(isinstance(one, AbstractThresholded) for one in methods.values())
    first: Any = cells[0].problem
    outline = Outline(
        system=str(system.name),
        names=layout.names,
        terms=terms,
        axes=axes,
        trials=trials,
        truth=None if truth is None else tuple(map(tuple, truth.tolist())),
        standard_errors=errors,
        simulated=horizon is not None,
        freedom=errors,
        parameters=() if parameters is None else first.unknowns.names,
        true_parameters=tuple(
            None if np.isnan(value) else float(value)
            for value in (() if parameters is None else parameters)
        ),
    )
    gauge = None
    if layout.hidden and truth is not None:
        symbolic = first.library.symbolic(layout.names + first.input_names)
        gauge = gauge_of(truth, symbolic, layout.hidden)
    cases = [
        Case(
            method=one,
            problem=cell.problem,
            thresholds=threshold,
            # No estimate equals NaN, so no trial is scored as recovered.
            truth=np.full(outline.fields["coefficients"].shape, np.nan) if truth is None else truth,
            experiment=cell.experiment,
            forecast=cell.forecast,
            fields=tuple(outline.fields.items()),
            reference=Reference(cell.system.states, layout.states, gauge, parameters),
        )
        for one, row in zip(methods.values(), thresholds, strict=True)
        for cell, threshold in zip(cells, row, strict=True)
    ]
    return outline, cases


def check_system(system: Any) -> None:
    if isinstance(system, FieldSystem):
        raise ValueError("A field's trial i is system.observe(jax.random.fold_in(key, i), noise).")
    if not isinstance(system, System):
        raise ValueError(
            "system must be a System, such as systems.lorenz() or "
            f"systems.System(model, t, initial_condition), not a {type(system).__name__}. "
            "A fit's are its model, times and initial_condition."
        )


def _as_method(method: Any) -> AbstractMethod:
    if not isinstance(method, AbstractMethod | None):
        raise ValueError(
            "method must be a method such as ISINDy(0.1), MaximumLikelihood() or "
            f"External(function), or a list or dict of them, not {method!r}."
        )
    if holds_derivatives(method):
        raise ValueError("Each trial has its own data, so a sweep takes no SINDy(derivatives=...).")
    return MaximumLikelihood() if method is None else method


def _with_other_axes(
    system: System, axes: dict, method: Any, methods: dict, protocol: Protocol
) -> dict[str, tuple[Any, ...]]:
    """The numerical axes with those of the methods, the runs and the noise models, in order."""
    axes, models = dict(axes), read_noise_models(protocol.noise_model)
    counts, starts = read_runs(protocol.runs, len(system.names))
    if isinstance(method, Mapping | list | tuple):
        axes["method"] = tuple(methods)
    if isinstance(protocol.noise_model, Mapping | list | tuple):
        axes["noise_model"] = tuple(models)
    if starts is None and np.iterable(protocol.runs):
        axes["runs"] = tuple(counts)
    if "threshold" in axes and not any(
        isinstance(m, AbstractThresholded) for m in methods.values()
    ):
        raise ValueError(
            f"{' and '.join(methods)} has no threshold to sweep. Pass method=ISINDy(0.1): the "
            "axis then replaces its threshold."
        )
    if "initial_condition" in axes and (
        starts is not None
        or callable(protocol.random_starts)
        or np.iterable(protocol.random_starts)
    ):
        raise ValueError("runs or random_starts sets the starts, so leave initial_condition out.")
    for model in models.values():
        if not model.has_level and any(axes["noise"]):
            warnings.warn(
                f"The noise model {model!r} takes no account of the noise level. For errors of "
                "that level as well, add it to another: White() + ...",
                stacklevel=4,
            )
    return {axis: axes[axis] for axis in AXES if axis in axes}


def _layout(system: System, library: Any, protocol: Protocol) -> Layout:
    if step_of(system.model) and (protocol.law is not None or protocol.random_times):
        raise ValueError("A map is sampled at whole steps, and takes no random_times and no law.")
    if protocol.law is not None:
        if library is not None or protocol.order != 1:
            raise ValueError("A law has its own terms and order, so leave library and order out.")
        return layout_for(system, protocol.law, protocol.measured)
    if protocol.law_options is not None:
        raise ValueError("law_options is for a sweep of calibrate, which needs law=.")
    layout = layout_of(system, protocol.measured, protocol.order)
    if layout.hidden > MOST_HIDDEN:
        raise ValueError(
            f"{layout.hidden} states would be hidden, and a search for terms is scored with at "
            f"most {MOST_HIDDEN}. Measure more, or give a law to calibrate."
        )
    return layout


def _cells(
    system: System,
    library: Any,
    layout: Layout,
    protocol: Protocol,
    axes: dict[str, tuple[Any, ...]],
    trials: int,
    key: jax.Array,
    horizon: float | None,
) -> list[_Cell]:
    """In the order of the axes."""
    counts, starts = read_runs(protocol.runs, len(system.names))
    models, cells = read_noise_models(protocol.noise_model).values(), []
    samplings = (axes.get(axis, [None]) for axis in ("initial_condition", "window", "step"))
    for start, *sampling in itertools.product(*samplings):
        sampled = resample(system, start, *sampling)
        check_count(len(sampled.t) * min(counts), MIN_SAMPLES, "the system")
        if starts is not None:
            # Like an initial condition, each holds at the system's first time.
            own = [resample(system, start, *sampling) for start in starts]
            protocol = protocol._replace(runs=[run.initial_condition for run in own])
            sampled = own[0]
        forecast = None if horizon is None else _forecast(sampled, horizon)
        for count, model in itertools.product(counts, models):
            later = forecast and forecast.t
            made = experiment_of(sampled, protocol, key, model, count, layout.columns, later)
            gaps = has_gaps(made, axes["noise"], trials)
            problem = _pose(sampled, library, layout, protocol, np.asarray(made.states))
            problem = dataclasses.replace(problem, complete=gaps is False and problem.law is None)
            cells.append(_Cell(sampled, made, problem, forecast, bool(gaps)))
    return cells


def _inputs(system: System, end: float) -> Any:
    inputs = system.model.inputs if isinstance(system.model, SparseODE) else None
    if inputs is not None:
        inputs.check_covers(system.t[0], end)
    return inputs


def _pose(
    system: System, library: Any, layout: Layout, protocol: Protocol, states: np.ndarray
) -> Problem:
    """The problem of these runs, without noise."""
    inputs, runs = _inputs(system, float(system.t[-1])), list(states[..., list(layout.columns)])
    if protocol.law is not None:
        return posed_law(system, protocol.law, protocol.law_options, layout, runs, inputs)
    variables = layout.names + system.variables[len(system.names) :]
    bound: AbstractLibrary = bind(as_library(library, len(variables)), variables, len(layout.names))
    t, y = jax.device_put((np.tile(system.t, len(runs)), np.concatenate(runs)))
    check_library_size(len(t), len(layout.names), bound.size(len(variables)), joint=False)
    signals = () if inputs is None else (inputs,) * len(runs)
    data = Problem(t, y, bound, (len(system.t),) * len(runs), signals, hidden=layout.hidden)
    problem = with_library(data, layout.names, bound, layout.order)
    if step := step_of(system.model):
        problem = as_map(problem, step)
    return problem if problem.unknowns is None else sought(problem)


def _forecast(system: System, horizon: float) -> Forecast:
    """The true trajectory over the record and `horizon` beyond it, at the record's mean step."""
    t = system.t
    end, step = float(t[-1]), float(np.diff(t).mean())
    if own := step_of(system.model):
        step, horizon = own, own * np.ceil(horizon / own)
    if horizon > 0:
        beyond = even_times(end, end + horizon, min(step, horizon))[1:]
        _inputs(system, float(beyond[-1]))
        system = system.replace(t=np.concatenate([t, beyond]))
    return Forecast(system.t, system.states)


def _truth(cell: _Cell, layout: Layout) -> tuple[tuple[str, ...], np.ndarray | None, Any]:
    """The terms' names, their true coefficients, and the true parameters of a known law."""
    system, problem = cell.system, cell.problem
    library: Any = problem.library
    if problem.law is not None and problem.restrictions is not None:
        parameters = true_parameters(system, problem, layout)
        fixed = None if np.isnan(parameters).all() else np.asarray(problem.restrictions.fixed)
        return library.texts, fixed, parameters
    variables = layout.names + problem.input_names
    terms = with_true_values(library, system.model, layout.states).terms(variables)
    truth = true_coefficients(system.model, library, system.t, system.states, layout.states)
    if isinstance(truth, str):
        warnings.warn(
            f"{truth} No trial can count as recovered, and coefficient errors and bias are NaN. "
            "Change the library, or pass simulate=True and judge by the re-simulation.",
            stacklevel=4,
        )
        return terms, None, None
    return terms, truth, None


def _checked(label: str, method: AbstractMethod, cell: _Cell, axes: dict) -> np.ndarray | None:
    """The threshold axis as `method` uses it, after checking that it takes the cell's data."""
    thresholds, problem = None, cell.problem
    if "threshold" in axes and isinstance(method, AbstractThresholded):
        thresholds = np.array(axes["threshold"], float)
        method = eqx.tree_at(lambda m: m.threshold, method, jax.device_put(thresholds[0]))
    method.check(problem)
    if isinstance(method, External) and cell.forecast and problem.n_states > problem.y.shape[1]:
        raise ValueError(
            "External gives no start for the states that are not measured, so its models cannot "
            "be simulated. Leave out simulate=True."
        )
    if cell.gaps:
        y = np.array(problem.y)
        y[1, 0] = np.nan
        try:
            method.check(dataclasses.replace(problem, y=jax.device_put(y)))
        except ValueError as error:
            raise ValueError(
                f"The method {label!r} cannot be swept under the noise model "
                f"{cell.experiment.noise!r}. {error}"
            ) from None
    return thresholds
