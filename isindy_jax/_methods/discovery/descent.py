"""Fitting one law: damped Gauss-Newton steps in its unknowns and its trajectory together."""

from typing import NamedTuple

import numpy as np

from .collocation import Linearised, Weights
from .field import NUDGE, factor_at
from .forms import Form, Model
from .grammar import KINDS
from .scope import Scope

# The most rounds, and the least before a law is given up.
_ROUNDS, _PATIENCE = 20, 4
# What keeps a normal matrix with a unit diagonal invertible.
RIDGE = 1e-13
# A step takes a parameter inside a term across at most this many cells of its grid.
LONGEST_STEP = 2.0
# No noise is taken to be smaller than this share of its estimate, in judging convergence.
_LEAST_VARIANCE = 0.25


class Fitted(NamedTuple):
    """
    Attributes:
        errors: Of the observations, over their noise.
        misfit: χ², which is infinite if the law could not be fitted at all.
    """

    model: Model
    states: np.ndarray
    weights: Weights
    errors: np.ndarray
    misfit: float = np.inf
    log_determinant: float = 0.0
    converged: bool = False


class Normal(NamedTuple):
    """The normal equations of all the unknowns. `places` are theirs, `(run, unknown)`."""

    matrix: np.ndarray
    gradient: np.ndarray
    places: np.ndarray

    @staticmethod
    def of(this: Linearised, model: Model) -> "Normal":
        form, record, columns = model.form, this.scope.record, this.columns
        places = np.tile(np.arange(form.size), (len(model.values), 1))
        if not form.per_run:
            gram = columns.T @ columns
            return Normal(gram[1:, 1:], gram[1:, 0], places)
        extra = form.size + np.arange((record.runs - 1) * len(form.per_run))
        places[1:, form.per_run] = extra.reshape(record.runs - 1, -1)
        run = np.append(
            record.run[record.seen[0]], np.repeat(record.run[:-1], len(form.layout.rows))
        )
        blocks = np.split(columns[np.argsort(run, kind="stable")], np.cumsum(np.bincount(run))[:-1])
        gram = np.zeros((places.max() + 2,) * 2)
        for own, block in zip(np.insert(places + 1, 0, 0, axis=1), blocks, strict=False):
            gram[np.ix_(own, own)] += block.T @ block
        return Normal(gram[1:, 1:], gram[1:, 0], places)

    def free(self, form: Form) -> np.ndarray:
        return ~np.isin(np.arange(len(self.gradient)), form.held)

    def spread(self, table: np.ndarray) -> np.ndarray:
        """From `(run, unknown)` to one value for each of all the unknowns."""
        found = np.zeros(len(self.gradient), table.dtype)
        found[self.places] = table
        return found

    def inverse(self, free: np.ndarray, damping: np.ndarray | float = 0.0) -> np.ndarray:
        matrix = self.matrix + np.diag(np.broadcast_to(damping, free.shape))
        size = np.sqrt(np.diagonal(matrix))
        scale = np.outer(*[free / np.where(size > 0, size, 1)] * 2)
        return np.linalg.inv(matrix * scale + np.diag(np.where(free, RIDGE, 1))) * scale


def fit(
    scope: Scope,
    weights: Weights,
    model: Model,
    states: np.ndarray,
    tolerance: float = 0.1,
    hopeless: float = np.inf,
) -> Fitted:
    """Stops within `tolerance` of the least χ², or when no χ² below `hopeless` is in sight."""
    record, failed = scope.record, Fitted(model, states, weights, 0 * weights.noise)
    this, converged = Linearised(scope, weights, model, states), False
    limits, cells = _limits(scope, model)
    for number in range(_ROUNDS):
        if not np.isfinite(this.columns.sum()):
            return failed
        variance = max(this.misfit / record.count, _LEAST_VARIANCE)
        step, gain = _step(this, model, limits, cells, variance)
        if converged := gain + this.distance < tolerance * variance:
            break
        if number >= _PATIENCE and this.misfit - 2 * gain > hopeless:
            break
        steps = step[record.run * (len(step) > 1), None]
        moves = this.moves[..., 0] + np.sum(this.moves[..., 1:] * steps, axis=-1)
        for share in (1, 0.4, 0.1, 0):
            moved = _moved(scope, model, share * step, limits)
            move = share * moves if share else this.moves[..., 0] / 2
            trial = Linearised(scope, weights, moved, this.states + move)
            if _better(trial, this, variance):
                break
        else:
            break
        this, model = trial, moved
    # The linearisation is not to be trusted for the distance that the states have yet to go.
    misfit = this.misfit + (0 if converged else 4 * this.distance)
    determinant = this.log_determinant() if np.isfinite(misfit) else np.nan
    if not np.isfinite(determinant):
        return failed
    states, errors = this.states + this.moves[..., 0], this.columns[: record.count, 0].copy()
    return Fitted(model, states, weights, errors, misfit, determinant, converged)


