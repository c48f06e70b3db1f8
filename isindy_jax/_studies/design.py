"""From `sweep`'s arguments to an outline and the cases to run, sampled as each cell asks."""

import itertools
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_numbers
from .._data.checks import check_count, check_data_size, check_library_size
from .._data.problem import as_library
from .._data.unknowns import unknowns_of
from .._libraries import AbstractLibrary, bind
from .._methods.base import AbstractMethod
from .._methods.guesses import sought
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import MIN_SAMPLES, Problem
from .._methods.thresholded import AbstractThresholded
from .._model.ode import SparseODE
from .._systems.system import System
from .._systems.truth import true_coefficients
from .._systems.written import with_true_values
from .experiment import Experiment
from .outline import CASE_AXES, Outline
from .trial import Case, Forecast

# A time within this share of a step counts as on it, whatever rounding did to either.
_SAME_TIME = 1e-6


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
    library = bind(library, system.variables, len(system.names))

    samplings = itertools.product(*(axes.get(axis, [None]) for axis in CASE_AXES[1:4]))
    sampled = [resample(system, *sampling) for sampling in samplings]
    joint = any(isinstance(one, MaximumLikelihood) for one in methods.values())
    problems = [_pose(one, library, joint=joint) for one in sampled]
    forecasts = [None if horizon is None else _forecast(one, horizon) for one in sampled]
    truth = _truth(sampled[0], library)
    outline = Outline(
        system=str(system.name),
        names=tuple(map(str, system.names)),
        terms=with_true_values(library, system.model).terms(system.variables),
        axes=axes,
        trials=trials,
        truth=None if truth is None else tuple(map(tuple, truth.tolist())),
        standard_errors=not all(thresholded),
        simulated=horizon is not None,
        freedom=not all(thresholded),
    )
    cases = [
        Case(
            method=one,
            problem=problem,
            thresholds=_thresholds(one, problem, axes.get("threshold")),
            # No estimate equals NaN, so no trial is scored as recovered.
            truth=np.full(outline.fields["coefficients"].shape, np.nan) if truth is None else truth,
            experiment=Experiment(np.asarray(jax.random.key_data(key))[[0, -1]], problem.y),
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
    unknowns = unknowns_of(library)
    problem = Problem(t, states, library, (n_samples,), inputs, complete=True, unknowns=unknowns)
    return problem if unknowns is None else sought(problem)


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


def read_methods(method: Any) -> dict[str, AbstractMethod]:
    """Label -> method, from one method, a list or a dict."""
    if method is None:
        method = MaximumLikelihood()
    if isinstance(method, Mapping):
        labels, methods = [str(label) for label in method], list(method.values())
    else:
        methods = list(method) if isinstance(method, list | tuple) else [method]
        labels = [type(one).__name__ for one in methods]
    if not methods or not all(isinstance(one, AbstractMethod) for one in methods):
        raise ValueError(
            "method must be a method such as ISINDy(0.1) or MaximumLikelihood(), or a list or "
            f"dict of them, not {method!r}."
        )
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"Two methods are both called {Counter(labels).most_common(1)[0][0]!r}. "
            "Pass a dict from labels to methods."
        )
    return dict(zip(labels, methods, strict=True))


def read_axes(n_states: int, **given: Any) -> dict[str, tuple[Any, ...]]:
    """The labels along each numerical axis that is given: numbers, or tuples of them."""
    per_state = f"a list of {n_states} numbers"
    # Axis -> the shapes that one label may have, and the same in words.
    forms = {
        "initial_condition": ([(n_states,)] + [()] * (n_states == 1), per_state),
        "window": ([(2,)], "a pair (start, end), as in [(0, 3), (0, 5)]"),
        "step": ([()], "a number"),
        "threshold": ([(), (n_states,)], f"a number, or {per_state}"),
        "noise": ([()], "a number (0.1 means 10%)"),
    }
    axes = {}
    for axis, (shapes, form) in forms.items():
        if given[axis] is None and axis != "noise":
            continue
        values = np.atleast_1d(as_numbers(axis, given[axis]))
        if len(values) == 0 or values.shape[1:] not in shapes:
            raise ValueError(f"{axis} must be a list whose entries are each {form}.")
        if axis in ("noise", "threshold") and (values < 0).any():
            raise ValueError(f"{axis} must not be negative, but holds {values.min():g}.")
        if axis == "step" and (values <= 0).any():
            raise ValueError(f"step must be positive, but holds {values.min():g}.")
        if axis == "window" and (values[:, 0] >= values[:, 1]).any():
            raise ValueError(f"Each window must end after it starts, but got {values.tolist()}.")
        axes[axis] = tuple(tuple(v) if isinstance(v, list) else v for v in values.tolist())
    return axes


def resample(
    system: System, initial_condition: Any, window: tuple[float, ...] | None, step: float | None
) -> System:
    """The system as one cell samples it. The initial condition holds at the system's first time."""
    if initial_condition is not None:
        system = system.replace(initial_condition=initial_condition)
    if window is None and step is None:
        return system
    t = system.t
    start, end = window or (float(t[0]), float(t[-1]))
    mean_step = float(t[-1] - t[0]) / (len(t) - 1)
    slack = _SAME_TIME * mean_step + 4 * np.spacing(np.abs(t).max())
    if step is None and np.ptp(np.diff(t)) > slack:
        if start < t[0] - slack or end > t[-1] + slack:
            raise ValueError(
                f"The window ({start:g}, {end:g}) reaches beyond the system's uneven times, "
                f"which cover ({t[0]:g}, {t[-1]:g}). Narrow it, or give a step."
            )
        times = t[(t >= start - slack) & (t <= end + slack)]
    else:
        times = even_times(start, end, step or mean_step)
    check_count(len(times), MIN_SAMPLES, f"the window ({start:g}, {end:g}) at this step")
    return system.replace(t=times)


def even_times(start: float, end: float, step: float) -> Float[np.ndarray, " time"]:
    """`start`, `start + step`, ... up to `end`."""
    count = int(min((end - start) / step + _SAME_TIME, np.iinfo(np.int64).max)) + 1
    check_data_size(count, 1)
    return start + step * np.arange(count)
