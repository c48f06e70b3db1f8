"""How densely a record is sampled along its length, which on a logarithmic scale varies widely."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._compile.stages import stage
from ..._linalg.derivatives import ratio
from ..breaks import breaks
from ..problem import LITTLE_OF_A_FIT, Problem

# Rows on either side that a pace is taken over: enough to even out random times.
_NEARBY = 4

# What is learnt at one pace is a fair first guess at this many times that pace.
EXTENSION = 10.0**0.5

# Paces that differ by less than this factor are one pace, as random times give.
_EVEN = 30.0

# Multiples of this add up without rounding, so that replicates stay replicates.
_TICK = 2.0**-10


class Sampling(NamedTuple):
    """
    Attributes:
        linked: Whether the equations tie each sample to the next.
        pace: The mean of the linked steps nearby, other than those between replicates.
        uneven: Whether the steps grow or shrink by design, or the pace varies widely.
        extensions: How many times the first pace must be extended to come near the slowest.
    """

    linked: Bool[Array, " time"]
    pace: Float[Array, " time"]
    uneven: Bool[Array, ""]
    extensions: Int[Array, ""]

    def starting_at(self, moved: Bool[Array, " time"]) -> "Sampling":
        """Begin with the fastest pace at which a state has `moved` enough to show its law."""
        pace = jax.lax.stop_gradient(self.pace)
        first = pace.min(where=moved & self.linked, initial=jnp.inf)
        spans = jnp.log(pace.max(where=self.linked, initial=0) / first) / np.log(EXTENSION)
        return self._replace(
            extensions=jnp.where(self.extensions * spans > 0, spans, 0).astype(int)
        )

    def horizon(self, left: Int[Array, ""]) -> Float[Array, ""]:
        """The slowest pace that is within reach while this many extensions are left."""
        slowest = self.pace.max(where=self.linked, initial=0)
        return jnp.where(left > 0, slowest / EXTENSION**left, jnp.inf)


def sampling(problem: Problem) -> Sampling:
    linked, run = ~breaks(problem), jnp.asarray(problem.timeline.run)
    steps = jnp.where(linked, problem.steps, 0)
    index = jnp.arange(len(steps)) + np.arange(-_NEARBY, _NEARBY + 1)[:, None]
    near = index.clip(0, len(steps) - 1)
    counted = (index == near) & (run[near] == run) & (steps[near] > 0)
    # Where steps change by design, each tells its own pace.
    graded = _is_graded(jax.lax.stop_gradient(steps))
    counted &= ~graded | (jnp.abs(near - near[_NEARBY]) <= 1)
    pace = ratio(jnp.sum(steps[near] * counted, axis=0), counted.sum(axis=0, dtype=steps.dtype))
    # A row that has no step nearby goes at the pace of the last one that has.
    last = jax.lax.cummax(jnp.where(pace > 0, jnp.arange(len(pace)), jnp.argmax(pace > 0)))
    pace = jnp.where(steps.any(), pace[last], 1)
    moving = jax.lax.stop_gradient(jnp.where(steps > 0, pace, jnp.nan))
    wide = jnp.nanmax(moving) > _EVEN * jnp.nanmin(moving)
    return Sampling(linked, pace, graded | wide, wide.astype(int))


def _is_graded(steps: Float[Array, " time"]) -> Bool[Array, ""]:
    """Whether the steps vary by a factor of two or more, and each is like the one before.

    By von Neumann's ratio, independent steps differ from their neighbours by twice their variance.
    """
    moving = steps > 0
    logs = jnp.log(jnp.where(moving, steps, 1))
    last = jnp.roll(jax.lax.cummax(jnp.where(moving, jnp.arange(len(steps)), -1)), 1).at[0].set(-1)
    variance = jnp.var(logs, where=moving)
    successive = jnp.mean((logs - logs[last]) ** 2, where=moving & (last >= 0))
    return (variance > np.log(2) ** 2) & (successive < variance)


@stage(optimised_from=LITTLE_OF_A_FIT)
def even_times(problem: Problem) -> tuple[Float[Array, " time"], Sampling]:
    """Times on which one smoothing penalty suits the whole record, and its sampling.

    They are the record's own unless its pace varies widely, and then count steps of that pace.
    """
    found = sampling(problem)
    steps = jnp.ceil(jnp.minimum(problem.steps / found.pace, 1 / _TICK) / _TICK) * _TICK
    t = jnp.where(found.uneven, jnp.cumsum(steps) - steps, problem.t)
    return t, found
