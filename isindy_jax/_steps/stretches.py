"""Cutting a record into stretches that a quadrature can cross: at new runs and at long gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.guards import ratio
from .smoothing.grid import typical_step

# A wait for the next value is a gap when it exceeds this many typical waits. With random sample
# times that happens once in 25,000 samples, and costs one more intercept.
GAP_OVER_TYPICAL = 15.0
# It must also stand out from the wait before or after it, unlike on a logarithmic grid.
GAP_OVER_NEIGHBOUR = 4.0


class Stretches(NamedTuple):
    """Where a record is unbroken.

    Attributes:
        steps: The length of each interval between samples, and zero where the record is cut.
        start: For each sample, the first sample of its stretch.
    """

    steps: Array
    start: Array

    @property
    def follows(self) -> Bool[Array, " time"]:
        """The samples that are not the first of their stretch."""
        return jnp.pad(self.steps > 0, (1, 0))

    def since_start(self, rows: Float[Array, "row time"]) -> Float[Array, "row time"]:
        """Each row's change since the start of the stretch."""
        return rows - rows[:, self.start]

    def mean(self, changes: Float[Array, "row time"]) -> Float[Array, "row time"]:
        """For each sample, the mean of `since_start` over the samples that follow the start."""

        def total(row: Array) -> Array:
            return jax.ops.segment_sum(row, self.start, row.shape[0], indices_are_sorted=True)

        weights = ratio(1.0, total(self.follows.astype(changes.dtype)))
        return jax.lax.map(lambda row: (total(row) * weights)[self.start], changes)


def find_stretches(
    t: Float[Array, " time"], seen: Bool[Array, "time channel"], run_lengths: tuple[int, ...]
) -> Stretches:
    """Cut between runs, and wherever any channel goes unobserved for unusually long."""
    size = t.shape[0]
    index = jnp.arange(size)
    inside = jnp.ones(size - 1, bool).at[np.cumsum(run_lengths)[:-1] - 1].set(False)
    steps = jnp.where(inside, jnp.diff(t), 0.0)
    # A run's ends count as observed, so that a late first value is a gap like any other.
    ends = ~(jnp.pad(inside, (1, 0)) & jnp.pad(inside, (0, 1)))
    anchors = seen | ends[:, None]
    before = jax.lax.cummax(jnp.where(anchors, index[:, None], 0))[:-1]
    after = jax.lax.cummin(jnp.where(anchors, index[:, None], size - 1), reverse=True)[1:]
    times = jax.lax.stop_gradient(t)
    waits = jnp.where(inside[:, None], times[after] - times[before], 0.0)

    padded = jnp.pad(
        jnp.where(waits > 0, waits, jnp.inf), ((1, 1), (0, 0)), constant_values=jnp.inf
    )
    neighbour = jnp.minimum(*(jnp.take_along_axis(padded, at, 0) for at in (before, after + 1)))
    typical = typical_step(jnp.where(anchors[1:], waits, 0.0))
    gaps = (waits > GAP_OVER_TYPICAL * typical) & (waits > GAP_OVER_NEIGHBOUR * neighbour)
    steps = jnp.where(gaps.any(axis=1), 0.0, steps)
    return Stretches(steps, jax.lax.cummax(jnp.where(jnp.pad(steps > 0, (1, 0)), 0, index)))