def _better(trial: Linearised, this: Linearised, variance: float) -> bool:
    """Until the states obey the law, χ² is only a forecast, and may have to rise."""
    if trial.misfit + trial.distance < this.misfit + this.distance:
        return True
    closer = this.distance > variance and trial.distance < this.distance / 4
    return bool(closer and trial.misfit < 2 * this.misfit + this.distance)


def _limits(scope: Scope, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each unknown's lower and upper limit, and the step that is long for it."""
    form = model.form
    limits, cells = np.outer([-np.inf, np.inf], np.ones(form.size)), np.full(form.size, np.inf)
    # One run may say little of a value, and must not drag the others after it.
    cells[list(form.per_run)] = np.abs(model.values[:, form.per_run]).mean(axis=0) + 1e-300
    for factor, place in form.places.items():
        limits[:, place], cells[place] = scope.starts(factor).limits, scope.cells(factor)
    return limits, cells


def _step(
    this: Linearised, model: Model, limits: np.ndarray, cells: np.ndarray, variance: float
) -> tuple[np.ndarray, float]:
    """The step `(run, unknown)`, and the fall in χ² that it promises."""
    normal, values = Normal.of(this, model), model.values
    free = normal.free(model.form)
    reach = normal.spread(np.broadcast_to(cells, values.shape))
    damping = np.full(len(reach), 1e-3 * variance)
    step = np.zeros_like(reach)
    for _ in range(12):
        step = -normal.inverse(free, damping / reach**2) @ normal.gradient
        table = step[normal.places]
        blocked = (
            normal.spread(np.where(table > 0, values >= limits[1], values <= limits[0])) & free
        )
        excess = np.abs(step) / (LONGEST_STEP * reach)
        if not (blocked.any() or (excess > 1).any()):
            break
        free &= ~blocked
        damping *= np.where(excess > 1, 10, 1)
    return step[normal.places], float(-step @ (2 * normal.gradient + normal.matrix @ step))


def _moved(scope: Scope, model: Model, step: np.ndarray, limits: np.ndarray) -> Model:
    """After `step`, bent so that each term changes in size as the linearisation said.

    The coefficient of `x^p` must fall by decades as `p` rises, which no straight step can follow.
    """
    form, old = model.form, model.values
    new = (old + step).clip(*limits)
    for factor, place in form.places.items():
        if not KINDS[factor.kind].steep:
            continue
        shapes = np.stack([old[:, place], (old + NUDGE * step)[:, place], new[:, place]])
        extents = (scope.extents[i] for i in factor.variables)
        probe = [np.float64(x.low + 0.7 * x.range) for x in extents]
        sizes = factor_at(scope, factor, probe, shapes.transpose(2, 0, 1), scope.record.ends)
        planned, ratio = (sizes[1] / sizes[0] - 1) / NUDGE, sizes[0] / sizes[2]
        differs = set(form.per_run).intersection(range(place.start, place.stop))
        for i, (_, term) in enumerate(form.entries):
            bends = factor in term.factors and (i in form.per_run or not differs)
            if bends and i not in form.held and np.isfinite(planned + ratio).all():
                new[:, i] = (new[:, i] + old[:, i] * planned) * ratio
    return Model(form, new)
