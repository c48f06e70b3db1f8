"""Monomials, in PySINDy's order."""

import functools
import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import AbstractSymbolicLibrary, Points, as_positions, positions, select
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

    def __init__(self, degree: Any, bias: Any = True, *, variables: Any = None) -> None:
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
        block = rows = select(x, self.variables)
        blocks = [jnp.ones_like(rows[:1])] if self.bias else []
        if self.degree > 0:
            blocks.append(block)
        n = len(rows)
        for degree in range(1, self.degree):
            # The monomials free of the variables before `i` are the tail of their block.
            tails = [math.comb(n - i + degree - 1, degree) for i in range(n)]
            block = jnp.concatenate([rows[i : i + 1] * block[-tails[i] :] for i in range(n)])
            blocks.append(block)
        return jnp.concatenate(blocks)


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


@functools.lru_cache(maxsize=32)
def _monomials(indices: tuple[int, ...], highest: int) -> tuple[Term, ...]:
    return tuple(
        Term.of(*map(Variable, combination))
        for degree in range(highest + 1)
        for combination in itertools.combinations_with_replacement(indices, degree)
    )
