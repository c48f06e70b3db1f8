"""Measuring structure in the innovations, which are white when the model is right."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compile.devices import parallel_in_time

# Standard deviations by which window sums must exceed white noise's, so that over all windows
# and channels chance does it about once in a thousand fits.
_WINDOW_SCORE = 4.0

# Windows stop at this share of the record, beyond which there are too few to average.
_LONGEST_WINDOW = 1 / 8

# However smooth its residuals, a channel counts as at least this many observations.
_LEAST_EFFECTIVE_COUNT = 5.0

# Closer to one, the gain would reward ever smoother residuals without limit.
_MOST_CORRELATION = 0.999


def evidence_needed(count: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """What one more noise parameter must gain in χ²: BIC, and a margin against chance."""
    return jnp.log(count) + 4


class Structure(NamedTuple):
    """How far the innovations are from white.

    Attributes:
        found: Whether chance cannot explain it.
        inflation: Samples per independent observation, and one where nothing was found.
    """

    found: Bool[Array, ""]
    inflation: Float[Array, " channel"]


class Correlation(NamedTuple):
    """The correlation of successive innovations, and what modelling it would take off a score."""

    value: Float[Array, " channel"]
    gain: Float[Array, " channel"]

    @property
    def independent(self) -> Float[Array, " channel"]:
        """What each squared innovation is worth, as a share of an independent one."""
        return (1 - self.value**2) / (1 + self.value**2)


def _power(innovations: Array, count: Array) -> Float[Array, " channel"]:
    # The innovations of data cleaner than the noise floor are rounding, whose shape means nothing.
    return jnp.maximum(jnp.sum(innovations**2, axis=0), count)


def _previous(values: Array, observed: Array) -> Float[Array, "time channel"]:
    """Each channel's last observed value before each sample, or zero."""
    if parallel_in_time():
        last = jax.lax.cummax(jnp.where(observed, jnp.arange(len(values))[:, None], -1))
        held = jnp.where(last >= 0, jnp.take_along_axis(values, last, axis=0), 0)
        return jnp.pad(held[:-1], ((1, 0), (0, 0)))

    def hold(last: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(sample[1], sample[0], last), last

    return jax.lax.scan(hold, jnp.zeros_like(values[0]), (values, observed))[1]


def lag_one(
    innovations: Float[Array, "time channel"], observed: Bool[Array, "time channel"]
) -> Correlation:
    earlier = _previous(innovations, observed)
    count = observed.sum(axis=0).astype(innovations.dtype)
    correlation = jnp.sum(innovations * earlier, axis=0) / _power(innovations, count / 2)
    correlation = jnp.clip(correlation, 0, _MOST_CORRELATION)
    gain = -count * jnp.log1p(-(correlation**2)) - evidence_needed(count)
    return Correlation(correlation, jnp.maximum(gain, 0))


def structure(
    innovations: Float[Array, "time channel"],
    observed: Bool[Array, "time channel"],
    successive: Correlation,
    samples: Any,
) -> Structure:
    """Test the lag-one correlation, and sums over windows, which see a slow misfit under noise.

    The windows wrap around after the first `samples`, and leave out the padding beyond.
    """
    time = len(innovations)
    index = jnp.arange(time)
    count = observed.sum(axis=0).astype(innovations.dtype)
    correlation, gain = successive
    variance = _power(innovations, count / 2) / count

    def double(sums: Array, width: Array) -> tuple[Array, Array]:
        earlier = sums[jnp.where(index < width, index + samples, index) - width]
        sums = jnp.where((index < samples)[:, None], sums + earlier, 0)
        return sums, jnp.sum(sums**2, axis=0) / (2 * width * count * variance)

    widths = 2 ** np.arange(max(int(np.log2(time * _LONGEST_WINDOW)), 1))
    _, ratios = jax.lax.scan(double, innovations, jnp.asarray(widths))
    ratios *= ((widths == 1) | (2 * widths <= samples * _LONGEST_WINDOW))[:, None]
    # For white noise a ratio is about χ²ᵥ / v, whose cube root is near normal (Wilson-Hilferty).
    freedom = jnp.minimum(0.75 * samples / widths[:, None], count)
    spread = 2 / (9 * freedom)
    excess = jnp.cbrt(ratios) - 1 + spread > _WINDOW_SCORE * jnp.sqrt(spread)
    excess &= ratios > 0
    found = (gain > 0) | excess.any(axis=0)
    inflation = jnp.maximum(ratios.max(axis=0), (1 + correlation) / (1 - correlation))
    inflation = jnp.maximum(jnp.minimum(inflation, count / _LEAST_EFFECTIVE_COUNT), 1)
    return Structure(found.any(), jnp.where(found.any(), inflation, 1))
