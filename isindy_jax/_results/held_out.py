"""What a fit leaves open in new data: the starts, and the parameters that differ by run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.status import has_failed
from .._libraries import Polynomial
from .._methods.base import AbstractMethod
from .._methods.problem import Problem
from .._methods.run import run_compiled
from .._methods.smoothed import smoothed_data
from .._methods.unknowns import Unknowns
from .._model.ode import SparseODE
from .integrator import Paths
from .resimulation import Resimulator

# A state that was not measured is tried at so many points of the fitted trajectory, and the best
# few of those are improved.
_GUESSES, _IMPROVED = 24, 3
# A start is fitted to ever more of its segment, since an oscillation that is out of phase by the
# end has false minima.
_SHARES = (1 / 16, 1 / 4, 1.0)
_ROUNDS = 20
# Multiples of this, modulo one, fall on no one phase of a cycle.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def first_guess(problem: Problem, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states as a spline sees them, and those that it cannot see, which stay at `start`."""
    if problem.step:
        y = np.asarray(problem.y)
        return np.where(np.isnan(y), np.nanmean(y, axis=0), y), np.zeros(len(start), bool)
    data = Problem(problem.t, problem.y, Polynomial(0), problem.run_lengths, order=problem.order)
    smoothed, states = smoothed_data(data)[0], np.tile(start, (len(problem.t), 1))
    places = np.arange(smoothed.shape[1]) if problem.law is None else problem.measured
    states[:, places[places >= 0]] = smoothed[:, places >= 0]
    return states, ~np.isin(np.arange(len(start)), places)


def search_starts(
    record: Resimulator,
    firsts: np.ndarray,
    starts: np.ndarray,
    unseen: np.ndarray,
    fitted: np.ndarray,
) -> Paths:
    """The best simulation of each segment, whose `unseen` states begin as the `fitted` ones do."""
    rows = np.unique((len(fitted) * (np.arange(_GUESSES) * _GOLDEN_RATIO % 1)).astype(int))
    guesses = np.where(unseen, fitted[rows, None], starts)
    costs = [record.costs(record.paths(firsts, guess), _SHARES[1]) for guess in guesses]
    free, found = np.ones(len(firsts), bool), []
    for chosen in np.argsort(costs, axis=0)[:_IMPROVED]:
        paths = record.paths(firsts, guesses[chosen, np.arange(len(firsts))])
        # The best guess may be near enough already, and a short piece lead it astray.
        if not found:
            found.append(record.best_paths(firsts, paths.states[firsts], free, 1.0, _ROUNDS))
        for share in _SHARES:
            paths = record.best_paths(firsts, paths.states[firsts], free, share, _ROUNDS)
        found.append(paths)
    best = found[0]
    for other in found[1:]:
        best = best.replacing(record.costs(other) < record.costs(best), other)
    return best


def with_own_parameters(
    model: SparseODE, problem: Problem, method: AbstractMethod
) -> tuple[SparseODE, Problem, np.ndarray]:
    """The model, the problem and the states, once each run's start and parameters are fitted."""
    unknowns: Any = problem.unknowns
    law: Any = problem.law
    runs, own, size = len(problem.runs), np.array(unknowns.per_run), problem.n_states
    leaves, structure = jax.tree.flatten(problem.library)
    typical = [np.full(runs, np.median(leaf)) if np.ndim(leaf) else leaf for leaf in leaves]
    kept = np.flatnonzero(own)
    lower, upper = jax.device_put(
        [np.asarray(end)[own] for end in (unknowns.lower, unknowns.upper)]
    )
    posed = dataclasses.replace(
        problem,
        library=jax.tree.unflatten(structure, jax.device_put(typical)),
        unknowns=Unknowns(
            tuple(unknowns.names[k] for k in kept),
            tuple(unknowns.leaves[k] for k in kept),
            (True,) * len(kept),
            lower,
            upper,
            jax.device_put(own[own]),
        ),
        law=dataclasses.replace(
            law,
            formulas=(None,) * size,
            free=(True,) * size,
            starts=jax.device_put(np.tile(np.median(law.starts, axis=0), (runs, 1))),
        ),
    )
    estimate = run_compiled(method, posed)
    if has_failed(estimate.status):
        raise ValueError("No values were found for which the law can be simulated along this data.")
    posed = posed.fitted(estimate)
    return (
        eqx.tree_at(lambda m: m.library, model, posed.library),
        posed,
        np.asarray(estimate.states),
    )
