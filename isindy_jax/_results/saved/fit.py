"""A saved fit's entries."""

import os
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import to_device
from ..._data.clock import UNIT_NAMES, Clock
from ..._methods.base import AbstractMethod, Alternatives, Estimate, Uncertainty
from ..._methods.problem import HIGHEST_ORDER, Problem, Restrictions
from ..._model.ode import SparseODE
from ..candidates import STOPS, Shortlist, Standing
from . import inputs
from .document import FIT, opened, write_document
from .libraries import read_library, write_library
from .methods import read_method, write_method
from .search import read_standing, with_data, without_data, write_standing
from .unknowns import read_law, read_parameters, write_law, write_parameters
from .values import Damaged, Entry, encode, probe_rows


class Parts(NamedTuple):
    """The fields of a `Fit`, in its order. The runners-up in `shortlist` are `Parts` too."""

    model: SparseODE
    estimate: Estimate
    problem: Problem
    method: AbstractMethod
    clock: Clock | None
    standing: Standing | None = None
    shortlist: Shortlist | None = None


def save(fit: Parts, path: str | os.PathLike[str]) -> None:
    """Write `fit` to `path`, atomically."""
    content = write_fit(fit)
    content["candidates"] = fit.shortlist and {
        "tried": int(fit.shortlist.tried),
        "stopped": fit.shortlist.stopped,
        "runners_up": [without_data(write_fit(each), content) for each in fit.shortlist.runners_up],
    }
    write_document(path, FIT, content)


def load_fit(path: str | os.PathLike[str]) -> Parts:
    """The fit that `save` wrote, if it needs none of the user's functions."""
    with opened(path) as entry:
        if entry.get("format") != FIT:
            raise ValueError("this is a fit of fields. Open it in Python, with ij.load.")
        return read_whole(entry, None, None)


def read_whole(entry: Entry, library: Any, functions: Any) -> Parts:
    """`read_fit`, with any other candidates."""
    return read_fit(entry, library, functions)._replace(shortlist=_shortlist(entry, functions))


def _shortlist(entry: Entry, functions: Any) -> Shortlist | None:
    if entry.get("version") < 4 or not entry.has("candidates"):
        return None
    search = entry.entry("candidates")
    others = tuple(
        read_fit(with_data(each, entry), None, functions) for each in search.entries("runners_up")
    )
    if not (entry.has("standing") and all(each.standing for each in others)):
        raise Damaged("a candidate has no standing")
    if (stopped := search.get("stopped", str)) not in STOPS:
        raise Damaged("the reason why its search stopped is not known")
    return Shortlist(others, search.get("tried", int), stopped)


def write_fit(fit: Parts) -> dict[str, Any]:
    model, estimate, problem = fit.model, fit.estimate, fit.problem
    errors, others, rules = estimate.uncertainty, estimate.alternatives, problem.restrictions
    t, y, states = np.asarray(problem.t), np.asarray(problem.y), np.asarray(estimate.states)
    return {
        # For people and other programs: loading rebuilds these two from the library.
        "equations": model.equations(),
        "terms": list(model.terms),
        "states": list(model.names),
        "inputs": list(model.variables[len(model.names) :]),
        "coefficients": encode(model.coefficients),
        "parameters": write_parameters(problem, estimate.parameters),
        "initial_conditions": encode(estimate.initial_conditions),
        "noise_std": encode(estimate.noise_std),
        "noise_parts": encode(estimate.noise_parts),
        "process_noise": _scalar(estimate.process_noise),
        "status": encode(estimate.status),
        "score": _scalar(estimate.score),
        "order": problem.order,
        "hidden": problem.hidden,
        "step": problem.step,
        "standing": write_standing(fit.standing),
        "law": write_law(problem.law),
        "time": fit.clock and {"unit": fit.clock.unit, "origin": fit.clock.origin},
        "library": write_library(model.library, model.variables, _points(fit)),
        "method": write_method(fit.method),
        "standard_errors": errors
        and {
            "coefficients": encode(errors.coefficients),
            "initial_conditions": encode(errors.initial_conditions),
            "degrees_of_freedom": encode(errors.degrees_of_freedom),
        },
        "alternatives": others
        and {
            "coefficients": encode(others.coefficients),
            "scores": encode(others.scores),
            "rivals": encode(others.rivals),
        },
        "collinear": encode(estimate.collinear),
        "restarts": encode(estimate.restarts),
        "constraints": rules
        and {
            "free": encode(rules.free),
            "required": encode(rules.required),
            "fixed": encode(rules.fixed),
            "matrix": encode(rules.matrix),
            "values": encode(rules.values),
            "bounds": encode(rules.bounds),
        },
        "complete": problem.complete,
        "runs": [
            {
                "t": encode(t[run]),
                "y": encode(y[run]),
                "states": encode(states[run]),
                "inputs": inputs.write_inputs(problem.inputs[i], t[run])
                if problem.inputs
                else None,
            }
            for i, run in enumerate(problem.runs)
        ],
    }


def _scalar(value: Any) -> dict[str, Any] | None:
    """In an object, since NaN is null too."""
    return None if value is None else {"value": encode(value)}


def _points(fit: Parts) -> np.ndarray:
    """A few of the fitted states, each with inputs, at which to record custom terms."""
    states = np.asarray(fit.estimate.states)
    points = states[probe_rows(len(states))]
    # The inputs need not be the real ones: any positive values tell two functions apart.
    stand_ins = np.linspace(0.3, 0.9, len(points) * fit.problem.n_inputs).reshape(len(points), -1)
    return np.hstack([points, stand_ins])


