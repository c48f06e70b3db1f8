"""The kinds of function that a law is built from. A term is a monomial times at most two of them.

Each has a parameter wherever a change of units would need one, except for angles. So has a grid
of starting values, in the data's own sizes, and a rule for where it may be tried.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ..._libraries.expressions import Node, names_in, parse

# What the kinds' texts call their arguments. These parameters are positive, and are searched by
# their logarithms.
ARGUMENTS: tuple[str, ...] = ("x", "y")
POSITIVE = ("K", "J", "n", "r")
# Kinds up to this rarity are also tried on inputs and velocities, and times their own argument.
COMMON = 10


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


def _grid(*axes: np.ndarray) -> Starts:
    """Every combination of evenly spaced values, with limits a few steps outside."""
    points = np.array(list(itertools.product(*axes))).reshape(-1, len(axes)) if axes else None
    steps = np.array([np.diff(axis).min() for axis in axes])
    limits = np.array([[axis[0] for axis in axes], [axis[-1] for axis in axes]])
    limits = limits + np.outer([-3, 3], steps)
    points = np.zeros((1, 0)) if points is None else points
    return Starts(points, np.broadcast_to(steps, points.shape), limits)


def _logs(low: float, high: float, ratio: float = 1.8) -> np.ndarray:
    count = int(np.clip(np.ceil(np.log(high / low) / np.log(ratio) - 1e-6), 1, 16)) + 1
    return np.linspace(np.log(low), np.log(high), count)


def _halfway(x: Extent, ratio: float = 1.8, beyond: float = 3.0) -> np.ndarray:
    """The logarithms of the values at which an effect of `x` may be half saturated."""
    return _logs(x.least, beyond * x.size, ratio)


def _within(x: Extent, count: int = 7) -> np.ndarray:
    return np.linspace(x.low, x.high, count + 2)[1:-1]


def _ratios(x: Extent, y: Extent, power: int = 1, ratio: float = 2.5) -> np.ndarray:
    """The logarithms of the weights that make a power of `y` comparable to that of `x`."""
    centre = (x.size / y.size) ** power
    return _logs(centre / 15, centre * 15, ratio)


def _above(x: Extent) -> Starts:
    points = x.high + x.range * np.array([[0.03], [0.1], [0.25], [0.6], [1.4], [3]])
    return Starts(points, points - x.high, x.high + x.range * np.array([[-0.02], [20]]))


def _below(x: Extent) -> Starts:
    points, cells, limits = _above(x._replace(low=-x.high, high=-x.low))
    return Starts(-points, cells, -limits[::-1])


def _with_powers(starts: Starts) -> Starts:
    powers = _grid(np.array([0.4, 1.3, 2.2, 3.1]))
    pairs = np.indices((len(starts.points), len(powers.points))).reshape(2, -1)
    points, cells = (np.c_[starts[i][pairs[0]], powers[i][pairs[1]]] for i in (0, 1))
    return Starts(points, cells, np.c_[starts.limits, powers.limits])


def _waves(x: Extent, phases: bool = False) -> Starts:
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


def _planes(x: Extent, y: Extent) -> Starts:
    """A sigmoid's midline across the data at each of a few slopes, and its steepness."""
    unit, points, cells = x.range / y.range, [], []
    for slope, steepness in itertools.product((-3, -1, -0.3, 0.3, 1, 3), (-10, -4, 4, 10)):
        c, width = slope * unit, x.range * np.hypot(1, slope)
        middle = (x.low + x.high - c * (y.low + y.high)) / 2
        for shift in (-0.3, -0.1, 0.1, 0.3):
            points.append([middle + shift * width, c, steepness / width])
            cells.append([0.3 * width, abs(c), abs(steepness) / width / 2])
    return Starts(np.array(points), np.array(cells), np.outer([-np.inf, np.inf], np.ones(3)))


def _lags(time: Extent) -> Starts:
    """From a sample to a quarter of a run, more finely at the short end.

    A shorter one would only say where in its interval a step fell.
    """
    points = np.exp(_logs(time.least, max(time.range / 4, 2 * time.least), 1.4))[:, None]
    return Starts(points, 0.4 * points, np.array([[time.least], [time.range / 2]]))


def _any(*extents: Extent) -> bool:
    return all(x.role in ("state", "input") for x in extents)


def _amounts(*extents: Extent) -> bool:
    return _any(*extents) and all(x.never_negative for x in extents)


