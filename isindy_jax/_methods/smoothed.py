"""A problem's states as a smoothing spline sees them."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._compile.programs import call_compiled
from .._libraries import Polynomial
from .._steps.spline import PenalizedSpline, smooth_runs
from .problem import Problem, interleave


def smoothed(
    smoother: PenalizedSpline, problem: Problem, prepared: Any = None
) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """The states at the samples, and the noise levels. A velocity is its spline's slope."""
    values, slopes, std = smooth_runs(smoother, problem.t, problem.y, problem.run_lengths, prepared)
    return values if problem.order == 1 else interleave(values, slopes), std


def smoothed_states(problem: Problem) -> np.ndarray:
    """States at the samples from the data alone, by a program that serves every library."""
    data = Problem(problem.t, problem.y, Polynomial(0), problem.run_lengths, order=problem.order)
    return np.asarray(call_compiled(smoothed, PenalizedSpline(), data)[0])
