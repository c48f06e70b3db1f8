"""What is assumed of the errors, and the score that follows. All laws are compared under one."""

import dataclasses
from typing import Any

import numpy as np

from ..._compile.programs import call_compiled
from ..._compile.sizes import pad, padded_size
from ..likelihood.prior import blankness, price
from ..likelihood.whiteness import evidence_needed, lag_one, structure
from .collocation import Linearised, Weights
from .descent import Fitted
from .forms import Form, Prices
from .record import Record
from .scope import Scope

# No noise is taken to be below this share of the spread, which is about the grid's own error.
_LEAST_NOISE = 3e-4
# Under a misfit, a term must move the trajectory by this share of its spread.
_LEAST_EFFECT = 0.01
# A channel's noise is drawn towards the others' as if by so many observations.
_POOLING = 4.0
# The values of a / b that are tried in a variance a² + (b x)², over the channel's spread.
_KNEES = 0.02 * 2.0 ** np.arange(8)


@dataclasses.dataclass(frozen=True)
class Regime:
    """
    Attributes:
        parts: Each channel's `a` and `b` in the noise's variance, `a² + (b x)²`.
        inflation: Samples per independent one.
        floor: What is added to the variance, in its own units, so that trifles earn nothing.
    """

    record: Record
    weights: Weights
    parts: np.ndarray
    prices: Prices
    inflation: float = 1.0
    floor: float = 0.0

    @staticmethod
    def of(record: Record, parts: np.ndarray, signal: np.ndarray, memory: float) -> "Regime":
        """For a `signal` of one value for each observation."""
        channel = record.seen[1]
        parts = np.c_[np.maximum(parts[:, 0], _LEAST_NOISE * record.spread), parts[:, 1]]
        noise = np.hypot(parts[channel, 0], parts[channel, 1] * signal)
        level = np.sqrt(_by_channel(record, noise**2)) / record.spread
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

    def remembering(self, memory: float) -> "Regime":
        return dataclasses.replace(self, weights=self.weights._replace(memory=memory))

    def cost(self, misfit: Any) -> Any:
        """The part of the score that a χ² gives."""
        count = self.record.count
        least = (_LEAST_NOISE * self.record.spread[self.record.seen[1]] / self.weights.noise) ** 2
        variance = np.maximum(misfit / count + self.floor, least.max() / 4)
        return count * np.log(variance) / self.inflation

    def price(self, form: Form) -> float:
        """With the starts, and Hurvich and Tsai's term for a record that is short of samples."""
        record = self.record
        starts = form.layout.n_states * len(record.starts)
        size = form.count(record.runs) + starts
        spare = record.count - size - 1
        crowding = 2 * size * (size + 1) / spare if spare > 0 else 1e4 * size
        return self.prices.of_form(form, record.runs) + starts * self.prices.local + crowding

    def score(self, fitted: Fitted) -> float:
        form, record = fitted.model.form, self.record
        relative = self.weights.noise / record.spread[record.seen[1]]
        rest = record.count + 2 * np.log(relative).sum() + fitted.log_determinant
        fit = self.cost(fitted.misfit) + rest / self.inflation
        return float(fit + self.price(form))

    def after(self, scope: Scope, fitted: Fitted, exact: bool) -> "Regime":
        """With the noise that a fit leaves. Only an `exact` one tells the channels apart."""
        record, form = self.record, fitted.model.form
        node, channel, y = record.seen
        signal = fitted.states[node, channel * form.layout.order]
        left = max(
            record.count - form.count(record.runs) - form.layout.n_states * len(record.starts), 1
        )
        if not exact:
            return Regime.of(
                record, self.parts * np.sqrt(fitted.misfit / left), signal, fitted.weights.memory
            )
        squares = (y - signal) ** 2 * record.count / left
        levels = _pooled(record, np.sqrt(_by_channel(record, squares)))
        parts = np.c_[levels, 0 * levels]
        constant = Regime.of(record, parts, signal, fitted.weights.memory)
        for own, count in enumerate(np.bincount(channel)):
            shapes = (record.spread[own] * _KNEES[:, None]) ** 2 + signal[channel == own] ** 2
            growth = np.mean(squares[channel == own] / shapes, axis=1)
            costs = count * np.log(growth / squares[channel == own].mean()) + np.log(shapes).sum(
                axis=1
            )
            if -costs.min() > float(
                call_compiled(evidence_needed, np.asarray(count, float), brief=True)
            ):
                best = costs.argmin()
                parts[own] = np.sqrt(growth[best]) * np.array(
                    [record.spread[own] * _KNEES[best], 1]
                )
        growing = Regime.of(record, parts, signal, fitted.weights.memory)
        # Errors that follow one another are the law's, and say nothing of the noise's form.
        white = parts[:, 1].any() and growing.correlated((y - signal) / growing.weights.noise) == 1
        return growing if white else constant

    def correlated(self, errors: np.ndarray) -> float:
        """The samples per independent one, which is one unless chance cannot explain them."""
        record = self.record
        table = np.zeros(record.samples.y.shape)
        table[record.sample, record.seen[1]] = errors
        size = padded_size(len(table))
        given = pad(table, size, 0), pad(np.isfinite(record.samples.y), size, False)
        return float(call_compiled(_inflation, *given, np.asarray(len(table)), brief=True))

    def doubting(self, scope: Scope, fitted: Fitted) -> "Regime":
        """With the allowance that the best fit's errors call for, if they are not white."""
        record = self.record
        errors = Linearised(scope, self.weights, fitted.model, fitted.states).columns[
            : record.count, 0
        ]
        if (inflation := self.correlated(errors)) == 1:
            return dataclasses.replace(self, inflation=1.0, floor=0.0)
        effect = np.sum((_LEAST_EFFECT * record.spread[record.seen[1]] / self.weights.noise) ** 2)
        floor = (
            effect / len(record.spread) / self.prices.value / inflation
            - fitted.misfit / record.count
        )
        return dataclasses.replace(self, inflation=inflation, floor=max(floor, 0.0))


def _prices(count: Any, candidates: Any, level: Any, spline: Any) -> tuple[Any, Any]:
    return price(count, candidates, level), blankness(spline)


def _inflation(errors: Any, seen: Any, samples: Any) -> Any:
    return structure(errors, seen, lag_one(errors, seen), samples).inflation.mean()


def _by_channel(record: Record, values: np.ndarray) -> np.ndarray:
    return np.bincount(record.seen[1], values) / np.bincount(record.seen[1])


def _pooled(record: Record, levels: np.ndarray) -> np.ndarray:
    logs = np.log(np.maximum(levels / record.spread, _LEAST_NOISE))
    counts = np.bincount(record.seen[1])
    return record.spread * np.exp((counts * logs + _POOLING * logs.mean()) / (counts + _POOLING))
