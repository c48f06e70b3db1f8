"""A problem's states as a smoothing spline sees them."""

from typing import Any

from jaxtyping import Array, Float

from .._steps.smoothing import PenalizedSpline, smooth_runs
from .problem import Problem, interleave


def smoothed(
    smoother: PenalizedSpline, problem: Problem, prepared: Any = None
) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """The states at the samples, and the noise levels. A velocity is its spline's slope."""
    values, slopes, std = smooth_runs(smoother, problem.t, problem.y, problem.run_lengths, prepared)
    return values if problem.order == 1 else interleave(values, slopes), std
