"""What the experiments are built from: equations as tables, and SciPy's trajectories of them."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import isindy_jax as ij

from ..lab_data import Case

# Each state's equation, from the names of its terms to their coefficients.
Equations = dict[str, dict[str, float]]
Draw = Callable[[np.random.Generator], Case]


def _value(term: str, variables: dict[str, float], functions: dict[str, Callable]) -> float:
    if term in functions:
        return functions[term](**variables)
    factors = re.findall(r"([A-Za-z]\w*)(?:\^(\d))?", term)
    return math.prod(variables[name] ** int(power or 1) for name, power in factors)


def trajectory(
    equations: Equations,
    start: Any,
    t: np.ndarray,
    u: Callable[[float], float] = lambda t: 0.0,
    functions: dict[str, Callable] | None = None,
    **options: Any,
) -> np.ndarray:
    """From `start` at `t[0]`, under the input `u`. `functions` are the terms that are no powers."""

    def field(time: float, x: np.ndarray) -> list[float]:
        variables = dict(zip(equations, x, strict=True), u=u(time))
        return [
            sum(value * _value(term, variables, functions or {}) for term, value in row.items())
            for row in equations.values()
        ]

    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-14} | options
    return solve_ivp(field, (t[0], t[-1]), start, t_eval=t, **options).y.T


def from_rest(equations: Equations, t: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The states and the input `u`, which goes from 0 to 1 at sample `step`."""
    x = np.zeros((len(t), len(equations)))
    x[step:] = trajectory(equations, x[0], t[step:], lambda t: 1.0)
    return x, 1.0 * (np.arange(len(t)) >= step)


def runs_from(equations: Equations, starts: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.array([trajectory(equations, start, t, rtol=1e-7) for start in starts])


def sliding(equations: Equations, start: Any, t: np.ndarray, u: Callable = np.zeros_like) -> tuple:
    """A trajectory under friction on the last state `v`, and a library that offers its terms."""
    # A steep tanh stands in for the sign, which no solver can follow while the mass sticks.
    terms = {"sign(v)": lambda v, **_: np.tanh(v / 1e-6), "v abs(v)": lambda v, **_: v * abs(v)}
    x = trajectory(equations, start, t, u, terms, rtol=1e-8, atol=1e-10, max_step=t[1])
    v = len(equations) - 1
    offered = {"sign(v)": lambda x: jnp.sign(x[v]), "v abs(v)": lambda x: x[v] * jnp.abs(x[v])}
    return x, ij.Polynomial(3) + ij.Custom(offered)


def case(equations: Equations, t: Any, y: Any, **options: Any) -> Case:
    return Case(t, y, tuple(map(set, equations.values())), {"names": list(equations), **options})


def experiment(kind: str, **variants: Any) -> Callable[[Callable], list[tuple[str, str, Callable]]]:
    """Turn `make(variant)`, which solves once and returns a function of a generator, into rows."""

    def rows(make: Callable) -> list[tuple[str, str, Callable]]:
        ((_, values),) = variants.items() or [(None, [()])]
        solved = functools.cache(make)

        def row(value: Any) -> tuple[str, str, Callable]:
            value = value if isinstance(value, tuple) else (value,)
            return kind, make.__doc__.format(*value), lambda rng: solved(*value)(rng)

        return [row(value) for value in values]

    return rows
