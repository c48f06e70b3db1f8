"""How closely re-simulated trajectories follow data."""

import dataclasses
import math
import numbers
from typing import Any, final

import numpy as np

from .._base.status import Status
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.equations import printable
from .._model.ode import SparseODE
from .._steps.smoothing import PenalizedSpline
from .assembly import check_runs, read_inputs
from .clock import Clock
from .data import in_order, read_runs
from .divergence import extent
from .forecast import model_of_run, with_inputs
from .names import channel_names
from .segments import Record, resimulate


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
    if int(np.asarray(estimate.status)) & Status.INVALID_DATA:
        raise ValueError(f"There is no model to score. {Status.INVALID_DATA.messages[0]}")
    channels = model.names[:: problem.order]
    if t is not None or y is not None:
        records = _held_out(model, problem.order, clock, t, y, inputs)
    elif inputs is not None:
        raise ValueError("inputs belong to held-out data: pass its t and y too.")
    else:
        records = _fitted(model, estimate, problem)
    middle, scale = extent(
        np.concatenate([np.asarray(estimate.states), *(r.states for r in records)])
    )
    results = [resimulate(record, middle, scale, horizon) for record in records]

    observed = np.concatenate([record.y for record in records])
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


def _fitted(model: SparseODE, estimate: Estimate, problem: Problem) -> list[Record]:
    t, y, states = map(np.asarray, (problem.t, problem.y, estimate.states))
    starts = np.asarray(estimate.initial_conditions)
    return [
        Record(model_of_run(model, problem, number), t[run], y[run], states[run], starts[number])
        for number, run in enumerate(problem.runs)
    ]


def _held_out(
    model: SparseODE, order: int, clock: Clock | None, t: Any, y: Any, inputs: Any
) -> list[Record]:
    channels = model.names[::order]
    runs, _ = read_runs(t, y, inputs, clock, fitted=True)
    if (count := runs[0].y.shape[1]) != len(channels):
        raise ValueError(f"y has {count} columns, but the fit measured {channels}.")
    if channels != channel_names(None, None, count):
        runs = [in_order(run, channels, "The held-out data") for run in runs]
    check_runs(runs, channels)
    models = [model] * len(runs)
    if model.inputs is None and inputs is not None:
        raise ValueError("The model was fitted without inputs, so it takes none.")
    if model.inputs is not None and inputs is not None:
        models = [with_inputs(model, signals) for signals in read_inputs(runs, model.inputs.names)]
    elif model.inputs is not None and model.inputs.records:
        raise ValueError(f"Pass the held-out values of {model.inputs.names} as inputs=.")
    records = []
    for driven, run in zip(models, runs, strict=True):
        spline = PenalizedSpline()(run.t, run.y)
        derivatives = [np.asarray(spline(run.t, derivative)) for derivative in range(order)]
        states = np.stack(derivatives, axis=-1).reshape(len(run.t), -1)
        records.append(Record(driven, run.t, run.y, states, None))
    return records
