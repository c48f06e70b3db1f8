"""The noise model: a variance `a² + (b x)²` for each channel, outliers, and slack.

Slack is process noise: the variance by which the equations may fail between two samples.
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg.derivatives import ratio
from ..problem import Problem
from .layout import depths, owners, picked, placed
from .record import Record, noise_floor
from .whiteness import evidence_needed

# A residual of this many standard deviations is as likely an outlier as noise.
_OUTLIER_SCORE = 4.0

# An outlier keeps this weight, so that it still counts as an observation.
_LEAST_TRUST = 1e-12

# Noise said to be proportional levels off below this share of a channel's spread, so that a sample
# near zero does not take all the weight.
_PROPORTIONAL_OFFSET = 0.02

# The growths that the data may choose from: none, or `a / b` from 4 spreads down to a thousandth.
_GROWTHS = np.append(0, 2.0 ** np.arange(-4, 21))

# Another growth must gain this much in χ², two standard errors, to be worth fitting again.
_LEAST_GAIN = 4.0

# A start, two terms and the noise's two parts use up this many of a channel's samples, but for one.
_FEWEST_FOR_GROWTH = 6

# The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


class Noise(NamedTuple):
    """The variance of an observation of `x` is `level² (1 + growth (x / spread)²)`.

    It is not believed to be below `floor`, as a share of the spread.
    """

    level: Float[Array, " channel"]
    growth: Float[Array, " channel"]
    floor: Float[Array, ""]


@final
class NoiseModel(eqx.Module):
    """What is assumed about the noise.

    Attributes:
        known: A standard deviation that is not to be estimated: absolute, or if the form is
            `"proportional"` as a share of the signal.
        form: `"constant"`, `"proportional"`, or `"auto"` to have the data choose.
        measured: The state that each channel is.
        orders: Of each function's equation.
    """

    known: Float[Array, " channel"] | None
    form: str = eqx.field(static=True)
    outliers: bool = eqx.field(static=True)
    measured: tuple[int, ...] = eqx.field(static=True)
    orders: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(method: Any, problem: Problem) -> "NoiseModel":
        """From the options of a `MaximumLikelihood`."""
        known = method.noise_std
        known = None if known is None else jnp.broadcast_to(known, problem.y.shape[-1:])
        form = "constant" if method.noise == "auto" and known is not None else method.noise
        measured = tuple(problem.measured.tolist())
        return NoiseModel(known, form, method.outliers, measured, problem.orders)

    def channels(self, array: Array) -> Array:
        """The observed states of an array whose last axis is the state."""
        return picked(array, self.measured)

    def per_state(self, array: Array, others: Array | None = None) -> Array:
        """An array over channels, with `others` or zeros for the states that are not measured."""
        return placed(array, self.measured, sum(self.orders), others)

    def relative_errors(
        self, record: Record, states: Array, noise: Noise
    ) -> Float[Array, " state"]:
        """`relative` for each state: its function's, or the mean if that is not measured."""
        relative = self.relative(record, states, noise)
        first = np.flatnonzero(depths(self.orders) == 0)[owners(self.orders)]
        return picked(self.per_state(relative, relative.mean()), first)

    def _squares(self, record: Record, states: Array) -> Float[Array, "time channel"]:
        return self.channels(states / record.spread) ** 2

    def profile(self, record: Record, states: Array, growth: Array) -> Float[Array, "time channel"]:
        """The variance of each observation, per unit of squared level."""
        return 1 + growth * self._squares(record, states)

    def typical(self, record: Record, states: Array, noise: Noise) -> Float[Array, " channel"]:
        """The root-mean-square noise."""
        squares = record.timeline.mean(self._squares(record, states))
        return noise.level * jnp.sqrt(1 + noise.growth * squares)

    def flattened(self, record: Record, states: Array, noise: Noise) -> Noise:
        """Constant noise of the same typical size."""
        level = self.typical(record, states, noise)
        return noise._replace(level=level, growth=jnp.zeros_like(level))

    def relative(self, record: Record, states: Array, noise: Noise) -> Float[Array, " channel"]:
        """The noise as a share of each channel's spread."""
        return self.typical(record, states, noise) / self.channels(record.spread)

    def parts(self, record: Record, noise: Noise) -> Float[Array, "channel 2"]:
        """`a` and `b`. An `a` that only keeps the weights finite is given as zero."""
        level, growth = (
            noise.level / self.channels(record.spread),
            jax.lax.stop_gradient(noise.growth),
        )
        steepest = (growth == _GROWTHS[-1]) | (level < 2 * noise.floor)
        nominal = (growth > 0) & (steepest | (self.form == "proportional"))
        return jnp.stack([jnp.where(nominal, 0, noise.level), level * jnp.sqrt(growth)], axis=1)

    def known_level(self, record: Record) -> Float[Array, " channel"] | None:
        if self.known is None or self.form != "proportional":
            return self.known
        return self.known * _PROPORTIONAL_OFFSET * self.channels(record.spread)

    def least_level(self, record: Record, states: Array, noise: Noise) -> Float[Array, " channel"]:
        unit = noise._replace(level=jnp.ones_like(noise.level))
        floor = noise.floor / self.relative(record, states, unit)
        known = self.known_level(record)
        return floor if known is None else jnp.maximum(known, floor)

    def estimate(self, record: Record, states: Array, variance: Array, like: Noise) -> Noise:
        """The noise to go on with, given an estimate of its level's square."""
        least = self.least_level(record, states, like)
        level = jnp.sqrt(jnp.maximum(variance, least**2)) if self.known is None else least
        return like._replace(level=level)

    def _residuals(self, record: Record, states: Array, growth: Array) -> Array:
        raw = self.channels(jnp.where(record.observed, record.values - states, 0))
        return raw * jax.lax.rsqrt(self.profile(record, states, growth))

    def trust(self, record: Record, states: Array, noise: Noise) -> Float[Array, "time channel"]:
        """The chance that each sample is an observation and not an outlier."""
        observed = self.channels(record.observed).astype(states.dtype)
        if not self.outliers:
            return observed
        score = self._residuals(record, states, noise.growth) / noise.level
        return observed * (jax.nn.sigmoid((_OUTLIER_SCORE**2 - score**2) / 2) + _LEAST_TRUST)

    def cost(self, record: Record, trust: Array, growth: Array) -> Float[Array, ""]:
        """What distrusted samples and a chosen growth add to the score, so that neither is free."""
        distrust = jnp.sum(self.channels(record.observed) - trust) * _OUTLIER_SCORE**2
        return distrust + jnp.sum(self._fees(record, growth))

    def _fees(self, record: Record, growth: Array) -> Array:
        count = self.channels(record.observed).sum(axis=0).astype(growth.dtype)
        # As in AICc, a few residuals are less evidence than their likelihood says.
        crowding = count / jnp.maximum(count - _FEWEST_FOR_GROWTH, 1 / count)
        return (self.form == "auto") * (growth > 0) * evidence_needed(count) * crowding

    def first(self, record: Record, states: Array, std: Array) -> Noise:
        """The noise to start from, given a smoother's `states` and its estimate `std`.

        It is the cross-validation error, which unlike `std` survives a smoother that interpolates.
        """
        observed = self.channels(record.observed)
        growth = jnp.full_like(std, (self.form == "proportional") / _PROPORTIONAL_OFFSET**2)
        raw = self.channels(jnp.where(record.observed, record.values - states, 0))
        squares = jnp.sum(raw**2, axis=0) / observed.sum(axis=0)
        typical = squares
        if self.outliers or self.form == "proportional":
            sizes = jnp.where(observed, jnp.abs(self._residuals(record, states, growth)), jnp.nan)
            typical = (jnp.nanmedian(sizes, axis=0) / _NORMAL_MEDIAN) ** 2
        like = Noise(std, growth, jnp.asarray(noise_floor(std.dtype), std.dtype))
        # States that are the readings themselves leave no residuals to go by.
        unsmoothed = (std / self.typical(record, states, like._replace(level=1 + 0 * std))) ** 2
        variance = jnp.where(squares > 0, typical * ratio(std**2, squares) ** 2, unsmoothed)
        return self.estimate(record, states, variance, like)

    def reshaped(
        self,
        record: Record,
        states: Array,
        noise: Noise,
        innovations: Float[Array, "time channel"],
        weights: Float[Array, "time channel"],
    ) -> Noise:
        """`noise` with the growth that best explains these innovations, which it standardised.

        `weights` says how much each counts, as an independent sample of the measurement's noise.
        """
        if self.form != "auto":
            return noise
        squares, count = self._squares(record, states), weights.sum(axis=0)
        # An outlier must not pass for growth.
        sizes = jnp.minimum(innovations**2, _OUTLIER_SCORE**2) * (1 + noise.growth * squares)
        sizes = noise.level**2 * weights * sizes
        floor = (noise.floor * self.channels(record.spread)) ** 2

        def judge(growth: Array) -> tuple[Array, Array]:
            profile = 1 + growth * squares
            variance = jnp.sum(sizes / profile, axis=0) / count
            fit = jnp.sum(weights * jnp.log(profile), axis=0) + count * jnp.log(variance)
            # Below the floor lies rounding, which has no form.
            return jnp.where((variance > floor) | (growth == 0), fit, jnp.inf), variance

        growths = jnp.asarray(_GROWTHS, states.dtype)
        scores, variances = jax.lax.map(judge, growths)
        # With no `a` there is one parameter less, which is worth two by Akaike's rule.
        steepest = (scores < jnp.inf) & jnp.roll(scores == jnp.inf, -1, axis=0).at[-1].set(True)
        scores += self._fees(record, growths[:, None]) - 2 * (steepest & (growths[:, None] > 0))
        scores -= _LEAST_GAIN * ((growths[:, None] == noise.growth) & (noise.growth > 0))
        best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores), axis=0)
        variance = jnp.take_along_axis(variances, best[None], axis=0)[0]
        found = self.estimate(record, states, variance, noise._replace(growth=growths[best]))
        changes = (found.growth != noise.growth) & jnp.isfinite(found.level)
        return found._replace(
            level=jnp.where(changes, found.level, noise.level),
            growth=jnp.where(changes, found.growth, noise.growth),
        )

    def slack(
        self, record: Record, states: Array, noise: Noise, share: Float[Array, ""]
    ) -> Float[Array, "time state"]:
        """The variance by which the equations may fail across each interval.

        A `share` of `1 / k²` makes the model answer for about `k` steps at a time.
        """
        variance = share * noise.level**2 * self.profile(record, states, noise.growth)
        steps, pace = record.steps[:, None], record.sampling.pace[:, None]
        if len(self.measured) < sum(self.orders):
            errors = self.relative_errors(record, states, noise) * record.spread
            variance = self.per_state(variance, share * errors**2)
        columns = []
        for first, order in zip(np.cumsum(self.orders) - self.orders, self.orders, strict=True):
            own = variance[:, first, None]
            if order > 1:
                # Slack enters as a force. It is integrated over short memories, and acts through
                # the motion's own frequency over long ones.
                swing = states[:, first + 1] - record.timeline.mean(states[:, first + 1])
                squared_frequency = record.timeline.mean(swing**2) / record.spread[first] ** 2
                own = own * (squared_frequency + share / pace**2) ** (order - 1)
            columns += [own * (steps**2 / 12) ** below for below in reversed(range(order))]
        if max(self.orders) > 1:
            variance = jnp.concatenate(columns, axis=1)
        return variance * steps / pace
