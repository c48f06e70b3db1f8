"""What is assumed of the errors, and the score that follows. All laws are compared under one."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..._compile.programs import call_compiled
from ..._compile.sizes import pad, padded_size
from ..likelihood.prior import blankness, price
from ..likelihood.whiteness import evidence_needed, lag_one, structure
from .collocation import Weights
from .descent import Fitted, fit
from .discrepancy import Spectra
from .forms import Form
from .prices import Prices
from .record import Record
from .scope import Scope

# No noise is taken to be below this share of the spread, which is about the grid's own error.
_LEAST_NOISE = 3e-5
# Under a misfit, moving the trajectory by this share of its spread is worth one value.
_LEAST_EFFECT = 0.01
# However smooth its errors, a record counts as this many observations in proposing laws.
_LEAST_COUNT = 40
# Where no law is exact, a long record makes every flaw significant. Elaborate terms must then
# earn their price as if there were only this many samples. So too with less memory than this.
_DOUBTED_FROM, _SHORT_MEMORY = 100, 5.0
# However smooth a channel's errors, their size counts as that of so many independent ones.
_SIZE_COUNTS = 15
# A fit is no chance if its variance is this many times below what chance attains.
_BEYOND_CHANCE = 25.0
# A channel's noise is drawn towards the others' as if by so many observations.
_POOLING = 3.0
# The values of a / b that are tried in a variance a² + (b x)², over the channel's spread.
_KNEES = 2.0 ** np.arange(-9, 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Regime:
    """
    Attributes:
        parts: Each channel's `a` and `b` in the noise's variance, `a² + (b x)²`.
        spectra: If each law's errors may hold a discrepancy of their own.
        imperfect: The best law, if even its errors are not white. The next two are then set.
        inflation: Samples per independent one.
        floor: What `cost` adds to the variance, in its own units, so that trifles earn nothing.
    """

    record: Record
    weights: Weights
    parts: np.ndarray
    prices: Prices
    spectra: Spectra | None = None
    imperfect: Fitted | None = None
    inflation: float = 1.0
    floor: float = 0.0

    @staticmethod
    def of(record: Record, parts: np.ndarray, signal: np.ndarray, memory: float) -> "Regime":
        """For a `signal` of one value for each observation."""
        channel = record.seen[1]
        parts = np.c_[np.maximum(parts[:, 0], _LEAST_NOISE * record.spread), parts[:, 1]]
        noise = np.hypot(parts[channel, 0], parts[channel, 1] * signal)
        level = np.sqrt(record.by_channel(noise**2)) / record.spread
        variables = len(level) + len(record.ends.known) - 1
        candidates = len(level) * (variables + 1) * (variables + 2) * (variables + 3) / 6
        spline = record.samples.noise / record.spread
        given = np.asarray(record.count, float), np.asarray(candidates), level, spline
        value, blank = call_compiled(_prices, *given, brief=True)
        local = np.log(max(record.count / len(level) / len(record.starts), np.e))
        prices = Prices(float(value), np.asarray(blank, float), float(local))
        return Regime(record, Weights(noise, memory), parts, prices)

    @staticmethod
    def first(record: Record, memory: float) -> "Regime":
        """With the spline's noise."""
        levels = _pooled(record, record.samples.noise)
        return Regime.of(record, np.c_[levels, 0 * levels], record.seen[2], memory)

    @property
    def exact(self) -> bool:
        return self.weights.memory >= self.record.exact_memory

    def remembering(self, memory: float) -> "Regime":
        """With other process noise, and with errors that are taken for white."""
        return Regime(self.record, self.weights._replace(memory=memory), self.parts, self.prices)

    def cost(self, misfit: Any) -> Any:
        """The part of the score that a χ² gives. It stands in for `fit` in proposing laws."""
        count, unit = self.record.count, np.exp(np.log(self._units).mean())
        return count * np.log(self._believed((misfit / count + self.floor) * unit)) / self.inflation

    def price(self, form: Form, prices: Prices | None = None) -> float:
        """With the starts, and Hurvich and Tsai's term for a record that is short of samples."""
        record = self.record
        starts = form.layout.n_states * len(record.starts)
        size = record.count - self.freedom(form)
        spare = record.count - size - 1
        crowding = 2 * size * (size + 1) / spare if spare > 0 else 1e4 * size
        return (
            (prices or self.prices).of_form(form, record.runs)
            + starts * self.prices.local
            + crowding
        )

    def freedom(self, form: Form) -> int:
        record = self.record
        return record.count - form.count(record.runs) - form.layout.n_states * len(record.starts)

    def fit(self, law: Fitted) -> float:
        """Minus twice the log likelihood, for data in units of their spread."""
        if not np.isfinite(law.misfit):
            return np.inf
        record, counts = self.record, np.bincount(self.record.seen[1])
        if self.spectra is None:
            return float(
                self.cost(law.misfit) + (record.count + law.log_determinant) / self.inflation
            )
        rough, whole = (
            np.log(self._believed(variances * self._units))
            for variances in (self._variances(law)[0], record.by_channel(law.errors**2))
        )
        logs = rough + (whole - rough) * np.minimum(_SIZE_COUNTS / counts, 1)
        # Channels of one experiment are seldom explained to very different degrees.
        unlike = _POOLING * (logs.sum() + len(logs) * np.log(np.exp(-logs).mean()))
        return float(counts @ (logs + 1) + unlike + _steering(law))

    def score(self, law: Fitted, trusted: bool = False) -> float:
        """An exact law that follows an imperfect best one closely is credited with its fit.

        A `trusted` one was not made up to trace these errors, so its terms are not doubted.
        """
        score, best = self.fit(law) + self.price(law.model.form), self.imperfect
        if best is None or not self.exact or not np.isfinite(score):
            return score
        apart = np.mean(((law.errors - best.errors) * self._relative / _LEAST_EFFECT) ** 2)
        steered = [
            each.log_determinant + each.misfit - each.errors @ each.errors for each in (law, best)
        ]
        undoubted = self.prices._replace(doubt=1.0)
        prices = [self.price(each.model.form, undoubted) for each in (law, best)]
        more = self.prices.value * apart + max(steered[0] - steered[1], 0) / self.inflation
        if trusted:
            more = min(more, max(self.fit(law) - self.fit(best), 0))
        return min(score, float(self._best_score + prices[0] - prices[1] + more))

    def after(self, scope: Scope, law: Fitted) -> "Regime":
        """With the noise that a law leaves, and its memory. An exact one tells channels apart."""
        record, memory = self.record, law.weights.memory
        if memory < record.exact_memory:
            scale = np.sqrt(law.misfit / max(self.freedom(law.model.form), 1))
            regime = Regime.of(record, self.parts * scale, self._signal(law), memory)
            return regime.doubting() if memory < _SHORT_MEMORY else regime
        constant, growing = self._noises(law)
        if not growing.parts[:, 1].any():
            return constant
        # Errors that follow one another, even when so weighted, are the law's and not the noise.
        weighted = fit(scope, growing.weights, law.model, law.states)
        white = np.isfinite(weighted.misfit) and self.correlated(weighted.errors) == 1
        return self._noises(weighted)[1] if white else constant

    def _signal(self, law: Fitted) -> np.ndarray:
        return self.record.seen[2] - law.errors * law.weights.noise

    def _noises(self, law: Fitted) -> tuple["Regime", "Regime"]:
        """With constant noise, and with noise that grows with the signal where that is evident."""
        record, signal, channel = self.record, self._signal(law), self.record.seen[1]
        left = max(self.freedom(law.model.form), 1)
        squares = (law.errors * law.weights.noise) ** 2 * record.count / left
        levels = _pooled(record, np.sqrt(record.by_channel(squares)))
        constant, growing = np.c_[levels, 0 * levels], np.c_[levels, 0 * levels]
        for own, count in enumerate(np.bincount(channel)):
            knees, mine = record.spread[own] * _KNEES, squares[channel == own]
            shapes = knees[:, None] ** 2 + signal[channel == own] ** 2
            growth = np.mean(mine / shapes, axis=1)
            costs = count * np.log(growth / mine.mean()) + np.log(shapes).sum(axis=1)
            needed = call_compiled(evidence_needed, np.asarray(count, float), brief=True)
            if -costs[best := costs.argmin()] > float(needed):
                growing[own] = np.sqrt(growth[best]) * np.array([knees[best], 1])
        memory = law.weights.memory
        return Regime.of(record, constant, signal, memory), Regime.of(
            record, growing, signal, memory
        )

    def correlated(self, errors: np.ndarray) -> float:
        """The samples per independent one, which is one unless chance cannot explain them."""
        record = self.record
        table = np.zeros(record.samples.y.shape)
        table[record.sample, record.seen[1]] = errors
        size = padded_size(len(table))
        given = pad(table, size, 0.0), pad(np.isfinite(record.samples.y), size, 0.0).astype(bool)
        return float(call_compiled(_inflation, *given, np.asarray(len(table)), brief=True))

    def lenient(self) -> "Regime":
        """Where an exact law may have a discrepancy, and none is yet known to be the best."""
        plain = self.remembering(self.weights.memory)
        return dataclasses.replace(plain, spectra=Spectra(self.record) if self.exact else None)

    def is_white(self, law: Fitted) -> bool:
        smooth = self.spectra is not None and self._variances(law)[1]
        return not smooth and self.correlated(law.errors) == 1

    def proves(self, law: Fitted) -> bool:
        """Whether a law is shown to be exact, so that no other may plead a discrepancy."""
        return self.exact and not self.record.is_short and self.lenient().is_white(law)

    def led_by(self, best: Fitted) -> "Regime":
        """With the allowance that the best law's errors call for, if they are not white."""
        regime, count = self.lenient(), self.record.count
        if self.exact and regime.is_white(best):
            spectra = regime.spectra if self.record.is_short else None
            prices = self.prices._replace(doubt=1.0)
            return dataclasses.replace(regime, prices=prices, spectra=spectra)
        regime = regime.doubting()
        inflation = min(self.correlated(best.errors), max(count / _LEAST_COUNT, 1))
        effect = np.sum((_LEAST_EFFECT / self._relative) ** 2) / self.prices.value
        floor = max(float(effect) / inflation - best.misfit / count, 0.0) * self.exact
        return dataclasses.replace(regime, imperfect=best, inflation=inflation, floor=floor)

    @functools.cached_property
    def _relative(self) -> np.ndarray:
        """Each observation's noise, over its channel's spread."""
        return self.weights.noise / self.record.spread[self.record.seen[1]]

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """The variance of each channel's noise, over its own."""
        return np.exp(self.record.by_channel(2 * np.log(self._relative)))

    @functools.cached_property
    def _best_score(self) -> float:
        best = self.imperfect
        return np.inf if best is None else self.fit(best) + self.price(best.model.form)

    def _variances(self, law: Fitted) -> tuple[np.ndarray, bool]:
        spectra = self.spectra or Spectra(self.record)
        squares = self.record.by_channel((law.errors * self._relative) ** 2)
        variances, smooth = spectra.variances(law.errors, squares)
        return variances, smooth and bool((squares > _LEAST_NOISE**2).any())

    def _believed(self, share: Any) -> Any:
        """What a variance counts as, given as a share of the data's.

        Some law or other traces a few samples to within about the spread over their number. A
        closer fit earns little, until it is so much closer that it cannot be chance.
        """
        chance = self.record.runs / self.record.count**2
        share = np.maximum(share, _LEAST_NOISE**2)
        return np.minimum(share + chance, _BEYOND_CHANCE * share)

    def doubting(self) -> "Regime":
        doubt = max(self.record.count / len(self.record.spread) / _DOUBTED_FROM, 1.0)
        return dataclasses.replace(self, prices=self.prices._replace(doubt=doubt))


def _steering(law: Fitted) -> float:
    """What an exact law pays for the slack that it has: a trace, and some at an input's steps."""
    squares, count = float(law.errors @ law.errors), len(law.errors)
    return law.log_determinant + count * np.log(max(law.misfit / max(squares, 1e-300), 1))


def _prices(count: Any, candidates: Any, level: Any, spline: Any) -> tuple[Any, Any]:
    return price(count, candidates, level), blankness(spline)


def _inflation(errors: Any, seen: Any, samples: Any) -> Any:
    return structure(errors, seen, lag_one(errors, seen), samples).inflation.mean()


def _pooled(record: Record, levels: np.ndarray) -> np.ndarray:
    """Each channel's noise, drawn towards the others' as a share of the spread."""
    logs = np.log(np.maximum(levels / record.spread, _LEAST_NOISE))
    counts = np.bincount(record.seen[1])
    return record.spread * np.exp((counts * logs + _POOLING * logs.mean()) / (counts + _POOLING))
