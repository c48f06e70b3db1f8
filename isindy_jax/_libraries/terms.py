"""What a term is, symbolically: for its name, for exports and for finding duplicates."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from .expressions import Call, Name, Node, Number, names_in, write
from .expressions.tree import ONE

# The search's prior ranks any function other than a power with the quadratic terms.
FUNCTION_DEGREE = 2


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of one variable and some parameters, written once for every use.

    Attributes:
        evaluate: Takes a namespace (`jax.numpy`, NumPy or SymPy), the variable, the parameters.
        text: A template. `{x}` is the variable, `{0}` and `{1}` are the parameters, and
            `{scaled}` is the variable times the first parameter.
        latex: The same for LaTeX.
    """

    evaluate: Callable[..., Any]
    text: str
    latex: str


@dataclasses.dataclass(frozen=True)
class Variable:
    """The variable at a position."""

    index: int


@dataclasses.dataclass(frozen=True)
class Applied:
    """A formula applied to one variable. Factors with equal `identity` have equal parameters."""

    formula: Formula
    index: int
    identity: Hashable
    parameters: tuple[Any, ...] = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Opaque:
    """A user's function of all the variables, known only by its name."""

    identity: Hashable
    name: str = dataclasses.field(compare=False)
    evaluate: Callable[..., Any] = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Written:
    """An expression in `variables`, which go by position, and in the parameters in `values`."""

    node: Node
    variables: tuple[str, ...] = dataclasses.field(compare=False)
    values: Mapping[str, Any] = dataclasses.field(compare=False)

    @property
    def is_constant(self) -> bool:
        return not set(names_in(self.node)) & set(self.variables)


Factor = Variable | Applied | Opaque | Written


@dataclasses.dataclass(frozen=True)
class Term:
    """A product of powers of factors. The empty product is the constant."""

    powers: tuple[tuple[Factor, int], ...] = ()

    @staticmethod
    def of(*factors: Factor) -> "Term":
        return Term() * Term(tuple((factor, 1) for factor in factors))

    def __mul__(self, other: "Term") -> "Term":
        powers = dict(self.powers)
        for factor, power in other.powers:
            powers[factor] = powers.get(factor, 0) + power
        return Term(tuple(sorted(powers.items(), key=lambda item: _rank(item[0]))))

    @property
    def key(self) -> frozenset[tuple[Factor, int]]:
        """Equal for terms that differ only in the order of their factors."""
        return frozenset(self.powers)

    @property
    def degree(self) -> int:
        return sum(power * _degree(factor) for factor, power in self.powers)

    def text(self, names: Sequence[str]) -> str:
        """The term as PySINDy spells it."""
        pieces = []
        for factor, power in self.powers:
            piece = _factor_text(factor, names)
            joined = power > 1 or len(self.powers) > 1
            if joined and not isinstance(factor, Variable) and is_compound(piece):
                piece = f"({piece})"
            pieces.append(piece if power == 1 else f"{piece}^{power}")
        return " ".join(pieces) or "1"


def written_term(node: Node, variables: Sequence[str], values: Mapping[str, Any]) -> Term:
    """An expression as a product, in which a plain variable is the factor that it is anywhere."""
    match node:
        case Name(name) if name in variables:
            return Term.of(Variable(variables.index(name)))
        case Call("*", (left, right)):
            return written_term(left, variables, values) * written_term(right, variables, values)
        case Call("^", (base, Number(power))) if power >= 1 and float(power).is_integer():
            powers = written_term(base, variables, values).powers
            return Term(tuple((factor, inner * int(power)) for factor, inner in powers))
    return Term() if node == ONE else Term.of(Written(node, tuple(variables), values))


def is_compound(text: str, operators: str = "+-/^") -> bool:
    """Whether `text` has one of `operators` outside all brackets."""
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if depth == 0 and character in operators:
            return True
    return False


def fill(template: str, variable: str, numbers: Sequence[str], space: str = " ") -> str:
    """A `Formula`'s template with its variable and parameters written in."""
    prefix = {"1": "", "-1": "-"}.get(numbers[0], numbers[0] + space)
    return template.format(*numbers, x=variable, scaled=prefix + variable)


def parameter_text(value: Any) -> str:
    """A fixed parameter to six digits, a trainable one to four, and `?` for a traced one."""
    if isinstance(value, float):
        return f"{value:.6g}"
    try:
        return f"{float(value):.4g}"
    except TypeError:
        return "?"


def _degree(factor: Factor) -> int:
    if isinstance(factor, Written) and factor.is_constant:
        return 0
    return 1 if isinstance(factor, Variable) else FUNCTION_DEGREE


def _rank(factor: Factor) -> tuple[int, int]:
    """Variables come first, in their own order; other factors keep the order they came in."""
    return (0, factor.index) if isinstance(factor, Variable) else (1, 0)


def _factor_text(factor: Factor, names: Sequence[str]) -> str:
    if isinstance(factor, Variable):
        return names[factor.index]
    if isinstance(factor, Opaque):
        return factor.name
    if isinstance(factor, Written):
        return write(factor.node)
    numbers = [parameter_text(value) for value in factor.parameters]
    return fill(factor.formula.text, names[factor.index], numbers)
