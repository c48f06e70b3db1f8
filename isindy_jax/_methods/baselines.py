"""The two methods that the paper compares ISINDy with. Both take the samples as exact."""

import abc
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arguments import with_usage
from .._base.arrays import as_floats, is_concrete, is_pandas, namespace, to_device
from .._base.types import Numbers, Vector
from .._compile.stages import stage
from .._linalg.derivatives import ratio
from .._steps.stls import AbstractRegression
from .._steps.trapezoid import running_euler
from .base import Estimate
from .problem import MIN_CHANGES, PART_OF_A_FIT, Problem
from .stretches import Stretches
from .thresholded import (
    AbstractThresholded,
    as_regression,
    library_columns,
    refuse_what_needs_smoothing,
    stretches_of,
    unsmoothed,
)

_USAGE = "This is a method: pass it to a fit, as in fit(t, y, method=SINDy(threshold))."


class AbstractBaseline(AbstractThresholded):
    """A regression on the raw samples, or the means of replicates. A run starts at its first."""

    threshold: Float[Array, "..."]
    regression: AbstractRegression | None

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
            Or another regression: `STLS` with a ridge, `SR3` or `Stepwise`.
        derivatives: Your own, in place of the differences: an array in the shape of `y`, or a list
            with one for each run. A row that holds NaN is left out.
    """

    derivatives: Float[Array, "..."] | None

    @with_usage(_USAGE)
    def __init__(
        self, threshold: Vector | AbstractRegression, *, derivatives: Numbers | None = None
    ) -> None:
        self.threshold, self.regression = as_regression(threshold)
        self.derivatives = None if derivatives is None else _as_derivatives(derivatives)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if (given := self.derivatives) is not None and given.shape != problem.y.shape:
            raise ValueError(
                f"derivatives has shape {given.shape}, but y has {problem.y.shape[0]} samples of "
                f"{problem.y.shape[1]} states. Give a derivative for each."
            )

    def pose(self, stretches: Stretches, columns: Array, y: Array) -> tuple[Array, Array]:
        if self.derivatives is not None:
            given = self.derivatives.T
            given = jnp.pad(
                given, ((0, 0), (0, y.shape[1] - given.shape[1])), constant_values=jnp.nan
            )
            known = ~jnp.isnan(given).any(axis=0)
            return columns * known, jnp.where(known, given, 0)
        earlier, later, before, after = stretches.around()
        inner = (before > 0) & (after > 0)
        slopes = ratio(y - y[:, earlier], before), ratio(y[:, later] - y, after)
        # The slope of the parabola through three samples, which is of second order on any grid.
        derivatives = ratio(after * slopes[0] + before * slopes[1], before + after)
        return columns * inner, derivatives * inner


def _as_derivatives(given: Any) -> Array:
    """With a column for each state, and the runs end to end."""
    several = (
        isinstance(given, list | tuple)
        and given
        and all(
            np.ndim(run) == 2 or (hasattr(run, "shape") and run.size > len(given)) for run in given
        )
    )
    runs = given if several else [given]
    if any(is_pandas(run, "DataFrame") for run in runs):
        raise ValueError(
            "derivatives go by position, and a table's labels would be lost. Pass "
            "table[names].to_numpy(), with the columns in the order of the states."
        )
    runs = [as_floats(run, "derivatives") for run in runs]
    if {run.shape[1:] for run in runs} != {runs[0].shape[1:2]} or not runs[0].ndim:
        raise ValueError("derivatives must have shape (time,) or (time, state), alike in all runs.")
    values = namespace(runs).concatenate(runs)
    values = values.reshape(len(values), -1)
    if is_concrete(values) and (
        np.isinf(values).any() or np.isfinite(values).all(1).sum() < MIN_CHANGES
    ):
        raise ValueError(
            f"derivatives must not be infinite, and needs {MIN_CHANGES} rows without NaN."
        )
    return to_device(values)


def holds_derivatives(method: Any) -> bool:
    """Whether it is tied to one data set."""
    return isinstance(method, SINDy) and method.derivatives is not None


def check_row_order(method: Any, problem: Problem, data: Any) -> None:
    """Refuse given derivatives if the rows of a table of `data` were regrouped into runs."""
    if not (holds_derivatives(method) and is_pandas(data, "DataFrame", "Series")):
        return
    columns = [column for _, column in data.items()] if data.ndim == 2 else [data]
    first = np.asarray(problem.y)[:, 0]
    numbers = (as_floats(column, "y") for column in columns if column.dtype.kind in "biuf")
    if not any(np.array_equal(column, first, equal_nan=True) for column in numbers):
        raise ValueError(
            "The table's rows are not in the order of its runs and times, and the derivatives go "
            "by position. Sort both first, as with sort_index()."
        )


@final
class InSINDy(AbstractBaseline):
    """Integral SINDy after Schaeffer and McCalla (2017): Euler sums from an exact first sample.

    Args:
        threshold: Coefficients of this magnitude or less are dropped. One number, or one per state.
            Or another regression, as for `SINDy`.
    """

    _least_times: ClassVar[int] = 2

    @with_usage(_USAGE)
    def __init__(self, threshold: Vector | AbstractRegression) -> None:
        self.threshold, self.regression = as_regression(threshold)

    def pose(self, stretches: Stretches, columns: Array, y: Array) -> tuple[Array, Array]:
        integrals = running_euler(stretches.steps, columns)
        return stretches.since_start(integrals), stretches.since_start(y)
