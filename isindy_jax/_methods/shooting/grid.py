"""The solver's steps through a record, cut into the segments of multiple shooting."""

import itertools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._compile.programs import call_compiled, compiled
from ..._model.given_field import GivenField
from ..._model.inputs import AbstractInputs
from ..._model.run_inputs import driven
from ..problem import Problem
from ..scales import data_rate

# A step of this many fastest time scales leaves a fifth-order error far below any noise.
LONGEST_STEP = 0.5
# With such steps, an error grows too little within a segment to spoil its linearisation.
SEGMENT_STEPS = 16
# Beyond this many steps per sample, or in all, the model is too stiff for an explicit solver.
MOST_STEPS_PER_SAMPLE = 200
MOST_STEPS = 20_000
# The fastest time scale is sought among this many samples.
RATE_SAMPLES = 512


@final
class Grid(eqx.Module):
    """Segments of equally many steps. The last before a break is padded with empty steps.

    Attributes:
        times: The ends of the steps.
        y: The observation at the start of each step; zero if there is none.
        weights: What multiplies each residual; zero if there is no observation.
        linked: Whether the next segment continues this one.
        run: The run of each segment.
        inputs: The runs' inputs, as `driven` takes them, or none to keep the model's own.
    """

    times: Float[Array, "segment end"]
    y: Float[Array, "segment step channel"]
    weights: Float[Array, "segment step channel"]
    linked: Bool[Array, " segment"]
    run: Int[Array, " segment"]
    inputs: tuple[AbstractInputs, ...]


def lay_out(
    model: Any, problem: Problem, states: np.ndarray, weights: np.ndarray, restarts: np.ndarray
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """The grid, the state at each segment's start, and the place of each sample among the steps."""
    # A step of the solver reads the inputs at its very end, so it must stop short of a jump there.
    t = np.asarray(
        call_compiled(_input_times, problem, brief=True) if problem.inputs else problem.t
    )
    # Pooled, a run's inputs are looked up. Otherwise each step evaluates those of every run.
    inputs = problem.padded().inputs if len(problem.inputs) > 1 else problem.inputs
    rate = max(_model_rate(model, inputs, problem, states), data_rate(problem, states))
    edges = [*np.flatnonzero(restarts), len(t)]
    pieces = [slice(*ends) for ends in itertools.pairwise(edges)]
    # Powers of two keep the shapes, and so the compiled program, the same for similar models.
    counts = [
        2 ** np.ceil(np.log2(np.maximum(np.diff(t[piece]) * rate / LONGEST_STEP, 1)))
        for piece in pieces
    ]
    if sum(map(np.sum, counts)) > max(MOST_STEPS, MOST_STEPS_PER_SAMPLE * len(t)):
        raise ValueError(
            f"The model is too stiff to refine: its fastest time scale, {1 / rate:.3g}, is far "
            "below the sampling interval. Check its coefficients, or drop its fastest term."
        )
    times, nodes, places, origins = [], [], [], []
    for piece, count in zip(pieces, counts, strict=True):
        place = np.append(0, np.cumsum(count)).astype(int)
        starts = np.arange(0, place[-1] + 1, SEGMENT_STEPS)
        ends = np.interp(starts[:, None] + np.arange(SEGMENT_STEPS + 1), place, t[piece])
        places.append(place + len(origins) * SEGMENT_STEPS)
        times.append(ends)
        nodes.append(np.stack([np.interp(ends[:, 0], t[piece], x) for x in states[piece].T], 1))
        origins += [piece.start] * len(starts)
    runs = problem.timeline.run[origins]
    place = np.concatenate(places)

    def on_steps(values: np.ndarray) -> Array:
        spaced = np.zeros((len(runs) * SEGMENT_STEPS, values.shape[1]))
        spaced[place] = np.where(np.isnan(problem.y), 0, values)
        return jnp.asarray(spaced.reshape(len(runs), SEGMENT_STEPS, -1))

    grid = Grid(
        jnp.asarray(np.concatenate(times)),
        on_steps(np.asarray(problem.y)),
        on_steps(weights),
        jnp.asarray(np.append(np.diff(origins) == 0, False)),
        jnp.asarray(runs),
        inputs,
    )
    return grid, np.concatenate(nodes), place


def _input_times(problem: Problem) -> Array:
    return problem.input_times


def _model_rate(model: Any, inputs: Any, problem: Problem, states: np.ndarray) -> float:
    """The largest eigenvalue of the model's Jacobian along the states."""
    rows = np.linspace(0, len(states) - 1, min(len(states), RATE_SAMPLES)).astype(int)
    runs = problem.timeline.run[rows]
    t = np.asarray(problem.t)[rows]
    arguments = model, inputs, runs, t, states[rows]
    field = GivenField(model, states.shape[1])
    jacobians = compiled(_jacobians, *arguments, brief=True, reads=field)(*arguments)
    jacobians = np.where(np.isfinite(jacobians), jacobians, 0)
    return float(np.abs(np.linalg.eigvals(jacobians)).max())


def _jacobians(model: Any, inputs: Any, runs: Any, t: Any, states: Any) -> Array:
    def field(x: Array, run: Array, t: Array) -> Array:
        value = jnp.asarray(driven(model, inputs, run)(t, x, None))
        if value.shape != x.shape:
            raise ValueError(
                f"The model returns shape {value.shape}, but the data has {len(x)} states."
            )
        return value

    return jax.vmap(jax.jacfwd(field))(states, runs, t)
