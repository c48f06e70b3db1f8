"""The two methods that the paper compares ISINDy with. Both take the samples as exact."""

import abc
from typing import TYPE_CHECKING, ClassVar, final

from jaxtyping import Array, Float, PyTree

from .._base.arguments import with_usage
from .._base.types import Vector
from .._compile.stages import stage
from .._linalg.derivatives import ratio
from .._steps.stls import as_threshold
from .._steps.trapezoid import running_euler
from .base import Estimate
from .problem import PART_OF_A_FIT, Problem
from .stretches import Stretches
from .thresholded import (
    AbstractThresholded,
    library_columns,
    refuse_what_needs_smoothing,
    stretches_of,
    unsmoothed,
)


class AbstractBaseline(AbstractThresholded):
    """A regression on the raw samples, or the means of replicates. A run starts at its first."""

    threshold: Float[Array, "..."]

    @with_usage("This is a method: pass it to a fit, as in fit(t, y, method=SINDy(threshold)).")
    def __init__(self, threshold: Vector) -> None:
        self.threshold = as_threshold(threshold)

    @abc.abstractmethod
    def pose(
        self,
        stretches: Stretches,
        columns: Float[Array, "term time"],
        y: Float[Array, "state time"],
    ) -> tuple[Float[Array, "term row"], Float[Array, "state row"]]:
        """The regression's features and targets, with zeros in the rows that are left out."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        refuse_what_needs_smoothing(problem, type(self).__name__)

    def estimate(self, problem: Problem, prepared: PyTree = None) -> Estimate:
        return _estimate(self, problem)


@stage(optimised_from=PART_OF_A_FIT)
def _estimate(method: AbstractBaseline, problem: Problem) -> Estimate:
    timeline, stretches = problem.timeline, stretches_of(problem)
    y, noise_std = unsmoothed(problem, stretches)
    features, targets = method.pose(stretches, library_columns(problem, y.T), y.T)
    coefficients, collinear, status = method.regress(problem, features, targets, features)
    return Estimate(coefficients, y[timeline.starts], y, noise_std, status, collinear=collinear)


@final
class SINDy(AbstractBaseline):
    """SINDy (Brunton, Proctor and Kutz, 2016): regress central differences on the library.

    Args:
        threshold: Coefficients of this magnitude or less are dropped. One number, or one per state.
    """

    if TYPE_CHECKING:  # Type checkers would otherwise derive a constructor from the fields.

        def __init__(self, threshold: Vector) -> None: ...

    def pose(self, stretches: Stretches, columns: Array, y: Array) -> tuple[Array, Array]:
        earlier, later, before, after = stretches.around()
        inner = (before > 0) & (after > 0)
        slopes = ratio(y - y[:, earlier], before), ratio(y[:, later] - y, after)
        # The slope of the parabola through three samples, which is of second order on any grid.
        derivatives = ratio(after * slopes[0] + before * slopes[1], before + after)
        return columns * inner, derivatives * inner


@final
class InSINDy(AbstractBaseline):
    """Integral SINDy after Schaeffer and McCalla (2017): Euler sums from an exact first sample.

    Args:
        threshold: Coefficients of this magnitude or less are dropped. One number, or one per state.
    """

    _least_times: ClassVar[int] = 2

    if TYPE_CHECKING:  # Type checkers would otherwise derive a constructor from the fields.

        def __init__(self, threshold: Vector) -> None: ...

    def pose(self, stretches: Stretches, columns: Array, y: Array) -> tuple[Array, Array]:
        integrals = running_euler(stretches.steps, columns)
        return stretches.since_start(integrals), stretches.since_start(y)
