"""Cutting a record into stretches that one running integral can cross.

Each has an initial condition of its own, like a segment in multiple shooting.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.derivatives import ratio
from .._steps.replicates import Replicates
from .._steps.spline.gcv import typical_step

# A wait for the next value is a gap when it exceeds this many typical waits. With random sample
# times that happens once in 25,000 samples, and costs one more intercept.
GAP_OVER_TYPICAL = 15.0
# It must also stand out from the wait before or after it, unlike on a logarithmic grid.
GAP_OVER_NEIGHBOUR = 4.0

# A running integral gathers the states' errors as a random walk, which after some hundreds of
# oscillations outgrows the states themselves. Records of more samples than this are cut short of
# that. Shorter ones, all that the paper's dense smoother could hold, are integrated as it does.
LONG_RECORD = 20_000
# Time is counted in lags at which the quickest state's autocorrelation falls to a half, a sixth to
# a third of an oscillation. In two of them a state changes by about its spread; going on for longer
# adds only error.
LAGS_PER_STRETCH = 2
# A state that is all noise has a lag of one sample, and must not cost the others their averaging.
SHORTEST_STRETCH = 32
# A record of fewer lags than this is long only in samples, and does best whole.
FEWEST_LAGS = 256
# Pairs of samples that estimate each autocorrelation, to about 0.02.
_PROBES = 4096


class Stretches(NamedTuple):
    """Where a record is unbroken.

    Attributes:
        steps: The length of each interval between samples, and zero where the record is cut,
            as well as between replicates.
        start: For each sample, the first sample of its stretch.
        replicates: The samples that share their time.
    """

    steps: Array
    start: Array
    replicates: Replicates

    @property
    def follows(self) -> Bool[Array, " time"]:
        """The samples that are not the first of their stretch."""
        return self.start < jnp.arange(len(self.start))

    def around(self) -> tuple[Array, Array, Array, Array]:
        """For each sample, a row at the time before and one at the time after, and the two steps.

        A step is zero where the stretch has no such time.
        """
        (first, last), steps = self.replicates, jnp.pad(self.steps, 1)
        rows = jnp.maximum(first - 1, 0), jnp.minimum(last + 1, len(last) - 1)
        return *rows, steps[first], steps[last + 1]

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
    t: Float[Array, " time"], seen: Bool[Array, "time channel"] | None, continues: Any
) -> Stretches:
    """Cut between runs, and wherever any channel goes unobserved for unusually long.

    Of a short run among others, only the time within every channel's values is kept.
    `seen` is None for complete data, and `continues` is a `Timeline`'s.
    """
    replicates, complete = Replicates.of(t, continues), seen is None
    # The masks come from `t` because XLA takes seconds to fold running maxima of long constants.
    seen = ~jnp.isnan(t)[:, None] if seen is None else replicates.any(seen)
    size = t.shape[0]
    index = jnp.arange(size)
    inside = (t[1:] >= t[:-1]) & continues[:-1]
    # A run's ends count as observed, so that a late first value is a gap like any other.
    ends = ~(jnp.pad(inside, (1, 0))[replicates.first] & jnp.pad(inside, (0, 1))[replicates.last])
    anchors = seen | ends[:, None]
    before = jax.lax.cummax(jnp.where(anchors, index[:, None], 0))[:-1]
    after = jax.lax.cummin(jnp.where(anchors, index[:, None], size - 1), reverse=True)[1:]
    times = jax.lax.stop_gradient(t)
    waits = jnp.where(inside[:, None], times[after] - times[before], 0.0)

    padded = jnp.pad(
        jnp.where(waits > 0, waits, jnp.inf), ((1, 1), (0, 0)), constant_values=jnp.inf
    )
    sides = replicates.first[before], replicates.last[after] + 1
    neighbour = jnp.minimum(*(jnp.take_along_axis(padded, at, 0) for at in sides))
    typical = typical_step(jnp.where(anchors[1:], waits, 0.0))
    gaps = (waits > GAP_OVER_TYPICAL * typical) & (waits > GAP_OVER_NEIGHBOUR * neighbour)
    if not complete:
        gaps |= _beyond_few_values(seen, replicates, inside)
    return _cut(jnp.diff(t), ~inside | gaps.any(axis=1), replicates)


def _beyond_few_values(
    seen: Bool[Array, "time channel"], replicates: Replicates, inside: Bool[Array, " interval"]
) -> Bool[Array, "interval channel"]:
    """Where a spline is extrapolated, or has no value at all, in runs too short to show a gap."""
    new = (seen & replicates.leads[:, None]).astype(int)
    through = jnp.cumsum(new, axis=0)
    opens, closes = ~jnp.pad(inside, (1, 0))[:, None], ~jnp.pad(inside, (0, 1))[:, None]
    at_start = jax.lax.cummax(jnp.where(opens, through - new, 0))
    at_end = jax.lax.cummin(jnp.where(closes, through, len(seen)), reverse=True)
    outside = (through == at_start) | (through == at_end)
    count = at_end - at_start
    short = (count < GAP_OVER_TYPICAL) & (count < through[-1])
    return (outside & short)[:-1] & ~(seen[:-1] & seen[1:])


def shorten(stretches: Stretches, states: Float[Array, "time state"], count: Any) -> Stretches:
    """Cut a record of very many samples and many oscillations into short stretches.

    Samples after the first `count` are padding.
    """
    size = states.shape[0]
    if size <= LONG_RECORD:
        return stretches
    lags = 2 ** np.arange((size // FEWEST_LAGS).bit_length())
    usable = lags <= count // FEWEST_LAGS
    reach = count - jnp.max(lags * usable)
    # Multiples of √2 scatter evenly modulo one, so the probes cannot fall in step with a period.
    probes = (np.sqrt(2) * np.arange(_PROBES) % 1 * reach).astype(int)
    states = jax.lax.stop_gradient(states)
    changes = jnp.mean((states[probes + lags[:, None]] - states[probes]) ** 2, axis=1)
    decorrelated = jnp.any(changes > jnp.var(states[probes], axis=0), axis=1)
    length = jnp.min(jnp.where(decorrelated & usable, LAGS_PER_STRETCH * lags, size))
    place = jnp.arange(1, size) - stretches.start[1:]
    # A stretch's own start has the place zero, so the cuts that were there stay.
    cuts = place % jnp.maximum(length, SHORTEST_STRETCH) == 0
    return _cut(stretches.steps, cuts, stretches.replicates)


def _cut(
    steps: Float[Array, " interval"], cuts: Bool[Array, " interval"], replicates: Replicates
) -> Stretches:
    starts = jnp.where(jnp.pad(cuts, (1, 0)), jnp.arange(len(steps) + 1), 0)
    return Stretches(jnp.where(cuts, 0.0, steps), jax.lax.cummax(starts), replicates)
