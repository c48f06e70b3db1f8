"""A law as data: its terms, its values, and what it costs to choose it."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..likelihood.prior import OWN_STATE, PER_DEGREE
from .grammar import KINDS

# A value that differs by run is about twenty times rarer than one that does not, and so is an
# unusual term. A state that is not measured is rarer still.
_PER_RUN, _UNUSUAL, _UNMEASURED = 6.0, 6.0, 8.0
# Linear laws, and those of mass action such as the logistic, are commoner than their terms say.
_LINEAR, _PER_HEAD = 4.0, 4.0
# What leaves one state often enters another.
_RECURS = 3.0


class Factor(NamedTuple):
    """One of `KINDS` applied. Its parameters are shared by the equations in `rows`.

    Those may have a `second` of the same kind, with parameters of its own.
    Variables count from time, which is 0, through the inputs to the states.
    """

    kind: int
    variables: tuple[int, ...]
    rows: tuple[int, ...] = ()
    second: bool = False

    @property
    def plain(self) -> "Factor":
        return Factor(self.kind, self.variables)

    @property
    def size(self) -> int:
        return len(KINDS[self.kind].shapes)


class Term(NamedTuple):
    """The product of the variables in `powers`, which may repeat, and the `factors`."""

    powers: tuple[int, ...]
    factors: tuple[Factor, ...] = ()

    def times(self, factor: Factor) -> "Term":
        return Term(self.powers, tuple(sorted((*self.factors, factor))))

    def renamed(self, names: Mapping[Factor, Factor]) -> "Term":
        return Term(self.powers, tuple(sorted(names.get(each, each) for each in self.factors)))


Entry = tuple[int, Term]
Shapes = Mapping[Factor, np.ndarray]


def factors_in(terms: Iterable[Term]) -> tuple[Factor, ...]:
    return tuple(sorted({factor for term in terms for factor in term.factors}))


class Layout(NamedTuple):
    """The states are each channel followed by its derivatives, and then the hidden ones."""

    channels: int
    inputs: int
    order: int = 1
    hidden: int = 0

    @property
    def n_states(self) -> int:
        return self.channels * self.order + self.hidden

    @property
    def first(self) -> int:
        """The variable that the first state is."""
        return 1 + self.inputs

    @property
    def driven(self) -> range:
        """The rows of the channels' equations."""
        return range(self.order - 1, self.channels * self.order, self.order)

    @property
    def rows(self) -> tuple[int, ...]:
        """Those of all equations. The other rows only name a derivative."""
        return (*self.driven, *range(self.channels * self.order, self.n_states))

    def is_usual(self, variable: int) -> bool:
        """As the argument of a function, which an input or a velocity seldom is."""
        return not variable or (variable >= self.first and not (variable - self.first) % self.order)

    def owned(self, row: int) -> range:
        """The variables that are an equation's own function and its derivatives."""
        order = self.order if row in self.driven else 1
        return range(self.first + row - order + 1, self.first + row + 1)


@dataclasses.dataclass(frozen=True)
class Form:
    """Its unknowns are each entry's coefficient, and then each factor's parameters."""

    layout: Layout
    entries: tuple[Entry, ...]
    per_run: tuple[int, ...] = ()

    @functools.cached_property
    def places(self) -> dict[Factor, slice]:
        """Of the factors' parameters among the unknowns."""
        factors = factors_in(term for _, term in self.entries)
        ends = len(self.entries) + np.cumsum([factor.size for factor in factors], dtype=int)
        return {f: slice(end - f.size, end) for f, end in zip(factors, ends.tolist(), strict=True)}

    @functools.cached_property
    def size(self) -> int:
        return len(self.entries) + sum(factor.size for factor in self.places)

    @functools.cached_property
    def held(self) -> tuple[int, ...]:
        """The coefficient that sets a hidden state's scale: the first that lets it be seen."""
        last = self.layout.first + self.layout.n_states - 1
        seen = (
            place
            for place, (row, term) in enumerate(self.entries)
            if row in self.layout.driven
            and (last in term.powers or any(last in each.variables for each in term.factors))
        )
        return tuple(seen)[: self.layout.hidden]

    def count(self, runs: int) -> int:
        """How many values are estimated."""
        return self.size - len(self.held) + len(self.per_run) * (runs - 1)

    def extends(self, other: "Form") -> bool:
        """Whether it has all that `other` has, with at least its freedom."""
        if self.layout != other.layout or (other.per_run and self.entries != other.entries):
            return False
        return set(other.entries) <= set(self.entries) and set(other.per_run) <= set(self.per_run)

    def terms(self, row: int) -> tuple[Term, ...]:
        return tuple(term for own, term in self.entries if own == row)


