"""Expressions as people write them: products without stars, and one sign where two would meet."""

import math
from collections.abc import Mapping

from .tree import ONE, PRECEDENCE, Call, Lagged, Node, Number
from .writing import ATOM, Piece, Writer

# A number that the user wrote, unlike an estimate, is shown to at least this many digits.
FIXED_DIGITS = 6


class Readable(Writer):
    """For a tree that has been through `tidy`. `names` says what to call some of its names."""

    def __init__(self, names: Mapping[str, str], digits: int) -> None:
        self.names, self.digits = names, max(digits, FIXED_DIGITS)

    def number(self, value: float) -> Piece:
        return "pi" if value == math.pi else f"{value:.{self.digits}g}", ATOM

    def name(self, name: str) -> str:
        return super().name(self.names.get(name, name))

    def negative(self, inner: Node) -> str:
        return "-" + self.text(inner, PRECEDENCE["*"])

    def product(self, left: Node, right: Node) -> str:
        # `a/b c` could be read in two ways.
        divided = isinstance(left, Call) and left.function == "/"
        first = self.text(left, ATOM if divided else PRECEDENCE["*"])
        return beside(first, self.text(right, PRECEDENCE["^"]))


def beside(first: str, second: str, space: str = " ", times: str = "*") -> str:
    """Two factors. The sign between them is written only where digits would run together."""
    return first + (times if second[:1].isdigit() else space) + second


def tidy(node: Node) -> Node:
    """The same value, with signs moved to the front of each addend and factors of one dropped."""
    negative, size = _signed(node)
    return Call("neg", (size,)) if negative else size


def _signed(node: Node) -> tuple[bool, Node]:
    match node:
        case Number(value):
            return value < 0, Number(abs(value))
        case Lagged(name, delay):
            return False, Lagged(name, tidy(delay))
        case Call("neg", (inner,)):
            negative, size = _signed(inner)
            return not negative, size
        case Call("*" | "/" as operator, (left, right)):
            (first, left), (second, right) = _signed(left), _signed(right)
            dropped = operator == "*" and left == ONE
            return first != second, right if dropped else Call(operator, (left, right))
        case Call("+" | "-" as operator, (left, right)):
            negative, right = _signed(right)
            return False, Call("-" if negative == (operator == "+") else "+", (tidy(left), right))
        case Call(function, arguments):
            return False, Call(function, tuple(map(tidy, arguments)))
    return False, node
