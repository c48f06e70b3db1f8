"""A law that the search found, as an ordinary `Fit`. All is NumPy, so nothing is compiled."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from .._base.arrays import to_device
from .._data.checks import beyond_default_method
from .._data.clock import Clock
from .._data.laws import all_fixed, with_time
from .._data.names import free_names
from .._data.problem import with_library
from .._data.unknowns import unknowns_of
from .._libraries import AbstractLibrary, Polynomial, Terms, default_library
from .._libraries.expressions import Call, Name, Node, Number, names_in, substitute
from .._libraries.expressions.tree import ONE
from .._libraries.terms import Term, Variable, written_term
from .._methods.base import Estimate, Parameters, Uncertainty
from .._methods.discovery.finding import Finding
from .._methods.law import Law, addends_of
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import Problem
from .._results.candidates import Standing
from .._results.combinations import undetermined
from .._results.common_names import common_name
from .._results.fit import Fit
from .fit import as_fit

# Not k, which the common names of laws use for their own rates.
_COEFFICIENT = "c"


def fit_of(finding: Finding, posed: Problem, first: Estimate | None, clock: Clock | None) -> Fit:
    """As `fit` would give it, or `calibrate` if a state is hidden or a value differs by run.

    `posed` is the problem that was searched, and `first` the default method's estimate of it.
    """
    found = _Found(finding, posed)
    plain = not (found.hidden or finding.per_run.any())
    problem, estimate = found.by_terms() if plain else found.as_law()
    # Under a misfit the two estimates differ, and the standing is that of the finding's.
    exact = first is not None and not (finding.status or first.status or first.process_noise)
    if first is not None and exact and plain and _same_terms(problem, estimate, posed, first):
        problem, estimate = posed, dataclasses.replace(first, score=estimate.score)
    standing = Standing(
        parameters=int(np.where(finding.per_run, len(posed.runs), 1)[~finding.held].sum()),
        score=float(finding.score),
        explained=float(finding.explained),
        withheld=float(finding.withheld),
        blows_up=bool(finding.blows_up),
        common_name=common_name(finding, posed),
    )
    return as_fit(MaximumLikelihood(), problem, estimate, finding.states, clock, standing)


def _same_terms(problem: Problem, estimate: Estimate, posed: Problem, first: Estimate) -> bool:
    layouts = [(each.library, each.order, each.n_inputs) for each in (problem, posed)]
    return (
        isinstance(problem.library, Polynomial)
        and layouts[0] == layouts[1]
        and np.array_equal(*(np.asarray(each.coefficients) != 0 for each in (estimate, first)))
    )


class _Found:
    """A finding with its data.

    Attributes:
        entries: The position among the unknowns, the state and the term of each coefficient.
            Monomials come first, in a polynomial library's order.
        shapes: The position among the unknowns of each parameter that the terms hold, by name.
    """

    def __init__(self, finding: Finding, data: Problem) -> None:
        self.finding, self.states = finding, finding.states
        entries = [(k, row, finding.terms[term]) for k, (row, term) in enumerate(finding.entries)]
        used = names_in(*(node for *_, node in entries))
        # The one name that may be left is the time's: `t`, unless a column has that name.
        for time in set(used).difference(self.states, data.input_names, finding.shapes):
            signals = tuple(
                with_time(each, time) for each in data.inputs or [None] * len(data.runs)
            )
            data = dataclasses.replace(data, inputs=signals)
        self.data, self.variables = data, self.states + data.input_names
        self.hidden = len(self.states) - finding.order * data.y.shape[1]
        self.entries = sorted(entries, key=lambda entry: _rank(self._term(entry[2])))
        places = enumerate(finding.shapes, len(entries))
        self.shapes = {name: place for place, name in places if name in used}
        self.errors = np.sqrt(np.abs(np.diagonal(finding.covariance, axis1=1, axis2=2)))

    def by_terms(self) -> tuple[Problem, Estimate]:
        """With a coefficient for each term, and only the shapes as parameters."""
        finding = self.finding
        problem = with_library(self.data, self.states, self._library(), finding.order)
        terms = problem.library.symbolic(self.variables)
        columns = {term.key: column for column, term in enumerate(terms)}
        coefficients, errors = np.zeros((2, len(self.states), len(terms)))
        if problem.restrictions is not None:
            coefficients += np.asarray(problem.restrictions.fixed)
        for k, row, node in self.entries:
            place = row, columns[self._term(node).key]
            coefficients[place] += finding.values[0, k]
            errors[place] = self.errors[0, k]
        parameters = None
        if places := list(self.shapes.values()):
            own = slice(finding.values.shape[1])
            parts = finding.values[0], self.errors[0, own], finding.covariance[0, own, own]
            spread = np.where(undetermined(*parts)[0], np.inf, parts[1])
            parameters = Parameters(*_floats(finding.values[:1, places], spread[None, places]))
        return problem, self._estimate(coefficients, errors, parameters)

    def as_law(self) -> tuple[Problem, Estimate]:
        """With a name for each coefficient too, which is positive if it has one sign."""
        finding, data, size = self.finding, self.data, len(self.states)
        orders = (finding.order,) * data.y.shape[1] + (1,) * self.hidden
        ends = np.cumsum(orders)
        signs = np.ones(finding.covariance.shape[1])
        addends, places = self._named(signs)
        addends += [(i - 1, Name(self.states[i]), 1.0) for i in range(1, size) if i not in ends]
        nodes = list(dict.fromkeys(node for _, node, _ in addends)) or [ONE]
        coefficients = np.zeros((size, len(nodes)))
        for row, node, factor in addends:
            coefficients[row, nodes.index(node)] += factor

        named = list(places.values())
        kept = [*named, *range(len(signs) - size, len(signs))]
        table = finding.values[:, named] * signs[named]
        covariance = (finding.covariance * signs * signs[:, None])[:, kept][:, :, kept]
        values = {
            name: column if finding.per_run[place] else column[0]
            for (name, place), column in zip(places.items(), table.T, strict=True)
        }
        library = Terms.of(nodes, self.variables, size, values, guessed=values)
        parameters = Parameters(*_floats(table, self.errors[:, named], covariance))
        estimate = self._estimate(coefficients, 0 * coefficients, parameters if named else None)
        measured = tuple(range(0, size - self.hidden, finding.order))
        channels = tuple(self.states[state] for state in measured)
        lower, upper = _floats(*np.outer([-np.inf, np.inf], np.ones(size)))
        law = Law(
            orders=orders,
            addends=addends_of(coefficients),
            channels=channels,
            readings=tuple(map(Name, channels)),
            measured=measured,
            formulas=(None,) * size,
            free=(True,) * size,
            starts=estimate.initial_conditions,
            lower=lower,
            upper=upper,
        )
        parts = data.t, data.y, library, data.run_lengths, data.inputs, all_fixed(coefficients)
        return Problem(*parts, unknowns=unknowns_of(library), law=law), estimate

    def _named(self, signs: np.ndarray) -> tuple[list[tuple[int, Node, float]], dict[str, int]]:
        """Each addend's row, term and factor, and the parameters' positions. It sets `signs`."""
        values, held = self.finding.values, self.finding.held
        numbers = {name: Number(float(values[0, k])) for name, k in self.shapes.items() if held[k]}
        names = free_names(_COEFFICIENT, (*self.variables, *self.shapes))
        if sum(not held[k] for k, *_ in self.entries) > 1:
            names = filter(_COEFFICIENT.__ne__, names)
        addends, places = [], {}
        for k, row, node in sorted(self.entries, key=lambda entry: entry[1]):
            node = substitute(node, numbers)
            if held[k]:
                addends.append((row, node, float(values[0, k])))
                continue
            places[name := next(names)] = k
            signs[k] = -1.0 if np.median(values[:, k]) < 0 else 1.0
            addends.append((row, _times(Name(name), node), float(signs[k])))
        return addends, places | {name: k for name, k in self.shapes.items() if not held[k]}

    def _term(self, node: Node) -> Term:
        return written_term(node, self.variables, {})

    def _library(self) -> AbstractLibrary:
        """A whole polynomial library for a polynomial, and otherwise the law's own terms."""
        terms = {self._term(node).key: node for *_, node in self.entries}
        size, count = len(self.states), len(self.variables)
        if not any(self._term(node).written for node in terms.values()):
            least = default_library(count).degree
            library = Polynomial(max([least, *(self._term(n).degree for n in terms.values())]))
            # `bootstrap` has to search it again.
            if not (terms and beyond_default_method(len(self.data.t), size, library.size(count))):
                return library
        values = {name: self.finding.values[0, place] for name, place in self.shapes.items()}
        return Terms.of(list(terms.values()), self.variables, size, values, guessed=values)

    def _estimate(
        self, coefficients: np.ndarray, errors: np.ndarray, parameters: Parameters | None
    ) -> Estimate:
        finding, firsts = self.finding, [run.start for run in self.data.runs]
        arrays = {
            "coefficients": coefficients,
            "initial_conditions": finding.trajectory[firsts],
            "states": finding.trajectory,
            "noise_std": finding.noise_std,
            "score": finding.score,
            "noise_parts": finding.noise_parts,
            "process_noise": finding.process_noise,
        }
        starts = self.errors[:, -len(self.states) :]
        return Estimate(
            **dict(zip(arrays, _floats(*arrays.values()), strict=True)),
            status=to_device(np.int32(finding.status)),
            uncertainty=Uncertainty(*_floats(errors, starts, finding.freedom)),
            restarts=to_device(np.asarray(finding.restarts, bool)),
            parameters=parameters,
        )


def _floats(*arrays: Any) -> list[Any]:
    return jax.device_put([np.asarray(each, float) for each in arrays])


def _rank(term: Term) -> tuple[int, ...]:
    if term.written:
        return (1,)
    factors = ([f.index] * power for f, power in term.powers if isinstance(f, Variable))
    return 0, term.degree, *itertools.chain(*factors)


def _times(factor: Node, node: Node) -> Node:
    """The product as one would write it: `k*x/(K + x)`, and `k/x` for `k*(1/x)`."""
    match node:
        case Call("*" | "/" as operator, (left, right)):
            return Call(operator, (_times(factor, left), right))
    return factor if node == ONE else Call("*", (factor, node))
