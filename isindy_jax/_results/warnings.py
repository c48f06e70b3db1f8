"""Warnings, which say not to trust a fit, and notes, which are minor. Each says what to try."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, final

import numpy as np

from .._base.status import Status
from .._base.terminal import printable
from .._methods.base import AbstractMethod, Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .agreement import POOR, SLIGHT, OwnSimulation
from .estimates import Estimates, bound_reached, listed
from .missing_terms import misfit_states
from .outliers import find_outliers
from .printout import moment, percent
from .remedies import LOWER_DEGREE, OTHER_CANDIDATES, for_discovered, is_map, remedy
from .stand_ins import crowded_equations, find_stand_ins

# A longer list of terms or of times no longer helps.
_MOST_NAMED = 8
# Less than this share of its best state's variance is little for a model to explain.
_LITTLE = 0.5
# Less than this share of the runs, or of the noise's variance, is a minor matter.
_MINOR = 0.1


# What a status means when the terms are not in question.
_FOR_A_LAW = {
    Status.NOT_CONVERGED: "The estimate did not converge. Give guess= or bounds=, or fix a value.",
    Status.COARSE_SAMPLING: (
        "The law moves too fast to be followed between some of the samples. Check for a rate that "
        "has run away, and give it bounds=, or sample more densely."
    ),
}
# And when the user chose neither the terms nor the starts.
_DISCOVERED = {
    Status.NOT_CONVERGED: f"The estimate did not converge. {OTHER_CANDIDATES}",
    Status.COLLINEAR: (
        "Some terms are linearly dependent on this data, so their coefficients are not unique. Add "
        "a run from another initial condition. If states add up to a constant, leave one out."
    ),
    Status.AMBIGUOUS: (
        "The model is not identifiable: the data cannot tell it from another. Add a run from "
        "another initial condition."
    ),
}


class Diagnosis(NamedTuple):
    """Each has its most serious entry first. A `headline` is to be read before the equations."""

    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    headline: str = ""


class _Finding(NamedTuple):
    text: str
    serious: bool = True


def diagnose(
    model: SparseODE,
    estimate: Estimate,
    problem: Problem,
    method: AbstractMethod,
    own: OwnSimulation,
    discovered: bool = False,
) -> Diagnosis:
    """One finding per cause, for a fit that gave an estimate."""
    examination = _Examination(model, estimate, problem, method, own, discovered)
    found = list(examination.findings())
    warnings = tuple(printable(each.text) for each in found if each.serious)
    notes = tuple(printable(each.text) for each in found if not each.serious)
    return Diagnosis(warnings, notes, examination.nothing_found() if discovered else "")


@final
class _Examination:
    def __init__(
        self,
        model: SparseODE,
        estimate: Estimate,
        problem: Problem,
        method: AbstractMethod,
        own: OwnSimulation,
        discovered: bool,
    ) -> None:
        self.model, self.estimate, self.problem = model, estimate, problem
        self.method, self.own, self.discovered = method, own, discovered
        self.status = Status(int(np.asarray(estimate.status)))
        self.thresholded = hasattr(method, "threshold")
        self.channels = problem.channels(model.names)
        self.known, self.estimates = problem.law is not None, Estimates(model, estimate, problem)
        self.wording = _DISCOVERED if discovered else _FOR_A_LAW if self.known else {}

    def findings(self) -> Iterator[_Finding]:
        """The most serious first. What merely follows from an earlier finding is left out."""
        empty = self._empty()
        lifeless = empty is not None and empty.serious
        stopped = self._stopped()
        poor = None if lifeless or stopped else self._poor()
        failed = lifeless or stopped is not None or (poor is not None and poor.serious)
        stand_in = None if failed else self._stand_in()
        # A state that the model holds still depends linearly on the constant, whatever the data.
        collinear = None if lifeless else self._collinear()
        yield from filter(
            None,
            (
                stopped,
                empty,
                poor,
                self._reported(Status.NOT_CONVERGED),
                self._reported(Status.CROWDED),
                self._undetermined(),
                stand_in,
                None if failed else self._blow_up(),
                self._rivals(explained=Status.COLLINEAR in self.status),
                collinear,
                self._outliers(failed),
                None if failed or stand_in else self._misfit(),
                self._reported(Status.COARSE_SAMPLING),
                self._on_bounds(),
            ),
        )

    def nothing_found(self) -> str:
        """If this, as the best law of a search, explains less than half of every state."""
        fairest = self.own.fairest
        best = np.nan_to_num(fairest.shares, nan=-np.inf).max()
        if not np.asarray(self.model.coefficients)[self.problem.dynamic].any() and best < _LITTLE:
            return "No law was found: none that was tried does better than no change at all."
        if not fairest.finished:
            return "No law was found that explains the data: the best cannot be simulated along it."
        if best < _LITTLE:
            share = f"only {percent(best)}" if best >= SLIGHT else "next to none"
            return f"No law was found that explains the data: the best explains {share} of it."
        return ""

    def _message(self, bit: Status) -> str:
        return self.wording.get(bit, bit.messages[0])

    def _reported(self, bit: Status) -> _Finding | None:
        return _Finding(self._message(bit)) if bit in self.status else None

    def _undetermined(self) -> _Finding | None:
        if not (names := self.estimates.lost_names()):
            return None
        combinations = list(self.estimates.combinations)
        only = f", only {listed(combinations)}" * bool(combinations)
        known = "a value or a start that you know" if self.known else "a value that you know"
        advice = "Measure" if self.discovered else f"Put in {known}, or measure"
        return _Finding(
            f"The data cannot determine {listed(names)}{only}. Other values than those in the "
            f"equations fit as well. {advice} more states or conditions."
        )

    def _on_bounds(self) -> _Finding | None:
        held = [f"{name} sits on a bound" for name in self.estimates.on_bounds()]
        if (rules := self.problem.restrictions) is not None and rules.bounds is not None:
            bounds, values = (np.asarray(a, float) for a in (rules.bounds, self.model.coefficients))
            for row, column in np.argwhere((values != 0) | np.asarray(rules.required)).tolist():
                if side := bound_reached(values[row, column], 0.0, *bounds[:, row, column]):
                    held.append(
                        f"the coefficient of {self._terms([column])} in {self._equations([row])} "
                        f"sits on its {side} bound, {values[row, column]:g}"
                    )
        if not held:
            return None
        return _Finding(
            f"The data would go beyond what is allowed: {'; '.join(held)}. That value comes from "
            "the bound, and is not an estimate.",
            serious=False,
        )

    def _remedy(self, unstable: bool = False) -> str:
        if self.discovered:
            return for_discovered(self.problem)
        return remedy(self.model, self.problem, self.thresholded, unstable)

    def _empty(self) -> _Finding | None:
        if self.known:
            return None
        order, rules = self.problem.order, self.problem.restrictions
        rows = self.problem.dynamic[: len(self.channels)]
        bare = ~np.asarray(self.model.coefficients)[rows].any(axis=1)
        asked = True if rules is None else np.asarray(rules.free)[rows].any(axis=1)
        if not (channels := np.flatnonzero(bare & asked)).size:
            return None
        named = self._equations(rows[channels])
        text = "The model is empty" if bare.all() else f"The equation of {named} is empty"
        y = np.asarray(self.problem.y)
        if not self.problem.step and any(is_map(y[:, k], self.problem) for k in channels):
            return _Finding(
                f"{text}, though the data are not noise: each sample tells the next, but lies far "
                "from it. Sample more densely, unless this is a map in discrete time: fit that "
                "with discrete=True."
            )
        # Structure that the method has found needs no margin against chance.
        if (self.own.whole.missed[channels] > POOR * (Status.MISFIT not in self.status)).any():
            lower = "The threshold removed every term: lower it. "
            advice = lower * (Status.EMPTY_EQUATION in self.status) + self._remedy()
            return _Finding(f"{text}, and leaves a clear signal unexplained. {advice}")
        if np.isnan(self.own.whole.rmse[channels]).any():
            return None  # The simulation stopped before it could tell noise from signal.
        steady = ("a constant", "a straight line", "a parabola", "a cubic")[order - 1]
        steady = "zero" if self.problem.step else steady
        require = ", or require its terms" * (not self.discovered)
        return _Finding(
            f"{text}: the data cannot be told from noise about {steady}. If a change is expected, "
            f"record for longer, more densely or further from rest{require}.",
            serious=bool(bare.all()),
        )

    def _stopped(self) -> _Finding | None:
        paths = self.own.whole.paths
        if not (runs := np.flatnonzero(paths.status)).size:
            return None
        run = runs[paths.escaped[runs].argmax()]
        where = self._at(float(paths.stop_times[run]), run, len(runs))
        if paths.escaped[run]:
            advice = self._remedy(unstable=True)
            return _Finding(f"The simulation diverges from the data {where}. {advice}")
        if paths.status[run] == Status.DIVERGED:
            advice = "Define the terms for every value that the states may reach."
            return _Finding(
                f"The simulation cannot go on {where}, where a term is infinite or undefined. "
                + (OTHER_CANDIDATES if self.discovered else advice)
            )
        advice = "try bounds= on its rates" if self.known else "try a smaller library, ij.discover"
        advice = "try another candidate" if self.discovered else advice
        return _Finding(
            f"The simulation ran out of steps {where}, so the model is unchecked from there. It "
            f"moves far faster than the data: {advice}, or denser samples."
        )

    def _poor(self) -> _Finding | None:
        own, whole = self.own, self.own.whole
        # An input's steps are part of what a model must follow. Nothing is known across a gap.
        excused = own.chaotic or not self.problem.inputs
        judged = own.fairest if excused and own.fairest.finished else whole
        shares = np.nan_to_num(judged.shares, nan=1)
        if (poor := np.flatnonzero(judged.missed > POOR)).size:
            segments = ", even in short segments" * own.chaotic
            named = ", ".join(f"{percent(shares[k])} of {self.channels[k]}" for k in poor)
            if self.thresholded and not (own.chaotic or self._lacks_terms()):
                return _Finding(
                    f"The simulation drifts from the data, and explains {named}, though the "
                    "equations hold over short times. Try ij.refine(fit), or the default method.",
                    serious=bool(shares[poor].min() < _LITTLE),
                )
            driven = "Unless the system is driven at random, the model is wrong. "
            return _Finding(
                f"The model is poor: its simulation explains {named}{segments}. "
                + driven * bool(np.asarray(self.estimate.process_noise or 0) > 0)
                + self._remedy(unstable=bool(shares.min() < 0))
            )
        if whole.misses(POOR) and not own.chaotic:
            return _Finding(
                "The simulation follows the data between the gaps, but not across them. If the "
                "pieces are separate experiments, give them as runs.",
                serious=False,
            )
        if (best := np.nan_to_num(judged.shares, nan=-np.inf).max()) < _LITTLE and best > -np.inf:
            return _Finding(
                f"The model is poor: its simulation explains at best {percent(best)} of a state. "
                "The rest looks like noise, or is too fast for the sampling: try denser or cleaner "
                "data."
            )
        return None

    def _stand_in(self) -> _Finding | None:
        if self.known or self.problem.step:
            return None
        model, fairest = self.model, self.own.fairest
        arguments = model, self.estimate, self.problem, fairest.paths
        found = find_stand_ins(*arguments) if fairest.finished and not self.discovered else []
        rows = [each.row for each in found] or crowded_equations(
            model, misfit=Status.MISFIT in self.status
        )
        if not rows:
            return None
        examples = "; ".join(
            f"{model.names[each.row]}' with [{', '.join(each.law)}] in place of "
            f"[{self._terms(each.replaced)}]"
            for each in found
        )
        advice = "ij.discover tries saturations, powers, logarithms, sines and more."
        if self.thresholded:
            advice = f"The threshold may be too low: compare with the default method. {advice}"
        if found:
            advice = (
                f"One that the data favour is {examples}. Add such terms to the library, or let "
                "ij.discover choose them."
            )
        if Status.MISFIT in self.status and not any(each.suffices for each in found):
            either = "order=2 or " * (len(model.names) == 1)
            advice += f" A state may be missing too: try {either}hidden=."
        advice = self._remedy() if self.discovered else advice
        return _Finding(
            f"The polynomial in {self._equations(rows)} is probably standing in for another kind "
            f"of law, and will not hold beyond the data. {advice}"
        )

    def _blow_up(self) -> _Finding | None:
        if (found := self.own.blow_up) is None:
            return None
        replayed = any(inputs.records for inputs in self.problem.inputs)
        advice = "The data grow faster than any exponential, so this may be real."
        fixed = self.known or self.problem.step
        otherwise = "Do not forecast that far with these values." if fixed else LOWER_DEGREE
        otherwise = (
            f"Do not forecast that far. {OTHER_CANDIDATES}" if self.discovered else otherwise
        )
        return _Finding(
            f"The model blows up {self._at(found.time, found.run, found.runs)}, "
            f"within one more record's length{' of the same inputs' * replayed}. "
            + (advice if found.foreseen else otherwise),
            serious=found.runs >= _MINOR * len(self.problem.runs),
        )

    def _rivals(self, explained: bool) -> _Finding | None:
        """How each model that the data cannot rule out differs from the selected one."""
        if rival := self.estimates.rival():
            return _Finding(
                f"Other values fit as well: {rival}. The standard errors leave that out. If you "
                "know which are right, say so with guess= or bounds=."
            )
        others, descriptions = self.estimate.alternatives, []
        selected = np.asarray(self.model.coefficients) != 0
        rivals = (
            [] if others is None else np.asarray(others.coefficients)[np.asarray(others.rivals)]
        )
        for rival in rivals:
            rows = zip(self.model._sides()[0], selected, rival != 0, strict=True)
            changes = (rival_terms(left, self.model.terms, *pair) for left, *pair in rows)
            descriptions.append(" and ".join(filter(None, changes)))
        if named := "; ".join(dict.fromkeys(filter(None, descriptions))):
            mixed = (
                " A rival may be the same model with a measured state mixed into the hidden one, "
                "which no more data can rule out."
            ) * bool(self.problem.hidden)
            return _Finding(f"{self._message(Status.AMBIGUOUS)} Rival terms: {named}.{mixed}")
        return None if explained else self._reported(Status.AMBIGUOUS)

    def _collinear(self) -> _Finding | None:
        found, marked = self._reported(Status.COLLINEAR), self.estimate.collinear
        if found is None or marked is None:
            return found
        terms = [self.model.terms[k] for k in np.flatnonzero(np.asarray(marked).any(axis=0))]
        return _Finding(f"{found.text} Dependent terms: {_some(terms)}.") if terms else found

    def _outliers(self, failed: bool) -> _Finding | None:
        found = find_outliers(self.estimate, self.problem, self.own.whole.paths.states)
        # Where a model fails, a run of large errors is the model's fault.
        found = [each for each in found if each.alone or not failed]
        if not found:
            return None
        t, ends = np.asarray(self.problem.t), np.cumsum(self.problem.run_lengths)
        places = [
            f"{self.channels[o.channel]} {self._at(t[o.sample], int(np.sum(ends <= o.sample)))}"
            for o in found
        ]
        text = f"Gross outliers, the worst first: {_some(places)}."
        if getattr(self.method, "outliers", False):
            return _Finding(f"{text} The fit has discounted them.", serious=False)
        counts = np.isfinite(np.asarray(self.problem.y)).sum(axis=0)
        added = np.bincount([o.channel for o in found], [o.score**2 for o in found], len(counts))
        robust = ", or fit with MaximumLikelihood(outliers=True)" * (not self.discovered)
        return _Finding(
            f"{text} Remove them{robust}.",
            serious=bool((added > _MINOR * counts).any()),
        )

    def _misfit(self) -> _Finding | None:
        """Structure in the residuals of a model that follows the record at least roughly."""
        fairest = self.own.fairest
        # In a short record the test of what is missed has too little power to clear a model.
        shares = np.where(np.isnan(fairest.shares), -np.inf, fairest.shares)
        material = fairest.misses(SLIGHT) or shares.max() < 1 - POOR
        # A method that compares models by their score tests its own residuals.
        untested = material and self.estimate.score is None
        if Status.MISFIT not in self.status and not (untested and self._lacks_terms()):
            return None
        given = getattr(self.method, "noise_std", None) is not None
        text = "The residuals have structure" + ", or exceed the noise level that was given" * given
        if material:
            worst = fairest.missed.argmax() if fairest.missed.any() else shares.argmax()
            share = f"{percent(fairest.shares[worst])} of {self.channels[worst]}"
            return _Finding(f"{text}, and the simulation explains only {share}. {self._remedy()}")
        return _Finding(
            f"{text}, though the simulation explains nearly all that is not noise. A small term "
            "may be missing, or there may be correlated noise or process noise: plot the "
            "residuals.",
            serious=False,
        )

    def _lacks_terms(self) -> bool:
        return bool(misfit_states(self.model, self.estimate, self.problem).size)

    def _equations(self, rows: Sequence[int] | np.ndarray) -> str:
        return ", ".join(self.model._sides()[0][row] for row in rows)

    def _terms(self, columns: Sequence[int] | np.ndarray) -> str:
        terms = self.model.terms
        return ", ".join(terms[column] for column in columns)

    def _at(self, time: float, run: int | np.integer, count: int = 1) -> str:
        """A time in the first of `count` runs, with the digits to tell its samples apart."""
        runs = self.problem.runs
        t = np.asarray(self.problem.t)[runs[run]]
        more = f" (and in {count - 1} more)" * (count > 1)
        digits = max(4, len(str(len(t))) + 1)
        return f"at t = {moment(time, t, digits)}" + f" in run {run}{more}" * (len(runs) > 1)


def rival_terms(left: str, terms: Sequence[str], ours: np.ndarray, theirs: np.ndarray) -> str:
    """How a rival's terms in one equation differ from those selected, if they do."""
    gained, lost = (", ".join(np.array(terms)[mask]) for mask in (theirs & ~ours, ours & ~theirs))
    if gained and lost:
        return f"{left} with [{gained}] in place of [{lost}]"
    return f"{left} with{'out' if lost else ''} [{gained or lost}]" if gained or lost else ""


def _some(entries: list[str]) -> str:
    extra = len(entries) - _MOST_NAMED
    return ", ".join(entries[:_MOST_NAMED]) + f" and {extra} more" * (extra > 0)
