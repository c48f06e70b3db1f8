"""How well a fit's own simulation follows the record that it was fitted to, and what comes next."""

import dataclasses
import math
from typing import NamedTuple, final

import numpy as np

from .._base.status import Status
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .integrator import BOUNDLESS, FAR, Paths
from .resimulation import Resimulator, unexplained

# Shares of a state's variance that are missed and are not noise. The first is a tenth of its
# spread, which shows in a plot. The second is a third.
SLIGHT, POOR = 0.01, 0.1
# Errors are taken for noise until their correlation is this many standard errors above zero.
_CHANCE = 2.0
# An autonomous flow needs this many dimensions to be chaotic (Poincaré and Bendixson).
_LEAST_FOR_CHAOS = 3


@final
@dataclasses.dataclass(frozen=True)
class Agreement:
    """A simulation against the data, by channel, over the samples that it reached.

    Attributes:
        paths: The simulation.
        rmse: The root-mean-square error; NaN if it reached less than a tenth of the samples.
        shares: Of the variance that is explained; NaN for a channel that does not vary.
        missed: The share that is neither explained nor white noise.
        horizon: The longest time simulated from one start.
    """

    paths: Paths
    rmse: np.ndarray
    shares: np.ndarray
    missed: np.ndarray
    horizon: float

    @property
    def finished(self) -> bool:
        return not self.paths.status.any()

    def misses(self, share: float) -> bool:
        """Whether it stopped early, or misses more than that share of any channel."""
        return not self.finished or bool((self.missed > share).any())


class BlowUp(NamedTuple):
    """The first of so many `runs`. It is `foreseen` if its record outgrows an exponential."""

    run: int
    runs: int
    time: float
    foreseen: bool


@final
@dataclasses.dataclass(frozen=True)
class OwnSimulation:
    """What simulating a fit shows.

    Attributes:
        whole: Each run from its initial condition, as `Fit.simulate` gives it.
        pieces: If that misses something: in segments for a chaotic model, or else started afresh
            wherever the estimate was.
        chaotic: Whether `pieces` is cut for chaos.
        blow_up: Any singularity within one more record's length.
    """

    whole: Agreement
    pieces: Agreement | None = None
    chaotic: bool = False
    blow_up: BlowUp | None = None

    @property
    def fairest(self) -> Agreement:
        """The simulation that a right model is sure to pass."""
        return self.pieces or self.whole


def simulate_own(model: SparseODE, estimate: Estimate, problem: Problem) -> OwnSimulation:
    """Simulate the record from the estimated initial conditions, and as far again beyond it."""
    states, starts = np.asarray(estimate.states), np.asarray(estimate.initial_conditions)
    record = Resimulator(model, problem, states, FAR)
    whole = _compare(record, record.paths(record.run_firsts, starts), estimate)
    blow_up = _blow_up(record, whole.paths) if whole.finished else None
    if not whole.misses(SLIGHT):
        return OwnSimulation(whole, blow_up=blow_up)

    restarts = np.union1d(record.run_firsts, later_restarts(estimate, problem))

    def in_pieces(horizons: np.ndarray) -> Agreement:
        firsts = np.union1d(restarts, record.segments(horizons))
        return _compare(record, record.paths(firsts, states[firsts]), estimate)

    horizons = np.full(len(starts), math.inf)
    if whole.finished and _may_be_chaotic(model):
        growth = record.growth(whole.paths)
        if record.is_exponential(growth):
            # Half of `score`'s length, since these starts are the denoised states and not fitted.
            horizons = record.predictable_times(growth) / 2
    if not np.isfinite(horizons).any():
        pieces = in_pieces(horizons) if len(restarts) > len(starts) else None
        return OwnSimulation(whole, pieces, False, blow_up)
    pieces = in_pieces(horizons)
    if pieces.misses(SLIGHT):
        # The record may begin in a quieter part of the attractor than the rest.
        pieces = in_pieces(np.minimum(horizons, record.safe_time(pieces.paths)))
    return OwnSimulation(whole, pieces, True, blow_up)


