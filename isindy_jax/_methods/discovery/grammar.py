"""The kinds of function that a law is built from. A term is a monomial times at most two of them.

Each has a parameter wherever a change of units would need one, except for angles.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..._libraries.expressions import Node, names_in, parse
from .starts import (
    Extent,
    Starts,
    above,
    below,
    grid,
    growth,
    halfway,
    lags,
    logs,
    planes,
    ratios,
    saturation,
    switch,
    waves,
    with_powers,
    within,
)

# What the kinds' texts call their arguments. These parameters are positive, and are searched by
# their logarithms.
ARGUMENTS: tuple[str, ...] = ("x", "y")
POSITIVE = ("K", "J", "n", "r")
# Kinds up to this rarity are also tried on inputs and velocities, and times their own argument.
COMMON = 10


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
    starts: Callable[..., Starts] = lambda *_: grid()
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
    """Rarer unless a variable swings by a radian or makes a turn. Else a cubic does as well."""

    def applies(likely: bool, *extents: Extent) -> bool:
        turning = any((_signed(x) and x.size > 1) or x.range > 2 * np.pi for x in extents)
        # Over a smaller range a sine is a line, and over a larger one it is noise.
        return _any(*extents) and all(0.1 < x.range < 500 for x in extents) and turning == likely

    likely, unlikely = (functools.partial(applies, each) for each in (True, False))
    return Kind(text, rarity, likely, symmetric=True), Kind(
        text, rarity + 8, unlikely, symmetric=True
    )


_EXPONENTS = np.log([1.5, 3, 6])
DEAD_TIME = Kind("x(t - delay)", 2, lambda x: x.role == "input", lags, of_anything=True)
SIGN = Kind("sign(x)", 5, _signed, of_anything=True)
ROOT = Kind("sqrt(x)", 5, lambda x: x.never_negative and x.role != "time")
SATURATION = _quotient("K + x", 4, _amounts, saturation)
INVERSES = tuple(
    Kind(*pair, _away_from_zero) for pair in (("1/x", 8), ("1/x^2", 10), ("1/x^3", 14))
)

# fmt: off
KINDS = (
    # Saturation, and other denominators
    SATURATION,
    _quotient("K^2 + x^2", 8, _any, switch, 2),
    _quotient("K^3 + x^3", 14, _amounts, switch, 3),
    _quotient("K^4 + x^4", 12, _amounts, switch, 4),
    Kind("x^n/(K^n + x^n)", 2, _amounts, lambda x: grid(_EXPONENTS, halfway(x, 1.5, 1.2))),
    Kind("1/(1 + (x/K)^n)", 4, _amounts, lambda x: grid(halfway(x, 1.5, 1.2), _EXPONENTS)),
    _quotient("K + x + x^2/J", 6, _amounts,
              lambda x: grid(halfway(x, 3), logs(x.size / 30, 3 * x.size, 3))),
    _quotient("b - x", 14, _any, above),
    _quotient("(b - x)^2", 17, _any, above, 0),
    _quotient("(K + x)^2", 17, _amounts, saturation),
    _quotient("x + r*y", 10, _amounts, lambda x, y: grid(ratios(x, y, 1, 1.8)), 1, True),
    _quotient("K + x + r*y", 8, _amounts, lambda x, y: grid(halfway(x, 3), ratios(x, y, 1, 3)),
              1, True),
    _quotient("K + x*y", 17, _amounts,
              lambda x, y: grid(logs(x.size * y.size / 50, 2 * x.size * y.size)), 1, True),
    _quotient("K + x + r*y^2", 17, _amounts,
              lambda x, y: grid(halfway(x, 3), ratios(x, y, 1, 4) - np.log(y.size))),
    _quotient("K^2 + x^2 + r*y^2", 16, _any,
              lambda x, y: grid(halfway(x, 2.5), ratios(x, y, 2, 4)), 2, True),
    # Powers and logarithms
    *INVERSES,
    ROOT,
    Kind("x^(2/3)", 12, _amounts),
    Kind("x^(3/4)", 14, _amounts),
    Kind("x^p", 5, _amounts,
         lambda x: grid(np.arange(-2.25 if _away_from_zero(x) else 0.25, 5, 0.5)),
         steep=True),
    Kind("(b - x)^p", 11, _any, lambda x: with_powers(above(x)), steep=True),
    Kind("(x - b)^p", 11, _any, lambda x: with_powers(below(x)), steep=True),
    Kind("sqrt(x - b)", 15, _any, below),
    Kind("sqrt(b - x)", 16, _any, above),
    Kind("sqrt(x - r*y)", 11, _amounts, lambda x, y: grid(ratios(x, y, 1, 1.4)[3:11])),
    Kind("sqrt(K^2 + x^2)", 16, _any, saturation, 1, steep=True),
    _quotient("sqrt(K^2 + x^2)", 14, _any, saturation),
    Kind("sqrt(x^2 + r*y^2)", 11, _any, lambda x, y: grid(ratios(x, y, 2)), 1, True, True),
    _quotient("(x^2 + r*y^2)^1.5", 12, _signed, lambda x, y: grid(ratios(x, y, 2, 1.6)), 1, True),
    Kind("log(K/x)", 8, _amounts, lambda x: grid(halfway(x, 3, 10)), 1),
    Kind("log(r*y/x)", 14, _amounts, lambda x, y: grid(ratios(x, y)), 1),
    Kind("log(1 + x/K)", 16, _amounts, saturation),
    # Exponentials and sigmoids
    Kind("exp(a*x)", 7, _any, growth, steep=True),
    Kind("x*exp(a*x)", 9, _amounts, growth, steep=True),
    Kind("1 - exp(-x/K)", 10, _any, saturation, steep=True),
    Kind("exp(-K/x)", 12, lambda x: _amounts(x) and _away_from_zero(x),
         lambda x: grid(logs(x.low / 2, 12 * x.low * x.high / x.range, 1.4)), steep=True),
    Kind("tanh(x/K)", 10, _any, saturation, steep=True),
    Kind("1/(1 + exp(a*(b - x)))", 8, _any,
         lambda x: grid(np.arange(-21, 22, 6) / x.range, within(x))),
    Kind("1/(1 + exp((b - x + c*y)*a))", 13, _any, planes, symmetric=True),
    # Angles and waves
    *_of_angles("sin(x)", 5),
    *_of_angles("cos(x)", 8),
    *_of_angles("sin(x)*cos(x)", 11),
    *_of_angles("sin(x - y)", 6),
    *_of_angles("cos(x - y)", 12),
    Kind("sin(w*x)", 15, _any, waves),
    Kind("cos(w*x)", 18, _any, waves),
    Kind("sin(w*(x - b))", 18, _any, lambda x: waves(x, True)),
    Kind("sin(w*x)", 13, _time, waves),
    Kind("cos(w*x)", 13, _time, waves),
    Kind("sin(w*(x - t0))", 11, _time, lambda x: waves(x, True)),
    # Drag, friction and corners
    Kind("abs(x)", 6, _signed, numerator=1, of_anything=True),
    SIGN,
    Kind("max(x - b, 0)", 14, _any, lambda x: grid(within(x, 9))),
    Kind("abs(x + K) - abs(x - K)", 14, _signed,
         lambda x: grid(logs(x.size / 10, x.size / 1.5, 1.4))),
    DEAD_TIME,
)
# fmt: on
