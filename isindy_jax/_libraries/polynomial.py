"""Monomials, in PySINDy's order."""

import functools
import itertools
import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import with_usage
from .._base.types import Integer, Positions
from .base import AbstractSymbolicLibrary, Points, as_float, as_positions, positions, select
from .terms import Term, Variable

# A cubic library has 35 terms for four variables and 56 for five, too many for a typical record.
MOST_VARIABLES_FOR_CUBIC = 4


@final
class Polynomial(AbstractSymbolicLibrary):
    """All monomials up to a degree: `1`, `x0`, `x1`, `x0^2`, `x0 x1`, ...

    Args:
        degree: The highest total degree.
        bias: Whether to include the constant.
        variables: Positions of the variables to use, by default all.
    """

    degree: int = eqx.field(static=True)
    bias: bool = eqx.field(static=True)
    variables: tuple[int, ...] | None = eqx.field(static=True)

    @with_usage("The call is Polynomial(degree, bias=True).")
    def __init__(
        self, degree: Integer, bias: bool = True, *, variables: Positions | None = None
    ) -> None:
        if isinstance(degree, bool) or not isinstance(degree, numbers.Integral) or int(degree) < 0:
            raise ValueError(f"The degree must be a whole number, 0 or more, not {degree!r}.")
        if degree == 0 and not bias:
            raise ValueError("Polynomial(0, bias=False) has no terms. Raise the degree.")
        self.degree = int(degree)
        self.bias = bool(bias)
        chosen = as_positions(variables)
        self.variables = chosen and tuple(sorted(chosen))

    def size(self, n_variables: int) -> int:
        used = len(positions(self.variables, n_variables))
        return math.comb(used + self.degree, used) - (not self.bias)

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        return _monomials(positions(self.variables, len(names)), self.degree)[not self.bias :]

    def columns(self, x: Points) -> Float[Array, "term time"]:
        # Products, unlike powers, are cheap and have finite derivatives at zero.
        x = as_float(x)
        rows = jnp.concatenate([x, jnp.ones_like(x[:1])])
        factors = _factors(positions(self.variables, len(x)), self.degree, len(x))
        return functools.reduce(operator.mul, (rows[i] for i in factors[not self.bias :].T[::-1]))


@final
class Variables(AbstractSymbolicLibrary):
    """The plain variables at the given positions."""

    indices: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, indices: Any) -> None:
        self.indices = as_positions(indices) or ()

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        return tuple(Term.of(Variable(index)) for index in positions(self.indices, len(names)))

    def columns(self, x: Points) -> Float[Array, "term time"]:
        return select(x, self.indices)


def default_library(n_variables: int) -> Polynomial:
    """Cubic with a constant up to four variables, quadratic above."""
    return Polynomial(3 if n_variables <= MOST_VARIABLES_FOR_CUBIC else 2)


def differentiate(
    library: Polynomial, coefficients: Float[Array, "row term"], n_variables: int
) -> tuple[Polynomial, Float[Array, "row variable lower"]]:
    """Each row's derivative in each variable, as coefficients of a library one degree lower."""
    used = positions(library.variables, n_variables)
    lower = Polynomial(max(library.degree - 1, 0), variables=library.variables)
    places = {each: i for i, each in enumerate(_products(used, library.degree)[not library.bias :])}
    below = _products(used, lower.degree)
    raised = [[tuple(sorted((*each, i))) for each in below] for i in range(n_variables)]
    sources = np.array([[places.get(each, 0) for each in row] for row in raised])
    powers = [[each.count(i) * (each in places) for each in row] for i, row in enumerate(raised)]
    return lower, coefficients[:, sources] * np.array(powers, coefficients.dtype)


def _products(indices: tuple[int, ...], highest: int) -> list[tuple[int, ...]]:
    """The positions of each monomial's factors, starting with the constant."""
    return [
        combination
        for degree in range(highest + 1)
        for combination in itertools.combinations_with_replacement(indices, degree)
    ]


@functools.lru_cache(maxsize=32)
def _monomials(indices: tuple[int, ...], highest: int) -> tuple[Term, ...]:
    return tuple(Term.of(*map(Variable, each)) for each in _products(indices, highest))


@functools.lru_cache(maxsize=32)
def _factors(indices: tuple[int, ...], highest: int, one: int) -> np.ndarray:
    """`_products` as a matrix, padded with the position of a factor that is one."""
    width = max(highest, 1)
    return np.array([(*each, *[one] * (width - len(each))) for each in _products(indices, highest)])
