"""Following a record with a model: run by run, or in segments where chaos would hide a good one."""

import math
from typing import final

import numpy as np

from .._methods.problem import Problem
from .._methods.scales import extent
from .._model.ode import SparseODE
from .integrator import Integrator, Paths

# Starts are nudged by this share of each state's range: far above the solver's error, and small
# enough to grow a thousandfold and stay linear.
_NUDGE = 1e-4
# Almost any nudge finds the fastest growth, so many states share this many.
_MOST_NUDGES = 8
# A bounded model is chaotic if a nudge has grown this much by the last quarter of the record.
_CHAOTIC_GROWTH = 100.0
# A segment lasts while a nudge grows this much, so a start within a few percent is near enough.
_SEGMENT_GROWTH = 20.0
# Drift doubles in twice the time, or a little more over the turns of an oscillation.
_DRIFT = 4.0
# A trajectory that strays this many ranges from the data's middle is unstable, not chaotic.
_BOUNDED = 2.0
# In a shorter segment, fitting the start would absorb much of the error.
_MIN_SAMPLES = 10
# But a chaotic map can double an error in every step.
_MIN_STEPS = 3
# From a smoothed start, Gauss-Newton has converged to well within the noise by then.
_ROUNDS = 6
# It ends sooner once no segment has this share of its sum of squares left to gain.
_LEAST_GAIN = 1e-3


