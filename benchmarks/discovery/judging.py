"""Noisy runs of a textbook law, and whether a fit has its form. SymPy and SciPy do the work.

A fit has the form if, with its own numbers freed, it can equal the true field on a box wider than
the data, while none of its numbers or terms becomes idle and no term moves far.
"""

import enum
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from isindy_jax._systems.laws import Law, development, held_out
from isindy_jax._systems.laws.law import SAMPLES

SETS = {"development": development.LAWS, "held-out": held_out.LAWS}

# Which of a law's starts is for forecasts.
FORECAST = 3

_TIME = sympy.Symbol("t")
_POINTS = 300
# The box passes the data by this share of their range, on each side.
_MARGIN = 0.25
# The relative error at which two fields are equal: far below any stand-in's, and above rounding.
_EQUAL = 1e-6
# A number or a term with a smaller relative effect on the field is idle.
_IDLE = 1e-4
# How far a term may move on the data, as a share of its size or its equation's.
_FARTHEST = 0.5
# A shift of the time origin, as a share of the span, that gives a forcing a visible phase.
_SHIFT = 0.003


class Form(enum.IntEnum):
    """`FREER` is the true form with a number free that the law fixes, such as an exponent."""

    WRONG = 0
    FREER = 1
    TRUE = 2


@functools.cache
def equations(law: Law) -> dict[Any, Any]:
    """Each state's derivative, with the parameters as symbols."""
    words = set(re.findall(r"[A-Za-z]\w*\b(?!\()", law.text)) - {"pi"}
    symbols = {word: sympy.Symbol(word) for word in words}
    sides = (line.split("' = ") for line in law.text.split("; "))
    return {symbols[name]: sympy.sympify(side, symbols) for name, side in sides}


def names(law: Law) -> list[str]:
    return [state.name for state in equations(law)]


@functools.cache
def _field(law: Law) -> Callable:
    rates = [rate.subs(_values(law)) for rate in equations(law).values()]
    return sympy.lambdify([_TIME, list(equations(law))], rates, "numpy")


def _values(law: Law) -> dict[Any, float]:
    return {sympy.Symbol(name): value for name, value in law.parameters.items()}


@functools.cache
def trajectory(law: Law, run: int, samples: int = SAMPLES) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the noise-free states from the start numbered `run`."""
    t, small = np.linspace(0, law.end, samples), 1e-12 * np.abs(law.starts).max(axis=0)
    found = solve_ivp(
        _field(law), (0, law.end), law.starts[run], "LSODA", t, rtol=1e-10, atol=small
    )
    return t, found.y.T


def runs(
    law: Law, count: int = 3, noise: float = 0.02, seed: int = 0, samples: int = SAMPLES
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Lists `t` and `y`. `noise` is a share of each state's standard deviation over all runs."""
    times, clean = zip(*(trajectory(law, run, samples) for run in range(count)), strict=True)
    std = noise * np.concatenate(clean).std(axis=0)
    generator = np.random.default_rng([seed, *law.name.encode()])
    return list(times), [x + std * generator.normal(size=x.shape) for x in clean]


def has_true_form(fit: Any, law: Law) -> bool:
    """Whether the fit, or anything with `to_sympy`, is the law with other numbers."""
    return form(fit, law) is Form.TRUE


def form(fit: Any, law: Law) -> Form:
    """The fit's states are taken in the order of the law's."""
    found = fit.to_sympy()
    rates, variables = [sympy.sympify(rate) for rate in found.values()], [_TIME, *found]
    foreign = any(
        rate.free_symbols - set(variables) or rate.atoms(sympy.core.function.AppliedUndef)
        for rate in rates
    )
    if foreign or len(found) != len(equations(law)):
        return Form.WRONG
    forced = any(rate.has(_TIME) for rate in equations(law).values())
    with np.errstate(all="ignore"):
        family = _with_numbers_freed(rates, variables)
        for shift in (0, _SHIFT * law.end)[: 1 + forced]:
            if (freedoms := _match(family, law, shift)) is not None:
                return Form.FREER if np.any(freedoms > _freedoms_of(law)) else Form.TRUE
    return Form.WRONG


def _power(base: Any, exponent: Any) -> Any:
    """Zero where the base is not positive, as in a fit."""
    return np.where(base > 0, np.abs(base) ** exponent, 0.0)


