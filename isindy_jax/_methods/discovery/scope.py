"""What the data allow: each variable's extent, a first trajectory, and the factors worth trying."""

import copy
import itertools

import numpy as np
from scipy.interpolate import CubicSpline

from .forms import Factor, Layout, Term
from .grammar import COMMON, DEAD_TIME, INVERSES, KINDS, SIGN
from .record import Record
from .starts import Extent, Starts

HIGHEST_DEGREE = 5
# A state may be an amount if it is nowhere below zero by more than so many times its noise.
_BELOW_ZERO = 3.0
# Of each spectrum, the peaks that are tried as the frequency of a forcing.
_PEAKS = 2
# With more variables than this, functions of two are too many to try.
_MOST_FOR_PAIRS = 5


class Scope:
    """
    Attributes:
        states: The spline's, at the nodes, with zero for a hidden one. `rates` are their slopes.
        offers: The starting values of each factor that applies.
    """

    def __init__(self, record: Record, layout: Layout) -> None:
        self.record, self.layout = record, layout
        curves = _derivatives(record, layout.order)
        hidden = np.zeros((len(record.t), layout.hidden))
        self.states, self.rates = (
            np.hstack([part.transpose(1, 2, 0).reshape(len(hidden), -1), hidden])
            for part in (curves[:-1], curves[1:])
        )
        noise = np.zeros(layout.n_states)
        noise[: layout.channels * layout.order : layout.order] = record.samples.noise
        measured = zip(self.states.T[: -layout.hidden or None], noise, strict=False)
        self.extents = [
            Extent(
                "time", record.t.min(), record.t.max(), record.samples.pace, False, self._peaks()
            ),
            *(_extent("input", values, 0) for values in record.ends.known[1:]),
            *(_extent("state", values, level) for values, level in measured),
            *[Extent("hidden", 0, 1, 1, True)] * layout.hidden,
        ]
        for column, extent in zip(self.states.T, self.extents[layout.first :], strict=True):
            if extent.role == "state" and extent.never_negative and extent.low <= 0:
                np.maximum(column, extent.size / 1000, out=column)
        self.varying = [i for i, x in enumerate(self.extents) if i and x.range > 1e-9 * x.size]
        self.offers = dict(self._offers())
        self._cells = {f: np.median(starts.cells, axis=0) for f, starts in self.offers.items()}
        along = np.vstack([record.ends.known[:, : len(record.t)], self.states.T])
        steps = np.abs(np.diff(along)[:, record.h > 0]).mean(axis=1)
        self._widths = [max(s / 2, x.range / 300) for s, x in zip(steps, self.extents, strict=True)]

    def on(self, record: Record) -> "Scope":
        """With the same offers, for another grid of the same runs."""
        scope, old = copy.copy(self), self.record
        scope.record = record
        scope.states, scope.rates = (
            record.carried(each, old.t, old.labels[old.run]) for each in (self.states, self.rates)
        )
        return scope

    def until(self, lasts: np.ndarray) -> "Scope":
        """With no observation and no equation after these nodes, one for each run."""
        scope = copy.copy(self)
        scope.record = self.record.until(lasts)
        return scope

    def starts(self, factor: Factor) -> Starts:
        return self.offers[factor.plain]

    def cells(self, factor: Factor) -> np.ndarray:
        """For each of its parameters, a change that alters its shape somewhat."""
        return self._cells[factor.plain]

    def jump_width(self, variable: int) -> float:
        """Over how much of a variable's range a jump at zero is spread."""
        return self._widths[variable]

    def monomials(self, highest: int = HIGHEST_DEGREE) -> list[Term]:
        """Those above the cubic have at most two variables."""
        every = (
            itertools.combinations_with_replacement(self.varying, degree)
            for degree in range(highest + 1)
        )
        return [Term(p) for p in itertools.chain(*every) if len(p) <= 3 or len(set(p)) <= 2]

    def multipliers(self, factor: Factor) -> list[tuple[int, ...]]:
        """The monomials that a factor is tried with."""
        kind = KINDS[factor.kind]
        own = factor.variables if kind.symmetric else factor.variables[:1]
        usual = {(), *((variable,) * kind.numerator for variable in own)}
        if kind in INVERSES:
            others = [v for v in self.varying if v not in own]
            pairs = itertools.combinations_with_replacement(others, 2)
            return [(), *((v,) for v in others), *pairs]
        # The rarer a factor is, the fewer other variables are tried with it.
        repeats = kind.rarity <= COMMON and kind is not SIGN
        others = [v for v in self.varying if v not in factor.variables or repeats]
        extra = [(), *((v,) for v in others if kind.arity == 1 or v in factor.variables)]
        products = {tuple(sorted(a + b)) for a in usual for b in extra}
        return sorted(products | {tuple(sorted(factor.variables))} if kind.arity > 1 else products)

    def _offers(self) -> list[tuple[Factor, Starts]]:
        found = []
        # A switch has two levels, and any function of it is a line.
        levels = [len(np.unique(values)) for values in self.record.ends.known]
        usable = [0, *self.varying]
        for number, kind in enumerate(KINDS):
            choose = itertools.combinations if kind.symmetric else itertools.permutations
            if kind.arity > 1 and len(self.varying) > _MOST_FOR_PAIRS:
                continue
            for variables in choose(usable, kind.arity):
                extents = [self.extents[i] for i in variables]
                curved = all(i >= len(levels) or levels[i] > 2 for i in variables)
                usual = all(self.layout.is_usual(i) for i in variables) or kind.of_anything
                wanted = (curved or kind is DEAD_TIME) and (usual or kind.rarity <= COMMON)
                if wanted and kind.applies(*extents):
                    starts = kind.starts(*(self.extents[:1] if kind is DEAD_TIME else extents))
                    found.append((Factor(number, variables), starts))
        return found

    def _peaks(self) -> tuple[float, ...]:
        """The frequencies in what a linear law and a cubic one leave of the rates."""
        record, layout = self.record, self.layout
        known = np.vstack([record.ends.known[1:, : len(record.t)], self.states.T])
        known = (known - known.mean(axis=1)[:, None]) / (known.std(axis=1)[:, None] + 1e-300)
        t, span = record.t - record.t.min(), np.ptp(record.t)
        count = min(2 * span / np.median(record.pace), 1000)
        frequencies = np.arange(6, count) * np.pi / (2 * span)
        if len(frequencies) < 3:
            return ()
        waves, found = np.exp(1j * np.outer(frequencies, t[:3000])), set()
        for degree in (1, 3):
            columns = np.vstack([t**0, *(known**power for power in range(1, degree + 1))]).T
            rates = self.rates[:, layout.driven]
            left = rates - columns @ np.linalg.lstsq(columns, rates)[0]
            for power in np.abs(waves @ left[:3000]).T:
                peaks = np.flatnonzero((power > np.roll(power, 1)) & (power > np.roll(power, -1)))
                found.update(peaks[np.argsort(-power[peaks])[:_PEAKS]].tolist())
        return tuple(frequencies[sorted(found)].tolist())


