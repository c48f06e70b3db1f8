"""Constraints by the names of equations and terms, resolved to positions and checked."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, final

import jax
import numpy as np

from .._base.arrays import to_device
from .._base.types import Scalar
from .._libraries import AbstractLibrary, term_position
from .._methods.problem import Restrictions
from .names import position

# An equality of unit length that earlier ones explain to within this repeats them.
_DEPENDENT = 1e-10
# The status by which SciPy's `linprog` says that there is no solution.
_INFEASIBLE = 2


@final
class Ledger:
    """Collects the constraints of one fit.

    It starts with the kinematic equations of each function whose order is above one. That has one
    equation left to constrain, which answers to `x`, `x'` and `x''` alike. With the `library`,
    a term also answers to its text as `Terms` would take it.
    """

    def __init__(
        self,
        states: tuple[str, ...],
        inputs: tuple[str, ...],
        terms: tuple[str, ...],
        orders: tuple[int, ...],
        library: AbstractLibrary | None = None,
        discrete: bool = False,
    ) -> None:
        self._library, self.discrete = library, discrete
        self.states, self.variables, self.terms = states, states + inputs, terms
        self._rows = np.repeat(np.cumsum(orders) - 1, orders).tolist()
        shape = (len(states), len(terms))
        self._free = np.ones(shape, bool)
        self._required = np.zeros(shape, bool)
        self._fixed = np.zeros(shape)
        self._bounds = np.stack([np.full(shape, -np.inf), np.full(shape, np.inf)])
        self._equalities: list[tuple[np.ndarray, float]] = []
        for row, last in enumerate(self._rows):
            if row != last:
                self._free[row] = False
                self._fixed[row, self.term(states[row + 1])] = 1.0

    def state(self, name: str) -> int:
        """A state's position."""
        return position(name, self.states, "state")

    def term(self, name: str) -> int:
        """A term's position."""
        if self._library is not None and isinstance(name, str) and name not in self.terms:
            found = term_position(self._library, self.variables, name)
            # A product of plain variables has one spelling, that of `fit.terms`.
            if found is not None and self._library.symbolic(self.variables)[found].written:
                return found
        return position(name, self.terms, "term")

    def equation(self, name: str) -> int:
        """The row of the equation named by its state, `x`, or by its left side, `x'`."""
        if name not in self.states and str(name).removesuffix("'") in self.states:
            name = name.removesuffix("'")
        return self._rows[position(name, self.states, "equation")]

    def require(self, equation: str, term: str) -> None:
        """Keep a term in an equation."""
        self._required[self.equation(equation), self.term(term)] = True

    def fix(self, equation: str, term: str, value: float) -> None:
        """Set a coefficient; zero forbids the term."""
        place = self.equation(equation), self.term(term)
        if not self._free[place] and self._fixed[place] != value:
            raise _contradiction(
                f"{self._describe(*place)} is set to both {self._fixed[place]:g} and {value:g} "
                "(a forbidden term is set to 0)"
            )
        self._free[place], self._fixed[place] = False, value

    def bound(self, equation: str, term: str, lower: float, upper: float) -> None:
        """Keep a coefficient within limits, which may be infinite."""
        place = self.equation(equation), self.term(term)
        low, high = self._bounds[:, *place]
        if lower > high or upper < low:
            raise _contradiction(
                f"{self._describe(*place)} must be both {_range(low, high)} and "
                f"{_range(lower, upper)}"
            )
        self._bounds[:, *place] = max(low, lower), min(high, upper)

    def equate(self, entries: list[tuple[int, int, float]], value: float) -> None:
        """Make the sum of weight times coefficient, over (row, column, weight), equal `value`."""
        weights = np.zeros(self._free.shape)
        for row, column, weight in entries:
            weights[row, column] += weight
        self._equalities.append((weights, value))

    def close(self) -> Restrictions:
        """The restrictions, with independent equalities that involve free coefficients only."""
        self._settle_bounds()
        for place in np.argwhere(self._required & ~self._free & (self._fixed == 0)):
            raise _contradiction(f"{self._describe(*place)} is both required and forbidden")
        matrix, values = self._independent_equalities()
        bounded = bool(np.isfinite(self._bounds).any())
        if bounded and len(values):
            self._check_room(matrix, values)
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        return Restrictions(
            free=to_device(self._free),
            required=to_device(self._required & self._free),
            fixed=to_device(self._fixed.astype(dtype)),
            matrix=to_device(matrix.reshape(-1, *self._free.shape).astype(dtype)),
            values=to_device(values.astype(dtype)),
            bounds=to_device(self._bounds.astype(dtype)) if bounded else None,
        )

    def _settle_bounds(self) -> None:
        """Leave bounds on free coefficients only, and require those that cannot be zero."""
        lower, upper = self._bounds
        for row, column in np.argwhere(
            ~self._free & ((self._fixed < lower) | (self._fixed > upper))
        ):
            value, limits = self._fixed[row, column], self._bounds[:, row, column]
            state = f"set to {value:g}" if value else "forbidden"
            raise _contradiction(
                f"{self._describe(row, column)} is {state}, but must be {_range(*limits)}"
            )
        self._fixed = np.where(lower == upper, lower, self._fixed)
        self._free &= lower < upper
        self._required |= (lower > 0) | (upper < 0)
        lower[~self._free], upper[~self._free] = -np.inf, np.inf

    def _check_room(self, matrix: np.ndarray, values: np.ndarray) -> None:
        """Refuse bounds that leave the equalities no solution, naming a least set of them."""
        from scipy.optimize import linprog

        def solvable(limits: np.ndarray) -> bool:
            # The solver's tolerance is absolute, so the numbers are brought to a size of one.
            lengths = np.linalg.norm(matrix, axis=1)
            sizes = np.abs([*(values / lengths), *limits[np.isfinite(limits)]])
            unit = sizes[sizes > 0].min() if sizes.any() else 1.0
            rules = {"A_eq": matrix / lengths[:, None], "b_eq": values / lengths / unit}
            return (
                linprog(np.zeros(len(limits)), bounds=limits / unit, **rules).status != _INFEASIBLE
            )

        limits = self._bounds.reshape(2, -1).T.copy()
        limits[~matrix.any(axis=0)] = -np.inf, np.inf
        if solvable(limits):
            return
        culprits = []
        for index in np.flatnonzero(np.isfinite(limits).any(axis=1)):
            kept, limits[index] = limits[index].copy(), (-np.inf, np.inf)
            if solvable(limits):
                limits[index] = kept
                place = np.unravel_index(index, self._free.shape)
                culprits.append(f"{self._describe(*place)} is {_range(*kept)}")
        raise _contradiction(f"the equalities cannot hold while {' and '.join(culprits)}")

    def _independent_equalities(self) -> tuple[np.ndarray, np.ndarray]:
        rows, values = [], []
        # An orthonormal basis of the rows kept, and the shortest solution of them.
        basis, solution = np.zeros((0, self._free.size)), np.zeros(self._free.size)
        for weights, value in self._equalities:
            row = (weights * self._free).ravel()
            known = weights * self._fixed
            target = value - known.sum()
            new = row - (basis @ row) @ basis
            excess = target - row @ solution
            length = np.linalg.norm(new)
            if length > _DEPENDENT * np.linalg.norm(row):
                basis = np.vstack([basis, new / length])
                solution = solution + new * excess / length**2
                rows.append(row)
                values.append(target)
            elif abs(excess) > _DEPENDENT * (np.abs(known).sum() + np.abs(row) @ np.abs(solution)):
                place = np.unravel_index(np.argmax(np.abs(weights)), weights.shape)
                raise _contradiction(f"the equality on {self._describe(*place)} cannot hold")
        determined = (basis**2).sum(axis=0) > 1 - _DEPENDENT
        zero = determined & (np.abs(solution) <= _DEPENDENT * np.abs(solution).max())
        for place in np.argwhere(self._required & zero.reshape(self._free.shape)):
            raise _contradiction(
                f"{self._describe(*place)} is required, but equalities set it to 0"
            )
        return np.array(rows), np.array(values)

    def _describe(self, row: int | np.integer, column: int | np.integer) -> str:
        return f"the term {self.terms[column]!r} in the equation of {self.states[row]!r}"


