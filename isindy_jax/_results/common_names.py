"""Recognising a fitted law as one that has a name, and working out its usual parameters.

Spelling does not count, since the two are compared as functions: a named law is fitted to the
found one's values at scattered points, and must reproduce them to rounding error.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, final

import numpy as np

from .._libraries.expressions import Call, Lagged, Name, Node, Number, evaluate, names_in, parse
from .._libraries.expressions.readable import Readable, tidy
from .._libraries.expressions.tree import ONE, TIME, addends, children, walk
from .._methods.discovery.finding import Finding
from .._methods.problem import Problem
from .candidates import CommonName
from .named_laws import NAMED_LAWS, NamedLaw

_INPUTS = ("u", "w")
_DRIVERS = (*_INPUTS, TIME)
# Several for each unknown of the largest law.
_POINTS = 48
# The points' sizes, as shares of each variable's largest: wide enough to tell any terms apart.
_SPREAD = (0.1, 1.5)
# A state may be this share of its size on the wrong side of zero, or on the wrong side of a
# condition for this share of the record. Process noise does that.
_STRAY = 0.05
# Relative differences that rounding explains, in values and in what is solved for from them.
_SAME, _NOTHING = 1e-10, 1e-7
# The relative step of a central difference, which leaves an error near `_SAME`.
_STEP = 1e-5
# Gauss-Newton converges quadratically on a law that fits, so it needs fewer rounds than these.
_ROUNDS = 12
# An error of this many times its value comes from a direction that the data cannot determine.
_UNDETERMINED = 1e3

_ZERO = Number(0.0)
_Values = Mapping[str, Any]


def common_name(finding: Finding, problem: Problem) -> CommonName | None:
    """The first of `NAMED_LAWS` that `finding` is in every run of `problem`, if any."""
    if not finding.entries or not np.isfinite(finding.values).all():
        return None
    with np.errstate(all="ignore"):
        views = list(_views(finding, problem))
        for law, view in itertools.product(NAMED_LAWS, views):
            if _orders(law) == view.orders and (found := _recognised(law, view)):
                return found
    return None


@final
@dataclasses.dataclass(frozen=True)
class _View:
    """A finding with its states in one order, as equations of these `orders`.

    Attributes:
        states: The positions of the finding's states.
        drivers: The inputs that it uses, and `TIME` if it does.
        points: The values of each variable at which laws are compared.
        field: From unknowns `(set, unknown)` to right sides `(set, equation, point)`.
    """

    finding: Finding
    runs: tuple[slice, ...]
    orders: tuple[int, ...]
    states: tuple[int, ...]
    drivers: tuple[str, ...]
    points: dict[str, np.ndarray]
    slopes: np.ndarray
    field: Callable[[np.ndarray], np.ndarray]

    def uses(self) -> list[tuple[str, ...]]:
        """The names in each equation."""
        terms, entries = self.finding.terms, self.finding.entries
        rows = self.states[-len(self.orders) :]
        return [names_in(*(terms[term] for at, term in entries if at == row)) for row in rows]


def _views(finding: Finding, problem: Problem) -> Iterator[_View]:
    states, count = finding.states, len(finding.entries)
    used = names_in(*(finding.terms[term] for _, term in finding.entries))
    drivers = tuple(name for name in used if name not in (*states, *finding.shapes))
    points, slopes = _points(finding, problem, drivers)

    def field(values: np.ndarray, moved: _Values | None = None) -> np.ndarray:
        shapes = dict(zip(finding.shapes, values[:, count:].T[..., None], strict=True))
        known, sides = {**points, **shapes, **(moved or {})}, []
        for state in range(len(states)):
            parts = [
                values[:, [k]] * _value(finding.terms[term], known, slopes)
                for k, (row, term) in enumerate(finding.entries)
                if row == state
            ]
            sides.append(sum(parts, np.zeros((len(values), _POINTS))))
        return np.stack(sides, axis=1)

    def view(orders: tuple[int, ...], order: tuple[int, ...], sides: Any, at: Any = None) -> _View:
        return _View(finding, problem.runs, orders, order, drivers, at or points, slopes, sides)

    def rows(order: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        return field(values)[:, order]

    def acceleration(k: int, x: int, v: int, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        scale = values[:, [k]]
        return scale[..., None] * field(values, {states[v]: rates / scale})[:, [v]]

    if finding.order > 1:
        if len(states) == finding.order == 2:
            yield view((2,), (0, 1), functools.partial(rows, (1,)))
        return
    if len(states) <= max(map(len, map(_orders, NAMED_LAWS))):
        for order in itertools.permutations(range(len(states))):
            yield view((1,) * len(states), order, functools.partial(rows, order))
    # x' = c v and an equation for v are one of second order. Unless x acts back on v, they are
    # as likely a reaction and its product.
    for k, (x, term) in enumerate(finding.entries if len(states) == 2 else ()):
        v, alone = 1 - x, sum(row == x for row, _ in finding.entries) == 1
        forces = names_in(*(finding.terms[each] for row, each in finding.entries if row == v))
        if alone and finding.terms[term] == Name(states[v]) and states[x] in forces:
            rates = finding.values[0, k] * points[states[v]]
            sides = functools.partial(acceleration, k, x, v, rates)
            yield view((2,), (x, v), sides, points | {states[v]: rates})


def _points(
    finding: Finding, problem: Problem, drivers: Sequence[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Independent values of the variables, with the signs that each state has in the record.

    An input is taken to vary as `exp(slope * t)`, so that a dead time shows.
    """
    rng, t, points = np.random.default_rng(0), np.asarray(problem.t, float), {}
    for name, path in zip(finding.states, finding.trajectory.T, strict=True):
        size = np.abs(path).max() or 1.0
        signs = [sign for sign in (1, -1) if (sign * path).max() > _STRAY * size] or [1]
        points[name] = size * rng.uniform(*_SPREAD, _POINTS) * rng.choice(signs, _POINTS)
    for name in drivers:
        points[name] = rng.uniform(*((t.min(), t.max()) if name == TIME else _SPREAD), _POINTS)
    return points, rng.uniform(-1, 1, _POINTS) / (np.ptp(t) or 1.0)


