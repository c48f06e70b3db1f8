"""How closely re-simulated trajectories follow data, restarted where chaos would hide it."""

import dataclasses
import math
import numbers
from typing import Any, final

import numpy as np

from .._base.status import Status, has_failed
from .._base.terminal import printable
from .._data.clock import Clock
from .._data.problem import pose_for
from .._data.runs import read_runs
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._methods.scales import extent
from .._methods.smoothed import smoothed_data
from .._model.ode import SparseODE
from .._model.run_inputs import driven
from .._model.simulation import simulate_each

# Starts are nudged by this share of each state's range: far above the solver's error, and small
# enough to grow a thousandfold and stay linear.
_NUDGE = 1e-4
# A bounded model is chaotic if a nudge has grown this much by the last quarter of the record.
_CHAOTIC_GROWTH = 100.0
# A segment lasts while a nudge grows this much, so a start within a few percent is near enough.
_SEGMENT_GROWTH = 20.0
# A trajectory that strays this many ranges from the data's middle is unstable, not chaotic.
_BOUNDED = 2.0
# In a shorter segment, fitting the start would absorb much of the error.
_MIN_SAMPLES = 10
# From a smoothed start, Gauss-Newton has converged to well within the noise by then.
_ROUNDS = 6


@final
@dataclasses.dataclass(frozen=True)
class Score:
    """The agreement of a re-simulation with data. `float(score)` is `r2`.

    Attributes:
        r2: The share of each channel's variance that is explained, averaged over the channels
            that vary. It is minus infinity if the simulation fails.
        rmse: The root-mean-square error of each channel, to be compared with its noise level.
        names: The channels.
        horizon: The longest time simulated without a restart from the data.
        segments: How many simulations that took, over all runs.
        status: `Status.OK`, or why a simulation stopped early.
    """

    r2: float
    rmse: np.ndarray
    names: tuple[str, ...]
    horizon: float
    segments: int
    status: Status

    def __float__(self) -> float:
        return self.r2

    def __str__(self) -> str:
        errors = ", ".join(f"{n} {e:.3g}" for n, e in zip(self.names, self.rmse, strict=True))
        pieces = f"{self.segments} segments of up to" if self.segments > 1 else "one segment of"
        text = f"R^2 = {self.r2:.4f} over {pieces} {self.horizon:.4g}; RMS error: {errors}"
        return "\n".join([printable(text), *self.status.messages])


def score(
    model: SparseODE,
    estimate: Estimate,
    problem: Problem,
    clock: Clock | None,
    t: Any,
    y: Any,
    inputs: Any,
    horizon: Any,
) -> Score:
    """Score the fitted data, or held-out data if any is given."""
    if horizon is not None and not (isinstance(horizon, numbers.Real) and float(horizon) > 0):
        raise ValueError(f"horizon must be a positive length of time, not {horizon!r}.")
    if has_failed(estimate.status):
        raise ValueError(f"There is no model to score. {Status.INVALID_DATA.messages[0]}")
    channels = model.names[:: problem.order]
    fitted = np.asarray(estimate.states)
    if t is not None or y is not None:
        runs, _ = read_runs(t, y, inputs, clock, fitted=True)
        problem = pose_for(model, runs, problem.order)
        states, starts = smoothed_data(problem)[0], [None] * len(runs)
    elif inputs is not None:
        raise ValueError("inputs belong to held-out data: pass its t and y too.")
    else:
        states, starts = fitted, np.asarray(estimate.initial_conditions)
    t, observed = np.asarray(problem.t), np.asarray(problem.y)
    records = [
        Record(driven(model, problem.inputs, i), t[run], observed[run], states[run], starts[i])
        for i, run in enumerate(problem.runs)
    ]

    middle, scale = extent(np.concatenate([fitted, states]))
    results = [resimulate(record, middle, scale, horizon) for record in records]

    predicted = np.concatenate([result.states for result in results])[:, :: problem.order]
    with np.errstate(over="ignore"):
        squares = (np.where(np.isfinite(predicted), predicted, np.inf) - observed) ** 2
        error = np.nanmean(squares, axis=0)
    varies = np.nanmax(observed, axis=0) > np.nanmin(observed, axis=0)
    unexplained = error[varies] / np.nanvar(observed, axis=0)[varies]
    status = Status(int(np.bitwise_or.reduce([int(result.status) for result in results])))
    return Score(
        r2=-math.inf if status else 1 - float(unexplained.mean()) if varies.any() else math.nan,
        rmse=np.sqrt(error),
        names=channels,
        horizon=max(result.horizon for result in results),
        segments=sum(result.segments for result in results),
        status=status,
    )


