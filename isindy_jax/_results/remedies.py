"""What the shape of a record says is likeliest to mend a model that does not follow it."""

import math
from typing import Any

import numpy as np

from .._methods.problem import Problem
from .._model.ode import SparseODE
from .agreement import is_nonlinear, successive
from .outliers import robust_scale
from .printout import moment

LOWER_DEGREE = "Try a lower degree, or ij.discover, which tries other kinds of law."
OTHER_CANDIDATES = "Compare the other candidates."
_RICHER = (
    "The library may lack a term: ij.discover tries higher degrees and other kinds of law. Or add "
    "an input or a state that is not yet in the model, with hidden= if it was not measured."
)
_FOR_A_MAP = (
    "The library may lack a term, or the next state may depend on an input or on earlier states: "
    "give those as more columns."
)
# A change between two samples is a jump if it is this many times the nearby ones, and this share
# of the state's range.
_JUMP_RATIO, _JUMP_SHARE = 10.0, 0.25
# Chance gives a cubic regression on noise this χ² once in a thousand times.
_CHANCE = 16.3


def remedy(model: SparseODE, problem: Problem, thresholded: bool, unstable: bool) -> str:
    """What to try first. `unstable` says that the model runs away from the data."""
    if problem.step:
        return _FOR_A_MAP
    if jump := _for_jump(problem):
        return jump
    if problem.law is not None:
        return for_law(model, problem)
    if problem.n_states == 1 and not problem.inputs and _turns(problem):
        return (
            f"{model.names[0]} both rises and falls, which no first-order law of one state can: "
            "try order=2, or add the input or the state that drives it, with hidden= if it was "
            "not measured. ij.discover chooses the order, and tries a hidden state."
        )
    if unstable and is_nonlinear(model):
        return LOWER_DEGREE
    advice = "Compare with the default method, which needs no threshold. " * thresholded
    if problem.restrictions is not None and problem.restrictions.bounds is not None:
        advice += "A bound may rule out a term that the data need: compare with a fit without. "
    if problem.n_states == 1 and problem.inputs:
        advice += "A state that lags behind its input may need order=2. "
    if len(problem.runs) > 1:
        advice += "If the runs differ in a condition, give it as an input or fit each alone. "
    return advice + _RICHER


def for_discovered(problem: Problem) -> str:
    """What is left to try once the kinds of law have been searched: other data."""
    if jump := _for_jump(problem):
        return jump
    runs = ", such as a condition in which the runs differ" * (len(problem.runs) > 1)
    return (
        f"Something that acts on the system may be missing from the data{runs}: give it as an "
        "input or a column. If you have a law in mind, ij.calibrate fits it."
    )


def _for_jump(problem: Problem) -> str:
    if (time := _jump_time(problem)) is None:
        return ""
    return (
        f"The data jump at t = {moment(time, np.asarray(problem.t))}: if another experiment "
        "starts there, give it as a run of its own, and if something acted on the system, "
        "give that as an input."
    )


def for_law(model: SparseODE, problem: Problem) -> str:
    """What to try when a known law does not follow the data."""
    law: Any = problem.law
    if problem.n_states == 1 and law.measured == (0,) and not problem.inputs and _turns(problem):
        return (
            f"{model.names[0]} both rises and falls, which no first-order law of one state can: "
            "add the input or the state that drives it."
        )
    advice = "The search may have missed the best values: give guess= or bounds=. "
    if not all(law.free):
        advice += "Check the starts that were given, and their time. "
    elif problem.n_states > np.sum(problem.measured >= 0):
        advice += "Give start= for a state that was not measured. "
    if len(problem.runs) > 1 and problem.unknowns and not all(problem.unknowns.per_run):
        advice += "If a parameter differs between the runs, name it in per_run=. "
    return advice + "Otherwise the data follow another law, which ij.discover may find."


def is_map(values: np.ndarray, problem: Problem) -> bool:
    """Whether each of a channel's values tells the next one, though it is not near it."""
    now, then = successive(values.astype(float), problem)
    if len(now) < _CHANCE or not (now.std() and then.std()):
        return False
    now, then = ((each - each.mean()) / each.std() for each in (now, then))
    powers = np.vander(now, 4)
    told = np.mean((powers @ np.linalg.lstsq(powers, then)[0]) ** 2)
    near = max(float(np.mean(now * then)), 0) ** 2
    return bool(len(now) * (told - near) > _CHANCE and told > 2 * near)


def _series(problem: Problem, channel: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each run's times and values, by a running median of three, which no lone outlier moves."""
    t, y, found = np.asarray(problem.t), np.asarray(problem.y)[:, channel], []
    for run in problem.runs:
        if (seen := np.isfinite(y[run])).sum() > 3:
            values = y[run][seen]
            values[1:-1] = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
            found.append((t[run][seen], values))
    return found


def _turns(problem: Problem) -> bool:
    """Whether, in half the runs or more, the first channel goes both ways further than noise."""
    y = np.asarray(problem.y)[:, 0]
    bends = np.concatenate([np.diff(y[run][np.isfinite(y[run])], 2) for run in problem.runs])
    if not (series := _series(problem, 0)):
        return False
    noise = robust_scale(bends) / math.sqrt(6)
    turns = [
        min(np.max(y - np.minimum.accumulate(y)), np.max(np.maximum.accumulate(y) - y))
        # The range of Gaussian noise is rarely more.
        > 2 * math.sqrt(2 * math.log(len(y))) * noise
        for _, y in series
    ]
    return bool(2 * sum(turns) >= len(turns))


def _jump_time(problem: Problem) -> float | None:
    """The first time that a state leaves a smooth course for another, between two samples."""
    for channel in range(problem.y.shape[1]):
        for t, y in _series(problem, channel):
            changes = np.abs(np.diff(y))
            if len(changes) < 7:
                continue
            windows = np.lib.stride_tricks.sliding_window_view(changes, 7)
            nearby = np.maximum(np.delete(windows, 3, axis=1).max(axis=1), changes.mean())
            least = np.maximum(_JUMP_RATIO * nearby, _JUMP_SHARE * np.ptp(y))
            if (jumps := np.flatnonzero(windows[:, 3] > least)).size:
                return float(t[jumps[0] + 4])
    return None
