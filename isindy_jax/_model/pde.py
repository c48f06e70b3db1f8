"""Partial differential equations as a sparse combination of terms, and their text."""

import functools
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._libraries.derivatives import SPACE, Derivatives, subscripted
from .export import function_name, sympy_expressions
from .text import latex_equations, latex_name, text_equations


@final
class SparsePDE(eqx.Module):
    """`u_t = coefficients @ terms`. It is written out only with known values, and one at a time."""

    library: Derivatives
    coefficients: Float[Array, "*batch field term"]
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.library.terms(self.names)

    @property
    def rates(self) -> list[str]:
        """The left sides."""
        return [subscripted(name, "t") for name in self.names]

    def equations(self, precision: int) -> list[str]:
        monomials, axes = zip(*self.library.symbolic(self.names), strict=True)
        given = np.asarray(self.coefficients), monomials, self.rates, self.names, precision
        return text_equations(*given, lambda labels: list(map(subscripted, labels, axes)))

    def to_latex(self, precision: int) -> str:
        monomials, axes = zip(*self.library.symbolic(self.names), strict=True)
        left = [_latex_derivative(latex_name(name), "t") for name in self.names]
        given = np.asarray(self.coefficients), monomials, left, self.names, precision
        return latex_equations(*given, lambda labels: list(map(_latex_derivative, labels, axes)))

    def to_sympy(self) -> dict[Any, Any]:
        import sympy

        place = sympy.symbols(("t", *SPACE[: self.library.n_dimensions]))
        fields = {
            sympy.Symbol(name): sympy.Function(function_name(name, number))(*place)
            for number, name in enumerate(self.names)
        }
        sides, one = dict.fromkeys(fields.values(), sympy.Integer(0)), np.ones((1, 1))
        symbolic = self.library.symbolic(self.names)
        for row, column in np.argwhere(np.asarray(self.coefficients)).tolist():
            monomial, axes = symbolic[column]
            (term,) = sympy_expressions(one, [monomial], self.names).values()
            term = functools.reduce(
                sympy.Derivative, map(sympy.Symbol, axes), term.xreplace(fields)
            )
            value = float(np.asarray(self.coefficients)[row, column])
            sides[fields[sympy.Symbol(self.names[row])]] += value * term
        return sides


def _latex_derivative(label: str, axes: str) -> str:
    if not axes:
        return label
    return (label if label.lstrip("\\").isalpha() else rf"\left({label}\right)") + f"_{{{axes}}}"
