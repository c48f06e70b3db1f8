"""A model for other libraries: SymPy expressions, and a NumPy vector field."""

import dataclasses
import math
import re
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._libraries.terms import Applied, Opaque, Term, Variable
from .inputs import AbstractInputs


def sympy_expressions(
    coefficients: np.ndarray, terms: Sequence[Term], names: Sequence[str]
) -> dict[Any, Any]:
    """Each state's symbol mapped to its derivative. No text is ever parsed."""
    import sympy

    symbols = [sympy.Symbol(name) for name in names]
    namespace = types.SimpleNamespace(
        sin=sympy.sin,
        cos=sympy.cos,
        exp=sympy.exp,
        where=lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
    )

    def number(value: Any) -> Any:
        value = float(value)
        # Whole numbers stay exact, so that sin(x) is not sin(1.0*x).
        return sympy.Integer(int(value)) if value.is_integer() else sympy.Float(value)

    def undefined(factor: Opaque) -> Any:
        # `lambdify` pastes a function's name into source code, so it must be an identifier.
        name = re.sub(r"[^A-Za-z0-9]+", "_", factor.name).strip("_")
        label = labels.setdefault(factor, f"f{len(labels)}_{name}")
        function: Any = sympy.Function(label)
        return function(*symbols)

    labels: dict[Opaque, str] = {}
    return {
        symbol: sympy.Add(
            *(
                number(value) * _evaluate(term, symbols, namespace, number, undefined)
                for value, term in zip(row, terms, strict=True)
                if value != 0
            )
        )
        for symbol, row in zip(symbols, coefficients, strict=False)
    }


@dataclasses.dataclass(frozen=True, eq=False)
class NumpyField:
    """`f(t, x)` for SciPy. Only custom terms and inputs still go through JAX."""

    coefficients: np.ndarray
    terms: tuple[Term, ...]
    inputs: AbstractInputs | None

    def __call__(self, t: Any, x: Any) -> np.ndarray:
        x = np.asarray(x, float)
        if x.shape[:1] != self.coefficients.shape[:1]:
            raise ValueError(
                f"The model has {len(self.coefficients)} states, but x has shape {x.shape}."
            )
        if x.ndim == 2:  # solve_ivp's vectorized=True
            return np.stack([self(t, column) for column in x.T], axis=1)
        if self.inputs is not None:
            self.inputs.check_covers(t, t)
            x = np.concatenate([x, self.inputs(np.asarray(t, float))])

        def call(factor: Opaque) -> float:
            return np.asarray(factor.evaluate(jnp.asarray(x))).item()

        values = [_evaluate(term, x, np, float, call) for term in self.terms]
        return self.coefficients @ np.array(values, float)


def _evaluate(
    term: Term,
    variables: Any,
    namespace: Any,
    number: Callable[[Any], Any],
    opaque: Callable[[Opaque], Any],
) -> Any:
    values = []
    for factor, power in term.powers:
        if isinstance(factor, Variable):
            value = variables[factor.index]
        elif isinstance(factor, Applied):
            parameters = map(number, factor.parameters)
            value = factor.formula.evaluate(namespace, variables[factor.index], *parameters)
        else:
            value = opaque(factor)
        values.append(value**power)
    return math.prod(values)
