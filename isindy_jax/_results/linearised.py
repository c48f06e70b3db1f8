"""The least-squares problem of a polynomial model, linearised about its own simulation."""

from typing import final

import numpy as np
from jaxtyping import Array, Float

from .._compile.programs import call_compiled
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .integrator import Paths
from .outliers import noise_profile

# The linearisation is good to about this share of a state's spread, so cleaner data counts as this.
_LEAST_NOISE = 1e-4
# The share of a misfit that the right equations may leave, since the problem is only linearised.
_LEFT_OVER = 0.2
# This bounds the work on a long record.
_MOST_SAMPLES = 1500
# A segment gets a new free start once errors in its last have grown this much.
_MOST_GROWTH = 1e4
# A unit column that others leave this much of, squared, depends on them.
DEPENDENT = 1e-13


@final
class Linearised:
    """The weighted errors of a simulation, and their response to any change of the equations.

    Each segment's start is free, and is projected out of both. `powers` holds each monomial's.

    Attributes:
        x: The simulated states, then the inputs, at the samples that are worked on.
        errors: The data less the simulation, over the noise.
        terms: The response to each `estimated` coefficient, by its row and column.
        count: The number of observations.
        tolerable: The sum of squares that the right equations would leave.
    """

    def __init__(
        self,
        model: SparseODE,
        estimate: Estimate,
        problem: Problem,
        paths: Paths,
        powers: dict[int, np.ndarray],
        estimated: np.ndarray,
    ) -> None:
        rows = _thinned(paths)
        self.measured, self.x = problem.measured, paths.states[rows].astype(float)
        if problem.inputs:
            inputs = call_compiled(_inputs_at_samples, problem.padded(), brief=True)
            self.x = np.hstack([self.x, np.asarray(inputs)[rows]])
        self._weigh(estimate, problem, paths, rows)

        self.coefficients = np.asarray(model.coefficients, float)
        jacobians = np.zeros((len(rows), problem.n_states, problem.n_states))
        for column in np.flatnonzero(self.coefficients.any(axis=0)).tolist():
            for state in np.flatnonzero(powers[column][: problem.n_states]):
                lower = self.monomial(powers[column] - (np.arange(self.x.shape[1]) == state))
                weights = powers[column][state] * self.coefficients[:, column]
                jacobians[:, :, state] += lower[:, None] * weights
        self._propagate(np.asarray(problem.t)[rows], jacobians, np.isin(rows, paths.firsts))
        self.terms = {}
        for row, chosen in enumerate(map(np.flatnonzero, estimated)):
            if chosen.size:
                found = self.responses(
                    row, np.array([self.monomial(powers[int(c)]) for c in chosen]).T
                )
                self.terms |= {(row, int(c)): each for c, each in zip(chosen, found.T, strict=True)}

    def monomial(self, powers: np.ndarray) -> np.ndarray:
        return np.prod(self.x**powers, axis=1)

    def responses(self, row: int, forces: np.ndarray) -> np.ndarray:
        """How the weighted simulation moves with each column of `forces`, added to an equation."""
        moves = self.gains[:, :, row, None] * (forces + np.roll(forces, 1, axis=0))[:, None]
        for k in self.linked:
            moves[k] += self.flows[k] @ moves[k - 1]
        return self._without_starts(moves[:, self.measured] * self.weights[..., None])

    def _weigh(self, estimate: Estimate, problem: Problem, paths: Paths, rows: np.ndarray) -> None:
        """Each kept sample stands for those up to the next, with the mean of their errors."""
        end = min(rows[-1] + np.diff(rows).max(initial=1), len(paths.states))
        y, signal = np.asarray(problem.y, float)[:end], paths.states[:end, self.measured]
        profile, seen = noise_profile(estimate, signal), np.isfinite(y)
        errors, counts = np.where(seen, y - signal, 0), seen.sum(axis=0).clip(1)
        level = np.sqrt(np.sum((errors / profile) ** 2, axis=0) / counts)
        noise = np.maximum(level * profile, _LEAST_NOISE * signal.std(axis=0))
        precision = np.divide(seen, noise**2, out=np.zeros_like(y), where=noise > 0)
        self.weights = np.sqrt(np.add.reduceat(precision, rows))
        sums = np.add.reduceat(precision * errors, rows)
        self.errors = sums / np.where(self.weights > 0, self.weights, 1)
        self.count = int(seen.sum())
        white = np.sum(np.diff(self.errors, axis=0) ** 2) / 2
        self.tolerable = white + _LEFT_OVER * (np.sum(self.errors**2) - white)

    def _propagate(self, t: np.ndarray, jacobians: np.ndarray, fresh: np.ndarray) -> None:
        """The trapezoid rule for each interval's sensitivities, and those to each start."""
        identity = np.eye(jacobians.shape[1])
        half = np.where(fresh, 0, np.diff(t, prepend=t[0]))[:, None, None] / 2
        inverses = np.linalg.pinv(identity - half * jacobians)
        self.flows = inverses @ (identity + half * np.roll(jacobians, 1, axis=0))
        spread = self.x[:, : len(identity)].std(axis=0)
        spread = np.where(spread > 0, spread, 1)
        moves = np.empty_like(self.flows)
        for k in range(len(t)):
            moves[k] = self.flows[k] @ moves[k - 1] if not fresh[k] else 0
            fresh[k] |= np.abs(moves[k] / spread[:, None]).max() > _MOST_GROWTH
            moves[k] = identity * spread if fresh[k] else moves[k]
        self.gains, self.linked = half * inverses * ~fresh[:, None, None], np.flatnonzero(~fresh)
        self.firsts = np.flatnonzero(fresh)
        blocks = np.split(moves[:, self.measured] * self.weights[..., None], self.firsts[1:])
        self.starts = [orthonormal(block.reshape(-1, len(identity))) for block in blocks]
        self.errors = self._without_starts(self.errors[..., None])[:, 0]

    def _without_starts(self, moves: np.ndarray) -> np.ndarray:
        blocks = (block.reshape(-1, moves.shape[-1]) for block in np.split(moves, self.firsts[1:]))
        return np.vstack([without(q, block) for q, block in zip(self.starts, blocks, strict=True)])


def _inputs_at_samples(problem: Problem) -> Float[Array, "time input"]:
    return problem.inputs_at(problem.input_times)


def _thinned(paths: Paths) -> np.ndarray:
    """The samples to work on: fewer if the states move slowly, and the first of too many."""
    spread = paths.states.std(axis=0)
    moves = np.abs(np.diff(paths.states, axis=0)) / np.where(spread > 0, spread, 1)
    # The trapezoid rule wants a tenth of a spread or less between samples.
    stride = min(len(paths.states) / _MOST_SAMPLES + 1, 0.1 / max(moves.max(initial=0), 1e-12))
    rows = np.arange(0, len(paths.states), max(int(stride), 1))
    return np.union1d(rows, paths.firsts)[:_MOST_SAMPLES]


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span."""
    lengths = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), False)
    return left[:, values**2 > DEPENDENT]


def without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`columns` less their projection on an orthonormal `basis`."""
    return columns - basis @ (basis.T @ columns)