def later_restarts(estimate: Estimate, problem: Problem) -> np.ndarray:
    """The positions within runs at which the estimated states do not follow from earlier ones."""
    restarts = np.flatnonzero(False if estimate.restarts is None else np.asarray(estimate.restarts))
    # A stretch of missing values is reported once, where it ends.
    return np.setdiff1d(restarts, [*(run.start for run in problem.runs), *(restarts - 1)])


def successive(values: np.ndarray, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Each of a channel's values that has a next one at a later time of its run, and that one."""
    seen = np.flatnonzero(np.isfinite(values))
    run = np.repeat(np.arange(len(problem.runs)), problem.run_lengths)[seen]
    follows = (np.diff(run) == 0) & (np.diff(np.asarray(problem.t)[seen]) > 0)
    return values[seen[:-1][follows]], values[seen[1:][follows]]


def _compare(record: Resimulator, paths: Paths, estimate: Estimate) -> Agreement:
    simulated = record.observe(paths.states)
    reached = np.isfinite(record.y - simulated).sum(axis=0) / np.isfinite(record.y).sum(axis=0)
    # A sample that was not reached adds no error, and the mean is taken over the others.
    figures = unexplained(record.y, np.where(np.isnan(simulated), record.y, simulated))
    error, left = figures / np.where(reached < 0.1, np.nan, reached)
    lasting = [_lasting(column, record.problem) for column in (record.y - simulated).T]
    if record.problem.step:  # A map's own errors need not carry over, so only their size tells.
        chance = 1 + _CHANCE * np.sqrt(2 / np.isfinite(record.y).sum(axis=0))
        noise = chance * np.asarray(estimate.noise_std) ** 2
        lasting = 1 - np.divide(noise, error, out=np.ones_like(error), where=error > noise)
    missed = np.nan_to_num(left, posinf=0) * lasting
    return Agreement(paths, np.sqrt(error), 1 - left, missed, record.spans(paths.firsts).max())


def _lasting(errors: np.ndarray, problem: Problem) -> float:
    """The share of the errors' power that carries over from each sample to the next."""
    now, then = successive(errors.astype(float), problem)
    if not (power := (now @ now + then @ then) / 2):
        return 0.0
    correlation = float(now @ then / power)
    return correlation if correlation * math.sqrt(len(now)) > _CHANCE else 0.0


def _may_be_chaotic(model: SparseODE) -> bool:
    """Any other model whose errors grow is merely unstable."""
    dimensions = len(model.names) + (model.inputs is not None)
    return (dimensions >= _LEAST_FOR_CHAOS or bool(model.step)) and is_nonlinear(model)


def is_nonlinear(model: SparseODE) -> bool:
    return any(term.degree > 1 for term in model._used()[1])


def _blow_up(record: Resimulator, whole: Paths) -> BlowUp | None:
    """Sampled inputs end with the record, so they are played again."""
    problem, spans = record.problem, record.spans(whole.firsts)
    replayed = any(inputs.records for inputs in problem.inputs)
    ends = whole.states[[run.stop - 1 for run in problem.runs]]
    after = record.integrate(whole.firsts, ends, BOUNDLESS, 0.0 if replayed else spans)
    if not (blown := np.flatnonzero((after.status == Status.DIVERGED) & after.escaped)).size:
        return None
    number = int(blown[0])
    rows = problem.runs[number]
    t, once = np.unique(record.t[rows], return_index=True)
    speeds = np.abs(np.diff(whole.states[rows][once] / record.scale, axis=0)).max(1) / np.diff(t)
    first, middle, last = np.interp([t[0], (t[0] + t[-1]) / 2, t[-1]], (t[1:] + t[:-1]) / 2, speeds)
    time = after.stop_times[number] + replayed * spans[number]
    return BlowUp(
        number, len(blown), float(time), bool(first < middle and middle**2 < first * last)
    )
