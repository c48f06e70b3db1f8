"""Parameters and starts as text, each to the digits that its error warrants."""

import math
from typing import Any, final

import numpy as np

from .._libraries.expressions import Lagged, Name, evaluate, names_in, write
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .combinations import Combination, undetermined
from .intervals import half_widths
from .parameters import differ_by_run, in_use

NOT_DETERMINED = "not determined"
_LEVEL = 0.95
# More runs than this would push the warnings off the screen.
MAX_RUNS_SHOWN = 8
# An error whose leading digits are below these keeps two of them, as the Particle Data Group's do.
_TWO_DIGITS = 3.55
# Noise-free data has errors so small that no reader wants the digits.
_MOST_DIGITS = 8
# An estimate this near to a bound, as a share of its standard error or its size, sits on it.
_ON_BOUND = 1e-6


def rounded(error: float, *values: float) -> list[str]:
    """`error` and then `values`, all to the same decimal place."""
    size = max(abs(values[0]), error)
    if not (0 < error < math.inf and np.isfinite(values).all()):
        return [f"{error:.2g}", *(f"{value:.4g}" for value in values)]
    place = math.floor(math.log10(error))
    place -= error < _TWO_DIGITS * 10.0**place
    top = math.floor(math.log10(size))
    if top - place >= _MOST_DIGITS:
        return [f"{error:.1g}", *(f"{value:.{_MOST_DIGITS}g}" for value in values)]
    power = 0 if -4 <= top < 6 else top
    return [
        f"{round(x / 10.0**power, power - place) + 0:.{max(power - place, 0)}f}"
        + f"e{power:+03d}" * bool(power)
        for x in (error, *values)
    ]


def with_error(value: float, error: float) -> str:
    error_text, value_text = rounded(error, value)
    return value_text if math.isnan(error) else f"{value_text} +/- {error_text}"


def bound_reached(value: float, error: float, lower: float, upper: float) -> str | None:
    """`"lower"` or `"upper"`, if the estimate sits on that bound."""
    near = _ON_BOUND * max(abs(value), error if math.isfinite(error) else 0)
    return "lower" if value - lower <= near else "upper" if upper - value <= near else None