def _value(node: Node, known: _Values, slopes: Any = 0.0) -> Any:
    def lookup(leaf: Name | Lagged) -> Any:
        if isinstance(leaf, Name):
            return known[leaf.name]
        return known[leaf.name] * np.exp(-slopes * evaluate(leaf.delay, np, lookup))

    return evaluate(node, np, lookup)


@functools.cache
def _statements(text: str) -> dict[str, Node]:
    """`left = right; ...` by its left sides."""
    pairs = (each.split(" = ") for each in text.split("; ") if each)
    return {left: parse(right) for left, right in pairs}


@functools.cache
def _orders(law: NamedLaw) -> tuple[int, ...]:
    return tuple(left.count("'") for left in _statements(law.expanded))


@final
class _Family:
    """A named law without its terms in `absent` variables. Its unknowns are `names`."""

    def __init__(self, law: NamedLaw, absent: frozenset[str]) -> None:
        sides = _statements(law.expanded)
        self.states = [left.rstrip("'") + "'" * k for left in sides for k in range(left.count("'"))]
        self.every = [n for n in names_in(*sides.values()) if n not in (*self.states, *_DRIVERS)]
        parts = [(row, *part) for row, side in enumerate(sides.values()) for part in addends(side)]
        self.parts = [part for part in parts if not absent & set(names_in(part[2]))]
        self.coefficients = [names_in(node)[0] for *_, node in self.parts]
        inside = names_in(*(node for *_, node in self.parts))
        self.shapes = [n for n in self.every if n in inside and n not in self.coefficients]
        self.names, self.rows = [*self.coefficients, *self.shapes], len(sides)
        self.required = {names_in(node)[0] for *_, node in parts} - set(law.optional.split())
        # For each equation, the variables that it must have, and those that it may.
        self.variables = [(set[str](), set[str]()) for _ in sides]
        for coefficient, (row, _, node) in zip(self.coefficients, self.parts, strict=True):
            least, most = self.variables[row]
            most |= (variables := set(names_in(node)) - set(self.every))
            least |= variables if coefficient in self.required else set()
        self.positive = np.array([name not in law.signed.split() for name in self.coefficients])

    def columns(self, shapes: np.ndarray, known: _Values, slopes: np.ndarray) -> np.ndarray:
        """The terms at each set of `shapes`, as `(set, equation, point, coefficient)`."""
        known = {**known, **dict.fromkeys(self.coefficients, 1.0)}
        known.update(zip(self.shapes, shapes.T[..., None], strict=True))
        columns = np.zeros((len(shapes), self.rows, _POINTS, len(self.parts)))
        for k, (row, sign, node) in enumerate(self.parts):
            columns[:, row, :, k] = sign * _value(node, known, slopes)
        return columns


_family = functools.cache(_Family)


