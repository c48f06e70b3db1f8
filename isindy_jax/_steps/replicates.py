"""Replicates: consecutive rows of a run that share their time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.derivatives import ratio


class Averages(NamedTuple):
    """The readings at each row's time, summed up.

    Attributes:
        means: Their mean, or NaN if there is none.
        counts: Their number.
        scatter: The sum of all readings' squared distances from their means: the pure error.
    """

    means: Float[Array, "time channel"]
    counts: Float[Array, "time channel"]
    scatter: Float[Array, " channel"]


class Replicates(NamedTuple):
    """For each row, the first and the last row at its time."""

    first: Int[Array, " time"]
    last: Int[Array, " time"]

    @staticmethod
    def of(t: Float[Array, " time"], continues: Any = None) -> "Replicates":
        """`continues` is a `Timeline`'s, or None for one run."""
        index, same = jnp.arange(len(t)), t[1:] == t[:-1]
        same = same if continues is None else same & continues[:-1]
        return Replicates(
            jax.lax.cummax(jnp.where(jnp.pad(same, (1, 0)), 0, index)),
            jax.lax.cummin(jnp.where(jnp.pad(same, (0, 1)), len(t), index), reverse=True),
        )

    @property
    def leads(self) -> Bool[Array, " time"]:
        """The rows that are the first at their time."""
        return self.first == jnp.arange(len(self.first))

    def any(self, marked: Bool[Array, "time *channel"]) -> Bool[Array, "time *channel"]:
        """Whether a row at the same time is marked."""
        return jnp.zeros(marked.shape, bool).at[self.first].max(marked)[self.first]

    def average(self, y: Float[Array, "time channel"]) -> Averages:
        """Of the values that are not NaN."""
        seen = ~jnp.isnan(y)
        y = jnp.where(seen, y, 0)
        both = jnp.stack([y, seen.astype(y.dtype)], axis=1)
        both = jax.ops.segment_sum(both, self.first, len(y), indices_are_sorted=True)[self.first]
        means, counts = ratio(both[:, 0], both[:, 1]), both[:, 1]
        scatter = jnp.sum(seen * (y - means) ** 2, axis=0)
        return Averages(jnp.where(counts > 0, means, jnp.nan), counts, scatter)

    def times_seen(self, seen: Bool[Array, "time channel"]) -> Int[Array, "time channel"]:
        """One for each time at which a channel has a value, in the first row at that time."""
        return jnp.zeros(seen.shape, int).at[self.first].max(seen.astype(int))
