"""Smoothing several runs, without compiling the smoother once for each."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg.derivatives import ratio, root
from .penalized import PenalizedSpline, smooth


def smooth_runs(
    smoother: PenalizedSpline,
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    run_lengths: tuple[int, ...],
    prepared: Any = None,
) -> tuple[Float[Array, "time channel"], Float[Array, "time channel"], Float[Array, " channel"]]:
    """Smooth each of the runs that lie end to end in `t` and `y`.

    Returns:
        The splines' values and slopes at the samples, and the noise level pooled over the runs.
    """

    def one(t: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        spline = smooth(smoother, t, y, prepared)
        slopes = spline.derivatives[1] if spline.knots.shape == t.shape else spline(t, 1)
        freedom = jnp.sum(~jnp.isnan(y), axis=0) - spline.degrees_of_freedom
        return spline.values, slopes, spline.noise_std, freedom

    if len(run_lengths) == 1:
        return one(t, y)[:3]

    lengths = np.array(run_lengths)
    starts = np.cumsum(lengths) - lengths
    values, slopes = jnp.zeros_like(y), jnp.zeros_like(y)
    squares = total_freedom = jnp.zeros_like(y[0])
    for group in _groups(run_lengths, can_pad=smoother.knots is None):
        # A run is padded with missing values at its last time, which the filter passes over.
        place = np.arange(lengths[group].max())
        real = place < lengths[group, None]
        index = starts[group, None] + np.minimum(place, lengths[group, None] - 1)
        padded = jnp.where(real[..., None], y[index], jnp.nan)
        run_values, run_slopes, noise_std, freedom = jax.vmap(one)(t[index], padded)
        values = values.at[index[real]].set(run_values[real])
        slopes = slopes.at[index[real]].set(run_slopes[real])
        squares += jnp.sum(freedom * noise_std**2, axis=0)
        total_freedom += freedom.sum(axis=0)
    return values, slopes, root(ratio(squares, total_freedom))


def _groups(run_lengths: tuple[int, ...], can_pad: bool) -> list[list[int]]:
    """Runs to be smoothed together: those within a factor of four in length, or of one length."""
    groups = collections.defaultdict(list)
    longest = max(run_lengths)
    for run, length in enumerate(run_lengths):
        groups[((longest // length).bit_length() + 1) // 2 if can_pad else length].append(run)
    return list(groups.values())
