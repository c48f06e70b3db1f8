"""Grids of starting values for the parameters inside a term, in the data's own sizes."""

import itertools
from typing import Literal, NamedTuple

import numpy as np


class Extent(NamedTuple):
    """The values that a variable takes.

    Attributes:
        least: The smallest size that stands out from the noise.
        frequencies: Those worth trying in a wave.
    """

    role: Literal["time", "input", "state", "hidden"]
    low: float
    high: float
    least: float
    never_negative: bool
    frequencies: tuple[float, ...] = ()

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @property
    def range(self) -> float:
        return self.high - self.low


class Starts(NamedTuple):
    """Starting values `(start, parameter)`, how far each may be stretched, and the limits."""

    points: np.ndarray
    cells: np.ndarray
    limits: np.ndarray


def grid(*axes: np.ndarray) -> Starts:
    """Every combination of evenly spaced values, with limits a few steps outside."""
    points = np.array(list(itertools.product(*axes))).reshape(-1, len(axes)) if axes else None
    steps = np.array([np.diff(axis).min() for axis in axes])
    limits = np.array([[axis[0] for axis in axes], [axis[-1] for axis in axes]])
    limits = limits + np.outer([-3, 3], steps)
    points = np.zeros((1, 0)) if points is None else points
    return Starts(points, np.broadcast_to(steps, points.shape), limits)


def logs(low: float, high: float, ratio: float = 1.8) -> np.ndarray:
    count = int(np.clip(np.ceil(np.log(high / low) / np.log(ratio) - 1e-6), 1, 16)) + 1
    return np.linspace(np.log(low), np.log(high), count)


def halfway(x: Extent, ratio: float = 1.8, beyond: float = 3.0) -> np.ndarray:
    """The logarithms of the values at which an effect of `x` may be half saturated."""
    return logs(x.least, beyond * x.size, ratio)


def within(x: Extent, count: int = 7) -> np.ndarray:
    return np.linspace(x.low, x.high, count + 2)[1:-1]


def ratios(x: Extent, y: Extent, power: int = 1, ratio: float = 2.5) -> np.ndarray:
    """The logarithms of the weights that make a power of `y` comparable to that of `x`."""
    centre = (x.size / y.size) ** power
    return logs(centre / 15, centre * 15, ratio)


def above(x: Extent) -> Starts:
    points = x.high + x.range * np.array([[0.03], [0.1], [0.25], [0.6], [1.4], [3]])
    return Starts(points, points - x.high, x.high + x.range * np.array([[-0.02], [20]]))


def below(x: Extent) -> Starts:
    points, cells, limits = above(x._replace(low=-x.high, high=-x.low))
    return Starts(-points, cells, -limits[::-1])


def with_powers(starts: Starts) -> Starts:
    powers = grid(np.array([0.4, 1.3, 2.2, 3.1]))
    pairs = np.indices((len(starts.points), len(powers.points))).reshape(2, -1)
    points, cells = (np.c_[starts[i][pairs[0]], powers[i][pairs[1]]] for i in (0, 1))
    return Starts(points, cells, np.c_[starts.limits, powers.limits])


def waves(x: Extent, phases: bool = False) -> Starts:
    """The frequencies, each with a phase every eighth of a period if `phases`."""
    reach = x.range if phases else max(x.range, x.size)
    step = np.pi / (2 * reach)
    tried = np.add.outer(x.frequencies, [-step, 0, step]).ravel()
    slowest = (3 * np.pi if x.role == "time" else 0.5) / x.range
    if x.role != "time":
        tried = np.pi / (2 * x.range) * np.arange(1, 13)
    w = np.repeat(np.maximum(tried, slowest), 4 if phases else 1)
    eighths = np.pi / (4 * w)
    zeros = (x.low + x.high) / 2 + (np.arange(len(w)) % 4) * eighths
    parts = (
        np.c_[w, zeros],
        np.c_[0 * w + step, eighths],
        np.array([[slowest, -np.inf], [np.inf] * 2]),
    )
    return Starts(*(part[:, : 1 + phases] for part in parts))


def planes(x: Extent, y: Extent) -> Starts:
    """A sigmoid's midline across the data at each of a few slopes, and its steepness."""
    unit, points, cells = x.range / y.range, [], []
    for slope, steepness in itertools.product((-3, -1, -0.3, 0.3, 1, 3), (-10, -4, 4, 10)):
        c, width = slope * unit, x.range * np.hypot(1, slope)
        middle = (x.low + x.high - c * (y.low + y.high)) / 2
        for shift in (-0.3, -0.1, 0.1, 0.3):
            points.append([middle + shift * width, c, steepness / width])
            cells.append([0.3 * width, abs(c), abs(steepness) / width / 2])
    return Starts(np.array(points), np.array(cells), np.outer([-np.inf, np.inf], np.ones(3)))


def lags(time: Extent) -> Starts:
    """From a sample to a quarter of a run, more finely at the short end.

    A shorter one would only say where in its interval a step fell.
    """
    points = np.exp(logs(time.least, max(time.range / 4, 2 * time.least), 1.4))[:, None]
    return Starts(points, 0.4 * points, np.array([[time.least], [time.range / 2]]))


def switch(x: Extent) -> Starts:
    return grid(halfway(x, 1.4, 1.5))


def growth(x: Extent) -> Starts:
    return grid(np.arange(-11.25, 12, 1.5) / x.range)


def saturation(x: Extent) -> Starts:
    return grid(halfway(x))
