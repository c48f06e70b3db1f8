"""The likelihood of the default estimator, linearised about a trajectory, with no compiling.

Hermite-Simpson collocation stands for the flow, and one banded solve for the Kalman smoother.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs  # pyright: ignore[reportAttributeAccessIssue]

from .field import field
from .forms import Model
from .grammar import DEAD_TIME, KINDS
from .scope import Scope

# In units of the states' spreads: the weight that holds a state which nothing determines, and
# that which makes a start known.
_TETHER, _PIN = 1e-9, 1e24


class Weights(NamedTuple):
    """
    Attributes:
        noise: The standard deviation of each observation.
        memory: The samples over which process noise grows as large as the measurement's.
    """

    noise: np.ndarray
    memory: float


class Linearised:
    """A law about `states`; without one, the spline's slopes stand for it.

    Attributes:
        columns: The whitened residual, and then its slope in each unknown, `(row, 1 + unknown)`.
        moves: What the states must do to attain each of those, `(node, state, 1 + unknown)`.
        ends: The field at the record's `ends`, as `field` gives it. So are `middles`.
    """

    def __init__(
        self, scope: Scope, weights: Weights, model: Model | None, states: np.ndarray
    ) -> None:
        self.scope, self.weights, self.model, self.states = scope, weights, model, states
        record, size = scope.record, scope.layout.n_states
        h, self.scale = record.h[:, None], _scales(scope, states)
        at_ends = states[record.source]
        if model is None:
            self.ends = _given(scope, at_ends, scope.rates[record.source])
        else:
            self.ends = field(scope, model, at_ends, record.ends)
        left, right = self.ends[: len(h)], self.ends[record.right]
        self.between = (states[:-1] + states[1:]) / 2 + h / 8 * (left[..., 0] - right[..., 0])
        if model is None:
            self.middles = _given(scope, self.between, (left[..., 0] + right[..., 0]) / 2)
        else:
            self.middles = field(scope, model, self.between, record.middles)

        h, own = h[..., None], slice(1, 1 + size)
        self._bend = h * h / 12 * self.middles[..., own]
        before, after = h / 6 * left + self._bend @ left, h / 6 * right - self._bend @ right
        middle = h / 3 * self.middles
        defects = -(before + 2 * middle + after)[..., size:]
        change = h[..., 0] / 6 * (left[..., 0] + 4 * self.middles[..., 0] + right[..., 0])
        defects[..., 0] = np.diff(states, axis=0) - change
        linked, ratios = h > 0, self.scale / self.scale[:, None]
        one = np.eye(size)
        self._assemble(
            -(one + before[..., own] + middle[..., own]) * ratios * linked,
            (one - after[..., own] - middle[..., own]) * ratios * linked,
        )
        node, _, y = record.seen
        errors = (y - states[node, self._state]) / weights.noise
        self.columns, self.moves = self.respond(defects * linked, errors)
        self.misfit = float(self.columns[:, 0] @ self.columns[:, 0])
        self.distance = float(np.sum((self.columns[: len(y), 0] - errors) ** 2))

    @property
    def variables(self) -> np.ndarray:
        """At the record's `points`."""
        states = np.vstack([self.states[self.scope.record.source], self.between])
        return np.vstack([self.scope.record.points.known, states.T])

    def respond(
        self, defects: np.ndarray, errors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the moves for defects `(step, state, column)`.

        The observations' whitened `errors` go with the first column.
        """
        size, node = len(self.scale), self.scope.record.seen[0]
        sides = np.zeros((defects.shape[-1], len(self.states), 2 * size))
        sides[:, :-1, size:] = -defects.transpose(2, 0, 1) / self.scale
        if errors is not None:
            sides[0, :, :size] = self._gather(self._root * errors)
        solved = self.solve(sides)
        seen = -self._root * solved[:, node, self._state]
        if errors is not None:
            seen[0] += errors
        rows = list(self.scope.layout.rows)
        slack = (self._slack[:, rows] * solved[:, :-1, size + np.array(rows)]).reshape(
            len(seen), -1
        )
        return np.hstack([seen, slack]).T, (solved[..., :size] * self.scale).transpose(1, 2, 0)

    def forced(self, row: int, rates: np.ndarray) -> np.ndarray:
        """What adding `rates`, `(column, point)`, to one equation adds to the residual."""
        record = self.scope.record
        left, right, middle = (rates[:, at].T for at in self._quadrature())
        defects = -self._bend[:, :, row, None] * (left - right)[:, None]
        defects[:, row] -= record.h[:, None] / 6 * (left + 4 * middle + right)
        return self.respond(defects)[0]

    def tests(self, row: int, directions: np.ndarray) -> np.ndarray:
        """The matrix that takes rates to `directions.T @ forced(row, rates)`."""
        record, size, rows = self.scope.record, len(self.scale), np.array(self.scope.layout.rows)
        count = directions.shape[1]
        sides = np.zeros((count, len(self.states), 2 * size))
        seen = -self._root[:, None] * directions[: record.count]
        np.add.at(sides.transpose(1, 2, 0), (record.seen[0], self._state), seen)
        slack = directions[record.count :].T.reshape(count, -1, len(rows))
        sides[:, :-1, size + rows] = self._slack[:, rows] * slack
        duals = self.solve(sides)[:, :-1, size:] / self.scale
        bent, straight = (
            (duals * self._bend[:, :, row]).sum(axis=-1),
            record.h / 6 * duals[..., row],
        )
        found = np.zeros((count, len(record.points.run)))
        parts = straight + bent, straight - bent, 4 * straight
        for at, part in zip(self._quadrature(), parts, strict=True):
            found[:, at] += part
        return found

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """Each of `sides` is `(node, 2 state)`: for the states, and then for the multipliers."""
        factors, pivots = self._factors
        flat = sides.reshape(len(sides), -1).T
        return dgbtrs(factors, self._band, self._band, flat, pivots)[0].T.reshape(sides.shape)

    def log_determinant(self) -> float:
        """What slack adds to the log of the innovations' variances, with the starts known."""
        record, matrix = self.scope.record, self._matrix.copy()
        matrix[record.starts, : len(self.scale), 2 * self._band] = _PIN
        pivots = self._factorise(matrix)[0][2 * self._band]
        implicit = np.linalg.slogdet(self._after[record.h > 0])[1].sum()
        pinned = len(record.starts) * len(self.scale) * np.log(_PIN)
        return max(float(np.log(np.abs(pivots)).sum() - 2 * implicit - pinned), 0.0)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        record = self.scope.record
        steps = np.arange(len(record.h))
        return steps, record.right, len(record.source) + steps

    def _gather(self, values: np.ndarray) -> np.ndarray:
        """The sums of a value of each observation, by node and state."""
        place = self.scope.record.seen[0] * len(self.scale) + self._state
        return np.bincount(place, values, self.states.size).reshape(self.states.shape)

    def _assemble(self, before: np.ndarray, after: np.ndarray) -> None:
        """The conditions for the best states, in LAPACK's band storage."""
        record, layout, size = self.scope.record, self.scope.layout, len(self.scale)
        self._state, self._after = record.seen[1] * layout.order, after
        self._root = self.scale[self._state] / self.weights.noise
        level = record.by_channel(self.weights.noise)
        drift = (
            np.sqrt(record.h / record.pace)
            * record.pace
            / (record.pace * self.weights.memory) ** layout.order
        )
        self._slack = np.zeros((len(record.h), size))
        self._slack[:, layout.driven] = np.outer(drift, level)
        jumps = self.ends[record.right, :, 0] - self.ends[: len(drift), :, 0]
        shapes = self.model.shapes if self.model and record.timing.any() else {}
        delays = [shape[0] for factor, shape in shapes.items() if KINDS[factor.kind] is DEAD_TIME]
        timing = np.max([record.timing, *map(record.timing_after, delays)], axis=0)
        self._slack = np.hypot(self._slack, jumps * timing[:, None]) / self.scale
        self._slack[:, np.setdiff1d(range(size), layout.rows)] = 0

        self._band = 2 * size - 1
        diagonal = 2 * self._band
        matrix = np.zeros((len(self.states), 2 * size, 3 * self._band + 1))
        matrix[:, :size, diagonal] = self._gather(self._root**2) + _TETHER
        matrix[:, size:, diagonal] = -1
        matrix[:-1, size:, diagonal] = -np.where(record.h[:, None] > 0, self._slack**2, 1)
        i, j = np.indices((size, size))
        matrix[:-1, j, diagonal + size + i - j] = matrix[:-1, size + i, diagonal - size + j - i] = (
            before
        )
        matrix[1:, j, diagonal - size + i - j] = matrix[:-1, size + i, diagonal + size + j - i] = (
            after
        )
        self._matrix, self._factors = matrix, self._factorise(matrix)

    def _factorise(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return dgbtrf(matrix.reshape(-1, matrix.shape[-1]).T, self._band, self._band)[:2]


def _given(scope: Scope, states: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """As `field`, where each equation's right side is a given function of time."""
    size = states.shape[1]
    found = np.zeros((len(states), size, 1 + size))
    found[..., 0] = rates
    for row in set(range(size)).difference(scope.layout.rows):
        found[:, row, 0], found[:, row, 2 + row] = states[:, row + 1], 1
    return found


def _scales(scope: Scope, states: np.ndarray) -> np.ndarray:
    """A size for each state, which only conditions the arithmetic."""
    layout, record = scope.layout, scope.record
    span = np.ptp(record.t) ** np.arange(layout.order)
    least = np.outer(record.spread, 1 / span).ravel()
    least = np.append(least, [record.spread[0] / np.ptp(record.t)] * layout.hidden)
    return np.maximum(np.where(np.isfinite(states), states, 0).std(axis=0), least)