@final
@dataclasses.dataclass(frozen=True)
class Record:
    """One run to be followed: its model, data, denoised states and, if known, initial condition."""

    model: SparseODE
    t: np.ndarray
    y: np.ndarray
    states: np.ndarray
    start: np.ndarray | None


@final
@dataclasses.dataclass(frozen=True)
class Resimulation:
    """The simulated states at every sample, and how they were obtained."""

    states: np.ndarray
    horizon: float
    segments: int
    status: Status


def resimulate(record: Record, middle: np.ndarray, scale: np.ndarray, horizon: Any) -> Resimulation:
    """Follow `record`, restarting about every `horizon`; if that is None, only under chaos."""
    t = record.t
    start = record.states[0] if record.start is None else record.start
    span = float(t[-1] - t[0])
    if horizon is None or horizon >= span:
        paths, status = _nudged_paths(record.model, t[None], start[None], scale)
        horizon = horizon or _predictable_time(t, paths[0], middle, scale)
        if horizon >= span and record.start is not None:
            return Resimulation(paths[0, 0], span, 1, Status(int(status[0])))

    count = max(1, min(math.ceil(span / horizon), len(t) // _MIN_SAMPLES))
    length = math.ceil(len(t) / count)
    # Segments have one length, so that they form one batch; neighbours may overlap by a sample.
    rows = np.linspace(0, len(t) - length, count).round().astype(int)[:, None] + np.arange(length)
    paths, status = _fit_starts(
        record.model, t[rows], record.y[rows], record.states[rows[:, 0]], scale
    )
    states = np.empty_like(record.states)
    states[rows] = paths
    longest = float(np.ptp(t[rows], axis=1).max())
    return Resimulation(states, longest, count, Status(int(np.bitwise_or.reduce(status))))


def _predictable_time(
    t: np.ndarray, paths: np.ndarray, middle: np.ndarray, scale: np.ndarray
) -> float:
    """How long a nudge takes to grow by `_SEGMENT_GROWTH` under chaos; otherwise for ever."""
    if not (np.abs(paths - middle) < _BOUNDED * scale).all():
        return math.inf
    growth = (np.abs(paths[1:] - paths[0]) / (_NUDGE * scale)).max(axis=(0, 2))
    if growth[3 * len(t) // 4 :].max() < _CHAOTIC_GROWTH:
        return math.inf
    reached = t[np.argmax(growth >= _CHAOTIC_GROWTH)] - t[0]
    return float(reached) * math.log(_SEGMENT_GROWTH) / math.log(_CHAOTIC_GROWTH)


def _fit_starts(
    model: SparseODE, t: np.ndarray, y: np.ndarray, starts: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's path from the start that fits it best, by damped Gauss-Newton steps."""
    order = starts.shape[1] // y.shape[2]
    starts, trials, steps = starts.copy(), starts.copy(), np.zeros_like(starts)
    best, costs = np.full((*t.shape, starts.shape[1]), np.nan), np.full(len(t), np.nan)
    statuses = np.zeros(len(t), int)
    for _ in range(_ROUNDS):
        paths, status = _nudged_paths(model, t, trials, scale)
        for k in range(len(t)):
            errors = ((paths[k, ..., ::order] - y[k]) / scale[::order])[:, np.isfinite(y[k])]
            with np.errstate(over="ignore"):
                cost = np.inf if status[k] else np.sum(errors[0] ** 2)
            if cost >= costs[k]:
                steps[k] /= 2
                continue
            starts[k], costs[k], best[k], statuses[k] = trials[k], cost, paths[k, 0], status[k]
            if np.isfinite(errors).all():
                jacobian = (errors[1:] - errors[0]).T / _NUDGE
                steps[k] = -np.linalg.lstsq(jacobian, errors[0], rcond=_NUDGE)[0] * scale
        trials = starts + steps
    return best, statuses


def _nudged_paths(
    model: SparseODE, t: np.ndarray, starts: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Paths `(segment, 1 + state, time, state)` from each start, then from it nudged in each state.

    The statuses are those of the paths that were not nudged.
    """
    nudges = np.vstack([np.zeros_like(scale), _NUDGE * np.diag(scale)])
    t, starts = np.repeat(t, len(nudges), axis=0), starts[:, None] + nudges
    paths, status = simulate_each(model, starts.reshape(len(t), -1), t, t[:, 0])
    return paths.reshape(-1, len(nudges), *paths.shape[1:]), status[:: len(nudges)]
