"""Where several runs, and any padding after them, lie along one time axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int


class Timeline(NamedTuple):
    """As arrays, so that a program need not depend on the number or the lengths of the runs.

    Padding repeats the last time and holds no observation, so no filter is moved by it.

    Attributes:
        edges: Where each run starts, and where the last one stops. Spare runs are empty.
        n_runs: Not counting the spare ones.
        run: The run of each sample. Padding counts with the last run.
        continues: Whether the next sample is in the same run, and is not padding.
        real: Which samples are not padding, or None if there is none.
    """

    edges: Int[Array | np.ndarray, " edge"]
    n_runs: Int[Array | np.ndarray, ""]
    run: Int[Array | np.ndarray, " time"]
    continues: Bool[Array | np.ndarray, " time"]
    real: Bool[Array | np.ndarray, " time"] | None

    @staticmethod
    def of(run_lengths: tuple[int, ...], size: int | None = None, room: int = 0) -> "Timeline":
        """Of these runs, padded to `size` samples with `room` for that many runs."""
        edges = np.cumsum([0, *run_lengths], dtype=np.int32)
        index = np.arange(edges[-1] if size is None else size)
        run = np.searchsorted(edges[1:-1], index, side="right").astype(np.int32)
        return Timeline(
            np.pad(edges, (0, max(room - len(run_lengths), 0)), mode="edge"),
            np.array(len(run_lengths), np.int32),
            run,
            index + 1 < edges[run + 1],
            None if size is None else index < edges[-1],
        )

    @property
    def n_samples(self) -> Any:
        """The number of samples that are not padding."""
        return len(self.run) if self.real is None else self.edges[-1]

    @property
    def starts(self) -> Any:
        """Each run's first sample. A spare run is given the last sample."""
        return (
            self.edges[:-1]
            if self.real is None
            else jnp.minimum(self.edges, self.n_samples - 1)[:-1]
        )

    @property
    def is_one_whole_run(self) -> bool:
        return self.real is None and len(self.edges) == 2

    def masked(self, values: Array, fill: float | bool = 0.0, axis: int = 0) -> Array:
        """`values` with `fill` in the padding. Time is their first or their last axis."""
        if self.real is None:
            return values
        return jnp.where(self.real if axis else self._column(values), values, fill)

    def mean(self, values: Array) -> Array:
        """Over the first axis, which is time, without the padding."""
        return self.masked(values).sum(axis=0) / self.n_samples

    def per_run(self, values: Array) -> Array:
        """The sum over each run, of values whose first axis is time."""
        return jax.ops.segment_sum(values, self.run, len(self.edges) - 1, indices_are_sorted=True)

    def held(self, values: Array) -> Array:
        """`values` with the last real sample repeated through the padding."""
        return (
            values
            if self.real is None
            else jnp.where(self._column(values), values, values[self.n_samples - 1])
        )

    def _column(self, values: Array) -> Array:
        return jnp.asarray(self.real).reshape(-1, *[1] * (values.ndim - 1))
