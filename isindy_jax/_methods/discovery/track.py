"""The search within one layout of the states: screen, fit the proposals, and screen again."""

import dataclasses
import time
from collections.abc import Iterable

import numpy as np

from .atoms import Tables
from .collocation import Linearised, Weights
from .descent import Fitted, Normal, fit
from .finding import Request
from .forms import Form, Model
from .joining import joined
from .regime import Regime
from .scope import Scope
from .screening import MARGIN, Screen

# The memory, in samples, that a search starts with, and the least that any law is fitted with.
FIRST_MEMORY, LEAST_MEMORY = 3.0, 0.3
_LONGER = 10**0.5
# A proposal is soon given up if its χ² stays this many times the best law's.
_HOPELESS = 10.0
# A track keeps so many of the best laws, so many at each lower price, and so many in all.
_BEST, _AT_A_PRICE, _MOST = 6, 4, 16
_PRUNED = 3


class OutOfTime(Exception):
    pass


@dataclasses.dataclass
class Watch:
    """Counts the laws, reports progress, and ends the search at its deadline."""

    request: Request
    doing: str = ""
    tried: set[Form] = dataclasses.field(default_factory=set)

    def check(self) -> None:
        self.request.report(self.doing, len(self.tried))
        if time.monotonic() > self.request.deadline:
            raise OutOfTime


def annealed(
    scope: Scope,
    weights: Weights,
    model: Model,
    states: np.ndarray,
    memory: float,
    hopeless: float = np.inf,
) -> Fitted:
    """Fitted by way of looser fits, if the `states` were found with less `memory`."""
    while (memory := memory * _LONGER**2) < min(weights.memory, len(states) / scope.record.runs):
        on_the_way = fit(scope, weights._replace(memory=memory), model, states, 10.0, hopeless)
        model, states = on_the_way.model, on_the_way.states
    return fit(scope, weights, model, states, hopeless=hopeless)


def shortlisted(regime: Regime, laws: Iterable[Fitted]) -> list[Fitted]:
    """The best, and those among the best at their price. None only adds to a better one."""
    scored = [(regime.score(law), law) for law in laws if np.isfinite(law.misfit)]
    kept: list[Fitted] = []
    scores, prices = list[float](), list[float]()
    for score, law in sorted(scored, key=lambda pair: pair[0]):
        form, price = law.model.form, regime.price(law.model.form)
        as_cheap = sum(other < price + regime.prices.value / 3 for other in prices)
        wanted = len(kept) < _BEST or as_cheap < _AT_A_PRICE
        # An addition is of interest if it earns at least half its price.
        idle = (
            form.extends(other.model.form) and 2 * (score - better) >= price - cheaper
            for other, better, cheaper in zip(kept, scores, prices, strict=True)
        )
        if wanted and not any(idle):
            kept.append(law)
            scores.append(score)
            prices.append(price)
    # Of too many, the elaborate ones go first.
    spare = sorted(range(_BEST, len(kept)), key=prices.__getitem__)[_MOST - _BEST :]
    return [law for place, law in enumerate(kept) if place not in spare]