@final
class Estimates:
    """A fit's parameters, and after them a known law's starts, in tables with a row per run.

    Attributes:
        shown: The columns of the parameters that are in use.
        lost: The entries that the data cannot determine.
        combinations: What it does determine of them, by its text: the estimate in each run.
    """

    def __init__(self, model: SparseODE, estimate: Estimate, problem: Problem) -> None:
        self.problem, self.estimate, self.model = problem, estimate, model
        law, unknowns, found = problem.law, problem.unknowns, estimate.parameters
        runs = len(problem.runs) if law else 1
        self.names, self.own, self.shown = list[str](), list[bool](), list[int]()
        tables = [np.zeros((2, runs, 0))]
        limits = [np.zeros((2, 0))]
        if unknowns is not None and found is not None:
            self.names, self.own = list(unknowns.names), list(differ_by_run(unknowns))
            self.shown = np.flatnonzero(in_use(model, problem, model.coefficients)).tolist()
            tables.append(np.array([found.values, found.errors]))
            limits.append(np.array([unknowns.lower, unknowns.upper]))
        self.first_start = len(self.names)
        self.estimated = np.isin(np.arange(self.first_start), self.shown)
        if law is not None and estimate.uncertainty is not None:
            self.names += [f"{name}(0)" for name in model.names]
            self.own += [runs > 1] * len(model.names)
            self.estimated = np.append(self.estimated, law.free)
            tables.append(
                np.array([estimate.initial_conditions, estimate.uncertainty.initial_conditions])
            )
            limits.append(np.array([law.lower, law.upper]))
        self.values, self.errors = np.concatenate(tables, axis=2).astype(float)
        self.limits = np.concatenate(limits, axis=1).astype(float)
        self.lost = np.isinf(self.errors) & self.estimated
        self.combinations: dict[str, dict[int, Combination]] = {}
        if law is not None and found is not None and found.covariance is not None:
            for run, covariance in enumerate(np.asarray(found.covariance, float)):
                self._analyse(run, covariance)

    def _analyse(self, run: int, covariance: np.ndarray) -> None:
        counted = self.estimated & [not self._bound(run, k) for k in range(len(self.names))]
        errors = np.where(counted, self.errors[run], 0)
        covariance = np.where(counted & counted[:, None], covariance, 0)
        lost, found = undetermined(self.values[run], errors, covariance, self._adds)
        self.lost[run] |= lost
        for each in found:
            by_run = self.combinations.setdefault(each.text(self.names), {})
            if not by_run or any(self.own[k] for k in each.members):
                by_run[run] = each

    def _adds(self, combination: Combination) -> bool:
        """Whether the law stays the same when two of the sum's parameters trade a part of it."""
        law: Any = self.problem.law
        terms: Any = self.model.library
        if max(combination.members) >= self.first_start:
            return False
        variables = self.model.variables
        point = dict(zip(variables, np.linspace(0.3, 0.9, len(variables)), strict=True))

        def sides(values: np.ndarray) -> np.ndarray:
            known = dict(zip(self.names, values, strict=True)) | point

            def lookup(leaf: Name | Lagged) -> Any:
                later = evaluate(leaf.delay, np, lookup) if isinstance(leaf, Lagged) else 0
                return known[leaf.name] + later

            nodes = (*terms.nodes, *law.readings, *filter(None, law.formulas))
            found = np.array([evaluate(node, np, lookup) for node in nodes])
            field = np.asarray(self.model.coefficients) @ found[: len(terms.nodes)]
            return np.append(field, found[len(terms.nodes) :])

        (first, second, *_), (a, b, *_) = combination.members, combination.weights
        moved = self.values[0].copy()
        moved[[first, second]] += np.array([b, -a]) * moved[first] / 10
        with np.errstate(all="ignore"):
            return np.allclose(sides(moved), sides(self.values[0]), rtol=1e-9, atol=0)

    def _bound(self, run: int, column: int) -> str | None:
        entry = self.values[run, column], self.errors[run, column]
        return bound_reached(*entry, *self.limits[:, column]) if self.estimated[column] else None

    def _text(self, run: int, column: int) -> str:
        if self.lost[run, column]:
            return NOT_DETERMINED
        if side := self._bound(run, column):
            return f"{self.limits[int(side == 'upper'), column]:g} (its {side} bound)"
        return with_error(self.values[run, column], self.errors[run, column])

    def start(self, run: int, state: int) -> str:
        """One state's start, in a known law."""
        law: Any = self.problem.law
        name, column = self.model.names[state], self.first_start + state
        value, formula = self.values[run, column], law.formulas[state]
        if formula is not None:
            uses = {spelling for n in names_in(formula) for spelling in (n, f"{n}(0)")}
            if uses.intersection(np.array(self.names)[self.lost[run]]):
                return f"{name} = {write(formula)}"
            error = self.errors[run, column]
            return (
                f"{name} = {write(formula)} = {with_error(value, error) if error else f'{value:g}'}"
            )
        if not law.free[state]:
            return f"{name} = {value:.{_MOST_DIGITS}g} (given)"
        return f"{name} {'' if self.lost[run, column] else '= '}{self._text(run, column)}"

    def lines(self) -> list[str]:
        """A row for each shared parameter, and a table of those that differ by run."""
        shared = [column for column in self.shown if not self.own[column]]
        own = [column for column in self.shown if self.own[column]]
        rows = [["Parameter", "Estimate", f"{_LEVEL:.0%} interval"]] * bool(shared)
        rows += [[self.names[k], self._text(0, k), self._interval(k)] for k in shared]
        lines = aligned(rows)
        if own:
            runs = range(min(len(self.values), MAX_RUNS_SHOWN))
            rows = [[str(run), *(self._text(run, k) for k in own)] for run in runs]
            lines += aligned([["Run", *(self.names[k] for k in own)], *rows])
            if more := len(self.values) - len(runs):
                lines.append(f"... and {more} more runs, which fit.summary() lists")
        return lines

    def _interval(self, column: int) -> str:
        value, error = self.values[0, column], self.errors[0, column]
        unknown = self.lost[0, column] or math.isnan(error)
        if unknown or self._bound(0, column) or self.estimate.uncertainty is None:
            return ""
        half = half_widths(self.estimate.uncertainty, _LEVEL, self.errors)[0, column]
        ends = np.clip([value - half, value + half], *self.limits[:, column])
        return " to ".join(rounded(error, value, *ends)[2:])

    def determined(self) -> list[str]:
        """What the data do say of the values that they cannot determine."""
        entries = []
        for text, by_run in self.combinations.items():
            own = any(self.own[k] for k in next(iter(by_run.values())).members)
            values = [
                with_error(each.value, each.error) + f" in run {run}" * own
                for run, each in list(by_run.items())[:MAX_RUNS_SHOWN]
            ]
            entries.append((text, ", ".join(values + ["..."] * (len(by_run) > len(values)))))
        members = {
            k for each in self.combinations.values() for c in each.values() for k in c.members
        }
        among = f"Of {listed([self.names[k] for k in sorted(members)])}, only"
        if len(entries) == 1:
            return [f"{among} {entries[0][0]} is determined: {entries[0][1]}"]
        return [f"{among} these are determined:"] * bool(entries) + [
            f"  {text} = {values}" for text, values in entries
        ]

    def rival(self) -> str:
        """The other values that fit as well, in the first run that has any."""
        found = self.estimate.parameters
        rival = (
            np.zeros((0, 0)) if found is None or found.rival is None else np.asarray(found.rival)
        )
        for run in np.flatnonzero(np.isfinite(rival).all(axis=1))[:1]:
            values, errors = (part[run, : self.first_start] for part in (self.values, self.errors))
            moved = np.flatnonzero(np.abs(rival[run] - values) > errors)
            where = f" in run {run}" * any(self.own[k] for k in moved)
            return listed([f"{self.names[k]} = {rival[run, k]:.3g}" for k in moved]) + where
        return ""

    def lost_rows(self) -> np.ndarray:
        """For each parameter's row in `Fit.summary`, whether it is not determined."""
        return np.array(
            [x for k in self.shown for x in self.lost[: None if self.own[k] else 1, k]], bool
        )

    def lost_names(self) -> list[str]:
        return self._where(self.lost)

    def on_bounds(self) -> list[str]:
        """The estimates that sit on a bound."""
        held = np.zeros_like(self.lost)
        for place in np.ndindex(held.shape):
            held[place] = bool(self._bound(*place)) and not self.lost[place]
        return self._where(held)

    def _where(self, marked: np.ndarray) -> list[str]:
        """The names of the marked columns, with their runs if not all are marked."""
        found = []
        for column in np.flatnonzero(marked.any(axis=0)):
            runs = np.flatnonzero(marked[:, column])
            which = f"run{'s' * (len(runs) > 1)} {', '.join(map(str, runs))}"
            which = which if len(runs) <= MAX_RUNS_SHOWN else f"{len(runs)} runs"
            partly = self.own[column] and len(runs) < len(marked)
            found.append(self.names[column] + f" (in {which})" * partly)
        return found


def listed(names: list[str]) -> str:
    """`a, b and c`."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def aligned(rows: list[list[str]], gap: int = 3) -> list[str]:
    """A table's lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [(" " * gap).join(map(str.ljust, row, widths)).rstrip() for row in rows]
