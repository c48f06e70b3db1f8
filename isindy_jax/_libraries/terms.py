"""What a term is, symbolically: for its name, for exports and for finding duplicates."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arrays import is_concrete
from .expressions import Call, Name, Node, Number, names_in, substitute
from .expressions.evaluation import constant_value, split_number
from .expressions.readable import FIXED_DIGITS, Readable, beside, tidy
from .expressions.tree import ONE, PRECEDENCE
from .expressions.writing import ATOM

# The search's prior ranks any function other than a power with the quadratic terms.
FUNCTION_DEGREE = 2
# The digits of an estimated parameter in a term's name.
TRAINED_DIGITS = 4
# A written power above this is no monomial of any library, and stays an expression.
_HIGHEST_POWER = 64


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

    @property
    def known(self) -> dict[str, float]:
        """Its parameters that have one value: not one for each run, and not a traced one."""
        used = {name: self.values[name] for name in names_in(self.node) if name in self.values}
        return {k: float(v) for k, v in used.items() if is_concrete(v) and not np.ndim(v)}

    def filled(self, digits: int) -> tuple[float, "Term"]:
        """The number that it is a multiple of, and the rest with its parameters rounded."""
        exact = {name: Number(value) for name, value in self.known.items()}
        rounded = {name: Number(_rounded(each.value, digits)) for name, each in exact.items()}
        scale, rest = split_number(
            self.node, lambda node: constant_value(substitute(node, exact)), divisors=False
        )
        rest = tidy(substitute(rest, rounded))
        if isinstance(rest, Call) and rest.function == "neg":
            scale, rest = -scale, rest.arguments[0]
        return scale, Term() if rest == ONE else Term.of(Written(rest, self.variables, {}))

    def least_precedence(self, power: int, alone: bool) -> int:
        """How tightly its text must bind to go without brackets in a term."""
        return ATOM if power > 1 else 0 if alone else PRECEDENCE["^"]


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

    def __pow__(self, exponent: int) -> "Term":
        return Term(tuple((factor, power * exponent) for factor, power in self.powers))

    @property
    def key(self) -> frozenset[tuple[Factor, int]]:
        """Equal for terms that differ only in the order of their factors."""
        return frozenset(self.powers)

    @property
    def degree(self) -> int:
        return sum(power * _degree(factor) for factor, power in self.powers)

    @property
    def written(self) -> list[Written]:
        return [factor for factor, _ in self.powers if isinstance(factor, Written)]

    @property
    def is_sum(self) -> bool:
        """Whether it needs brackets after a coefficient, as `1 - x` does."""
        match self.powers:
            case [(Opaque(name=name), 1)]:
                return is_compound(name, "+-")
            case [(Written(node=Call("+" | "-")), 1)]:
                return True
        return False

    def filled(self, digits: int) -> tuple[float, "Term"]:
        """For display: `b*S*I` is the value of `b`, and `S I`. See `Written.filled`."""
        scale, rest = 1.0, Term()
        for factor, power in self.powers:
            number, part = (
                factor.filled(digits) if isinstance(factor, Written) else (1, Term.of(factor))
            )
            scale *= math.prod([number] * power)
            rest *= part**power
        return scale, rest

    def text(self, names: Sequence[str]) -> str:
        """The term as PySINDy spells it, with the values of its parameters."""
        if not self.written:
            return self.factors_text(names, TRAINED_DIGITS)
        scale, rest = self.filled(TRAINED_DIGITS)
        text = rest.factors_text(names, TRAINED_DIGITS)
        trained = any(factor.known for factor in self.written)
        # `a*x` must not take the name of `x` while `a` is one.
        if scale == 1 and not any(each.known and each.is_constant for each in self.written):
            return text
        number = f"{scale:.{TRAINED_DIGITS if trained else FIXED_DIGITS}g}"
        return rest.times(number, f"({text})" if rest.is_sum else text)

    def factors_text(self, names: Sequence[str], digits: int) -> str:
        """The text of a term that is `filled`."""
        text = ""
        for factor, power in self.powers:
            alone = len(self.powers) == 1
            if isinstance(factor, Written):
                writer = Readable(dict(zip(factor.variables, names, strict=True)), digits)
                piece = writer.text(factor.node, factor.least_precedence(power, alone))
            else:
                piece = _factor_text(factor, names)
                if (
                    (power > 1 or not alone)
                    and not isinstance(factor, Variable)
                    and is_compound(piece)
                ):
                    piece = f"({piece})"
            piece += "" if power == 1 else f"^{power}"
            text = beside(text, piece, times="*" if self.written else " ") if text else piece
        return text or "1"

    def times(self, number: str, text: str) -> str:
        """`number` times this term, whose text is `text`."""
        if not self.powers:
            return number
        if not self.written:
            return f"{number} {text}"
        return number + text[1:] if text.startswith("1/") else beside(number, text)


def written_term(node: Node, variables: Sequence[str], values: Mapping[str, Any]) -> Term:
    """An expression as a product, in which a plain variable is the factor that it is anywhere."""
    match node:
        case Name(name) if name in variables:
            return Term.of(Variable(variables.index(name)))
        case Call("neg", (inner,)):
            return written_term(Call("*", (Number(-1.0), inner)), variables, values)
        case Call("*", (left, right)):
            return written_term(left, variables, values) * written_term(right, variables, values)
        case Call("^", (base, Number(power))) if power >= 1 and float(power).is_integer():
            term = written_term(base, variables, values) ** int(power)
            if all(each <= _HIGHEST_POWER for _, each in term.powers):
                return term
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
        return f"{value:.{FIXED_DIGITS}g}"
    try:
        return f"{float(value):.{TRAINED_DIGITS}g}"
    except TypeError:
        return "?"


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _degree(factor: Factor) -> int:
    if isinstance(factor, Written) and factor.is_constant:
        return 0
    return 1 if isinstance(factor, Variable) else FUNCTION_DEGREE


def _rank(factor: Factor) -> tuple[int, int]:
    """Parameters, then variables in their own order, then the rest in the order they came in."""
    if isinstance(factor, Written) and factor.is_constant:
        return -1, 0
    return (0, factor.index) if isinstance(factor, Variable) else (1, 0)


def _factor_text(factor: Variable | Applied | Opaque, names: Sequence[str]) -> str:
    if isinstance(factor, Variable):
        return names[factor.index]
    if isinstance(factor, Opaque):
        return factor.name
    numbers = [parameter_text(value) for value in factor.parameters]
    return fill(factor.formula.text, names[factor.index], numbers)
