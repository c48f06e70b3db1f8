"""What ISINDy and its baselines share: a threshold, and a regression on the library."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import is_concrete
from .._base.status import Status
from .._linalg.derivatives import ratio, root
from .._steps.stls import AbstractRegression, Rules, as_threshold, check_threshold, regress
from .base import AbstractMethod
from .problem import Problem
from .stretches import Stretches, find_stretches


class AbstractThresholded(AbstractMethod):
    """A method that selects terms by a sparse `regression`. None stands for plain STLS."""

    threshold: eqx.AbstractVar[Array]
    regression: eqx.AbstractVar[AbstractRegression | None]
    # A run of fewer times says nothing: it has no central difference, and its intercept fits it.
    _least_times: ClassVar[int] = 3

    def check(self, problem: Problem) -> None:
        _refuse_what_needs_a_likelihood(problem, type(self).__name__)
        per_channel = problem.order == 2 and self.threshold.shape == problem.y.shape[-1:]
        if not per_channel:
            check_threshold(self.threshold, problem.n_states)
        if len(problem.runs) > 1 and is_concrete((problem.t, problem.y)):
            t, y, least = np.asarray(problem.t), np.asarray(problem.y), self._least_times
            if not any(_times_covered(t[run], y[run]) >= least for run in problem.runs):
                raise ValueError(
                    f"{type(self).__name__} needs a run in which the values of every state span "
                    f"{least} times or more, and there is none. Use the default method."
                )

    def thresholds(self, problem: Problem) -> Float[Array, " state"]:
        """One threshold per state. With `order=2`, a channel's serves its velocity too."""
        return jnp.repeat(self.threshold, problem.n_states // self.threshold.size)

    def regress(
        self,
        problem: Problem,
        features: Float[Array, "term time"],
        targets: Float[Array, "state time"],
        uncentred: Float[Array, "term time"],
    ) -> tuple[Float[Array, "state term"], Bool[Array, "state term"], Int[Array, ""]]:
        """The coefficients under the problem's restrictions, the collinear terms and the status."""
        lengths = jnp.linalg.norm(jax.lax.stop_gradient(uncentred), axis=1)
        threshold = self.thresholds(problem)
        if (restrictions := problem.restrictions) is None:
            return regress(features, targets, lengths, threshold, step=self.regression)
        fixed, matrix = restrictions.fixed, restrictions.matrix
        values = restrictions.values - jnp.tensordot(matrix, fixed)
        rules = Rules(restrictions.free, restrictions.required, matrix, values)
        # An equation with a fixed term is not empty, whatever else it loses.
        estimated, collinear, status = regress(
            features, targets - fixed @ features, lengths, threshold, rules, self.regression
        )
        coefficients = estimated + fixed
        empty = restrictions.free.any(axis=1) & jnp.all(coefficients == 0, axis=1)
        status = jnp.where(empty.any(), status, status & ~int(Status.EMPTY_EQUATION))
        return coefficients, collinear, status


def as_regression(given: Any) -> tuple[Array, AbstractRegression | None]:
    """A method's threshold and regression, from either."""
    if isinstance(given, AbstractRegression):
        return given.threshold, given._unless_plain()
    return as_threshold(given), None


def _refuse_what_needs_a_likelihood(problem: Problem, name: str) -> None:
    bounded = problem.restrictions is not None and problem.restrictions.bounds is not None
    refusals = {
        "a map": problem.step is not None,
        "a known law": problem.law is not None,
        "hidden states": problem.hidden > 0,
        f"order={problem.order}": problem.order > 2,
        "a Bound": bounded,
        "terms with parameters to estimate": problem.unknowns is not None,
    }
    for what, given in refusals.items():
        if given:
            raise ValueError(f"{name} cannot take {what}. Use the default method.")


def _times_covered(t: np.ndarray, y: np.ndarray) -> int:
    """How many of a run's times lie between every channel's first value and its last."""
    seen = ~np.isnan(y)
    first = np.where(seen, t[:, None], np.inf).min(axis=0).max()
    last = np.where(seen, t[:, None], -np.inf).max(axis=0).min()
    return len(np.unique(t[(first <= t) & (t <= last)]))


def library_columns(
    problem: Problem, states: Float[Array, "state time"]
) -> Float[Array, "term time"]:
    """The paper's Θ, transposed."""
    return problem.library.columns(problem.variables(problem.input_times, states))


def stretches_of(problem: Problem) -> Stretches:
    """The problem's record, cut between runs and at long gaps."""
    seen = None if problem.complete else ~jnp.isnan(problem.y)
    return find_stretches(problem.t, seen, problem.timeline.continues)


def refuse_what_needs_smoothing(problem: Problem, name: str) -> None:
    """Raise `ValueError` for what a method that works on the raw samples cannot take."""
    remedy = "Use the default method, or ISINDy with its smoother."
    if problem.order != 1:
        raise ValueError(f"{name} cannot take order=2, as it has no estimate of velocity. {remedy}")
    if is_concrete(problem.y) and (missing := np.isnan(problem.y)).any():
        if is_concrete(problem.t):
            same = (np.diff(np.asarray(problem.t)) == 0) & problem.timeline.continues[:-1]
            missing = np.logical_and.reduceat(missing, np.flatnonzero(np.append(True, ~same)))
        if missing.any():
            raise ValueError(f"{name} cannot take missing values, and y holds NaN. {remedy}")


def unsmoothed(
    problem: Problem, stretches: Stretches
) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """The mean of the readings at each time, and the noise level.

    That comes from their scatter, and from how far each mean lies off the line through its two
    neighbours.
    """
    timeline, replicates = problem.timeline, stretches.replicates
    y, counts, scatter = replicates.average(problem.y)
    y, counts = timeline.held(y), jnp.maximum(counts, 1)
    earlier, later, before, after = stretches.around()
    inner = ((before > 0) & (after > 0) & replicates.leads)[:, None]
    weight = ratio(after, before + after)[:, None]
    misses = weight * (y[earlier] - y) + (1 - weight) * (y[later] - y)
    variances = 1 / counts + weight**2 / counts[earlier] + (1 - weight) ** 2 / counts[later]
    freedom = inner.sum() + jnp.sum((counts - 1) * replicates.leads[:, None], axis=0)
    return y, root(ratio(jnp.sum(inner * misses**2 / variances, axis=0) + scatter, freedom))
