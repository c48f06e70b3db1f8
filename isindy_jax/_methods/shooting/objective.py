"""The loss as a function of a vector of parameters, and coordinates in which it is round."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._compile.programs import call_compiled, compiled
from ..._model.given_field import GivenField
from ..breaks import breaks
from ..problem import Problem
from ..scales import data_rate, spread
from .grid import SEGMENT_STEPS, Grid, lay_out
from .loss import Scales, Shot, shoot
from .parameters import Parameters

# The relative step of the differences that measure the loss's curvature.
DIFFERENCE = 1e-5
# No channel counts as this many times cleaner than the noisiest, or cleaner than the solver.
MOST_NOISE_RATIO = 1e3
LEAST_NOISE = 1e-6
# A weight of w ties about √w segments together. At this many times the whole run they act as one
# trajectory; beyond the cap, rounding would spoil the normal equations.
TIGHTEST = 10.0
MOST_CONTINUITY = 1e10
STAGES = 3


class Point(NamedTuple):
    """A model's values, and its loss at one stage."""

    values: np.ndarray
    stage: int
    loss: float
    shot: Shot


class Objective:
    """The multiple-shooting loss of one model on one problem, at each stage of continuity.

    A loss is the share of the data's variance left unexplained, with each channel weighted by
    its noise level and with the jumps between segments counted in.
    """

    def __init__(self, model: Any, problem: Problem, states: np.ndarray, weights: Any) -> None:
        self.problem, self._weights = problem, weights
        self.parameters = Parameters(model, problem.order, problem.restrictions)
        self.restarts = np.roll(call_compiled(breaks, problem, brief=True), 1)
        self.grid, starts, self._places = lay_out(model, problem, states, weights, self.restarts)
        self.field = GivenField(model, states.shape[1])
        self._shoot: Any = None
        self.count = int(np.isfinite(problem.y).sum())

        times = np.asarray(self.grid.times)
        duration = np.max(times[:, -1] - times[:, 0])
        loosest = max(1.0, (data_rate(problem, states) * duration) ** -2)
        tightest = (TIGHTEST * np.bincount(np.asarray(self.grid.run)).max()) ** 2
        ends = np.minimum([loosest, max(loosest, tightest)], MOST_CONTINUITY)
        self._continuity = np.geomspace(ends[0], ends[1], STAGES)

        # The noise levels are the residuals of a first pass that weighs the channels alike.
        self._spread, self._relative = spread(states), np.ones(states.shape[1])
        first = self.at(self.parameters.values, 0, starts)
        if not np.isfinite(first.loss):
            raise ValueError(
                f"The model diverges or is NaN within {SEGMENT_STEPS} steps of the data, so it "
                "cannot be refined. Start from a model nearer the data, such as a fit."
            )
        relative = self.noise_std(first) / self._spread[:: problem.order]
        least = max(LEAST_NOISE, relative.max() / MOST_NOISE_RATIO)
        self._relative = np.repeat(np.maximum(relative, least), problem.order)
        self.given = self.at(first.values, 0, first.shot.starts)

    @property
    def unit(self) -> float:
        """What turns a sum of squared residuals into a loss."""
        return float(np.exp(2 * np.mean(np.log(self._relative)))) / self.count

    def scales(self, stage: int) -> Scales:
        parts = (self._relative * self._spread, self._spread, self._continuity[stage])
        return Scales(*(jnp.asarray(np.asarray(part)) for part in parts))

    def at(self, values: np.ndarray, stage: int, starts: Any) -> Point:
        model = self.parameters.model(values)
        arguments = model, self.grid, jnp.asarray(starts), self.scales(stage)
        self._shoot = self._shoot or compiled(shoot, *arguments, reads=self.field)
        shot = self._shoot(*arguments)
        return Point(values, stage, float(shot.loss) * self.unit, shot)

    def states(self, point: Point) -> np.ndarray:
        """The model's states at the samples."""
        paths = np.asarray(point.shot.paths)
        return paths.reshape(-1, paths.shape[-1])[self._places]

    def initial_conditions(self, point: Point) -> np.ndarray:
        first = np.flatnonzero(np.diff(np.asarray(self.grid.run), prepend=-1))
        return np.asarray(point.shot.starts)[first]

    def noise_std(self, point: Point) -> np.ndarray:
        errors = self.states(point)[:, :: self.problem.order] - np.asarray(self.problem.y)
        return np.sqrt(np.nanmean((self._weights * errors) ** 2, axis=0))

    def curvature(self, point: Point) -> np.ndarray:
        """Along `directions`: the Hessian of the loss over its value at `point`."""
        base = np.asarray(point.shot.residuals)
        directions = self.parameters.directions.T
        jacobian = np.zeros((len(directions), base.size))
        for k, direction in enumerate(directions):
            near = self.at(point.values + DIFFERENCE * direction, point.stage, point.shot.starts)
            if np.isfinite(near.loss):
                jacobian[k] = (np.asarray(near.shot.residuals) - base) / DIFFERENCE
        return 2 * jacobian @ jacobian.T / max(base @ base, np.finfo(float).tiny)


@final
class Chart(eqx.Module):
    """Coordinates about a point in which the loss, over its value there, has unit curvature.

    One learning rate then suits every parameter, whatever the units of the data.
    """

    origin: Array
    basis: Array
    plain: Array

    @staticmethod
    def about(point: Point, objective: Objective) -> "Chart":
        curvatures, axes = np.linalg.eigh(objective.curvature(point))
        # Adding one keeps a unit step from more than doubling a parameter that the data ignores.
        root = axes / np.sqrt(np.maximum(curvatures, 0) + 1) @ axes.T
        parameters = objective.parameters
        parts = (point.values, parameters.directions @ root, parameters.plain)
        return Chart(*map(jnp.asarray, parts))

    @property
    def size(self) -> int:
        return self.basis.shape[1] + len(self.plain)

    @jax.jit
    def values(self, position: Any) -> Array:
        split = self.basis.shape[1]
        return (self.origin + self.basis @ position[:split]).at[self.plain].add(position[split:])

    @jax.jit
    def slope(self, gradient: Any) -> Array:
        return jnp.concatenate([gradient @ self.basis, gradient[self.plain]])


def traced_loss(
    position: Array, chart: Chart, parameters: Parameters, grid: Grid, starts: Array, scales: Scales
) -> Array:
    """The sum of squared residuals, differentiable, for optimisers that search along a line."""
    values = chart.values(position)
    known = jax.lax.stop_gradient(values)
    shot = shoot(parameters.model(known), grid, starts, scales)
    gradient = jnp.concatenate([leaf.ravel() for leaf in parameters.leaves(shot.gradient)])
    return shot.loss + jnp.where(jnp.isfinite(gradient), gradient, 0) @ (values - known)
