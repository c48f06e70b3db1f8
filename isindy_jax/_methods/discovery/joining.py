"""From each equation's best right sides to the whole laws that are worth fitting."""

import itertools
from collections.abc import Iterator

import numpy as np

from .forms import Factor, Model, factors_in
from .scope import Scope
from .screening import MARGIN
from .sides import Side

# So many right sides are tried though they trail by more than the margin, and so many at most.
_LEAST, _MOST = 3, 9
# The best right sides are also tried as they would be with their prices raised by these shares.
_DOUBTS = (0.5, 1.5, 4, 15, 60)
# Two factors may be one if their parameters are within so many cells of each other.
_ALIKE = 2.5


def joined(scope: Scope, sides: dict[int, list[Side]], known: Model | None) -> Iterator[Model]:
    """The best of each together, and then with one exchanged, in them or in the `known` law."""
    best = {row: own[0] for row, own in sides.items()}
    old = {}
    for row, own in sides.items() if known else ():
        terms = tuple(sorted(known.form.terms(row))) if known else ()
        old[row] = next((side for side in own if side.terms == terms), own[0])
    choices = [best]
    changed = [row for row in old if old[row] is not best[row]]
    choices += [old | {row: best[row]} for row in changed if len(changed) > 1]
    others = [
        (side.score - own[0].score, row, side)
        for row, own in sides.items()
        for side in _distinct(own)[1:]
    ]
    others.sort(key=lambda other: other[:2])
    choices += [
        best | {row: side}
        for rank, (gap, row, side) in enumerate(others[: _MOST + len(sides)])
        if gap < MARGIN or rank < _LEAST
    ]
    choices += [best | agreeing for agreeing in _agreeing(sides)]
    for doubt in _DOUBTS:
        plain = {
            row: sorted(own, key=lambda s: s.score + doubt * s.price) for row, own in sides.items()
        }
        ranks = range(min(map(len, plain.values())))[: 3 if len(sides) == 1 else 1]
        choices += [{row: own[rank] for row, own in plain.items()} for rank in ranks]
    for choice in choices:
        model = _model(scope, choice)
        yield from _merged(scope, model)
        yield model
        if known is not None:
            yield from _exchanged_everywhere(scope, choice, old)


def _distinct(sides: list[Side]) -> list[Side]:
    """Without those that only add to a better one, or spell it otherwise."""
    kept: list[Side] = []
    for side in sides[:60]:
        repeats = (
            set(better.terms) < set(side.terms)
            or (better.size == side.size and abs(better.misfit / side.misfit - 1) < 1e-5)
            for better in kept
        )
        if not kept or (np.isfinite(side.score) and not any(repeats)):
            kept.append(side)
    return kept


def _agreeing(sides: dict[int, list[Side]]) -> list[dict[int, Side]]:
    """For a term that several equations could use, the best right side of each that does."""
    users: dict[tuple, dict[int, Side]] = {}
    for row, own in sides.items():
        for side in itertools.takewhile(lambda s, best=own[0]: s.score < best.score + MARGIN, own):
            for term in filter(lambda term: term.factors, side.terms):
                key = term.powers, *(factor.plain for factor in term.factors)
                users.setdefault(key, {}).setdefault(row, side)
    shared = [choice for choice in users.values() if len(choice) > 1]
    shared.sort(key=lambda choice: sum(s.score - sides[row][0].score for row, s in choice.items()))
    return shared[:_LEAST]


def _model(scope: Scope, choice: dict[int, Side]) -> Model:
    coefficients, shapes = {}, {}
    # The equation that a factor belongs to has the last word on its parameters.
    for row, side in choice.items():
        pairs = zip(side.terms, side.coefficients, strict=True)
        coefficients |= {(row, term): value for term, value in pairs}
        shapes = side.shapes | shapes | {f: v for f, v in side.shapes.items() if f.rows == (row,)}
    return Model.of(scope.layout, coefficients, shapes)


def _merged(scope: Scope, model: Model) -> Iterator[Model]:
    """With one factor where two equations found nearly the same."""
    shapes, names = model.shapes, dict[Factor, Factor]()
    for first, second in itertools.combinations(shapes, 2):
        if first[:2] == second[:2] and not set(first.rows) & set(second.rows):
            apart = np.abs(shapes[first] - shapes[second]) / scope.cells(first)
            if (apart < _ALIKE).all():
                names.setdefault(second, names.get(first, first))
    if names:
        renamed = {(row, term.renamed(names)): c for (row, term), c in model.coefficients.items()}
        yield Model.of(scope.layout, renamed, shapes)


def _exchanged_everywhere(
    scope: Scope, choice: dict[int, Side], old: dict[int, Side]
) -> Iterator[Model]:
    """Where one equation exchanged a term that others have too, they may follow it."""
    for row, side in choice.items():
        gone, new = set(old[row].terms) - set(side.terms), set(side.terms) - set(old[row].terms)
        if len(gone) != 1 or len(new) != 1 or not factors_in(gone | new):
            continue
        (gone,), (new,) = gone, new
        ratio = side.coefficients[side.terms.index(new)]
        ratio /= old[row].coefficients[old[row].terms.index(gone)]
        followed = {
            other: own._replace(
                terms=tuple(new if term == gone else term for term in own.terms),
                coefficients=own.coefficients * [ratio if t == gone else 1 for t in own.terms],
                shapes=side.shapes | own.shapes,
            )
            for other, own in old.items()
            if other != row and gone in own.terms
        }
        if followed:
            yield _model(scope, choice | followed)
