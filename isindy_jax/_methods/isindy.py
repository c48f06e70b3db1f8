"""Integral SINDy, the method of Wei's paper (arXiv:2204.10472)."""

from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._steps.quadrature import running_trapezoid
from .._steps.smoothing import PenalizedSpline, smooth_runs
from .._steps.stls import as_threshold
from .._steps.stretches import find_stretches
from .base import Estimate
from .problem import Problem
from .thresholded import (
    AbstractThresholded,
    library_columns,
    local_noise,
    refuse_what_needs_smoothing,
    run_starts,
)

_DEFAULT_SMOOTHER = PenalizedSpline()


@final
class ISINDy(AbstractThresholded):
    """The paper's method: smooth, integrate the library, and threshold a regression on that.

    The regression's intercept is the initial condition. Each run has its own, and so has the
    record after a long gap. `jax.grad` holds the selected terms fixed.

    Args:
        threshold: Coefficients of this magnitude or less are dropped (the paper's λ). One number,
            or one per state.
        smoother: How to estimate the states. None takes the observations as they are.
    """

    threshold: Float[Array, "..."]
    smoother: PenalizedSpline | None

    def __init__(self, threshold: Any, smoother: Any = _DEFAULT_SMOOTHER) -> None:
        if smoother is not None and not isinstance(smoother, PenalizedSpline):
            raise ValueError(f"smoother must be a PenalizedSpline or None, not {smoother!r}.")
        self.threshold = as_threshold(threshold)
        self.smoother = smoother

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.smoother is None:
            refuse_what_needs_smoothing(problem, "ISINDy(smoother=None)")

    def prepare(self, problem: Problem) -> Any:
        if self.smoother is None or not problem.complete or len(problem.runs) > 1:
            return None
        return self.smoother.prepare(problem.t)

    def estimate(self, problem: Problem, prepared: Any = None) -> Estimate:
        t, y = problem.t, problem.y
        seen = jnp.ones((t.shape[0], 1), bool) if problem.complete else ~jnp.isnan(y)
        stretches = find_stretches(t, seen, problem.run_lengths)
        if self.smoother is None:
            states, noise_std = y, local_noise(stretches, y)
        else:
            states, slopes, noise_std = smooth_runs(
                self.smoother, t, y, problem.run_lengths, prepared
            )
            if problem.order == 2:
                states = jnp.stack([states, slopes], axis=2).reshape(t.shape[0], -1)

        integrals = running_trapezoid(stretches.steps, library_columns(problem, states))
        # Centring stands for the paper's block inverse. The first sample is left out, as there.
        features, targets = stretches.since_start(integrals), stretches.since_start(states.T)
        feature_means, target_means = stretches.mean(features), stretches.mean(targets)
        coefficients, collinear, status = self.regress(
            problem,
            (features - feature_means) * stretches.follows,
            (targets - target_means) * stretches.follows,
            integrals,
        )
        first = run_starts(problem)
        offsets = target_means[:, first] - coefficients @ feature_means[:, first]
        initial_conditions = states[first] + offsets.T
        return Estimate(
            coefficients, initial_conditions, states, noise_std, status, collinear=collinear
        )
