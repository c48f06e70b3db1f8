"""From a tree to text: exactly, for the parser to read back, or in a style for people."""

import math

from .parser import ALIASES, CONSTANTS
from .tokens import is_plain
from .tree import FUNCTIONS, PRECEDENCE, Call, Lagged, Name, Node, Number

ATOM = max(PRECEDENCE.values()) + 1

# Text, and the precedence of its outermost operator.
Piece = tuple[str, int]


def write(node: Node) -> str:
    """Text that `parse` reads back to the same tree."""
    return Writer().text(node)


class Writer:
    """Puts brackets where the tree needs them. A subclass changes how the parts are spelled."""

    def text(self, node: Node, at_least: int = 0) -> str:
        """In brackets if it binds less tightly than `at_least`."""
        text, precedence = self.piece(node)
        return text if precedence >= at_least else self.brackets(text)

    def piece(self, node: Node) -> Piece:
        match node:
            case Number(value):
                return self.number(value)
            case Name(name):
                return self.name(name), ATOM
            case Lagged(name, delay):
                time = self.text(Call("-", (Name("t"), delay)))
                return self.lagged(name) + self.brackets(time), ATOM
            case Call("neg", (inner,)):
                return self.negative(inner), PRECEDENCE["neg"]
            case Call("+" | "-" as sign, (left, right)):
                return f"{self.text(left)} {sign} {self.text(right, PRECEDENCE['*'])}", 1
            case Call("*", (left, right)):
                return self.product(left, right), PRECEDENCE["*"]
            case Call("/", (left, right)):
                return self.quotient(left, right)
            case Call("^", (base, exponent)):
                return self.power(base, exponent), PRECEDENCE["^"]
        return self.call(node.function, [self.text(each) for each in node.arguments]), ATOM

    def brackets(self, text: str) -> str:
        return f"({text})"

    def number(self, value: float) -> Piece:
        text = repr(float(value)).removesuffix(".0")
        return text, PRECEDENCE["neg"] if math.copysign(1, value) < 0 else ATOM

    def name(self, name: str) -> str:
        return name if is_plain(name) and name not in CONSTANTS else _quoted(name)

    def lagged(self, name: str) -> str:
        return _quoted(name) if name in FUNCTIONS or name in ALIASES else self.name(name)

    def negative(self, inner: Node) -> str:
        # Without brackets, the sign would be read as part of a number.
        return "-" + self.text(inner, ATOM + 1 if isinstance(inner, Number) else PRECEDENCE["^"])

    def product(self, left: Node, right: Node) -> str:
        return f"{self.text(left, PRECEDENCE['*'])}*{self.text(right, PRECEDENCE['^'])}"

    def quotient(self, left: Node, right: Node) -> Piece:
        text = f"{self.text(left, PRECEDENCE['/'])}/{self.text(right, PRECEDENCE['^'])}"
        return text, PRECEDENCE["/"]

    def power(self, base: Node, exponent: Node) -> str:
        return f"{self.text(base, ATOM)}^{self.text(exponent, ATOM)}"

    def call(self, function: str, arguments: list[str]) -> str:
        return function + self.brackets(", ".join(arguments))


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