@final
class Resimulator:
    """A model and a record. `states` are denoised, and a simulation stops `far` ranges away."""

    def __init__(self, model: SparseODE, problem: Problem, states: np.ndarray, far: float) -> None:
        self.problem, self.far = problem, far
        self.t, self.y = np.asarray(problem.t), np.asarray(problem.y)
        self.run_firsts = np.array([run.start for run in problem.runs])
        # The range is the measurements' too: a denoised state at rest has next to none.
        measured, direct = states[: len(self.t)].copy(), problem.measured >= 0
        measured[:, problem.measured[direct]] = self.y[:, direct]
        known = np.concatenate([states, measured])
        known[:, ~np.isfinite(known).any(axis=0)] = 0
        self.middle, self.scale = extent(np.where(np.isfinite(known), known, np.nan))
        self.ranges = np.where(direct, self.scale[problem.measured], extent(self.y)[1])
        self.integrate = Integrator(model, problem, self.middle, self.scale)

    def observe(self, states: np.ndarray) -> np.ndarray:
        """What would be measured of states at the sample times."""
        return np.asarray(self.problem.observe(states))

    def paths(self, firsts: np.ndarray, starts: np.ndarray) -> Paths:
        """The simulation that starts afresh at each of the samples `firsts`."""
        return self.integrate(firsts, starts, self.far)

    def spans(self, firsts: np.ndarray) -> np.ndarray:
        """How long each segment lasts."""
        return self.t[np.append(firsts[1:], len(self.t)) - 1] - self.t[firsts]

    def growth(self, paths: Paths) -> np.ndarray:
        """At each sample, the most that a nudge of the start has grown. NaN once a path strays."""
        nudged = self._nudged(paths.firsts, paths.states[paths.firsts], _MOST_NUDGES)
        bounded = np.abs([paths.states, *nudged] - self.middle) < _BOUNDED * self.scale
        growth = np.abs(nudged - paths.states) / (_NUDGE * self.scale)
        return np.where(bounded.all(axis=(0, 2)), growth.max(axis=(0, 2)), np.nan)

    def predictable_times(self, growth: np.ndarray) -> np.ndarray:
        """In each run, how long a nudge takes to grow by `_SEGMENT_GROWTH` under chaos, or inf."""
        times = np.full(len(self.run_firsts), math.inf)
        for number, run in enumerate(self.problem.runs):
            t, grown = self.t[run], growth[run] >= _CHAOTIC_GROWTH
            if np.isfinite(growth[run]).all() and grown[3 * len(t) // 4 :].any():
                times[number] = t[grown.argmax()] - t[0]
        return times * math.log(_SEGMENT_GROWTH) / math.log(_CHAOTIC_GROWTH)

    def is_exponential(self, growth: np.ndarray) -> bool:
        """Whether a nudge outgrows the drift in phase that any nonlinear oscillator shows."""
        for run in self.problem.runs:
            t, most = self.t[run], np.fmax.accumulate(growth[run])
            halfway = most[np.searchsorted(t, (t + t[0]) / 2)]
            if ((most >= _CHAOTIC_GROWTH) & (most > _DRIFT * halfway)).any():
                return True
        return False

    def safe_time(self, paths: Paths) -> float:
        """The time within which a nudge grows by `_SEGMENT_GROWTH` in one segment of ten."""
        grown = np.where(self.growth(paths) < _SEGMENT_GROWTH, math.inf, self.t)
        times = np.minimum.reduceat(grown, paths.firsts) - self.t[paths.firsts]
        return float(np.quantile(times, 0.1, method="lower"))

    def segments(self, horizons: np.ndarray) -> np.ndarray:
        """The first samples of equal segments, which in each run last about its horizon."""
        counts = np.ceil(self.spans(self.run_firsts) / np.where(horizons > 0, horizons, math.inf))
        least = _MIN_STEPS if self.problem.step else _MIN_SAMPLES
        counts = np.minimum(counts, np.array(self.problem.run_lengths) // least).clip(1)
        firsts = [
            np.linspace(run.start, run.stop, int(count), endpoint=False)
            for run, count in zip(self.problem.runs, counts, strict=True)
        ]
        firsts = np.concatenate(firsts).round().astype(int)
        if not self.problem.step:
            return firsts
        # Nothing but a reading tells where a map's segment starts.
        known = np.union1d(np.flatnonzero(np.isfinite(self.y).all(axis=1)), self.run_firsts)
        return np.unique(known[np.searchsorted(known, firsts).clip(max=len(known) - 1)])

    def best_paths(
        self,
        firsts: np.ndarray,
        starts: np.ndarray,
        free: np.ndarray,
        share: float = 1.0,
        rounds: int = _ROUNDS,
    ) -> Paths:
        """With the starts of the `free` segments fitted to that first `share` of each.

        The steps are Gauss-Newton's, shortened where they fail.
        """
        best = self.paths(firsts, starts)
        if not free.any():
            return best
        law, damping = self.problem.law, np.ones((len(firsts), 1))
        low, high = (-np.inf, np.inf) if law is None else np.array([law.lower, law.upper])
        starts = starts.copy()
        for _ in range(rounds):
            costs = self.costs(best, share)
            steps, gains = self._gauss_newton(best, self._nudged(firsts, starts), share)
            if not (free & (damping[:, 0] * gains > _LEAST_GAIN * costs)).any():
                break
            trials = np.clip(starts + free[:, None] * damping * steps, low, high)
            tried = self.paths(firsts, trials)
            better = self.costs(tried, share) < costs
            starts[better] = trials[better]
            damping = np.where(better[:, None], np.minimum(2 * damping, 1), damping / 2)
            best = best.replacing(better, tried)
        return best

    def costs(self, paths: Paths, share: float = 1.0) -> np.ndarray:
        """Each segment's sum of squares over its first `share`; infinite if it stops before."""
        with np.errstate(over="ignore"):
            squares = (self._errors(paths.states, paths.firsts, share) ** 2).sum(axis=1)
            sums = np.add.reduceat(squares, paths.firsts)
        return np.where(np.isnan(sums) | ((paths.status != 0) & (share == 1)), np.inf, sums)

    def _nudged(
        self, firsts: np.ndarray, starts: np.ndarray, most: int | None = None
    ) -> np.ndarray:
        """States `(nudge, time, state)` from the starts nudged in each state, or `most` groups."""
        groups = np.arange(len(self.scale)) % (most or len(self.scale))
        nudges = _NUDGE * self.scale * (groups == np.unique(groups)[:, None])
        return np.stack([self.paths(firsts, starts + nudge).states for nudge in nudges])

    def _errors(self, states: np.ndarray, firsts: np.ndarray, share: float) -> np.ndarray:
        lengths = np.diff(firsts, append=len(self.t))
        ends = np.repeat(firsts + np.maximum(share * lengths, _MIN_SAMPLES), lengths)
        ignored = np.isnan(self.y) | (np.arange(len(self.t)) >= ends)[:, None]
        return np.where(ignored, 0, self.observe(states) - self.y) / self.ranges

    def _gauss_newton(
        self, paths: Paths, nudged: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each segment, the step of its start and the fall in its cost that this promises."""
        errors = self._errors(paths.states, paths.firsts, share)
        slopes = (self._errors(nudged, paths.firsts, share) - errors) / _NUDGE
        steps, gains = np.zeros((len(paths.firsts), len(nudged))), np.zeros(len(paths.firsts))
        for k, rows in enumerate(np.split(np.arange(len(self.t)), paths.firsts[1:])):
            jacobian = slopes[:, rows].reshape(len(nudged), -1).T.astype(float)
            if np.isfinite(jacobian).all():
                steps[k] = -np.linalg.lstsq(jacobian, errors[rows].ravel(), rcond=_NUDGE)[0]
                gains[k] = np.sum((jacobian @ steps[k]) ** 2)
        return steps * self.scale, gains


def unexplained(y: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean square error, and that over its variance: NaN if it does not vary."""
    with np.errstate(over="ignore"):
        error = np.nanmean((np.where(np.isfinite(simulated), simulated, np.inf) - y) ** 2, axis=0)
    varies = np.nanmax(y, axis=0) > np.nanmin(y, axis=0)
    return error, error / np.where(varies, np.nanvar(y, axis=0), np.nan)
