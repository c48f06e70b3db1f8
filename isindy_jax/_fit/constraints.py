"""Constraints on the coefficients, by the names of equations and terms."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, final

from .._steps.libraries import AbstractLibrary
from .restrictions import Ledger


class AbstractConstraint(abc.ABC):
    """What is known about the coefficients before the fit.

    An equation is named by its state, and a term as in `fit.terms`.
    """

    @abc.abstractmethod
    def enter(self, ledger: Ledger) -> None:
        """Record this constraint in `ledger`."""


@dataclasses.dataclass(frozen=True, init=False)
class _AbstractTermList(AbstractConstraint):
    equation: str
    terms: tuple[str, ...]

    def __init__(self, equation: str, *terms: Any) -> None:
        if not terms or not all(isinstance(term, str) for term in terms):
            name = type(self).__name__
            raise ValueError(f"{name} takes an equation, then terms: {name}('x0', 'x0', 'x0 x1').")
        object.__setattr__(self, "equation", equation)
        object.__setattr__(self, "terms", terms)


@final
class Require(_AbstractTermList):
    """`Require(equation, *terms)`: the terms are estimated and never dropped."""

    def enter(self, ledger: Ledger) -> None:
        for term in self.terms:
            ledger.require(self.equation, term)


@final
class Forbid(_AbstractTermList):
    """`Forbid(equation, *terms)`: the terms are left out of the equation."""

    def enter(self, ledger: Ledger) -> None:
        for term in self.terms:
            ledger.fix(self.equation, term, 0.0)


@final
@dataclasses.dataclass(frozen=True)
class Fix(AbstractConstraint):
    """`Fix(equation, term, value)`: the term's coefficient is known."""

    equation: str
    term: str
    value: Any

    def enter(self, ledger: Ledger) -> None:
        ledger.fix(self.equation, self.term, _number(self.value))


@final
@dataclasses.dataclass(frozen=True)
class Restrict(AbstractConstraint):
    """`Restrict(equation, library)`: the equation uses only this part of the fit's library."""

    equation: str
    library: AbstractLibrary

    def enter(self, ledger: Ledger) -> None:
        if self.library.size(len(ledger.variables)) > len(ledger.terms):
            raise ValueError(
                f"Restrict({self.equation!r}, ...) has more terms than the fit's library: "
                "pass a library= that holds the terms of every equation."
            )
        allowed = self.library.terms(ledger.variables)
        for term in allowed:
            if term not in ledger.terms:
                raise ValueError(
                    f"Restrict({self.equation!r}, ...) has the term {term!r}, which the fit's "
                    "library lacks: pass a library= that holds the terms of every equation."
                )
        for term in ledger.terms:
            if term not in allowed:
                ledger.fix(self.equation, term, 0.0)


@final
@dataclasses.dataclass(frozen=True)
class Equality(AbstractConstraint):
    """`Equality({(equation, term): weight}, value)`: a weighted sum of coefficients is known."""

    weights: Mapping[Any, Any]
    value: Any = 0.0

    def enter(self, ledger: Ledger) -> None:
        if not self.weights or not all(isinstance(k, tuple) and len(k) == 2 for k in self.weights):
            raise ValueError("Equality takes a dict from (equation, term) pairs to weights.")
        entries = [
            (ledger.equation(equation), ledger.term(term), _number(weight))
            for (equation, term), weight in self.weights.items()
        ]
        ledger.equate(entries, _number(self.value))


@final
@dataclasses.dataclass(frozen=True)
class Conserve(AbstractConstraint):
    """`Conserve({state: weight})`: a weighted sum of states stays constant."""

    weights: Mapping[str, Any]

    def enter(self, ledger: Ledger) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise ValueError("Conserve takes a dict from states to weights: {'S': 1, 'I': 1}.")
        weights = [(ledger.state(name), _number(weight)) for name, weight in self.weights.items()]
        for term in range(len(ledger.terms)):
            ledger.equate([(state, term, weight) for state, weight in weights], 0.0)


def _number(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"A constraint needs a finite number that is not traced, not {value!r}.")
    return number
