"""Whether a polynomial is standing in for another kind of law.

Over a bounded range, a few powers of a variable mimic any smooth function of it. So common laws are
tried in their place, in the least-squares problem linearised about the model's own simulation. A
law wins if it follows the data as well with fewer coefficients, or far better with as many.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, final

import numpy as np

from .._libraries.terms import Term, Variable
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .integrator import Paths
from .linearised import DEPENDENT, Linearised, orthonormal, without

# Each law by its text, as a function of the variable `x`.
_LAWS: dict[str, Callable] = {
    "sqrt({x})": np.sqrt,
    "log({x})": np.log,
    "{x} log({x})": lambda x: x * np.log(x),
    "sin({x})": np.sin,
    "{x} abs({x})": lambda x: x * np.abs(x) if x.min() < 0 < x.max() else x * np.nan,
}
# The same with a parameter, which runs over `_GRID`. The variable is at most one in size.
_FAMILIES: dict[str, Callable] = {
    "{x}^p": lambda x, k: np.sign(x) * np.abs(x) ** (2 * np.sqrt(k)),
    "{x}/(K + {x})": lambda x, k: x / (k + x),
    "{x}^2/(K^2 + {x}^2)": lambda x, k: x**2 / (k**2 + x**2),
    "exp(-k {x})": lambda x, k: np.exp(-x / k),
    "exp(k {x})": lambda x, k: np.exp(x / k),
    "tanh(k {x})": lambda x, k: np.tanh(x / k),
    "sin(k {x})": lambda x, k: np.sin(np.pi * x / (0.5 + k)),
}
_GRID = np.geomspace(0.03, 8, 17)
# A longer series has too many subsets to try.
_MOST_TERMS = 7
# Few laws of nature have more terms in one equation.
_MOST_IN_A_LAW = 5


class StandIn(NamedTuple):
    """In equation `row`, the terms `law` do better than those at the positions `replaced`.

    The law `suffices` if it takes away most of the errors' power that is not white noise.
    """

    row: int
    replaced: tuple[int, ...]
    law: tuple[str, ...]
    suffices: bool


def _monomials(model: SparseODE) -> dict[int, np.ndarray]:
    """The power of each variable, for each of the library's terms that is a monomial."""
    found = {}
    for column, term in enumerate(model.library.symbolic(model.variables)):
        powers = {f.index: power for f, power in term.powers if isinstance(f, Variable)}
        if len(powers) == len(term.powers):
            found[column] = np.array([powers.get(i, 0) for i in range(len(model.variables))])
    return found


def find_stand_ins(
    model: SparseODE, estimate: Estimate, problem: Problem, paths: Paths
) -> list[StandIn]:
    """The equations in which another law wins. `paths` must follow the data closely."""
    powers, used = _monomials(model), np.asarray(model.coefficients) != 0
    rules = problem.restrictions
    free = np.ones_like(used) if rules is None else np.asarray(rules.free)
    optional = used if rules is None else used & free & ~np.asarray(rules.required)
    if not set(np.flatnonzero(used.any(axis=0))) <= set(powers):
        return []
    series = [
        (row, variable, terms)
        for row, variable in np.ndindex(len(used), len(model.variables))
        if (terms := _series(powers, np.flatnonzero(optional[row]), variable))
    ]
    if not series:
        return []
    linearised = Linearised(model, estimate, problem, paths, powers, used & free)
    trials = [_best_law(linearised, model, powers, *each) for each in series]
    winners = sorted((trial for trial in trials if trial[0] > 0), key=lambda trial: trial[0])
    return sorted({found.row: found for _, found in winners if found}.values())


def crowded_equations(model: SparseODE, misfit: bool) -> list[int]:
    """The equations that look like a truncated series, whatever the law behind them.

    They hold most of a nonlinear library, or three terms of a series and still leave a `misfit`.
    """
    powers, found = _monomials(model), []
    for row, coefficients in enumerate(np.asarray(model.coefficients)):
        used = np.array([column for column in powers if coefficients[column]], int)
        longest = max(len(_series(powers, used, v)) for v in range(len(model.variables)))
        most = len(used) > max(len(powers) / 2, _MOST_IN_A_LAW)
        if (most and any(powers[c].sum() > 1 for c in used)) or (misfit and longest > 2):
            found.append(row)
    return found


def _series(powers: dict[int, np.ndarray], columns: np.ndarray, variable: int) -> list[int]:
    """The terms that may be the start of a power series in `variable`, if there are two or more."""
    others = {c: np.delete(powers[c], variable).tobytes() for c in columns}
    factors = {others[c] for c in columns if powers[c][variable] > 1}
    terms = [int(c) for c in columns if others[c] in factors]
    return terms if len(factors) < len(terms) <= _MOST_TERMS else []


class _Law(NamedTuple):
    """A law times the monomial `factor`. Its values lie between two columns of a table."""

    text: str
    coefficients: int
    low: int
    high: int
    factor: tuple[int, ...]