def _extent(role: str, values: np.ndarray, noise: float) -> Extent:
    low, high = float(values.min()), float(values.max())
    size = max(-low, high)
    usual = np.quantile(np.abs(values), 0.1)
    least = float(np.clip(max(usual / 2, noise), size * 1e-4, size / 30))
    never_negative = low >= -min(_BELOW_ZERO * noise, size / 5) - size / 1000
    return Extent("input" if role == "input" else "state", low, high, least, bool(never_negative))


def _derivatives(record: Record, order: int) -> np.ndarray:
    """The smoothed channels and their derivatives to `order`, as `(derivative, node, channel)`."""
    nodes, firsts = np.unique(record.nodes, return_index=True)
    values = record.samples.smooth[firsts]
    found = np.zeros((order + 1, len(record.t), values.shape[1]))
    for first, end in zip(record.firsts, record.lasts + 1, strict=True):
        own = (first <= nodes) & (nodes < end)
        own[1:] &= (np.diff(record.t[nodes]) > 0) | ~own[:-1]
        found[0, first:end] = values[own][0]
        for derivative in range(order + 1 if own.sum() > 1 else 0):
            # Each is the slope of a new spline, as one cubic has no fourth derivative.
            knots = found[derivative - 1, nodes[own]] if derivative else values[own]
            curve = CubicSpline(record.t[nodes[own]], knots)
            found[derivative, first:end] = curve(record.t[first:end], min(derivative, 1))
    return found