def _recognised(law: NamedLaw, view: _View) -> CommonName | None:
    finding, inputs = view.finding, [name for name in view.drivers if name != TIME]
    roles = dict(zip(_INPUTS, inputs, strict=False))
    roles |= {TIME: TIME} if TIME in view.drivers else {}
    family = _family(law, frozenset(_DRIVERS) - set(roles))
    takes = set(names_in(*(node for *_, node in family.parts)))
    if len(roles) < len(view.drivers) or not set(roles) <= takes:
        return None
    if not family.required <= set(family.coefficients):
        return None
    roles |= dict(zip(family.states, (finding.states[i] for i in view.states), strict=True))
    for (least, most), uses in zip(family.variables, view.uses(), strict=True):
        if not least <= {role for role, name in roles.items() if name in uses} <= most:
            return None
    known = {role: view.points[name] for role, name in roles.items()}
    solved, runs = {}, []
    for number, (values, rows) in enumerate(zip(finding.values, view.runs, strict=True)):
        if (key := values.tobytes()) not in solved:
            solved[key] = _solve(family, view, known, values)
        if solved[key] is None:
            return None
        unknowns, sensitivity = solved[key]
        path = finding.trajectory[rows][:, view.states]
        at = dict.fromkeys(family.every, 0.0) | dict(zip(family.names, unknowns, strict=True))
        at |= dict(zip(family.states, path.T, strict=True))
        conditions = (_value(parse(text), at) for text in law.where.split("; ") if text)
        if not all(np.mean(each > 0) >= 1 - _STRAY for each in conditions):
            return None
        runs.append(_usual(law, family, view, number, unknowns, sensitivity))
    return _described(law, roles, runs, bool(view.drivers))


def _nudged(values: np.ndarray) -> np.ndarray:
    """`values`, then with each in turn a step larger, then with each a step smaller."""
    steps = _STEP * np.eye(len(values))
    return values * np.exp(np.vstack([np.zeros(len(values)), steps, -steps]))


def _slopes(results: np.ndarray) -> np.ndarray:
    """The derivatives in the logarithm of each value, from the results at `_nudged` values."""
    larger, smaller = np.split(results[1:], 2)
    return (larger - smaller) / (2 * _STEP)