def _away_from_zero(x: Extent) -> bool:
    return _any(x) and (x.low > x.size / 500 or x.high < -x.size / 500)


def _signed(*extents: Extent) -> bool:
    return _any(*extents) and not any(x.never_negative or x.high <= 0 for x in extents)


def _time(x: Extent) -> bool:
    return x.role == "time" and bool(x.frequencies)


@dataclasses.dataclass(frozen=True)
class Kind:
    """
    Attributes:
        text: In `ARGUMENTS`. Its other names are parameters.
        rarity: Twice the log of the odds against it, beside a constant.
        applies: To variables of these extents.
        starts: Is given the extents, or that of time for a dead time.
        numerator: The power of its first argument that it usually comes with.
        symmetric: Whether swapping the arguments gives nothing new.
        steep: Whether it keeps its sign, while its parameters change its size by decades.
        of_anything: Whether it is as usual of an input or a velocity as of a state.
    """

    text: str
    rarity: float
    applies: Callable[..., bool]
    starts: Callable[..., Starts] = lambda *_: _grid()
    numerator: int = 0
    symmetric: bool = False
    steep: bool = False
    of_anything: bool = False

    @functools.cached_property
    def node(self) -> Node:
        return parse(self.text, ARGUMENTS)

    @functools.cached_property
    def arity(self) -> int:
        return len(set(ARGUMENTS).intersection(names_in(self.node)))

    @functools.cached_property
    def shapes(self) -> tuple[str, ...]:
        return tuple(name for name in names_in(self.node) if name not in ARGUMENTS)


def _quotient(
    text: str,
    rarity: float,
    applies: Callable[..., bool],
    starts: Callable[..., Starts],
    numerator: int = 1,
    symmetric: bool = False,
) -> Kind:
    return Kind(f"1/({text})", rarity, applies, starts, numerator, symmetric, steep=True)


def _of_angles(text: str, rarity: float) -> tuple[Kind, Kind]:
    """A variable that neither changes sign nor makes a whole turn is less likely an angle."""

    def applies(likely: bool, *extents: Extent) -> bool:
        turning = any(_signed(x) or x.range > 2 * np.pi for x in extents)
        # Over a smaller range a sine is a line, and over a larger one it is noise.
        return _any(*extents) and all(0.1 < x.range < 500 for x in extents) and turning == likely

    likely, unlikely = (functools.partial(applies, each) for each in (True, False))
    return Kind(text, rarity, likely, symmetric=True), Kind(
        text, rarity + 8, unlikely, symmetric=True
    )


def _saturation(x: Extent) -> Starts:
    return _grid(_halfway(x))


def _growth(x: Extent) -> Starts:
    return _grid(np.arange(-11.25, 12, 1.5) / x.range)


def _switch(x: Extent) -> Starts:
    return _grid(_halfway(x, 1.4, 1.5))


_EXPONENTS = np.log([1.5, 3, 6])
DEAD_TIME = Kind("x(t - delay)", 2, lambda x: x.role == "input", _lags, of_anything=True)

