"""A problem's states as a smoothing spline sees them."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._compile.programs import call_compiled
from .._compile.stages import stage
from .._libraries import Polynomial
from .._steps.spline import PenalizedSpline, smooth_runs
from .._steps.timeline import Timeline
from .problem import PART_OF_A_FIT, Problem, interleave


def smoothed(
    smoother: PenalizedSpline, problem: Problem, prepared: Any = None
) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """The states at the samples, and the noise levels. A velocity is its spline's slope."""
    return _smooth(smoother, problem.t, problem.y, problem.timeline, problem.order, prepared)


@stage(optimised_from=PART_OF_A_FIT)
def _smooth(
    smoother: PenalizedSpline, t: Array, y: Array, timeline: Timeline, order: int, prepared: Any
) -> tuple[Array, Array]:
    values, slopes, std = smooth_runs(smoother, t, y, timeline, prepared)
    return values if order == 1 else interleave(values, slopes), std


def smoothed_data(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """`smoothed` for known values, by the program that a fit of the same data starts with."""
    data = Problem(problem.t, problem.y, Polynomial(0), problem.run_lengths).padded()
    arguments = PenalizedSpline(), data.t, data.y, data.timeline, problem.order, None
    work = problem.work // len(problem.t) * len(data.t)
    states, std = call_compiled(_smooth, *arguments, brief=work < PART_OF_A_FIT)
    return np.asarray(states)[: len(problem.t)], np.asarray(std)
