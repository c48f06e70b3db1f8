"""The optimisation: an optax optimiser in stages of ever stricter continuity."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._compile.programs import compiled
from .objective import STAGES, Chart, Objective, Point, traced_loss

# A model can follow the data at a stricter stage if its loss there is at most this many times more.
MOST_RISE = 2.0
# A stage has converged when the loss is within this share of its minimum: with a million samples,
# still a tenth of a standard error.
CONVERGED = 1e-8
# A step is halved at most this often in search of a lower, or merely finite, loss.
MOST_HALVINGS = 12
# L-BFGS keeps this many steps: enough for the full curvature of a typical sparse model.
MEMORY = 20


class Training(NamedTuple):
    """The best point found, the given model at the same stage, and the loss at every step."""

    best: Point
    given: Point
    losses: list[float]


def train(
    objective: Objective, optimizer: Any, steps: int, report: Callable[[float], Any]
) -> Training:
    """Train at the strictest stage the model can follow, and again whenever it can do better."""
    point = given = _tighten(objective, objective.given)
    losses = [point.loss]

    def record(loss: float) -> None:
        losses.append(loss)
        report(loss)

    while True:
        point = _descend(objective, point, optimizer, steps, record)
        stricter = _tighten(objective, point)
        if stricter.stage == point.stage:
            break
        point = stricter
    if given.stage < point.stage:
        # From the trained model's path as well, lest the given model lose by a poor start.
        guesses = (given.shot.starts, point.shot.starts)
        trials = [objective.at(given.values, point.stage, starts) for starts in guesses]
        given = min(trials, key=lambda trial: trial.loss)
    return Training(point if point.loss < given.loss else given, given, losses)


def _tighten(objective: Objective, point: Point) -> Point:
    limit = MOST_RISE * point.loss
    for stage in range(point.stage + 1, STAGES):
        stricter = objective.at(point.values, stage, point.shot.starts)
        if not stricter.loss <= limit:
            break
        point = stricter
    return point


def _descend(
    objective: Objective, point: Point, optimizer: Any, steps: int, record: Callable[[float], None]
) -> Point:
    """The best point of one stage."""
    if point.loss == 0:
        return point
    chart, best = Chart.about(point, objective), point
    searching = optimizer is None
    optimizer = _default_optimizer() if searching else optimizer
    parameters, scales, unit = objective.parameters, objective.scales(point.stage), point.shot.loss
    position = jnp.zeros(chart.size)
    state, fresh, update = optimizer.init(position), True, None
    for _ in range(steps):
        slope = chart.slope(parameters.vector(point.shot.gradient) / float(unit))
        ratio = float(point.shot.loss) / float(unit)
        if not CONVERGED * ratio**2 < np.sum(np.square(slope)) / 2 < np.inf:
            break
        # The default needs no loss function, and without one its program serves every model.
        context = (
            None if searching else (chart, parameters, objective.grid, point.shot.starts, scales)
        )
        arguments = optimizer, slope, state, position, jnp.asarray(ratio), unit, context
        update = update or compiled(_update, *arguments, reads=context and objective.field)
        step, state = update(*arguments)
        ceiling = point.loss if searching else np.inf
        for halvings in range(MOST_HALVINGS):
            moved = np.asarray(position) + np.asarray(step) / 2**halvings
            trial = objective.at(np.asarray(chart.values(moved)), point.stage, point.shot.starts)
            if trial.loss < ceiling:
                position, point, fresh = jnp.asarray(moved), trial, False
                best = min(best, point, key=lambda each: each.loss)
                record(point.loss)
                break
        else:
            if fresh or not searching:
                break
            # The remembered curvature points uphill.
            state, fresh = optimizer.init(position), True
    return best


@functools.cache
def _default_optimizer() -> Any:
    """L-BFGS. Its line search is `_descend`'s, so that the loss is compiled only once."""
    import optax

    return optax.lbfgs(memory_size=MEMORY, linesearch=None)


def _update(
    optimizer: Any,
    slope: Array,
    state: Any,
    position: Array,
    value: Array,
    unit: Array,
    context: Any,
) -> tuple[Any, Any]:
    import optax

    def loss(position: Array) -> Array:
        return traced_loss(position, *context) / unit

    update = optax.with_extra_args_support(optimizer).update
    return update(slope, state, position, value=value, grad=slope, value_fn=loss)
