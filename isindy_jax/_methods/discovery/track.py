"""The search within one layout of the states: screen, fit the proposals, and screen again."""

import dataclasses
import time
from collections.abc import Iterable

import numpy as np

from .atoms import Tables
from .collocation import Linearised
from .descent import Fitted, fit
from .finding import Request
from .forms import Form, Model
from .joining import joined
from .regime import Regime
from .scope import Scope
from .screening import MARGIN, Screen

# The memory that a search starts with, in samples, and that of the loosest law that is fitted.
FIRST_MEMORY, _LEAST_MEMORY = 3.0, 0.3
_LONGER = 10**0.5
# How many laws a track keeps.
_KEPT = 10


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


def exact_memory(scope: Scope) -> float:
    """So long that a law has no process noise, but for what holds chaos on its record."""
    return 100.0 * len(scope.record.samples.t)


def is_exact(scope: Scope, fitted: Fitted) -> bool:
    return fitted.weights.memory >= exact_memory(scope)


def annealed(
    scope: Scope,
    regime: Regime,
    model: Model,
    states: np.ndarray,
    memory: float,
    tolerance: float = 0.1,
) -> Fitted:
    """Fitted under `regime`, by way of looser fits if the `states` were found with less memory."""
    while (memory := max(memory, 1.0) * _LONGER**2) < min(regime.weights.memory, len(states)):
        on_the_way = fit(scope, regime.weights._replace(memory=memory), model, states, 10.0)
        model, states = on_the_way.model, on_the_way.states
    return fit(scope, regime.weights, model, states, tolerance)


class Track:
    """
    Attributes:
        laws: The best so far, best first, all fitted under `regime`.
        progress: What the last round took off the score.
    """

    def __init__(self, scope: Scope, regime: Regime, watch: Watch) -> None:
        self.scope, self.regime, self.watch = scope, regime, watch
        self.laws: list[Fitted] = []
        self.progress, self.rounds, self._screened = np.inf, 0, set()

    @property
    def score(self) -> float:
        return self.regime.score(self.laws[0]) if self.laws else np.inf

    @property
    def finished(self) -> bool:
        return self._position in self._screened

    @property
    def _position(self) -> tuple:
        law = self.laws[0].model.form if self.laws else None
        return law, self.regime.weights.memory, self.regime.inflation > 1

    def enter(self, laws: Iterable[Fitted]) -> None:
        best: dict[Form, Fitted] = {}
        for law in sorted([*self.laws, *laws], key=self.regime.score):
            self.watch.tried.add(law.model.form)
            if np.isfinite(law.misfit):
                best.setdefault(law.model.form, law)
        kept = list(best.values())
        self.laws = kept[:1] + [law for law in kept[1:] if not self._padded(law, kept)][: _KEPT - 1]

    def _padded(self, law: Fitted, ranked: list[Fitted]) -> bool:
        """Whether it only adds to a better law."""
        own = law.model.form
        for better in ranked:
            if better is law:
                break
            if set(better.model.form.entries) < set(own.entries) and not own.per_run:
                return True
        return False

    def attempt(self, model: Model, states: np.ndarray, memory: float) -> Fitted:
        """Fit and enter a law, whose `states` were found with that `memory`."""
        self.watch.check()
        self.enter([found := annealed(self.scope, self.regime, model, states, memory)])
        return found

    def adopt(self, regime: Regime, most: int = _KEPT) -> None:
        """Fit the laws again under another regime."""
        laws = [
            law
            if law.weights is regime.weights
            else annealed(self.scope, regime, law.model, law.states, law.weights.memory)
            for law in self.laws[:most]
        ]
        self.regime, self.laws = regime, []
        self.enter(laws)

    def screen(self, afresh: bool = False) -> None:
        """About the best law, or about the spline if there is none or it is to start `afresh`."""
        scope, before = self.scope, self.score
        shared = [law for law in self.laws if not law.model.form.per_run and not afresh]
        known, states = (shared[0].model, shared[0].states) if shared else (None, scope.states)
        regime = self.regime if shared else self.regime.remembering(FIRST_MEMORY)
        self._screened.add(self._position)
        self.rounds += 1
        tables, sides = Tables(Linearised(scope, regime.weights, known, states)), {}
        for row in scope.layout.rows:
            self.watch.check()
            sides[row] = Screen(tables, regime, row).best()
        done = {law.model.form for law in self.laws}
        for model in joined(scope, sides, known):
            if model.form not in done:
                done.add(model.form)
                self._try(model, states, regime.weights.memory)
        self.progress = before - self.score if self.laws else 0.0

    def _try(self, model: Model, states: np.ndarray, memory: float) -> None:
        if memory < self.regime.weights.memory:
            self.attempt(model, states, memory)
            return
        self.watch.check()
        regime, worst = self.regime, self.score + 3 * MARGIN
        fixed = regime.score(Fitted(model, states, regime.weights, 1.0, 0.0, False)) - regime.cost(
            1.0
        )

        def hopeless(misfit: float) -> bool:
            return bool(fixed + regime.cost(misfit) > worst)

        self.enter([fit(self.scope, regime.weights, model, states, hopeless=hopeless)])

    def tighten(self) -> None:
        """Take the memory under which the best law is likeliest, and the noise that it leaves."""
        if not self.laws:
            return
        scope, regime, exact = self.scope, self.regime, exact_memory(self.scope)

        def score(law: Fitted) -> float:
            # Process noise is one more parameter.
            return regime.score(law) + regime.prices.value * (not is_exact(scope, law))

        best = self.laws[0]
        for ratio in (_LONGER, 1 / _LONGER):
            law, longest = self.laws[0], len(scope.record.samples.t) / len(scope.record.starts)
            while ratio > 1 or best is self.laws[0] or law is best:
                memory = min(law.weights.memory, longest) * ratio
                if memory < _LEAST_MEMORY * 0.9 or (ratio > 1 and is_exact(scope, law)):
                    break
                weights = regime.weights._replace(memory=exact if memory > longest else memory)
                law = fit(scope, weights, law.model, law.states, 1.0)
                if score(law) < score(best):
                    best = law
                elif not score(law) < score(best) + (3 * MARGIN if ratio > 1 else 0):
                    break
        self.laws[0] = best
        self.adopt(regime.after(scope, best, is_exact(scope, best)), 5)