class _Family:
    """Equations in NumPy, as functions of the factors by which their numbers change."""

    def __init__(
        self, rates: Sequence[Any], variables: Sequence[Any], factors: Sequence[Any]
    ) -> None:
        terms = [sympy.Add.make_args(rate) for rate in rates]
        self.rows = np.repeat(np.eye(len(rates)), list(map(len, terms)), axis=1)
        self.ones = np.ones(len(factors))
        guarded = [
            term.replace(
                lambda part: part.is_Pow and not part.exp.is_Integer,
                lambda part: sympy.Function("power")(*part.args),
            )
            for row in terms
            for term in row
        ]
        modules = [{"power": _power, "log": lambda x: np.log(np.abs(x))}, "numpy"]
        self._terms = sympy.lambdify([variables, factors], guarded, modules, docstring_limit=0)

    def terms(self, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
        values = np.broadcast_arrays(points[0], *self._terms(points, factors))[1:]
        return np.clip(np.nan_to_num(np.array(values, float), nan=1e100), -1e100, 1e100)

    def __call__(self, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return self.rows @ self.terms(points, factors)

    def effects(self, points: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The field's derivative in the logarithm of each number: `(number, state, point)`."""
        step = 1e-6
        changes = [
            self(points, factors + change) - self(points, factors - change)
            for change in step * np.diag(factors)
        ]
        return np.reshape(changes, (len(factors), len(self.rows), points.shape[1])) / (2 * step)


def _with_numbers_freed(rates: Sequence[Any], variables: Sequence[Any]) -> _Family:
    """Equal numbers stay equal. Whole numbers, and exponents such as 1.5, were not estimated."""
    factors: dict[float, Any] = {}

    def freed(part: Any) -> Any:
        if part.is_Float:
            return part * factors.setdefault(abs(float(part)), sympy.Dummy())
        if part.is_Pow and part.exp.is_Float and abs(np.sin(12 * np.pi * float(part.exp))) < 1e-9:
            return freed(part.base) ** part.exp
        return part.func(*map(freed, part.args)) if part.args else part

    return _Family([freed(rate) for rate in rates], variables, list(factors.values()))


@functools.cache
def _freedoms_of(law: Law) -> np.ndarray:
    """How many numbers each equation has, in any units and with its brackets multiplied out."""
    factors: dict[Any, Any] = {}

    def scaled(part: Any, place: Any) -> Any:
        return freed(part) * factors.setdefault((part, place), sympy.Dummy())

    def freed(part: Any) -> Any:
        if part in (values := _values(law)):
            return values[part] * factors.setdefault(part, sympy.Dummy())
        if part.is_Add or part.is_Function:
            return part.func(*(scaled(each, part) for each in part.args))
        return part.func(*map(freed, part.args)) if part.args else part

    def multiplied_out(part: Any) -> list[Any]:
        if part.is_Add:
            return [term for each in part.args for term in multiplied_out(each)]
        if not part.is_Mul:
            return [part]
        first, rest = map(multiplied_out, part.as_two_terms())
        return [a * b for a in first for b in rest]

    rates = [
        sympy.Add(*(scaled(term, state) for term in multiplied_out(rate)))
        for state, rate in equations(law).items()
    ]
    family = _Family(rates, [_TIME, *equations(law)], list(factors.values()))
    box = _points(law)[1]
    return _ranks(family.effects(box, family.ones) / _truth(law, box)[1])


def _rank(rows: np.ndarray) -> int:
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    used = sizes[:, 0] > 0
    return int(np.linalg.matrix_rank(rows[used] / sizes[used], _EQUAL)) if used.any() else 0


def _ranks(effects: np.ndarray) -> np.ndarray:
    return np.array([_rank(rows) for rows in effects.swapaxes(0, 1)])


@functools.cache
def _points(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Points of the data, and of the box where the law is defined: `(time and states, point)`."""
    data = np.concatenate([np.column_stack(trajectory(law, run)) for run in range(FORECAST)])
    low, high = data.min(axis=0), data.max(axis=0)
    margin = _MARGIN * (high - low)
    # What is never negative stays so.
    low = np.where(low >= 0, np.maximum(low - margin, low / 2), low - margin)
    box = np.random.default_rng(0).uniform(low, high + margin, (_POINTS, len(low))).T
    return data.T, box[:, np.isfinite(_truth(law, box)[0]).all(axis=0)]


def _truth(law: Law, points: np.ndarray, shift: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true field, and the size that an error in it is relative to."""
    field = np.array(_field(law)(points[0] + shift, points[1:]))
    return field, np.abs(field) + np.nanmean(np.abs(field), axis=1, keepdims=True)


def _match(family: _Family, law: Law, shift: float) -> np.ndarray | None:
    """How many numbers each equation has free, or None if the family is not the law's."""
    data, box = _points(law)

    def errors(factors: np.ndarray, points: np.ndarray, field: Any, size: Any) -> np.ndarray:
        return ((family(points, factors) - field) / size).ravel()

    # The data come first, since until the numbers are right a pole may lie within the box.
    factors = family.ones
    for points in (data, box):
        target = (points, *_truth(law, points, shift))
        if len(factors):
            options = {"x_scale": "jac", "max_nfev": 60, "gtol": 1e-14}
            factors = least_squares(errors, factors, args=target, **options).x
        if np.abs(errors(factors, *target)).max() > _EQUAL:
            return None

    size = _truth(law, box)[1]
    effects = family.effects(box, factors) / size
    terms = family.terms(box, factors) / (family.rows.T @ size)
    idle = any(np.abs(each).max() < _IDLE for each in (*effects, *terms))
    repeated = any(_rank(terms[row > 0]) < row.sum() for row in family.rows)
    before, after = family.terms(data, family.ones), family.terms(data, factors)
    sizes = np.linalg.norm([before, after, family.rows.T @ family.rows @ after], axis=2)
    moved = np.any(np.linalg.norm(after - before, axis=1) > _FARTHEST * sizes.max(axis=0))
    return None if idle or repeated or moved else _ranks(effects)
