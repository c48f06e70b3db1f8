"""The noise model: a level per channel, how it varies with the signal, outliers and slack.

Slack is process noise: the variance by which the equations may fail between two samples.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linalg.derivatives import ratio
from ..problem import interleave
from .record import Record, noise_floor

# A residual of this many standard deviations is as likely an outlier as noise.
_OUTLIER_SCORE = 4.0

# An outlier keeps this weight, so that it still counts as an observation.
_LEAST_TRUST = 1e-12

# Proportional noise levels off below this share of a channel's spread, so that a sample near
# zero does not take all the weight.
_PROPORTIONAL_OFFSET = 0.02

# The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


@final
class NoiseModel(eqx.Module):
    """What is assumed about the noise. A `known` level is not estimated.

    A level is a standard deviation: absolute, or if `proportional` as a share of the signal.
    """

    known: Float[Array, " channel"] | None
    proportional: bool = eqx.field(static=True)
    outliers: bool = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def channels(self, array: Array) -> Array:
        """The observed states of an array whose last axis is the state."""
        return array[..., :: self.order]

    def per_state(self, array: Array) -> Array:
        """An array over channels, padded with zeros for the velocities."""
        return array if self.order == 1 else interleave(array, jnp.zeros_like(array))

    def profile(self, record: Record, states: Array) -> Float[Array, "time channel"]:
        """The variance of each observation, per unit of squared level."""
        signal = self.channels(states)
        if not self.proportional:
            return jnp.ones_like(signal)
        return signal**2 + (_PROPORTIONAL_OFFSET * self.channels(record.spread)) ** 2

    def typical(self, record: Record, states: Array) -> Float[Array, " channel"]:
        """The root-mean-square noise per unit of level."""
        if not self.proportional:
            return jnp.ones_like(self.channels(record.spread))
        return jnp.sqrt(record.timeline.mean(self.profile(record, states)))

    def relative(self, record: Record, states: Array, level: Array) -> Float[Array, " channel"]:
        """The noise as a share of each channel's spread."""
        return level * self.typical(record, states) / self.channels(record.spread)

    def least_level(self, record: Record, states: Array) -> Float[Array, " channel"]:
        floor = noise_floor(states.dtype) / self.relative(record, states, jnp.ones(()))
        return floor if self.known is None else jnp.maximum(self.known, floor)

    def level(self, record: Record, states: Array, variance: Array) -> Float[Array, " channel"]:
        """The level to go on with, given an estimate of its square."""
        least = self.least_level(record, states)
        return jnp.sqrt(jnp.maximum(variance, least**2)) if self.known is None else least

    def _residuals(self, record: Record, states: Array) -> Float[Array, "time channel"]:
        raw = self.channels(jnp.where(record.observed, record.values - states, 0))
        return raw * jax.lax.rsqrt(self.profile(record, states))

    def trust(self, record: Record, states: Array, level: Array) -> Float[Array, "time channel"]:
        """The chance that each sample is an observation and not an outlier."""
        observed = self.channels(record.observed).astype(states.dtype)
        if not self.outliers:
            return observed
        score = self._residuals(record, states) / level
        return observed * (jax.nn.sigmoid((_OUTLIER_SCORE**2 - score**2) / 2) + _LEAST_TRUST)

    def outlier_cost(self, record: Record, trust: Array) -> Float[Array, ""]:
        """What the distrusted samples add to the score, so that distrust is not free."""
        return jnp.sum(self.channels(record.observed) - trust) * _OUTLIER_SCORE**2

    def first_level(self, record: Record, states: Array, std: Array) -> Float[Array, " channel"]:
        """The level to start from, given a smoother's `states` and its estimate `std`.

        It is the cross-validation error, which unlike `std` survives a smoother that interpolates.
        """
        observed = self.channels(record.observed)
        raw = self.channels(jnp.where(record.observed, record.values - states, 0))
        squares = jnp.sum(raw**2, axis=0) / observed.sum(axis=0)
        typical = squares
        if self.outliers or self.proportional:
            sizes = jnp.where(observed, jnp.abs(self._residuals(record, states)), jnp.nan)
            typical = (jnp.nanmedian(sizes, axis=0) / _NORMAL_MEDIAN) ** 2
        return self.level(record, states, typical * ratio(std**2, squares) ** 2)

    def slack(
        self, record: Record, states: Array, level: Array, share: Float[Array, ""]
    ) -> Float[Array, "time state"]:
        """The variance by which the equations may fail across each interval.

        A `share` of `1 / k²` makes the model answer for about `k` steps at a time.
        """
        variance = share * level**2 * self.profile(record, states)
        if self.order == 2:
            # Slack enters as a force. It is integrated twice over short memories, and acts
            # through the motion's own frequency over long ones.
            swing = states[:, 1::2] - record.timeline.mean(states[:, 1::2])
            squared_frequency = record.timeline.mean(swing**2) / record.spread[::2] ** 2
            force = variance * (squared_frequency + share / record.mean_step**2)
            variance = interleave(force * record.steps[:, None] ** 2 / 12, force)
        return variance * (record.steps / record.mean_step)[:, None]
