"""`STLS`: the sparse regression as a step of its own."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._base.tracing import is_concrete
from .regression import Regression, regress


def as_threshold(threshold: Any) -> Float[Array, "..."]:
    """A threshold as an array, so that a new value compiles nothing."""
    if is_concrete(threshold):
        values = np.asarray(threshold)
        if values.dtype.kind not in "iuf" or not np.all(values >= 0):
            raise ValueError(f"threshold must be a number, zero or more, not {threshold!r}.")
    threshold = jnp.asarray(threshold, float)
    if threshold.ndim > 1 or threshold.size == 0:
        raise ValueError(
            f"threshold must be one number or one per state, not of shape {threshold.shape}."
        )
    return threshold


def check_threshold(threshold: Array, n_states: int) -> None:
    """Raise `ValueError` unless there is one threshold, or one per state."""
    if threshold.shape not in [(), (1,), (n_states,)]:
        raise ValueError(
            f"There are {threshold.size} thresholds for {n_states} states. Give one number, or "
            "one per state."
        )


@final
class STLS(eqx.Module):
    """Sequentially thresholded least squares: fit, drop the small coefficients, and repeat.

    Of features that are linearly dependent the earlier are kept, and the result says so.
    `jax.grad` holds the selected features fixed.

    Args:
        threshold: Coefficients of this magnitude or less are dropped (the paper's λ). One number,
            or one per target.
        intercept: Whether to estimate a constant too. It is never thresholded.
    """

    threshold: Float[Array, "..."]
    intercept: bool = eqx.field(static=True)

    def __init__(self, threshold: Any, *, intercept: bool = True) -> None:
        self.threshold = as_threshold(threshold)
        self.intercept = intercept

    def __call__(self, features: ArrayLike | Sequence, targets: ArrayLike | Sequence) -> Regression:
        """Regress `targets`, `(time,)` or `(time, state)`, on `features`, `(time, term)`."""
        features, targets = jnp.asarray(features, float), jnp.asarray(targets, float)
        if features.ndim != 2 or targets.ndim > 2 or targets.shape[:1] != features.shape[:1]:
            raise ValueError(
                "features must have shape (time, term) and targets (time,) or (time, state), not "
                f"{features.shape} and {targets.shape}."
            )
        if features.size == 0 or targets.size == 0:
            raise ValueError("features and targets must not be empty.")
        check_threshold(self.threshold, targets.size // targets.shape[0])
        if is_concrete((features, targets)) and not all(
            np.isfinite(array).all() for array in (features, targets)
        ):
            raise ValueError("features and targets must be finite. Drop the rows that are not.")
        return _run(self, features, targets)


@jax.jit
def _run(step: STLS, features: Array, targets: Array) -> Regression:
    states = targets.shape[1:]
    features, targets = features.T, targets.reshape(targets.shape[0], -1).T

    def mean(rows: Array) -> Array:
        # Measured from the first sample, the mean of a constant is exact.
        return step.intercept * (rows[:, :1] + jnp.mean(rows - rows[:, :1], axis=1, keepdims=True))

    coefficients, collinear, status = regress(
        features - mean(features),
        targets - mean(targets),
        jnp.linalg.norm(jax.lax.stop_gradient(features), axis=1),
        step.threshold,
    )
    intercept = mean(targets) - coefficients @ mean(features)
    return Regression(
        coefficients.reshape(*states, -1),
        intercept.reshape(states),
        collinear.reshape(*states, -1),
        status,
    )