# fmt: off
KINDS = (
    # Saturation, and other denominators
    _quotient("K + x", 4, _amounts, _saturation),
    _quotient("K^2 + x^2", 8, _any, _switch, 2),
    _quotient("K^3 + x^3", 14, _amounts, _switch, 3),
    _quotient("K^4 + x^4", 12, _amounts, _switch, 4),
    Kind("x^n/(K^n + x^n)", 2, _amounts, lambda x: _grid(_EXPONENTS, _halfway(x, 1.5, 1.2))),
    Kind("1/(1 + (x/K)^n)", 4, _amounts, lambda x: _grid(_halfway(x, 1.5, 1.2), _EXPONENTS)),
    _quotient("K + x + x^2/J", 6, _amounts,
              lambda x: _grid(_halfway(x, 3), _logs(x.size / 30, 3 * x.size, 3))),
    _quotient("b - x", 14, _any, _above),
    _quotient("(b - x)^2", 17, _any, _above, 0),
    _quotient("(K + x)^2", 17, _amounts, _saturation),
    _quotient("x + r*y", 10, _amounts, lambda x, y: _grid(_ratios(x, y, 1, 1.8)), 1, True),
    _quotient("K + x + r*y", 8, _amounts, lambda x, y: _grid(_halfway(x, 3), _ratios(x, y, 1, 3)),
              1, True),
    _quotient("K + x*y", 17, _amounts,
              lambda x, y: _grid(_logs(x.size * y.size / 50, 2 * x.size * y.size)), 1, True),
    _quotient("K + x + r*y^2", 17, _amounts,
              lambda x, y: _grid(_halfway(x, 3), _ratios(x, y, 1, 4) - np.log(y.size))),
    _quotient("K^2 + x^2 + r*y^2", 16, _any,
              lambda x, y: _grid(_halfway(x, 2.5), _ratios(x, y, 2, 4)), 2, True),
    # Powers and logarithms
    Kind("1/x", 8, _away_from_zero),
    Kind("1/x^2", 10, _away_from_zero),
    Kind("1/x^3", 14, _away_from_zero),
    Kind("sqrt(x)", 5, lambda x: x.never_negative and x.role != "time"),
    Kind("x^(2/3)", 12, _amounts),
    Kind("x^(3/4)", 14, _amounts),
    Kind("x^p", 5, _amounts,
         lambda x: _grid(np.arange(-2.25 if _away_from_zero(x) else 0.25, 5, 0.5)),
         steep=True),
    Kind("(b - x)^p", 11, _any, lambda x: _with_powers(_above(x)), steep=True),
    Kind("(x - b)^p", 11, _any, lambda x: _with_powers(_below(x)), steep=True),
    Kind("sqrt(x - b)", 15, _any, _below),
    Kind("sqrt(b - x)", 16, _any, _above),
    Kind("sqrt(x - r*y)", 11, _amounts, lambda x, y: _grid(_ratios(x, y, 1, 1.4)[3:11])),
    Kind("sqrt(K^2 + x^2)", 16, _any, _saturation, 1, steep=True),
    _quotient("sqrt(K^2 + x^2)", 14, _any, _saturation),
    Kind("sqrt(x^2 + r*y^2)", 11, _any, lambda x, y: _grid(_ratios(x, y, 2)), 1, True, True),
    _quotient("(x^2 + r*y^2)^1.5", 12, _signed, lambda x, y: _grid(_ratios(x, y, 2, 1.6)), 1, True),
    Kind("log(K/x)", 8, _amounts, lambda x: _grid(_halfway(x, 3, 10)), 1),
    Kind("log(r*y/x)", 14, _amounts, lambda x, y: _grid(_ratios(x, y)), 1),
    Kind("log(1 + x/K)", 16, _amounts, _saturation),
    # Exponentials and sigmoids
    Kind("exp(a*x)", 7, _any, _growth, steep=True),
    Kind("x*exp(a*x)", 9, _amounts, _growth, steep=True),
    Kind("1 - exp(-x/K)", 10, _any, _saturation, steep=True),
    Kind("exp(-K/x)", 12, lambda x: _amounts(x) and _away_from_zero(x),
         lambda x: _grid(_logs(x.low / 2, 12 * x.low * x.high / x.range, 1.4)), steep=True),
    Kind("tanh(x/K)", 10, _any, _saturation, steep=True),
    Kind("1/(1 + exp(a*(b - x)))", 8, _any,
         lambda x: _grid(np.arange(-21, 22, 6) / x.range, _within(x))),
    Kind("1/(1 + exp((b - x + c*y)*a))", 13, _any, _planes, symmetric=True),
    # Angles and waves
    *_of_angles("sin(x)", 5),
    *_of_angles("cos(x)", 8),
    *_of_angles("sin(x)*cos(x)", 11),
    *_of_angles("sin(x - y)", 6),
    *_of_angles("cos(x - y)", 12),
    Kind("sin(w*x)", 15, _any, _waves),
    Kind("cos(w*x)", 18, _any, _waves),
    Kind("sin(w*(x - b))", 18, _any, lambda x: _waves(x, True)),
    Kind("sin(w*x)", 13, _time, _waves),
    Kind("cos(w*x)", 13, _time, _waves),
    Kind("sin(w*(x - t0))", 11, _time, lambda x: _waves(x, True)),
    # Drag, friction and corners
    Kind("abs(x)", 6, _signed, numerator=1, of_anything=True),
    Kind("sign(x)", 5, _signed, of_anything=True),
    Kind("max(x - b, 0)", 14, _any, lambda x: _grid(_within(x, 9))),
    Kind("abs(x + K) - abs(x - K)", 14, _signed,
         lambda x: _grid(_logs(x.size / 10, x.size / 1.5, 1.4))),
    DEAD_TIME,
)
# fmt: on
