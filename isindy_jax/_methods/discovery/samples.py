"""A problem's data in NumPy, with the default estimator's spline and breaks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compile.programs import call_compiled
from ..._compile.sizes import ROOMY, pad, padded_size
from ..breaks import breaks
from ..problem import Problem
from ..smoothed import smoothed_data

# A step that follows the motion takes a state across at most this share of its range.
MOST_CHANGE = 0.12


class Samples(NamedTuple):
    """
    Attributes:
        rows: Their positions in the problem.
        broken: Whether no equation is written across the interval after each sample.
        stepped: Whether an input steps at some time within it.
        smooth: Each channel followed by its derivatives, up to the highest order that is tried.
        pace: The usual time from one sample to the next, before any thinning.
        read: The inputs `(input, time)` at some times, each in a run.
    """

    t: np.ndarray
    y: np.ndarray
    run: np.ndarray
    rows: np.ndarray
    broken: np.ndarray
    stepped: np.ndarray
    smooth: np.ndarray
    noise: np.ndarray
    pace: float
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]

    @staticmethod
    def of(problem: Problem) -> "Samples":
        padded, count = problem.padded(), len(problem.t)
        smooth, noise = smoothed_data(dataclasses.replace(problem, order=1))
        broken, either = (
            np.asarray(call_compiled(breaks, each, brief=True))[:count]
            for each in (dataclasses.replace(padded, inputs=()), padded)
        )
        run = np.repeat(np.arange(len(problem.runs)), problem.run_lengths)

        def read(t: np.ndarray, run: np.ndarray) -> np.ndarray:
            if not problem.inputs:
                return np.zeros((0, len(t)))
            size = padded_size(len(t), ROOMY)
            times, runs = pad(t.astype(problem.t.dtype), size), pad(run.astype(np.int32), size)
            found = call_compiled(Problem.inputs_at, padded, times, runs, brief=True)
            return np.asarray(found, float)[: len(t)].T

        t, y, smooth, noise = (
            np.asarray(each, float) for each in (problem.t, problem.y, smooth, noise)
        )
        steps = np.diff(t)[~broken[:-1]]
        pace = float(np.median(steps[steps > 0]))
        return Samples(
            t, y, run, np.arange(count), broken, either & ~broken, smooth, noise, pace, read
        )

    def thinned(self, most: int) -> "Samples":
        """Every few samples, so that about `most` are left, or as many as follow the motion."""
        changes = np.abs(np.diff(self.smooth, axis=0))[~self.broken[:-1]]
        changes = np.nan_to_num(changes / np.ptp(self.smooth, axis=0)).max(axis=1)
        resolved = MOST_CHANGE / np.quantile(changes, 0.9)
        stride = int(np.clip(resolved, 1, -(-len(self.t) // most)))
        edges = self.broken | self.stepped
        edges |= np.roll(edges, 1)
        # Of channels that are measured in turns, each keeps every few of its own.
        seen = np.isfinite(self.y)
        return (
            self.only(edges | (seen & (np.cumsum(seen, axis=0) % stride == 0)).any(axis=1))
            if stride > 1
            else self
        )

    def only(self, kept: np.ndarray) -> "Samples":
        """Some of the samples. The runs keep their numbers."""
        passed = np.cumsum(np.append(0, self.broken))[kept.nonzero()[0]]
        broken = np.append(np.diff(passed) > 0, True)
        parts = self.t, self.y, self.run, self.rows, self.stepped, self.smooth
        t, y, run, rows, stepped, smooth = (each[kept] for each in parts)
        return Samples(t, y, run, rows, broken, stepped, smooth, self.noise, self.pace, self.read)