def _laws(
    linearised: Linearised, variable: int, factors: set[tuple[int, ...]]
) -> tuple[list[_Law], list[np.ndarray]]:
    """The laws that are defined along the simulation, and the table of their values."""
    x, laws, table = linearised.x[:, variable], [], []
    with np.errstate(all="ignore"):
        # A simulation may pass a little below a zero that the state cannot.
        x = np.abs(x) + np.finfo(float).tiny if x.min() > -0.01 * x.max() else x
        curves = {text: [law(x)] for text, law in _LAWS.items()}
        curves |= {
            text: [f(x / np.abs(x).max(), k) for k in _GRID] for text, f in _FAMILIES.items()
        }
    for factor, (text, values) in itertools.product(sorted(factors), curves.items()):
        if np.isfinite(values).all():
            columns = range(len(table), len(table) + len(values))
            pairs = list(itertools.pairwise(columns)) or [(len(table),) * 2]
            laws += [_Law(text, 1 + (high > low), low, high, factor) for low, high in pairs]
            table += list(values * linearised.monomial(np.array(factor)))
    return laws, table


def _best_law(
    linearised: Linearised,
    model: SparseODE,
    powers: dict[int, np.ndarray],
    row: int,
    variable: int,
    series: list[int],
) -> tuple[float, StandIn | None]:
    """The law that does best in place of `series`, and its lead in the score."""
    own = np.arange(len(model.variables)) == variable
    factors = {tuple((powers[c] * ~own).tolist()) for c in series if powers[c][variable] > 1}
    laws, table = _laws(linearised, variable, factors)
    if not laws:
        return 0.0, None
    # A law may keep terms of the series, or bring a constant or a linear term of its own.
    beside = {tuple(factor + power * own) for factor in factors for power in (0, 1)}
    beside = sorted(beside | {tuple(powers[c]) for c in series})
    forces = [linearised.monomial(np.array(each)) for each in beside] + table

    ours = np.column_stack([linearised.terms[row, c] for c in series])
    rest = [each for key, each in linearised.terms.items() if key[0] != row or key[1] not in series]
    target = linearised.errors + ours @ linearised.coefficients[row, series]
    columns = np.column_stack([target, ours, linearised.responses(row, np.array(forces).T)])
    columns = without(orthonormal(np.column_stack(rest)), columns) if rest else columns
    target, ours, plain, curves = np.split(columns, np.cumsum([1, len(series), len(beside)]), 1)
    price, luck = math.log(linearised.count), 2 * math.log(len(laws))
    # A law earns nothing by dropping terms that the polynomial itself could do without.
    reduced = np.asarray(np.linalg.qr(np.hstack([ours, target]), mode="r"))
    polynomial, terms = min(
        (
            np.sum(without(orthonormal(reduced[:, kept]), reduced[:, -1]) ** 2) + price * len(kept),
            len(kept),
        )
        for kept in _subsets(len(series), len(series))
    )

    misfits, best = _Misfits(target[:, 0], curves, laws), (0.0, None)
    for kept in _subsets(len(beside), 2):
        counts = np.array([law.coefficients for law in laws]) + len(kept)
        # A logarithm has a scale to pay for, even if the data's units happen to make that one.
        counts = np.maximum(counts, [1 + ("log" in law.text) for law in laws])
        left = misfits(orthonormal(plain[:, kept]))
        leads = polynomial - left - price * counts
        leads = np.where(counts > terms, 0, leads - luck * (counts == terms))
        # With more of its own series beside it, any law would only be a third or fourth power.
        allowed = {
            f: sum(max(beside[k][variable], 1) for k in kept if tuple(beside[k] * ~own) == f) < 2
            for f in factors
        }
        leads = leads * [allowed[law.factor] for law in laws]
        if leads.max() > best[0]:
            law = laws[leads.argmax()]
            text = law.text.format(x=model.variables[variable])
            text = f"{_text(law.factor, model)} " * any(law.factor) + text
            texts = (*(_text(beside[k], model) for k in kept), text)
            suffices = left[leads.argmax()] < linearised.tolerable
            best = float(leads.max()), StandIn(row, tuple(series), texts, bool(suffices))
    return best


def _subsets(count: int, most: int) -> Iterator[list[int]]:
    for size in range(most + 1):
        yield from map(list, itertools.combinations(range(count), size))


@final
class _Misfits:
    """Each law's least sum of squares, by a weighted mean of its two columns of `curves`."""

    def __init__(self, target: np.ndarray, curves: np.ndarray, laws: list[_Law]) -> None:
        self.target = target
        self.curves = curves / np.maximum(np.linalg.norm(curves, axis=0), np.finfo(float).tiny)
        self.low, self.high = np.array([(law.low, law.high) for law in laws]).T
        self.overlap = np.sum(self.curves[:, self.low] * self.curves[:, self.high], axis=0)

    def __call__(self, basis: np.ndarray) -> np.ndarray:
        """With the orthonormal columns of `basis` fitted as well."""
        low, high = self.low, self.high
        target, shared = without(basis, self.target), basis.T @ self.curves
        lengths = np.sqrt(np.maximum(1 - np.sum(shared**2, axis=0), DEPENDENT))
        first, second = (target @ self.curves / lengths)[np.array([low, high])]
        overlap = self.overlap - np.sum(shared[:, low] * shared[:, high], axis=0)
        overlap /= lengths[low] * lengths[high]
        between = (first - overlap * second) * (second - overlap * first) > 0
        between &= (1 - overlap**2) * lengths[high] ** 2 > DEPENDENT
        gain = (second - overlap * first) ** 2 / np.where(between, 1 - overlap**2, np.inf)
        return target @ target - np.maximum(first**2 + gain, second**2)


def _text(powers: tuple, model: SparseODE) -> str:
    return Term(tuple((Variable(i), int(p)) for i, p in enumerate(powers) if p)).text(
        model.variables
    )
