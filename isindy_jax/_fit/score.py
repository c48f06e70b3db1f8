"""How closely re-simulated trajectories follow data."""

import dataclasses
import math
import numbers
from typing import Any, final

import numpy as np

from .._base.status import Status, has_failed
from .._base.text import printable
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.driving import driven
from .._model.ode import SparseODE
from .clock import Clock
from .data import read_runs
from .new_data import pose_for, smoothed_states
from .scales import extent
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
    if has_failed(estimate.status):
        raise ValueError(f"There is no model to score. {Status.INVALID_DATA.messages[0]}")
    channels = model.names[:: problem.order]
    fitted = np.asarray(estimate.states)
    if t is not None or y is not None:
        runs, _ = read_runs(t, y, inputs, clock, fitted=True)
        problem = pose_for(model, runs, problem.order)
        states, starts = smoothed_states(problem), [None] * len(runs)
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
