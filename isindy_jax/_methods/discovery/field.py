"""The values and slopes of terms and of a law's field, in NumPy."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._libraries.expressions import Lagged, Name, evaluate
from .forms import Factor, Model, Term
from .grammar import ARGUMENTS, KINDS, POSITIVE, SIGN
from .record import Points
from .scope import Scope

# A difference quotient's step, as a share of the variable's range or of the parameter's cell.
NUDGE = 1e-6


class Sloped(NamedTuple):
    """A value with its slopes, by variable, or by a factor and its parameter's position."""

    value: Any
    slopes: dict[Any, Any]

    def times(self, other: "Sloped") -> "Sloped":
        slopes = {key: slope * other.value for key, slope in self.slopes.items()}
        for key, slope in other.slopes.items():
            part = slope * self.value
            slopes[key] = slopes[key] + part if key in slopes else part
        return Sloped(self.value * other.value, slopes)


def factor_at(
    scope: Scope, factor: Factor, arguments: Sequence[Any], shapes: Iterable[Any], points: Points
) -> np.ndarray:
    """The arguments and the parameters broadcast against each other."""
    kind = KINDS[factor.kind]
    if kind is SIGN:
        # A jump has no slope to follow. Spread evenly over a step, it has the same integral.
        return np.tanh(arguments[0] / scope.jump_width(factor.variables[0]))
    known = dict(zip(ARGUMENTS, arguments, strict=False))
    for name, value in zip(kind.shapes, shapes, strict=True):
        known[name] = np.exp(value) if name in POSITIVE else value

    def lookup(leaf: Name | Lagged) -> Any:
        if isinstance(leaf, Name):
            return known[leaf.name]
        return scope.record.lagged(factor.variables[0] - 1, points, known[kind.shapes[0]])

    return evaluate(kind.node, np, lookup)


def terms_at(
    scope: Scope,
    shapes: Mapping[Factor, Iterable[Any]],
    variables: Sequence[np.ndarray],
    points: Points,
    moving: range = range(0),
    in_shapes: bool = True,
) -> Callable[[Term], Sloped]:
    """Evaluates terms, with slopes in the `moving` variables. They share what they can."""
    found: dict[Any, Sloped] = {Term(()): Sloped(np.ones(len(points.run)), {})}

    def factor(own: Factor) -> Sloped:
        keys = [*own.variables, *((own, i) for i in range(own.size))]
        values = [*(variables[i] for i in own.variables), *shapes[own]]
        steps = [scope.extents[i].range * (i in moving) for i in own.variables]
        steps += list(scope.cells(own) * in_shapes)
        nudged = [i for i, step in enumerate(steps) if step]
        for row, i in enumerate(nudged, 1):
            values[i] = values[i] + NUDGE * steps[i] * (np.arange(len(nudged) + 1) == row)[:, None]
        arity = len(own.variables)
        value = np.atleast_2d(factor_at(scope, own, values[:arity], values[arity:], points))
        changes = zip(nudged, value[1:] - value[0], strict=True)
        return Sloped(value[0], {keys[i]: change / (NUDGE * steps[i]) for i, change in changes})

    def term(own: Term) -> Sloped:
        if own not in found:
            powers, factors = own
            if len(powers) + len(factors) > 1:
                parts = (Term(powers, factors[:-1]), Term((), factors[-1:]))
                first, last = parts if factors else (Term(powers[:-1]), Term(powers[-1:]))
                found[own] = term(first).times(term(last))
            elif factors:
                found[own] = factor(factors[0])
            else:
                found[own] = Sloped(variables[powers[0]], {i: 1.0 for i in powers if i in moving})
        return found[own]

    return term


def field(
    scope: Scope, model: Model, states: np.ndarray, points: Points, slopes: bool = True
) -> np.ndarray:
    """`(point, state, column)`: the rates, then their slopes in the states and in the unknowns."""
    form, layout = model.form, model.form.layout
    size, first = layout.n_states, layout.first
    typical = model.values[0]
    values = [
        model.values[points.run, i] if i in form.per_run else typical[i] for i in range(form.size)
    ]
    shapes = {factor: values[place] for factor, place in form.places.items()}
    variables = [*points.known, *np.ascontiguousarray(states.T)]
    moving = range(first, first + size * slopes)
    term = terms_at(scope, shapes, variables, points, moving, slopes)

    found = np.zeros((size, 1 + (size + form.size) * slopes, len(states)))
    for row in set(range(size)).difference(layout.rows):
        found[row, 0], found[row, 2 + row : 3 + row] = variables[first + row + 1], 1
    for place, (row, own) in enumerate(form.entries):
        value, parts = term(own)
        found[row, 0] += values[place] * value
        found[row, 1 + size + place : 2 + size + place] = value
        for key, slope in parts.items():
            column = (
                key - first if isinstance(key, int) else size + form.places[key[0]].start + key[1]
            )
            found[row, 1 + column] += values[place] * slope
    return found.transpose(2, 0, 1)
