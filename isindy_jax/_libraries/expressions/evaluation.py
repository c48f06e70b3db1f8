"""The value of a tree, in NumPy or JAX.

Noise takes a variable out of a function's domain, so each is continued with finite values and
slopes: a root or a power that is not a whole number is 0 at and below zero, and a logarithm is
that of the absolute value.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .tree import ONE, Call, Lagged, Name, Node, Number, children, names_in

# Up to this a whole power is a few products. JAX takes no larger integer than 32 bits hold.
_LARGEST_PRODUCT = 1024

_UFUNCS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
    "neg": "negative",
    "min": "minimum",
    "max": "maximum",
}


def evaluate(node: Node, xp: Any, lookup: Callable[[Name | Lagged], Any]) -> Any:
    """`xp` is `numpy` or `jax.numpy`, and `lookup` gives the value of a name or a lagged input."""
    if isinstance(node, Number):
        return float(node.value)
    if not isinstance(node, Call):
        return lookup(node)
    first, *others = (evaluate(each, xp, lookup) for each in node.arguments)
    if node.function == "^":
        exponent = constant_value(node.arguments[1])
        if exponent is None or not exponent.is_integer():
            return _above_zero(xp, first, lambda base: xp.power(base, *others))
        whole = int(exponent) if abs(exponent) <= _LARGEST_PRODUCT else exponent
        return _floats(xp, first) ** whole
    if node.function == "sqrt":
        return _above_zero(xp, first, xp.sqrt)
    if node.function == "log":
        size = xp.abs(_floats(xp, first))
        return xp.log(xp.where(size <= _smallest(size), _smallest(size), size))
    return _function(xp, node.function)(first, *others)


def constant_value(node: Node) -> float | None:
    """The value of an expression without names, which is NaN outside a domain; or else None."""
    if isinstance(node, Number):
        return float(node.value)
    if not isinstance(node, Call) or names_in(node):
        return None
    with np.errstate(all="ignore"):
        return float(_function(np, node.function)(*map(constant_value, node.arguments)))


def split_number(
    node: Node, value_of: Callable[[Node], float | None] = constant_value, *, divisors: bool = True
) -> tuple[float, Node]:
    """The product of the factors that have a value, with or without `divisors`, and the rest."""
    if (value := value_of(node)) is not None:
        return value, ONE
    match node:
        case Call("neg", (inner,)):
            weight, rest = split_number(inner, value_of, divisors=divisors)
            return -weight, rest
        case Call("*" | "/" as operator, (left, right)):
            a, left = split_number(left, value_of, divisors=divisors)
            b = 1.0
            if divisors or operator == "*":
                b, right = split_number(right, value_of, divisors=divisors)
            weight = a * b if operator == "*" else a / b if b else math.inf
            if right == ONE or (left == ONE and operator == "*"):
                return weight, left if right == ONE else right
            return weight, Call(operator, (left, right))
    return 1.0, node


def undefined_part(node: Node) -> Node | None:
    """A part that has no finite value whatever the names stand for, such as `x/0` or `log(-1)`."""
    if (value := constant_value(node)) is not None:
        return None if math.isfinite(value) else node
    if isinstance(node, Call) and node.function == "/" and constant_value(node.arguments[1]) == 0:
        return node
    return next(filter(None, map(undefined_part, children(node))), None)


def _function(xp: Any, name: str) -> Any:
    return getattr(xp, _UFUNCS.get(name, name))


def _floats(xp: Any, x: Any) -> Any:
    return xp.multiply(x, 1.0)


def _smallest(x: Any) -> float:
    """What counts as zero: below it, the second derivative of a root or a logarithm overflows."""
    return math.sqrt(np.finfo(x.dtype).tiny)


def _above_zero(xp: Any, x: Any, function: Callable[[Any], Any]) -> Any:
    x = _floats(xp, x)
    outside = x <= _smallest(x)
    return xp.where(outside, 0, function(xp.where(outside, 1, x)))
