"""What it costs to choose a law: minus twice the log of its prior odds."""

import collections
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..likelihood.prior import OWN_STATE, PER_DEGREE
from .forms import Entry, Factor, Form, Layout, Term, factors_in
from .grammar import KINDS

# A value that differs by run is about twenty times rarer than one that does not, and so is an
# unusual term. A state that is not measured is rarer still.
_PER_RUN, _UNUSUAL, _UNMEASURED = 6.0, 6.0, 8.0
# Linear laws, and those of mass action such as the logistic, are commoner than their terms say.
_LINEAR, _PER_HEAD = 4.0, 4.0
# What leaves one state often enters another.
_RECURS = 3.0


class Prices(NamedTuple):
    """They extend the default estimator's prior.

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
