"""A problem's states as a smoothing spline sees them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile.programs import call_compiled
from .._compile.stages import stage
from .._libraries import Polynomial
from .._linalg.derivatives import ratio
from .._steps.replicates import Replicates
from .._steps.spline import PenalizedSpline, smooth_runs
from .._steps.timeline import Timeline
from .problem import PART_OF_A_FIT, Problem


def smoothed(
    smoother: PenalizedSpline, problem: Problem, prepared: Any = None, order: int | None = None
) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """Each channel and its derivatives below `order`, by default the problem's; and the noise."""
    order = problem.order if order is None else order
    return _smooth(smoother, problem.t, problem.y, problem.timeline, order, prepared)


@stage(optimised_from=PART_OF_A_FIT)
def _smooth(
    smoother: PenalizedSpline, t: Array, y: Array, timeline: Timeline, order: int, prepared: Any
) -> tuple[Array, Array]:
    *curves, std = smooth_runs(smoother, t, y, timeline, prepared)
    return as_states(t, timeline, curves, order), std


def as_states(
    t: Float[Array, " time"], timeline: Timeline, curves: list[Array], order: int
) -> Float[Array, "time state"]:
    """Each channel followed by its derivatives below `order`, given the first few of them."""
    curves = curves[:order]
    while len(curves) < order:
        curves.append(slopes(t, timeline, curves[-1]))
    return curves[0] if order == 1 else jnp.stack(curves, axis=-1).reshape(len(t), -1)


def slopes(
    t: Float[Array, " time"], timeline: Timeline, values: Float[Array, "time column"]
) -> Float[Array, "time column"]:
    """Central differences within each run, which are one-sided at its ends."""
    first, last = Replicates.of(t, timeline.continues)
    continues = jnp.asarray(timeline.continues)
    earlier = jnp.where(jnp.roll(continues, 1)[first], first - 1, first)
    later = jnp.where(continues[last], last + 1, last)
    return ratio(values[later] - values[earlier], (t[later] - t[earlier])[:, None])


def smoothed_data(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """`smoothed` for known values, by the program that a fit of the same data starts with."""
    data = Problem(problem.t, problem.y, Polynomial(0), problem.run_lengths).padded()
    arguments = PenalizedSpline(), data.t, data.y, data.timeline, problem.order, None
    work = problem.work // len(problem.t) * len(data.t)
    states, std = call_compiled(_smooth, *arguments, brief=work < PART_OF_A_FIT)
    return np.asarray(states)[: len(problem.t)], np.asarray(std)
