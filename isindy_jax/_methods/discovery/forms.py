"""A law as data: its states, its terms and its values."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .grammar import KINDS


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