def read_fit(entry: Entry, library: Any, functions: Any) -> Parts:
    """The fit, with the user's own `library` and input `functions` where it needs them."""
    names, input_names = entry.names("states"), entry.names("inputs")
    variables, terms = names + input_names, entry.names("terms")
    order, runs = entry.get("order", int), entry.entries("runs")
    version = entry.get("version", int)
    hidden = entry.get("hidden", int) if version > 2 else 0
    step = entry.get("step", float, int, None) if version > 4 else None
    if step is not None and not (0 < step < np.inf and (order, hidden) == (1, 0)):
        raise Damaged("its step is not that of a map")
    known, estimates = (
        entry.entry(key) if version > 2 and entry.has(key) else None
        for key in ("law", "parameters")
    )
    if (
        not (1 <= order <= HIGHEST_ORDER and 0 <= hidden < len(names) and runs)
        or (len(names) - hidden) % order
        or (known and (order, hidden) != (1, 0))
    ):
        raise Damaged("its order, states and runs do not fit together")
    if len(set(variables)) < len(variables):
        raise Damaged("the names of its states and inputs repeat")
    shape = len(names), len(terms)

    times = [run.numpy("t", (-1,)) for run in runs]
    if not all(len(t) and np.isfinite(t).all() and (np.diff(t) >= 0).all() for t in times):
        raise Damaged("its times are not in order")

    def joined(key: str, width: int) -> Any:
        parts = [run.numpy(key, (len(t), width)) for run, t in zip(runs, times, strict=True)]
        return to_device(np.concatenate(parts))

    signals = tuple(
        inputs.read_inputs(run.entry("inputs"), i, functions)
        for i, run in enumerate(runs if input_names else ())
    )
    stray = not input_names and any(run.has("inputs") for run in runs)
    if stray or any(signal.names != input_names for signal in signals):
        raise Damaged("the names of its inputs disagree")
    library = read_library(entry.entry("library"), variables, library)
    try:
        model = SparseODE(
            library,
            entry.array("coefficients", shape),
            names=names,
            inputs=signals[0] if signals else None,
            step=step,
        )
    except ValueError:
        raise Damaged("its library does not fit its coefficients") from None

    law = known and read_law(known, model, len(runs))
    channels = len(law.channels) if law else (len(names) - hidden) // order
    y = joined("y", channels)
    problem = Problem(
        t=to_device(np.concatenate(times)),
        y=y,
        library=model.library,
        run_lengths=tuple(map(len, times)),
        inputs=signals,
        restrictions=_restrictions(entry, shape),
        order=order,
        complete=entry.get("complete", bool) and not np.isnan(np.asarray(y)).any(),
        hidden=hidden,
        law=law,
        step=model.step,
    )
    problem, parameters = read_parameters(estimates, problem)
    starts = (len(runs), len(names))
    has_forms = version > 1
    has_restarts = has_forms or "restarts" in entry
    estimate = Estimate(
        coefficients=model.coefficients,
        initial_conditions=entry.array("initial_conditions", starts),
        states=joined("states", len(names)),
        noise_std=entry.array("noise_std", (channels,)),
        status=entry.array("status", (), np.int32),
        uncertainty=_uncertainty(entry, shape, starts),
        alternatives=_alternatives(entry, shape),
        collinear=entry.optional("collinear", shape, bool),
        score=_read_scalar(entry, "score"),
        restarts=entry.optional("restarts", y.shape[:1], bool) if has_restarts else None,
        noise_parts=entry.optional("noise_parts", (channels, 2)) if has_forms else None,
        process_noise=_read_scalar(entry, "process_noise") if has_forms else None,
        parameters=parameters,
    )
    discovered = version > 3 and entry.has("standing")
    standing = read_standing(entry.entry("standing")) if discovered else None
    method = read_method(entry.entry("method"), version)
    return Parts(model, estimate, problem, method, _clock(entry), standing)


def _read_scalar(entry: Entry, key: str) -> Any:
    return entry.entry(key).array("value", ()) if entry.has(key) else None


def _restrictions(entry: Entry, shape: tuple[int, int]) -> Restrictions | None:
    if not entry.has("constraints"):
        return None
    rules = entry.entry("constraints")
    values = rules.array("values", (-1,))
    return Restrictions(
        free=rules.array("free", shape, bool),
        required=rules.array("required", shape, bool),
        fixed=rules.array("fixed", shape),
        matrix=rules.array("matrix", (len(values), *shape)),
        values=values,
        bounds=rules.optional("bounds", (2, *shape)) if entry.get("version") > 2 else None,
    )


def _uncertainty(
    entry: Entry, shape: tuple[int, int], starts: tuple[int, int]
) -> Uncertainty | None:
    if not entry.has("standard_errors"):
        return None
    errors = entry.entry("standard_errors")
    return Uncertainty(
        coefficients=errors.array("coefficients", shape),
        initial_conditions=errors.array("initial_conditions", starts),
        degrees_of_freedom=errors.array("degrees_of_freedom", ()),
    )


def _alternatives(entry: Entry, shape: tuple[int, int]) -> Alternatives | None:
    if not entry.has("alternatives"):
        return None
    others = entry.entry("alternatives")
    scores = others.array("scores", (-1,))
    return Alternatives(
        coefficients=others.array("coefficients", (len(scores), *shape)),
        scores=scores,
        rivals=others.array("rivals", scores.shape, bool),
    )


def _clock(entry: Entry) -> Clock | None:
    if not entry.has("time"):
        return None
    time = entry.entry("time")
    if time.get("unit", str) not in UNIT_NAMES:
        raise Damaged("its unit of time is not known")
    return Clock(time.get("unit"), time.get("origin", str, None))
