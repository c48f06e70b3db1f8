"""The tree of an expression."""

import dataclasses
from collections.abc import Iterator, Mapping

TIME = "t"
# Each function's name, and how many arguments it takes.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "sign"), 1),
    **dict.fromkeys(("min", "max"), 2),
}
# How tightly each operator binds. `-x^2` is `-(x^2)`, and `-a*b` is `(-a)*b`.
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}


@dataclasses.dataclass(frozen=True)
class Number:
    value: float


@dataclasses.dataclass(frozen=True)
class Name:
    """A variable or a parameter."""

    name: str


@dataclasses.dataclass(frozen=True)
class Lagged:
    """The input `name` at the time `t - delay`."""

    name: str
    delay: "Node"


@dataclasses.dataclass(frozen=True)
class Call:
    """One of `FUNCTIONS` or of the operators in `PRECEDENCE`, applied."""

    function: str
    arguments: tuple["Node", ...]


Node = Number | Name | Lagged | Call

ONE = Number(1.0)


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Lagged):
        return (node.delay,)
    return node.arguments if isinstance(node, Call) else ()


def walk(*nodes: Node) -> Iterator[tuple[Node, int]]:
    """Every part with its depth, from left to right. It does not recurse, so any depth will do."""
    stack = [(node, 1) for node in reversed(nodes)]
    while stack:
        node, depth = stack.pop()
        yield node, depth
        stack += [(child, depth + 1) for child in reversed(children(node))]


def names_in(*nodes: Node) -> tuple[str, ...]:
    """In order of first use, with those of lagged inputs and those inside their delays."""
    return tuple(dict.fromkeys(n.name for n, _ in walk(*nodes) if isinstance(n, Name | Lagged)))


def lags_in(*nodes: Node) -> tuple[Lagged, ...]:
    """The distinct lagged inputs, in order of first use."""
    return tuple(dict.fromkeys(node for node, _ in walk(*nodes) if isinstance(node, Lagged)))


def substitute(node: Node, mapping: Mapping[str, Node]) -> Node:
    """`node` with names replaced. That of a lagged input can only be replaced by another name."""
    match node:
        case Name(name):
            return mapping.get(name, node)
        case Lagged(name, delay):
            if not isinstance(source := mapping.get(name, Name(name)), Name):
                raise ValueError(f"Only an input can have a delay, and {name!r} is not one.")
            return Lagged(source.name, substitute(delay, mapping))
        case Call(function, arguments):
            return Call(function, tuple(substitute(each, mapping) for each in arguments))
    return node


def addends(node: Node) -> list[tuple[int, Node]]:
    """The parts of a sum of any length, each with its sign."""
    found, stack = [], [(1, node)]
    while stack:
        sign, node = stack.pop()
        match node:
            case Call("+" | "-" as operator, (left, right)):
                stack += [(sign if operator == "+" else -sign, right), (sign, left)]
            case Call("neg", (inner,)):
                stack.append((-sign, inner))
            case _:
                found.append((sign, node))
    return found
