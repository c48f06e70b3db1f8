"""Every term that one equation might take, as a few numbers that tell its effect on the fit."""

from typing import NamedTuple

import numpy as np

from .collocation import Linearised
from .field import NUDGE, factor_at, terms_at
from .forms import Factor, Shapes, Term, factors_in

# The effects of all terms lie near a space of so many directions. A few random ones more keep
# what is outside it from being free.
_DIRECTIONS, _RANDOM = 72, 8
# A term that others mimic to this share of its squared size adds nothing that can be computed.
_MIMICKED = 1e-11
# The parameters of a factor that are stretched across their cells. A third keeps to its grid.
_SLOPES = 2


class Tables:
    """Each factor at each of its starting values along a trajectory, with slopes across a cell."""

    def __init__(self, about: Linearised) -> None:
        scope, self.about = about.scope, about
        self.variables, self.points = about.variables, scope.record.points
        self.plain = terms_at(scope, {}, list(self.variables), self.points)
        self.factors: dict[Factor, np.ndarray] = {}
        for factor, (starts, cells, _) in scope.offers.items():
            nudges = np.eye(factor.size + 1)[: 1 + _SLOPES, None, 1:]
            shapes = starts + NUDGE * cells * nudges
            arguments = [self.variables[i] for i in factor.variables]
            table = factor_at(
                scope, factor, arguments, shapes.transpose(2, 0, 1)[..., None], self.points
            )
            # A slope is then one of shape alone, whatever the units.
            table = table.reshape(len(nudges), len(starts), -1)
            table = table / np.sqrt(np.einsum("abc,abc->ab", table, table))[..., None]
            table[1:] = (table[1:] - table[0]) / NUDGE
            table[:, ~np.isfinite(table.sum(axis=(0, 2)))] = 0
            self.factors[factor] = table

    def sample(self, count: int) -> np.ndarray:
        """Terms of every sort, at the points."""
        scope, random = self.about.scope, np.random.default_rng(0)
        rows = [self.plain(term).value for term in scope.monomials(2)][: count // 2]
        factors = list(self.factors)
        for number in random.integers(len(factors), size=count - len(rows)) if factors else ():
            table, multipliers = (
                self.factors[factors[number]][0],
                scope.multipliers(factors[number]),
            )
            powers = multipliers[random.integers(len(multipliers))]
            rows.append(table[random.integers(len(table))] * self.plain(Term(powers)).value)
        return np.array(rows)


class View(NamedTuple):
    """One equation's least squares: χ² is `|target - tests @ rates|²`.

    The other equations keep their terms, and their values adjust.
    """

    tests: np.ndarray
    target: np.ndarray

    @staticmethod
    def of(tables: Tables, row: int, others: list[int]) -> "View":
        about = tables.about
        own = np.append(about.ends[:, row, 0], about.middles[:, row, 0])
        effects = about.forced(row, np.vstack([own, tables.sample(_DIRECTIONS)]))
        without = about.columns[:, 0] - effects[:, 0]
        random = np.random.default_rng(0).normal(size=(len(effects), _RANDOM))
        columns = np.c_[about.columns[:, 1:][:, others], without, np.nan_to_num(effects), random]
        basis = np.linalg.qr(columns)[0][:, len(others) :]
        outside = len(effects) - len(others) - basis.shape[1]
        if outside > 0:
            basis[:, -_RANDOM:] *= np.sqrt(1 + min(outside, about.scope.record.count) / _RANDOM)
        return View(about.tests(row, basis), -basis.T @ without)


class Atoms:
    """Terms in groups, each with one member for each starting value of its new factor.

    Attributes:
        terms: One for each group. `fresh` is its factor whose parameters are not yet known.
        firsts: Where each group begins among the members.
    """

    def __init__(
        self,
        tables: Tables,
        view: View,
        row: int,
        known: list[Term],
        bases: list[Term],
        shapes: Shapes,
    ) -> None:
        """`known` terms have their `shapes`. Every factor also multiplies each of the `bases`."""
        scope = self.scope = tables.about.scope
        evaluate = terms_at(scope, shapes, list(tables.variables), tables.points, in_shapes=False)
        self.terms: list[Term] = list(known)
        self.fresh: list[Factor | None] = [None] * len(known)
        blocks = [(np.array([evaluate(term).value for term in known]) @ view.tests.T)[None]]
        sizes, tests = [1] * len(known), dict[Term, np.ndarray]()
        for factor, table in tables.factors.items():
            own = factor._replace(rows=(row,)) if factor.size else factor
            usual = dict.fromkeys(map(Term, scope.multipliers(factor)))
            for base in usual | dict.fromkeys(
                bases if factor.size < 2 or factor.variables == (0,) else ()
            ):
                if any(each[:2] == factor[:2] and each.size for each in base.factors):
                    continue
                if base not in tests:
                    tests[base] = (view.tests * evaluate(base).value).T
                block = table.reshape(-1, table.shape[-1]) @ tests[base]
                blocks.append(block.reshape(*table.shape[:2], -1))
                self.terms.append(base.times(own))
                self.fresh.append(own)
                sizes.append(table.shape[1])
        self.firsts, self.sizes = np.cumsum([0, *sizes[:-1]], dtype=int), np.array(sizes)
        self.users: dict[Factor, list[int]] = {}
        for number, term in enumerate(self.terms):
            for factor in factors_in([term]):
                self.users.setdefault(factor, []).append(number)

        # A member's effect and its two slopes are rows of one matrix, whose first row is zero.
        self._rows, used = np.zeros((3, sum(sizes)), int), [1, 0]
        for block in blocks:
            depth, count = block.shape[:2]
            numbers = used[0] + np.arange(depth * count).reshape(depth, count)
            self._rows[:depth, used[1] : used[1] + count] = numbers
            used = [used[0] + depth * count, used[1] + count]
            size = np.abs(block[0]).max(axis=1)[:, None]
            block /= np.where(size > 0, size, 1)
        width = len(view.target)
        self._matrix = np.nan_to_num(
            np.vstack([np.zeros(width), *(b.reshape(-1, width) for b in blocks)])
        )
        parts = self._matrix[self._rows]
        self._gram = {
            (a, b): (parts[a] * parts[b]).sum(axis=1) for a in range(3) for b in range(a, 3)
        }

    def gains(self, basis: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each member takes off χ² beside `basis`, and its best stretch across its cell."""
        products = (np.c_[residual, basis].T @ self._matrix.T)[:, self._rows]
        r, along = products[0], products[1:]
        g = {
            (a, b): whole - np.einsum("ij,ij->j", along[:, a], along[:, b])
            for (a, b), whole in self._gram.items()
        }
        # Gaussian elimination of three unknowns, for all members at once.
        least = _MIMICKED * self._gram[0, 0] + 1e-300
        g00 = np.maximum(g[0, 0], least)
        u, v = g[0, 1] / g00, g[0, 2] / g00
        g11, g12 = np.maximum(g[1, 1] - u * g[0, 1], least), g[1, 2] - u * g[0, 2]
        w, r1 = g12 / g11, r[1] - u * r[0]
        c2 = (r[2] - v * r[0] - w * r1) / np.maximum(g[2, 2] - v * g[0, 2] - w * g12, least)
        c1 = r1 / g11 - w * c2
        c0 = r[0] / g00 - u * c1 - v * c2
        stretch = np.nan_to_num(np.array([c1, c2]) / c0)
        s, t = stretch = stretch / np.maximum(np.abs(stretch).max(axis=0) / 0.6, 1)
        size = (
            g[0, 0]
            + 2 * (s * g[0, 1] + t * g[0, 2] + s * t * g[1, 2])
            + s * s * g[1, 1]
            + t * t * g[2, 2]
        )
        gains = (r[0] + s * r[1] + t * r[2]) ** 2 / size
        return np.where(size > least, gains, 0), stretch

    def start(self, group: int, gains: np.ndarray, stretch: np.ndarray) -> dict[Factor, np.ndarray]:
        """The parameters of a group's best member."""
        if (factor := self.fresh[group]) is None:
            return {}
        first, (points, cells, limits) = self.firsts[group], self.scope.starts(factor)
        best = gains[first : first + self.sizes[group]].argmax()
        shares = np.append(stretch[:, first + best], 0)[: factor.size]
        return {factor: (points[best] + cells[best] * shares).clip(*limits)}