class Track:
    """
    Attributes:
        laws: The best so far, best first, all fitted under `regime`. The first has the `score`.
        reserve: Laws whose small terms process noise may hide, kept for the fits without it.
        progress: What the last round took off the score.
    """

    def __init__(self, scope: Scope, regime: Regime, watch: Watch) -> None:
        self.scope, self.regime, self.watch = scope, regime, watch
        self.laws: list[Fitted] = []
        self.reserve: list[Fitted] = []
        self.score, self.progress, self.rounds = np.inf, np.inf, 0
        self._screened: set[tuple] = set()

    @property
    def finished(self) -> bool:
        """Whether it has screened from where it now stands."""
        return self._position in self._screened

    @property
    def _position(self) -> tuple:
        shared = (law.model.form for law in self.laws if not law.model.form.per_run)
        return next(shared, None), self.regime.weights.memory, self.regime.inflation > 1

    def near(self, leader: "Track") -> bool:
        return self.score < leader.score + 3 * MARGIN

    def enter(self, laws: Iterable[Fitted]) -> None:
        self._keep(self.regime, [*self.laws, *laws])

    def attempt(self, model: Model, states: np.ndarray, memory: float) -> Fitted:
        """Fit and enter a law, whose `states` were found with that `memory`."""
        self.watch.check()
        hopeless = _HOPELESS * self.laws[0].misfit if self.laws else np.inf
        found = annealed(self.scope, self.regime.weights, model, states, memory, hopeless)
        self.enter([found])
        return found

    def refitted(self, weights: Weights, more: Iterable[Fitted] = ()) -> list[Fitted]:
        return [
            law
            if law.weights is weights
            else annealed(self.scope, weights, law.model, law.states, law.weights.memory)
            for law in (*self.laws, *more)
        ]

    def adopt(self, regime: Regime, laws: list[Fitted] | None = None) -> None:
        """Go on under another regime, with the `laws` as they have been fitted under it."""
        laws = self.refitted(regime.weights) if laws is None else laws
        self._keep(regime, laws)

    def _keep(self, regime: Regime, laws: list[Fitted]) -> None:
        """In one assignment, so that an interrupt leaves the track whole."""
        self.watch.tried.update(law.model.form for law in laws)
        kept = shortlisted(regime, laws)
        self.regime, self.laws, self.score = regime, kept, regime.score(kept[0]) if kept else np.inf

    def screen(self, afresh: bool = False) -> None:
        """About the best law, or about the spline if there is none or it is to start `afresh`."""
        scope, before = self.scope, self.score
        shared = [law for law in self.laws if not law.model.form.per_run and not afresh]
        known, states = (shared[0].model, shared[0].states) if shared else (None, scope.states)
        regime = self.regime if shared else self.regime.remembering(FIRST_MEMORY)
        if not afresh:
            self._screened.add(self._position)
        self.rounds += 1
        tables, sides = Tables(Linearised(scope, regime.weights, known, states)), {}
        for row in scope.layout.rows:
            self.watch.check()
            sides[row] = Screen(tables, regime, row).best()
        done = {law.model.form for law in self.laws if law.converged}
        for model in joined(scope, sides, known):
            if model.form not in done:
                done.add(model.form)
                self.attempt(model, states, regime.weights.memory)
        self.progress = before - self.score if self.laws else 0.0

    def prune(self) -> None:
        """Try the best few laws without each term that their own errors leave in doubt."""
        regime, done = self.regime, set[Form]()
        while waiting := [law for law in self.laws[:_PRUNED] if law.model.form not in done]:
            law, model = waiting[0], waiting[0].model
            done.add(model.form)
            normal = Normal.of(Linearised(self.scope, law.weights, model, law.states), model)
            variances = np.diagonal(normal.inverse(normal.free(model.form)))[normal.places]
            losses = (model.values**2 / variances).sum(axis=0)
            losses = regime.cost(law.misfit + losses) - regime.cost(law.misfit)
            for entry, loss in zip(model.form.entries, losses, strict=False):
                fewer = {e: value for e, value in model.coefficients.items() if e != entry}
                less = Model.of(self.scope.layout, fewer, model.shapes)
                whole = len(less.form.held) == len(model.form.held) and not model.form.per_run
                known = any(less.form == other.model.form for other in self.laws)
                if loss < 2 * MARGIN and whole and not known:
                    self.attempt(less, law.states, law.weights.memory)

    def tighten(self) -> None:
        """Take the memory under which the best law is likeliest, and the noise that it leaves."""
        if not self.laws:
            return
        scope, record, weights = self.scope, self.scope.record, self.regime.weights
        regime, longest = self.regime.remembering(weights.memory), len(record.t) / record.runs

        def score(law: Fitted) -> float:
            # Process noise is one more parameter.
            return regime.score(law) + regime.prices.value * (law.weights.memory < longest)

        best = first = self.laws[0]
        for ratio in (_LONGER, 1 / _LONGER):
            law = first
            while (memory := min(law.weights.memory, longest) * ratio) > LEAST_MEMORY:
                if ratio > 1 and law.weights.memory > longest:
                    break
                memory = record.exact_memory if memory > longest else memory
                law = fit(scope, weights._replace(memory=memory), law.model, law.states, 1.0)
                best = min(best, law, key=score)
                if not score(law) <= score(best) + (3 * MARGIN if ratio > 1 else 0):
                    break
            if best is not first:
                break
        self.laws[0] = best
        self.adopt(regime.after(scope, best))
