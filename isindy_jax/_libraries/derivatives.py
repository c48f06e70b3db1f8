"""The candidate terms of a partial differential equation: derivatives of monomials."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import numpy as np

from .._base.arguments import as_count
from .polynomial import Polynomial
from .terms import Term

SPACE = ("x", "y")

# Beyond these, rounding leaves nothing of a term, and the search's cost grows as their cube.
HIGHEST_DERIVATIVE = 8
_MOST_TERMS = 300


@final
class Derivatives(eqx.Module):
    """Every derivative in space, up to `order`, of every monomial of the fields up to `degree`.

    The constant comes first if there is a `bias`, then the monomials, their first derivatives, ...
    """

    degree: int = eqx.field(static=True)
    bias: bool = eqx.field(static=True)
    order: int = eqx.field(static=True)
    n_fields: int = eqx.field(static=True)
    n_dimensions: int = eqx.field(static=True)

    @staticmethod
    def of(library: Any, order: Any, n_fields: int, n_dimensions: int) -> "Derivatives":
        """From `fit_pde`'s arguments. The defaults give some dozens of terms."""
        degree, usual = _defaults(n_fields, n_dimensions)
        library = Polynomial(degree) if library is None else library
        if type(library) is not Polynomial or library.variables is not None or not library.degree:
            raise ValueError(
                "The library of a field must be a Polynomial of all the fields, of degree 1 or "
                f"more, since only powers can be corrected for the noise. It is {library!r}."
            )
        order = usual if order is None else as_count("order", order, least=0)
        if order > HIGHEST_DERIVATIVE:
            raise ValueError(f"order must be at most {HIGHEST_DERIVATIVE}, not {order}.")
        size = (library.size(n_fields) - library.bias) * math.comb(order + n_dimensions, order)
        if size > _MOST_TERMS:
            raise ValueError(
                f"The library has {size:,} terms, and the limit for fields is {_MOST_TERMS}. "
                "Lower its degree, or the order."
            )
        return Derivatives(library.degree, library.bias, order, n_fields, n_dimensions)

    @property
    def monomials(self) -> Polynomial:
        """What is differentiated. The constant is always its first term."""
        return Polynomial(self.degree)

    @property
    def operators(self) -> np.ndarray:
        """How often each kind of derivative differentiates along each axis."""
        every = itertools.product(range(self.order, -1, -1), repeat=self.n_dimensions)
        return np.array(sorted((each for each in every if sum(each) <= self.order), key=sum))

    @property
    def bases(self) -> np.ndarray:
        """Each term's place in `monomials`."""
        return self._places()[1]

    @property
    def orders(self) -> np.ndarray:
        """Each term's row of `operators`."""
        return self.operators[self._places()[0]]

    @property
    def degrees(self) -> np.ndarray:
        return self.powers.sum(axis=1)

    @property
    def powers(self) -> np.ndarray:
        """Of each field in each term."""
        fields = range(self.n_fields)
        factors = (
            itertools.combinations_with_replacement(fields, n) for n in range(self.degree + 1)
        )
        rows = [[each.count(i) for i in fields] for each in itertools.chain(*factors)]
        return np.array(rows)[self.bases]

    def symbolic(self, names: Sequence[str]) -> list[tuple[Term, str]]:
        """Each term's monomial, and the axes that it is differentiated along, such as `"xxy"`."""
        monomials = self.monomials.symbolic(names)
        return [
            (monomials[base], "".join(axis * n for axis, n in zip(SPACE, order, strict=False)))
            for base, order in zip(self.bases, self.orders.tolist(), strict=True)
        ]

    def terms(self, names: Sequence[str]) -> tuple[str, ...]:
        """Such as `u`, `u_xx` and `(u^2)_x`."""
        return tuple(subscripted(term.text(names), axes) for term, axes in self.symbolic(names))

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        operator, base = np.indices((len(self.operators), self.monomials.size(self.n_fields)))
        kept = (base > 0) | ((operator == 0) & self.bias)
        return operator[kept], base[kept]


def subscripted(text: str, axes: str) -> str:
    """The derivative of `text` along `axes`."""
    return f"{text if text.isalnum() else f'({text})'}_{axes}" if axes else text


def _defaults(n_fields: int, n_dimensions: int) -> tuple[int, int]:
    """The degree and the order."""
    if n_fields == 1:
        return (5, 6) if n_dimensions == 1 else (3, 4)
    return (3 if n_fields <= 3 else 2), (4 if n_dimensions == 1 else 2)
