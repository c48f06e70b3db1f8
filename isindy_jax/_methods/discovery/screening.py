"""The best few right sides of one equation, by a beam search on its linearised likelihood."""

import heapq
import itertools

import numpy as np

from .atoms import Atoms, Tables, View
from .descent import RIDGE
from .forms import Factor, Term, factors_in
from .prices import fee
from .regime import Regime
from .sides import Side, Solver

# Right sides that are followed up for each number of unknowns, those whose terms are also
# exchanged one by one, and additions that are proposed to each.
_BEAM, _EXCHANGED, _ADDITIONS = 8, 3, 5
_MOST_UNKNOWNS, _MOST_POLISHED = 10, 200
# A right side that cannot come within this of the best score is of no interest.
MARGIN = 20.0


class Screen:
    """Factors that other equations use are on offer too, for the price of a coefficient."""

    def __init__(self, tables: Tables, regime: Regime, row: int) -> None:
        self.regime, self.row = regime, row
        self.scope, model = tables.about.scope, tables.about.model
        entries = model.form.entries if model else ()
        self.others = [entry for entry in entries if entry[0] != row]
        self.shapes = model.shapes if model else {}
        self.shared = factors_in(term for _, term in self.others)
        self.own = model.form.terms(row) if model else ()
        adjusting = [i for i, entry in enumerate(entries) if entry[0] != row]
        for factor, place in model.form.places.items() if model else ():
            adjusting += range(place.start, place.stop) if factor in self.shared else ()
        self.view = View.of(tables, row, adjusting)
        self.solver = Solver(tables, self.view, {f: self.shapes[f] for f in self.shared})

        borrowed = [term for _, term in self.others if term.factors]
        borrowed += [term for factor in self.shared for term in self._relatives(factor)]
        known = list(dict.fromkeys(self.scope.monomials() + borrowed))
        bases = [
            term
            for term in self.own
            if len(term.factors) == 1 or (len(term.powers) > 1 and not term.factors)
        ]
        self.atoms = Atoms(tables, self.view, row, known, bases[:4], self.shapes)
        self._prices = np.array([self._added_price(term) for term in self.atoms.terms])
        self._unknowns = np.array([1 + (f.size if f else 0) for f in self.atoms.fresh])
        self._groups = {term: number for number, term in enumerate(self.atoms.terms)}
        self._queue: list[tuple[int, float, int, tuple[Term, ...], dict]] = []
        self._ticket, self._expanded = itertools.count(), set[tuple[Term, ...]]()
        self._found: dict[tuple[Term, ...], Side] = {}
        self._priced: dict[tuple[Term, ...], float] = {}
        self._beams: dict[int, list[float]] = {}
        self._least_misfit = np.inf
        self._most = min(
            _MOST_UNKNOWNS, max(regime.record.count / len(regime.record.spread) / 4, 3)
        )

    def best(self) -> list[Side]:
        """In the order of their scores."""
        simple = {}
        for terms in ((), self.own):
            self._admit(self.solver.polished(tuple(sorted(terms)), self.shapes))
        for terms in self._seeds():
            self._expand(side := self.solver.solved(terms, {}))
            self._propose(side.size, side.misfit, side.terms, {})
            simple[terms] = self._scored(side)
        while self._queue and len(self._found) < _MOST_POLISHED:
            size, score, _, terms, shapes = heapq.heappop(self._queue)
            beam = self._beams.get(size, [])
            if terms in self._found or (len(beam) >= _BEAM and score >= beam[_BEAM - 1]):
                continue
            if self._may_win(self._price(terms)):
                self._admit(self.solver.polished(terms, shapes))
        return sorted((simple | self._found).values(), key=lambda side: side.score)

    def _seeds(self) -> list[tuple[Term, ...]]:
        """Simple parts of laws, which may be poor alone and so would never be reached."""
        layout, linear = self.scope.layout, self.scope.monomials(1)
        own = layout.owned(self.row)
        products = [t for t in self.scope.monomials(2)[len(linear) :] if set(own) & set(t.powers)]
        common = (linear + products)[:12]
        sizes = (1, 2, 3) if len(common) <= 6 else (1, 2)
        parts = [part for size in sizes for part in itertools.combinations(common, size)]
        return [tuple(sorted(part)) for part in (*parts, linear, linear[1:], common)]

    def _price(self, terms: tuple[Term, ...]) -> float:
        if terms not in self._priced:
            entries = self.others + [(self.row, term) for term in terms]
            self._priced[terms] = self.regime.prices.of_entries(self.scope.layout, entries)
        return self._priced[terms]

    def _added_price(self, term: Term) -> float:
        prices, layout = self.regime.prices, self.scope.layout
        factors = sum(prices.of_factor(layout, f) for f in term.factors if f not in self.shared)
        paid = any(term == other for _, other in self.others)
        return (
            prices.of_entry(layout, self.row, term)
            + factors
            + (0 if paid else prices.doubt * fee(term))
        )

    def _score(self, misfit: float, terms: tuple[Term, ...]) -> float:
        return float(self.regime.cost(misfit)) + self._price(terms)

    def _scored(self, side: Side) -> Side:
        price = self._price(side.terms)
        return side._replace(score=float(self.regime.cost(side.misfit)) + price, price=price)

    def _may_win(self, price: float) -> bool:
        """Whether it would be of interest if it fitted a little better than any so far."""
        best = min((beam[0] for beam in self._beams.values()), default=np.inf)
        count = self.regime.record.count
        hope = self._least_misfit if self._least_misfit < 1.1 * count else self._least_misfit / 3
        return not np.isfinite(best) or bool(self.regime.cost(hope) + price < best + MARGIN)

    def _propose(self, size: int, misfit: float, terms: tuple[Term, ...], shapes: dict) -> None:
        if size <= self._most and terms not in self._found and len(set(terms)) == len(terms):
            score = self._score(misfit, terms)
            heapq.heappush(self._queue, (size, score, next(self._ticket), terms, shapes))

    def _admit(self, side: Side) -> None:
        side = self._found[side.terms] = self._scored(side)
        if not np.isfinite(side.score):
            return
        self._least_misfit = min(self._least_misfit, side.misfit)
        beam = self._beams.setdefault(side.size, [])
        beam[:] = sorted([*beam, side.score])
        rank = beam.index(side.score)
        if rank < _BEAM:
            self._expand(side)
        for dropped in side.terms if rank < _EXCHANGED else ():
            less = self.solver.solved(tuple(t for t in side.terms if t != dropped), side.shapes)
            if np.isfinite(less.misfit):
                self._expand(less, dropped)

    def _expand(self, side: Side, dropped: Term | None = None) -> None:
        """Propose the side with each of its best additions, and itself if it is new."""
        if side.terms in self._expanded or not np.isfinite(side.misfit):
            return
        self._expanded.add(side.terms)
        basis = np.linalg.qr(side.effects)[0]
        residual = self.view.target - basis @ (basis.T @ self.view.target)
        misfit = float(residual @ residual)
        if dropped is not None:
            self._propose(side.size, misfit, side.terms, side.shapes)
        if not self._may_win(self._price(side.terms) + self.regime.prices.value / 2):
            return
        self._add_atoms(side, basis, residual)
        self._add_relatives(side, basis, residual)

    def _own_factors(self, side: Side) -> list[Factor]:
        return [f for f in side.shapes if f.size and f not in self.shared]

    def _add_atoms(self, side: Side, basis: np.ndarray, residual: np.ndarray) -> None:
        misfit = float(residual @ residual)
        atoms, (gains, stretch) = self.atoms, self.atoms.gains(basis, residual)
        misfits = np.maximum(misfit - np.maximum.reduceat(gains, atoms.firsts), 1e-9 * misfit)
        scores = self.regime.cost(misfits) + self._prices
        present = [t for t in side.terms if not any(f.size for f in t.factors)]
        scores[[self._groups[t] for t in present if t in self._groups]] = np.inf
        own = self._own_factors(side)
        seconds = {factor: factor._replace(second=True) for factor in own}
        for factor in own:
            taken = factor._replace(second=False)
            if factor.second or factor.size > 2:
                scores[atoms.users.get(taken, [])] = np.inf
        for unknowns in (1, 2, 3, 4):
            eligible = np.where(self._unknowns == unknowns, scores, np.inf)
            for group in np.argsort(eligible)[: _ADDITIONS - unknowns + 1].tolist():
                if np.isfinite(eligible[group]):
                    fresh = {f: seconds.get(f, f) for f in [atoms.fresh[group]] if f is not None}
                    start = atoms.start(group, gains, stretch)
                    shapes = self.shapes | side.shapes | {fresh[f]: v for f, v in start.items()}
                    terms = tuple(sorted((*side.terms, atoms.terms[group].renamed(fresh))))
                    self._propose(side.size + unknowns, float(misfits[group]), terms, shapes)

    def _add_relatives(self, side: Side, basis: np.ndarray, residual: np.ndarray) -> None:
        """Other numerators for the factors that the side has already paid for."""
        own, misfit = self._own_factors(side), float(residual @ residual)
        relatives = [t for factor in own for t in self._relatives(factor) if t not in side.terms]
        if relatives:
            effects = self.solver.effects(relatives, side.shapes)
            apart = effects - basis @ (basis.T @ effects)
            gains = (residual @ apart) ** 2 / np.sum(apart**2 + RIDGE * effects**2, axis=0)
            for best in np.argsort(-gains)[:2]:
                terms = tuple(sorted((*side.terms, relatives[best])))
                self._propose(side.size + 1, misfit - gains[best], terms, side.shapes)

    def _relatives(self, factor: Factor) -> list[Term]:
        return [Term(powers, (factor,)) for powers in self.scope.multipliers(factor)]