def _contradiction(cause: str) -> ValueError:
    return ValueError(f"The constraints contradict each other: {cause}. Remove one of them.")


def _range(lower: float, upper: float) -> str:
    if math.isfinite(lower) and math.isfinite(upper):
        return f"between {lower:g} and {upper:g}"
    return f"at least {lower:g}" if math.isfinite(lower) else f"at most {upper:g}"


class AbstractConstraint(abc.ABC):
    """What is known about the coefficients before the fit.

    An equation is named by its state, and a term as in `fit.terms`.
    """

    @abc.abstractmethod
    def enter(self, ledger: Ledger) -> None:
        """Record this constraint in `ledger`."""


Constraints: TypeAlias = AbstractConstraint | Sequence[AbstractConstraint] | None


@dataclasses.dataclass(frozen=True, init=False)
class _AbstractTermList(AbstractConstraint):
    equation: str
    terms: tuple[str, ...]

    def __init__(self, equation: str, *terms: str) -> None:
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
    value: Scalar

    def enter(self, ledger: Ledger) -> None:
        ledger.fix(self.equation, self.term, _number(self.value))


@final
@dataclasses.dataclass(frozen=True)
class Bound(AbstractConstraint):
    """`Bound(equation, term, lower, upper)`: the term's coefficient has a known sign or range.

    The limits are included, so the term may still be left out unless they exclude zero.
    """

    equation: str
    term: str
    lower: Scalar | None = None
    upper: Scalar | None = None

    def enter(self, ledger: Ledger) -> None:
        call = f"Bound({self.equation!r}, {self.term!r})"
        if self.lower is None and self.upper is None:
            raise ValueError(
                f"{call} needs lower=, upper= or both: upper=0 rules out a positive one."
            )
        lower, upper = _limit(self.lower, -math.inf), _limit(self.upper, math.inf)
        if lower > upper:
            raise ValueError(f"{call} has lower={lower:g} above upper={upper:g}. Swap them.")
        ledger.bound(self.equation, self.term, lower, upper)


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

    weights: Mapping[tuple[str, str], Scalar]
    value: Scalar = 0.0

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

    weights: Mapping[str, Scalar]

    def enter(self, ledger: Ledger) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise ValueError("Conserve takes a dict from states to weights: {'S': 1, 'I': 1}.")
        weights = [(ledger.state(name), _number(weight)) for name, weight in self.weights.items()]
        # A map gives the sum itself, where a flow gives its rate of change.
        sums = np.zeros(len(ledger.terms))
        for state, weight in weights if ledger.discrete else ():
            sums[ledger.term(ledger.states[state])] += weight
        for term, total in enumerate(sums.tolist()):
            ledger.equate([(state, term, weight) for state, weight in weights], total)


def _limit(value: Any, none: float) -> float:
    unlimited = value is None or (isinstance(value, float | np.floating) and value == none)
    return none if unlimited else _number(value)


def _number(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"A constraint needs a finite number that is not traced, not {value!r}.")
    return number