class Model(NamedTuple):
    """`values` has a row for each run if any differ. A `POSITIVE` one is held as its logarithm."""

    form: Form
    values: np.ndarray

    @staticmethod
    def of(layout: Layout, coefficients: Mapping[Entry, float], shapes: Shapes) -> "Model":
        """In the one order and naming that makes equal laws equal."""
        users: dict[Factor, set[int]] = {}
        for row, term in coefficients:
            for factor in term.factors:
                users.setdefault(factor, set()).add(row)
        names = {
            f: f._replace(rows=tuple(sorted(rows)) if f.size else ()) for f, rows in users.items()
        }
        named = {(row, term.renamed(names)): value for (row, term), value in coefficients.items()}
        form = Form(layout, tuple(sorted(named, key=_reading_order)))
        inside = {new: shapes[old] if old.size else () for old, new in names.items()}
        parts = [named[entry] for entry in form.entries], *(inside[f] for f in form.places)
        return Model(form, np.concatenate(parts)[None])

    @property
    def coefficients(self) -> dict[Entry, float]:
        """Those of a typical run, and so are the `shapes`."""
        return dict(zip(self.form.entries, np.median(self.values, axis=0).tolist(), strict=False))

    @property
    def shapes(self) -> dict[Factor, np.ndarray]:
        typical = np.median(self.values, axis=0)
        return {factor: typical[place] for factor, place in self.form.places.items()}


def _reading_order(entry: Entry) -> tuple:
    row, term = entry
    return row, len(term.factors), len(term.powers), term


class Prices(NamedTuple):
    """Minus twice the log of a law's prior odds, on the terms of the default estimator's.

    Attributes:
        value: What any estimated value costs.
        blank: What a term costs more in each channel's equation, for want of a signal there.
        local: What a value costs that belongs to one run.
        doubt: Multiplies what a term costs for being more than linear.
    """

    value: float
    blank: np.ndarray
    local: float
    doubt: float = 1.0

    def of_entry(self, layout: Layout, row: int, term: Term) -> float:
        own = any(term.powers.count(variable) == 1 for variable in layout.owned(row))
        blank = self.blank[row // layout.order] if row in layout.driven else self.blank.min()
        return self.value + blank - OWN_STATE * own

    def of_factor(self, layout: Layout, factor: Factor) -> float:
        kind, cost = KINDS[factor.kind], self.value * factor.size
        for variable in factor.variables:
            if variable == 0:
                cost += _UNUSUAL * bool(layout.inputs)
                continue
            unusual = not (layout.is_usual(variable) or kind.of_anything)
            cost += math.log(layout.n_states + layout.inputs) + _UNUSUAL * unusual
        return self.doubt * (kind.rarity + cost)

    def of_entries(self, layout: Layout, entries: Iterable[Entry]) -> float:
        """A term and a factor are paid for once, however many equations use them."""
        entries = tuple(entries)
        terms = collections.Counter(term for _, term in entries)
        sides = ([term for row, term in entries if row == own] for own in layout.rows)
        usual = sum(map(functools.partial(_familiarity, layout), layout.rows, sides))
        return (
            sum(self.of_entry(layout, *entry) for entry in entries)
            + self.doubt * sum(map(fee, terms))
            - usual
            - _RECURS * sum(terms[term] > 1 for term in terms if term != Term(()))
            + sum(self.of_factor(layout, factor) for factor in factors_in(terms))
        )

    def of_form(self, form: Form, runs: int) -> float:
        differing = len(form.per_run) * (_PER_RUN + (runs - 1) * self.local)
        # An unmeasured state's start is as free as any coefficient, and is one of a rarer layout.
        layout = form.layout
        unmeasured = (layout.n_states - layout.channels) * (self.value - self.local + _UNMEASURED)
        hidden = layout.hidden * PER_DEGREE - len(form.held) * self.value
        return self.of_entries(layout, form.entries) + differing + unmeasured + hidden


def _familiarity(layout: Layout, row: int, terms: list[Term]) -> float:
    """What an equation earns for being linear, or for having a linear rate per head."""
    if len(terms) < 2 or any(term.factors or len(term.powers) > 2 for term in terms):
        return 0.0
    if all(len(term.powers) < 2 for term in terms):
        return _LINEAR
    per_head = layout.n_states == layout.channels and all(
        layout.first + row in term.powers for term in terms
    )
    return _PER_HEAD * per_head


@functools.lru_cache(maxsize=100_000)
def fee(term: Term) -> float:
    """For its degree. A factor with its usual numerator counts as one, and a wave as none."""
    powers, degree, unusual, bare = list(term.powers), 0, 0, 0
    for factor in term.factors:
        kind = KINDS[factor.kind]
        usable = factor.variables if kind.symmetric else factor.variables[:1]
        own = next((v for v in usable if powers.count(v) >= kind.numerator > 0), None)
        for _ in range(0 if own is None else kind.numerator):
            powers.remove(own or 0)
        degree += factor.variables != (0,) or len(term.powers) < 2
        unusual += any(variable in powers for variable in factor.variables)
        bare += own is None and kind.numerator > 0
    unusual += len(term.factors) > 1 or len(powers) > 3
    # Of two spellings of one law, the customary one has the numerator.
    return PER_DEGREE * max(len(powers) + degree - 1, 0) + _UNUSUAL * unusual + bare / 4
