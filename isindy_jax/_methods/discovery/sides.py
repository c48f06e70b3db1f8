"""Fitting one right side to the linearised likelihood of its equation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv  # pyright: ignore[reportAttributeAccessIssue]

from .atoms import Tables, View
from .descent import LONGEST_STEP, RIDGE
from .field import terms_at
from .forms import Factor, Term, factors_in


class Side(NamedTuple):
    """`effects` are those of the terms, and then of the parameters inside them."""

    terms: tuple[Term, ...]
    shapes: dict[Factor, np.ndarray]
    coefficients: np.ndarray
    effects: np.ndarray
    misfit: float
    score: float = np.inf
    price: float = np.inf

    @property
    def size(self) -> int:
        return self.effects.shape[1]


class Solver:
    """The parameters of the `shared` factors belong to other equations too, and are held."""

    def __init__(self, tables: Tables, view: View, shared: dict[Factor, np.ndarray]) -> None:
        self.tables, self.view, self.shared, self.scope = tables, view, shared, tables.about.scope
        self._variables, self._effects = list(tables.variables), dict[Term, np.ndarray]()

    def effects(self, terms: list[Term], shapes: dict[Factor, np.ndarray]) -> np.ndarray:
        evaluate = terms_at(
            self.scope, shapes, self._variables, self.tables.points, in_shapes=False
        )
        return self.view.tests @ np.array([evaluate(term).value for term in terms]).T

    def solved(self, terms: tuple[Term, ...], shapes: dict) -> Side:
        """With the best coefficients for these `shapes`."""
        shapes = {f: self.shared[f] if f in self.shared else shapes[f] for f in factors_in(terms)}
        free = [(f, i) for f in shapes if f not in self.shared for i in range(f.size)]
        evaluate = terms_at(self.scope, shapes, self._variables, self.tables.points)
        tests, target = self.view.tests, self.view.target
        effects = np.empty((len(target), len(terms) + len(free)))
        for place, term in enumerate(terms):
            if term.factors:
                effects[:, place] = tests @ evaluate(term).value
                continue
            if term not in self._effects:
                self._effects[term] = tests @ self.tables.plain(term).value
            effects[:, place] = self._effects[term]
        coefficients = _least_squares(effects[:, : len(terms)], target)
        for place, key in enumerate(free, len(terms)):
            pairs = zip(coefficients, terms, strict=True)
            slope = sum(
                c * evaluate(term).slopes[key] for c, term in pairs if key[0] in term.factors
            )
            effects[:, place] = tests @ slope
        residual = target - effects[:, : len(terms)] @ coefficients
        misfit = float(residual @ residual) if np.isfinite(effects.sum()) else np.inf
        return Side(terms, shapes, coefficients, effects, np.inf if np.isnan(misfit) else misfit)

    def polished(self, terms: tuple[Term, ...], shapes: dict) -> Side:
        """With the best parameters near `shapes`, by variable projection."""
        side = self.solved(terms, shapes)
        free = [f for f in side.shapes if f not in self.shared and f.size]
        if not free or not np.isfinite(side.misfit):
            return side
        cells = np.concatenate([self.scope.cells(f) for f in free])
        limits = np.hstack([self.scope.starts(f).limits for f in free])
        ends, share = np.cumsum([f.size for f in free])[:-1], 1.0
        for _ in range(8):
            solution = _least_squares(side.effects, self.view.target)
            promised = side.misfit - np.sum((self.view.target - side.effects @ solution) ** 2)
            if not promised > 0.2 * side.misfit / self.scope.record.count or share < 0.05:
                break
            step = solution[len(terms) :]
            step *= share / max(np.abs(step / cells).max() / LONGEST_STEP, 1)
            old = np.concatenate([side.shapes[f] for f in free])
            if np.array_equal(new := (old + step).clip(*limits), old):
                break
            trial = self.solved(
                terms, side.shapes | dict(zip(free, np.split(new, ends), strict=True))
            )
            side, share = (trial, 1.0) if trial.misfit < side.misfit else (side, share / 4)
        return side


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    if not columns.shape[1]:
        return np.zeros(0)
    gram = columns.T @ columns
    gram.flat[:: len(gram) + 1] = np.diagonal(gram) * (1 + RIDGE) + 1e-300
    _, solution, failed = dposv(gram, columns.T @ target)
    return solution * np.nan if failed else solution
