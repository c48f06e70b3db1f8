"""Polynomial models written as text, and their evaluation in NumPy."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from .._libraries import AbstractLibrary, default_library, default_names
from .._model.ode import SparseODE

# State name -> term -> coefficient. A term is "1", or factors such as "x^2 y" in any order.
Equations = Mapping[str, Mapping[str, float | int]]


def _powers(term: str, names: Sequence[str]) -> tuple[int, ...]:
    powers = dict.fromkeys(names, 0)
    for factor in [] if term == "1" else term.split():
        name, _, power = factor.partition("^")
        powers[name] += int(power or 1)
    return tuple(powers.values())


def exponents(library: AbstractLibrary, n_states: int) -> Int[np.ndarray, "term state"]:
    """The power of each state in each term of a polynomial library."""
    names = default_names(n_states)
    return np.array([_powers(term, names) for term in library.terms(names)])


def polynomial_model(equations: Equations, step: float | None = None) -> SparseODE:
    """`equations` in the default library, so that they compare directly with a default fit."""
    names = tuple(equations)
    library = default_library(len(names))
    columns = {tuple(row): column for column, row in enumerate(exponents(library, len(names)))}
    coefficients = np.zeros((len(names), len(columns)))
    for row, terms in zip(coefficients, equations.values(), strict=True):
        for term, value in terms.items():
            row[columns[_powers(term, names)]] += value
    return SparseODE(library, coefficients, names=names, step=step)


def polynomial_field(
    coefficients: Float[np.ndarray, "state term"], powers: Int[np.ndarray, "term state"]
) -> Callable[[float, np.ndarray], np.ndarray]:
    """The vector field in NumPy, which integrates a system without compiling anything."""
    used = coefficients.any(axis=0)
    weights, used_powers = coefficients[:, used], powers[used].astype(float)
    return lambda t, x: weights @ np.multiply.reduce(x**used_powers, axis=1)
