"""A model for other libraries: SymPy expressions, and a NumPy vector field."""

import dataclasses
import keyword
import math
import operator
import re
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._libraries.expressions import Call, Lagged, Name, Node, Number, evaluate
from .._libraries.expressions.tree import TIME
from .._libraries.terms import Applied, Opaque, Term, Variable, Written
from .inputs import AbstractInputs, holding

# SymPy raises whole numbers to whole powers exactly, however many digits that takes.
_HIGHEST_EXACT_POWER = 64

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}
_SYMPY_NAMES = {"abs": "Abs", "min": "Min", "max": "Max"}


def function_name(name: str, number: int, plain: bool = True) -> str:
    """`lambdify` pastes a function's name into source code, so it must be an identifier.

    A `plain` name that is one stays as it is.
    """
    if plain and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"f{number}_" + re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")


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

    def undefined(key: Opaque | str, name: str) -> Any:
        label = function_name(name, len(labels), plain=isinstance(key, str))
        return sympy.Function(labels.setdefault(key, label) if label != name else name)

    def expression(node: Node, factor: Written) -> Any:
        def inner(node: Node) -> Any:
            return expression(node, factor)

        if isinstance(node, Number):
            return sympy.pi if node.value == math.pi else number(node.value)
        if isinstance(node, Call):
            arguments = list(map(inner, node.arguments))
            last = arguments[-1]
            if node.function == "^" and last.is_Integer and abs(last) > _HIGHEST_EXACT_POWER:
                arguments[-1] = sympy.Float(last)
            name = _SYMPY_NAMES.get(node.function, node.function)
            return (_OPERATORS.get(name) or getattr(sympy, name))(*arguments)
        if node.name not in factor.variables:
            known = factor.known
            return number(known[node.name]) if node.name in known else sympy.Symbol(node.name)
        symbol = symbols[factor.variables.index(node.name)]
        if isinstance(node, Name):
            return symbol
        return undefined(symbol.name, symbol.name)(sympy.Symbol(TIME) - inner(node.delay))

    def other(factor: Opaque | Written) -> Any:
        if isinstance(factor, Written):
            return expression(factor.node, factor)
        return undefined(factor, factor.name)(*symbols)

    labels: dict[Opaque | str, str] = {}
    return {
        symbol: sympy.Add(
            *(
                number(value) * _evaluate(term, symbols, namespace, number, other)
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

        def leaf(factor: Written, node: Name | Lagged) -> Any:
            if node.name not in factor.variables:
                return np.asarray(factor.values[node.name], float).flat[0]
            index = factor.variables.index(node.name)
            if isinstance(node, Name):
                return x[index]
            time = np.asarray(t - written(factor, node.delay), float)
            return np.asarray(holding(self.inputs)(time))[index - len(self.coefficients)]

        def written(factor: Written, node: Node) -> Any:
            return evaluate(node, np, lambda each: leaf(factor, each))

        def call(factor: Opaque | Written) -> Any:
            if isinstance(factor, Written):
                return written(factor, factor.node)
            return np.asarray(factor.evaluate(jnp.asarray(x))).item()

        values = [_evaluate(term, x, np, float, call) for term in self.terms]
        return self.coefficients @ np.array(values, float)


def _evaluate(
    term: Term,
    variables: Any,
    namespace: Any,
    number: Callable[[Any], Any],
    other: Callable[[Opaque | Written], Any],
) -> Any:
    values = []
    for factor, power in term.powers:
        if isinstance(factor, Variable):
            value = variables[factor.index]
        elif isinstance(factor, Applied):
            parameters = map(number, factor.parameters)
            value = factor.formula.evaluate(namespace, variables[factor.index], *parameters)
        else:
            value = other(factor)
        values.append(value**power)
    return math.prod(values)
