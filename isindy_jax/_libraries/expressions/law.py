"""Differential equations as text, read into a sum of terms for each state."""

import graphlib
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .evaluation import split_number, undefined_part
from .parser import DEEPEST, TOO_DEEP, Parser
from .tokens import Token, error_at, shown, tokens_of
from .tree import PRECEDENCE, TIME, Name, Node, Number, addends, names_in, substitute, walk
from .writing import write

HIGHEST_ORDER = 4
# Definitions that use each other can double in size with every line.
MOST_PARTS = 20_000

_LEIBNIZ = re.compile(r"d(?:\^?([2-9]))?(.+)/dt(?(1)\^?\1)", re.DOTALL)


class Equations(NamedTuple):
    """A law in first-order form: `states' = coefficients @ terms`.

    Attributes:
        orders: Of each function's equation, in the order of the text.
        states: Each function, followed by its derivatives below that order.
        terms: The distinct addends, without their signs and numerical factors.
        coefficients: A row for each state and a column for each term.
        definitions: What each defined name stands for, in names that are not defined.
    """

    orders: tuple[int, ...]
    states: tuple[str, ...]
    terms: tuple[Node, ...]
    coefficients: np.ndarray
    definitions: dict[str, Node]


class _Statement(NamedTuple):
    """An equation, or with `order` 0 a definition. `right` ends with the mark of its end."""

    name: str
    order: int
    place: int
    right: list[Token]

    @property
    def states(self) -> list[str]:
        return [self.name + "'" * order for order in range(self.order)]


def parse_law(
    text: str, variables: Sequence[str], constants: Mapping[str, float] | None = None
) -> Equations:
    """Read equations and definitions. `variables` are the names of the columns and the inputs.

    `constants` are names whose values are written in, as if the text defined them.
    """
    numbers = {name: Number(value) for name, value in (constants or {}).items()}
    statements: dict[str, _Statement] = {}
    for tokens in _split(tokens_of(text)):
        each = _statement(text, tokens)
        if statements.setdefault(each.name, each) is not each:
            message = f"{shown(each.name)} already has an equation or a definition."
            raise error_at(text, each.place, message)
    equations = [each for each in statements.values() if each.order]
    if not equations:
        raise ValueError("The text has no differential equation. Write one such as x' = -k*x.")
    states = tuple(state for each in equations for state in each.states)
    known = {*variables, *statements, *states, *numbers}
    sides = {name: Parser(text, each.right, known).whole() for name, each in statements.items()}
    for each in statements.values():
        _check_derivatives(text, each.right, statements, known)
    definitions = _definitions(text, statements, sides, numbers)

    replaced = {**numbers, **definitions}
    rows: list[Sequence[tuple[float, Node]]] = []
    for each in equations:
        rows += [[(1.0, Name(state))] for state in each.states[1:]]
        parts = [(sign, substitute(n, replaced)) for sign, n in addends(sides[each.name])]
        rows.append([pair for part in parts for pair in _weighted(text, each.place, *part)])
    terms = tuple(dict.fromkeys(term for row in rows for _, term in row))
    columns = {term: column for column, term in enumerate(terms)}
    coefficients = np.zeros((len(states), len(terms)))
    for index, row in enumerate(rows):
        for weight, term in row:
            coefficients[index, columns[term]] += weight
    orders = tuple(each.order for each in equations)
    return Equations(orders, states, terms, coefficients, definitions)


def _split(tokens: list[Token]) -> Iterator[list[Token]]:
    """The statements. One goes on to the next line inside brackets and across an operator."""
    current: list[Token] = []
    depth = 0
    for token, following in itertools.pairwise([*tokens, tokens[-1]]):
        depth += (token.kind == "(") - (token.kind == ")")
        if token.kind not in (";", "\n", "end"):
            current.append(token)
        elif current:
            goes_on = depth > 0 or current[-1].kind in PRECEDENCE or following.kind in PRECEDENCE
            if token.kind != "\n" or not (goes_on or following.kind == "\n"):
                yield [*current, Token("end", "", token.place)]
                current, depth = [], 0


