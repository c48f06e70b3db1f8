"""The data on a grid that is fine enough to integrate on, in NumPy."""

import copy
import functools
from typing import NamedTuple

import numpy as np

from ..problem import INSIDE
from .samples import MOST_CHANGE, Samples

# A record has at least so many steps, and an interval at most so many.
_LEAST_STEPS, _MOST_PARTS = 48, 16
# With fewer samples of each channel, white errors do not show that a law is exact.
_SHORT = 100
# The local sampling interval is a mean over this many, since random times come in close pairs.
_PACE_WINDOW = 7


class Points(NamedTuple):
    """Where a field is evaluated.

    Attributes:
        known: The time and the inputs, `(variable, point)`.
        clock: A time that goes on from one run into the next.
        width: The step of the grid there.
    """

    known: np.ndarray
    run: np.ndarray
    clock: np.ndarray
    width: np.ndarray


class Record:
    """Each distinct time is a node, and more nodes divide the long intervals.

    Attributes:
        h: The step after each node but the last. It is zero where the equations are broken.
        timing: For each step, how uncertain the time is of an input's jump in it.
        nodes: Of the samples.
        seen: The node, the channel and the value of each observation.
        ends: The nodes, and then again those where an input jumps, as seen from before.
        source: The node of each of the `ends`.
        right: Which of the `ends` closes each step.
    """

    def __init__(self, samples: Samples, fineness: int = 1) -> None:
        self.samples, self.fineness = samples, fineness
        last = np.append(np.diff(samples.t) != 0, True) | samples.broken
        t, smooth, broken = samples.t[last], samples.smooth[last], samples.broken[last]
        steps = np.where(broken, 0, np.diff(t, append=t[-1]))
        self.spread = np.nanstd(samples.y, axis=0)
        sizes = np.nanmax(np.abs(samples.y), axis=0)
        # That of a constant is only a unit.
        self.spread = np.where(self.spread > 1e-14 * sizes, self.spread, sizes + (sizes == 0))
        parts = fineness * _parts(steps, smooth, self.spread)
        parts[broken] = 1
        firsts = np.cumsum(parts) - parts
        self.nodes = firsts[np.cumsum(last) - last]

        def spread_out(values: np.ndarray) -> np.ndarray:
            return np.repeat(values, parts)

        h = spread_out(steps / parts)
        self.t = spread_out(t) + h * (np.arange(len(h)) - spread_out(firsts))
        self.labels, self.run = np.unique(spread_out(samples.run[last]), return_inverse=True)
        self.h, self.pace = h[:-1], spread_out(_pace(steps))[:-1]
        # The root of the variance of a time within an interval, shared among its parts.
        self.timing = spread_out(samples.stepped[last] * steps * np.sqrt(parts / 12))[:-1]
        self.starts = np.flatnonzero(np.append(True, self.h == 0))
        self.firsts = np.flatnonzero(np.diff(self.run, prepend=-1))
        self.lasts = np.append(self.firsts[1:], len(h)) - 1
        self.sample, channel = np.nonzero(np.isfinite(samples.y))
        self.seen = self.nodes[self.sample], channel, samples.y[self.sample, channel]
        self._place_points(h)

    @property
    def runs(self) -> int:
        return len(self.firsts)

    @property
    def count(self) -> int:
        return len(self.sample)

    @property
    def is_short(self) -> bool:
        return self.count < _SHORT * len(self.spread)

    @property
    def exact_memory(self) -> float:
        """So long that a law has no process noise, but for what holds chaos on its record."""
        return 100.0 * len(self.samples.t)

    def by_channel(self, values: np.ndarray) -> np.ndarray:
        """The means of a value of each observation."""
        sums = (np.bincount(self.seen[1], each, len(self.spread)) for each in (values, None))
        return next(sums) / next(sums).clip(1)

    def _place_points(self, h: np.ndarray) -> None:
        t, run, size = self.t, self.run, len(h)
        times = t + np.outer([INSIDE, 0.5, 1 - INSIDE], h)
        inputs = self.samples.read(times.ravel(), np.tile(self.labels[run], 3))
        left, middle, right = inputs.reshape(len(inputs), 3, size).swapaxes(0, 1)
        jump = np.abs(right[:, :-1] - left[:, 1:]) > 1e-4 * np.ptp(left, axis=1)[:, None]
        jumps = np.flatnonzero(jump.any(axis=0) & (self.h > 0))
        self.source = np.append(np.arange(size), jumps + 1)
        self.right = np.arange(1, size)
        self.right[jumps] = size + np.arange(len(jumps))

        elapsed = np.where(np.diff(run) == 0, np.diff(t), self.h.max())
        clock, at = np.append(0, np.cumsum(elapsed)), self.source
        width = np.where(h > 0, h, np.roll(h, 1))
        width = np.where(width > 0, width, self.h.max())
        known = np.vstack([t[at], np.hstack([left, right[:, jumps]])])
        self.ends = Points(known, run[at], clock[at], width[at])
        middles = np.vstack([times[1], middle]), run, clock + h / 2, width
        self.middles = Points(*(each[..., :-1] for each in middles))
        self._clock, self._first_inputs = clock, left[:, self.firsts]
        mean = np.where(h > 0, (left + 4 * middle + right) / 6, (left + np.roll(left, -1, 1)) / 2)
        self._integrals = np.cumsum(np.insert(mean[:, :-1] * elapsed, 0, 0, axis=1), axis=1)

    @functools.cached_property
    def points(self) -> Points:
        """The `ends`, and then the `middles`."""
        pairs = zip(self.ends, self.middles, strict=True)
        return Points(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def until(self, lasts: np.ndarray) -> "Record":
        """With no observation and no equation after these nodes, one for each run."""
        record, kept = copy.copy(self), self.seen[0] <= lasts[self.run[self.seen[0]]]
        record.sample, record.seen = self.sample[kept], tuple(part[kept] for part in self.seen)
        record.h = np.where(np.arange(len(self.h)) < lasts[self.run[:-1]], self.h, 0)
        record.starts = np.flatnonzero(np.append(True, record.h == 0))
        return record

    def at(self, t: np.ndarray) -> Points:
        """One time in each run. The inputs are held after its end."""
        clock = self._clock[self.firsts] + t - self.t[self.firsts]
        held = np.minimum(clock, self._clock[self.lasts])
        inputs = [np.interp(held, self._clock, u[: len(self.t)]) for u in self.ends.known[1:]]
        return Points(
            np.array([t, *inputs]), np.arange(self.runs), clock, self.ends.width[self.lasts]
        )

    def timing_after(self, delay: float) -> np.ndarray:
        """`timing` for inputs with a dead time, whose jumps `lagged` spreads over two steps."""
        earlier = np.searchsorted(self._clock, self._clock[:-1] - delay) + np.array(
            [[-1], [0], [1]]
        )
        return np.sqrt(2) * self.timing[earlier.clip(0, len(self.h) - 1)].max(axis=0)

    def lagged(self, index: int, points: Points, delay: np.ndarray) -> np.ndarray:
        """An input's mean over a step, which is smooth in the delay. It is held before a run."""
        origin, end = self._clock[self.firsts][points.run], self._clock[self.lasts][points.run]

        def integral(clock: np.ndarray) -> np.ndarray:
            early = np.minimum(clock - origin, 0) * self._first_inputs[index, points.run]
            return np.interp(clock.clip(origin, end), self._clock, self._integrals[index]) + early

        late = np.minimum(points.clock - delay + points.width / 2, end)
        return (integral(late) - integral(late - points.width)) / points.width

    def carried(self, states: np.ndarray, t: np.ndarray, run: np.ndarray) -> np.ndarray:
        """States at other times of the same runs, interpolated to the nodes."""
        found = np.empty((len(self.t), states.shape[1]))
        for label, first, last in zip(self.labels, self.firsts, self.lasts + 1, strict=True):
            own = run == label
            for column, values in enumerate(states[own].T):
                found[first:last, column] = np.interp(self.t[first:last], t[own], values)
        return found


def _parts(steps: np.ndarray, smooth: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """How many steps to divide each interval into."""
    change = np.abs(np.diff(smooth, axis=0, append=smooth[-1:])) * (steps > 0)[:, None]
    change = (change / np.maximum(np.ptp(smooth, axis=0), spread)).max(axis=1)
    # At a turning point a state changes little, though as fast as beside it.
    change = np.maximum.reduce([np.roll(change, shift) for shift in (-1, 0, 1)])
    least = np.maximum(_LEAST_STEPS / np.count_nonzero(steps), steps / (2 * _pace(steps)))
    return np.ceil(np.maximum(change / MOST_CHANGE, least) - 1e-9).clip(1, _MOST_PARTS).astype(int)


def _pace(steps: np.ndarray) -> np.ndarray:
    def near(values: np.ndarray) -> np.ndarray:
        total = np.convolve(values, np.ones(_PACE_WINDOW))
        return total[_PACE_WINDOW // 2 :][: len(values)]

    total = near(steps)
    return np.where(total > 0, total / np.maximum(near(steps > 0), 1), steps.max())
