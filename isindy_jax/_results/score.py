"""How closely re-simulated trajectories follow data, restarted where chaos would hide it."""

import dataclasses
import math
import numbers
from typing import Any, final

import numpy as np

from .._base.status import Status, has_failed
from .._base.terminal import printable
from .._data.problem import pose_for
from .._data.runs import read_runs
from .held_out import first_guess, search_starts, with_own_parameters
from .integrator import BOUNDLESS
from .resimulation import Resimulator, unexplained
from .saved import Parts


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
        if self.status:
            return "\n".join(["No score: the simulation stopped early.", *self.status.messages])
        errors = ", ".join(f"{n} {e:.3g}" for n, e in zip(self.names, self.rmse, strict=True))
        pieces = f"{self.segments} segments of up to" if self.segments > 1 else "one segment of"
        r2 = "No R^2, as no channel varies," if math.isnan(self.r2) else f"R^2 = {self.r2:.4f}"
        return printable(f"{r2} over {pieces} {self.horizon:.4g}; RMS error: {errors}")


def score(fit: Parts, t: Any, y: Any, inputs: Any, horizon: Any) -> Score:
    """Score the fitted data, or held-out data if any is given."""
    model, estimate, problem, method, clock, *_ = fit
    if horizon is not None and not (isinstance(horizon, numbers.Real) and float(horizon) > 0):
        raise ValueError(f"horizon must be a positive length of time, not {horizon!r}.")
    if has_failed(estimate.status):
        raise ValueError(f"There is no model to score. {Status.INVALID_DATA.messages[0]}")
    channels, fitted = problem.channels(model.names), np.asarray(estimate.states)
    states, starts = fitted, np.asarray(estimate.initial_conditions)
    unseen = np.zeros(problem.n_states, bool)
    if held_out := t is not None or y is not None:
        runs, _ = read_runs(t, y, inputs, clock, fitted=True)
        problem = pose_for(model, runs, like=problem)
        problem = dataclasses.replace(problem, restrictions=fit.problem.restrictions)
        if problem.unknowns is not None and any(problem.unknowns.per_run):
            model, problem, states = with_own_parameters(model, problem, method)
        else:
            states, unseen = first_guess(problem, starts[0])
        starts = states[[run.start for run in problem.runs]]
        # The fitted states follow, so that the states' ranges take in both.
        states = np.concatenate([states, fitted])
    elif inputs is not None:
        raise ValueError("inputs belong to held-out data: pass its t and y too.")

    record = Resimulator(model, problem, states, BOUNDLESS)
    if horizon is None:
        horizons = record.predictable_times(record.growth(record.paths(record.run_firsts, starts)))
    else:
        horizons = np.full(len(starts), float(horizon))
    firsts = record.segments(horizons)
    run = np.searchsorted(record.run_firsts, firsts, "right") - 1
    free = held_out | (horizons < record.spans(record.run_firsts))[run]
    starts = np.where(free[:, None], states[firsts], starts[run])
    if unseen.any():
        paths = search_starts(record, firsts, starts, unseen, fitted)
    else:
        paths = record.best_paths(firsts, starts, free)

    error, shares = unexplained(record.y, record.observe(paths.states))
    shares = shares[~np.isnan(shares)]
    status = Status(int(np.bitwise_or.reduce(paths.status)))
    return Score(
        r2=-math.inf if status else 1 - float(shares.mean()) if shares.size else math.nan,
        rmse=np.sqrt(error),
        names=channels,
        horizon=float(record.spans(firsts).max()),
        segments=len(firsts),
        status=status,
    )