def _statement(text: str, tokens: list[Token]) -> _Statement:
    place, kinds = tokens[0].place, [token.kind for token in tokens]
    usage = "Write an equation as x' = ..., x'' = ... or dx/dt = ..., and a definition as k = ..."
    if "=" not in kinds:
        raise error_at(text, place, f"This has no '='. {usage}")
    left, right = tokens[: kinds.index("=")], tokens[kinds.index("=") + 1 :]
    written = "".join(token.text for token in left)
    if len(left) == 1 and left[0].kind in ("name", "quoted"):
        name = written.rstrip("'")
        order = len(written) - len(name)
    elif (match := _LEIBNIZ.fullmatch(written)) and _is_leibniz(left):
        name = match[2].rstrip("'")
        order = int(match[1] or 1) + len(match[2]) - len(name)
    else:
        usage += " A start is given apart, by start=." * written.endswith("(0)")
        raise error_at(text, place, f"The left side must be one name or derivative. {usage}")
    if order > HIGHEST_ORDER:
        raise error_at(text, place, f"The order is {order}, and the highest is {HIGHEST_ORDER}.")
    if name == TIME:
        raise error_at(text, place, "t is time. Give this another name.")
    return _Statement(name, order, place, right)


def _is_leibniz(left: list[Token]) -> bool:
    """Whether what reads as `dx/dt` has one name in the place of `x`, not an expression."""
    kinds = " ".join(token.kind for token in left)
    pattern = r"name( \^ number (name|quoted)| quoted)? / name( \^ number)?"
    return re.fullmatch(pattern, kinds) is not None


def _check_derivatives(
    text: str, tokens: list[Token], statements: dict[str, _Statement], known: set[str]
) -> None:
    """A derivative that is not a state would otherwise be taken for a parameter."""
    for index, token in enumerate(tokens):
        stem = token.text.rstrip("'")
        if token.kind in ("name", "quoted") and stem != token.text:
            own = statements.get(stem)
            if token.text not in (own.states if own and own.order else known):
                raise error_at(
                    text,
                    token.place,
                    f"{shown(token.text)} is not a state. A right side may use only the "
                    "derivatives below the order of an equation, such as x' with x'' = ...",
                )
        leibniz = [each.text for each in tokens[index + 1 : index + 3]] == ["/", "dt"]
        if leibniz and stem[:1] == "d" and stem[1:] in statements and stem not in known:
            raise error_at(text, token.place, "On a right side, write a derivative as x'.")


def _definitions(
    text: str,
    statements: dict[str, _Statement],
    sides: dict[str, Node],
    numbers: Mapping[str, Node],
) -> dict[str, Node]:
    """Fully substituted. Every statement is measured first, so that nothing huge is ever built."""
    defined = [name for name, each in statements.items() if not each.order]
    uses = {name: set(defined).intersection(names_in(side)) for name, side in sides.items()}
    try:
        ordered = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        name = min(error.args[1], key=defined.index)
        message = f"{shown(name)} is defined in terms of itself."
        raise error_at(text, statements[name].place, message) from None
    found = dict(numbers)
    measures: dict[str, tuple[int, int]] = {}
    total = 0
    for name in ordered:
        each, side = statements[name], sides[name]
        size = depth = 0
        for node, level in walk(*([n for _, n in addends(side)] if each.order else [side])):
            parts, levels = measures.get(node.name, (1, 1)) if isinstance(node, Name) else (1, 1)
            size, depth = size + parts, max(depth, level + levels - 1)
        if depth > DEEPEST:
            raise error_at(text, each.place, TOO_DEEP)
        if (total := total + size) > MOST_PARTS:
            message = f"With its definitions written out, the law has over {MOST_PARTS} parts."
            raise error_at(text, each.place, message)
        if not each.order:
            found[name], measures[name] = substitute(side, found), (size, depth)
    return {name: found[name] for name in defined}


def _weighted(text: str, place: int, sign: int, node: Node) -> Iterator[tuple[float, Node]]:
    if (part := undefined_part(node)) is not None:
        raise error_at(text, place, f"{shown(write(part))} has no finite value.")
    for inner_sign, addend in addends(node):
        weight, term = split_number(addend)
        if not math.isfinite(weight):
            raise error_at(text, place, f"{shown(write(addend))} has no finite value.")
        yield sign * inner_sign * weight, term