def _regress(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for each set of columns, whatever their sizes, and what is left over."""
    columns = np.where(np.isfinite(columns), columns, 0)
    sizes = np.abs(columns).max(axis=-2, keepdims=True, initial=0)
    sizes[sizes == 0] = 1
    solution = np.linalg.pinv(columns / sizes) @ target / np.swapaxes(sizes, -1, -2)
    return solution, target - columns @ solution


def _solve(
    family: _Family, view: _View, known: _Values, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The family's unknowns, and the derivatives of their logarithms in those of `values`."""
    sides = view.field(_nudged(values))
    weights = 1 / np.linalg.norm(sides[0], axis=1, keepdims=True)
    sides = (weights * sides).reshape(len(sides), -1)
    if not np.isfinite(sides).all():
        return None
    target = sides[0][:, None]

    def columns(shapes: np.ndarray) -> np.ndarray:
        found = weights[..., None] * family.columns(shapes, known, view.slopes)
        return found.reshape(len(shapes), len(target), -1)

    def best_of(sets: np.ndarray) -> tuple[np.ndarray, float]:
        left = np.linalg.norm(_regress(columns(sets), target)[1], axis=(1, 2))
        return sets[np.argmin(left)], left.min()

    def linearised(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the field's derivatives in the logarithm of each unknown."""
        near = columns(_nudged(shapes))
        coefficients = _regress(near[0], target)[0][:, 0]
        coefficients[np.linalg.norm(near[0] * coefficients, axis=0) < _NOTHING] = 0
        return coefficients, np.hstack([near[0] * coefficients, _slopes(near @ coefficients).T])

    shapes, left = best_of(_starts(family, view, values))
    for _ in range(_ROUNDS * bool(family.shapes)):
        if left < _SAME:
            break
        coefficients, jacobian = linearised(shapes)
        gap = target - jacobian[:, : len(coefficients)].sum(axis=1, keepdims=True)
        step, remaining = _regress(jacobian, gap)
        # Near a law that fits, a step promises to remove most of what is left.
        if not np.linalg.norm(remaining) < left / 2:
            return None
        lengths = 0.5 ** np.arange(4)[:, None]
        before = left
        shapes, left = best_of(shapes * np.exp(lengths * step[len(coefficients) :, 0].clip(-2, 2)))
        if not left < before:
            return None
    if not left < _SAME:
        return None
    coefficients, jacobian = linearised(shapes)
    kept = {name for name, c in zip(family.coefficients, coefficients, strict=True) if c}
    if not family.required <= kept or (coefficients[family.positive] < 0).any():
        return None
    sizes = np.linalg.norm(jacobian, axis=0)
    jacobian[:, sizes < _SAME] = 0
    # Unknowns that cannot be told apart prove nothing: sign(v) is 1 if v keeps its sign, and
    # x/(K + x) is any straight line if K is large enough.
    directions = jacobian[:, sizes >= _SAME] / sizes[sizes >= _SAME]
    if np.linalg.matrix_rank(directions, _NOTHING) < directions.shape[1]:
        return None
    return np.append(coefficients, shapes), _regress(jacobian, _slopes(sides).T)[0]


def _starts(family: _Family, view: _View, values: np.ndarray) -> np.ndarray:
    """Sets of the family's shapes to try first, from the numbers inside the finding's terms."""
    finding = view.finding
    inside = [node.value for node, _ in walk(*finding.terms) if isinstance(node, Number)]
    # A square root and a product hold exponents that are not written as numbers.
    inside = np.abs([*values[len(finding.entries) :], *inside, 0.5, 1.0])
    sizes = [np.abs(view.points[name]).mean() for name in finding.states]
    guesses = np.unique([*inside, *1 / inside, *np.sqrt(inside), *(inside + 1), *sizes])
    # A dead time is spelled in one way only, and may be absent.
    each = [
        [0.0, *inside] if name.startswith("delay") else guesses[np.isfinite(guesses)]
        for name in family.shapes
    ]
    return np.array(list(itertools.product(*each)), float)


def _usual(
    law: NamedLaw,
    family: _Family,
    view: _View,
    run: int,
    unknowns: np.ndarray,
    sensitivity: np.ndarray,
) -> dict[str, tuple[float, float | None]]:
    """Each usual parameter's value, and its error unless it depends on no estimate."""
    finding, count = view.finding, view.finding.values.shape[1]
    start = finding.trajectory[view.runs[run].start]
    nudged = _nudged(np.append(unknowns, start))
    known = dict.fromkeys(family.every, 0.0) | dict(zip(family.names, nudged.T, strict=False))
    known |= dict(zip(family.states, nudged[:, len(unknowns) :].T[list(view.states)], strict=True))
    shown = names_in(*_statements(law.formula or law.expanded).values())
    nodes: dict[str, Node] = {n: Name(n) for n in shown if n not in (*family.states, *_DRIVERS)}
    estimates, found = np.append(finding.values[run], start), {}
    for name, node in (nodes | _statements(law.usual)).items():
        results = np.broadcast_to(_value(node, known), len(nudged))
        value, slopes = float(results[0]), _slopes(results)
        slopes = np.append(slopes[: len(unknowns)] @ sensitivity, slopes[len(unknowns) :])
        slopes[:count][finding.held] = 0
        used = np.flatnonzero(np.abs(slopes) > _STEP * abs(value))
        gradient = slopes[used] / estimates[used]
        variance = gradient @ finding.covariance[run][np.ix_(used, used)] @ gradient
        error = float(np.sqrt(np.maximum(variance, 0)))
        error = np.inf if error > _UNDETERMINED * abs(value) else error
        found[name] = value, error if used.size else None
    return found


def _described(
    law: NamedLaw, roles: Mapping[str, str], runs: list[dict[str, Any]], driven: bool
) -> CommonName | None:
    """In the user's names, with what is not estimated written in as a number."""
    fixed, names, parameters = {}, dict(roles), []
    for name in runs[0]:
        values, errors = zip(*(run[name] for run in runs), strict=True)
        if not np.isfinite(values).all():
            return None
        same = np.allclose(values, values[0], rtol=_NOTHING, atol=0)
        if same and set(errors) == {None}:
            fixed[name] = Number(float(f"{values[0]:.7g}"))
            continue
        names[name] = label = name + "_" * (name in roles.values())
        parameters += [
            (label if same else f"{label}[{run}]", values[run], errors[run] or 0.0)
            for run in range(1 if same else len(runs))
        ]
    equations = []
    for left, side in _statements(law.formula or law.expanded).items():
        state = left.rstrip("'")
        names[state + "'"] = roles[state] + "'"
        text = Readable(names, 4).text(tidy(_simplified(side, fixed)))
        equations.append(f"{roles[state]}{left[len(state) :]} = {text}")
    title = law.name.format(driven="driven " * driven)
    return CommonName(title, "; ".join(equations), tuple(parameters))


def _simplified(node: Node, numbers: Mapping[str, Node]) -> Node:
    """With `numbers` written in, and without what their zeros and ones make needless."""
    parts = tuple(_simplified(child, numbers) for child in children(node))
    if isinstance(node, Lagged):
        return Name(node.name) if parts[0] == _ZERO else Lagged(node.name, parts[0])
    if not isinstance(node, Call):
        return numbers.get(node.name, node) if isinstance(node, Name) else node
    operator, first, last = node.function, parts[0], parts[-1]
    if operator in ("*", "neg") and _ZERO in parts:
        return _ZERO
    if (operator in ("+", "-") and last == _ZERO) or (operator in ("*", "/", "^") and last == ONE):
        return first
    if (operator, first) in (("+", _ZERO), ("*", ONE)):
        return last
    return Call("neg", (last,)) if (operator, first) == ("-", _ZERO) else Call(operator, parts)
