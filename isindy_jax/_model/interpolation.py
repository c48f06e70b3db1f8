"""Cubic interpolation of one sampled signal: fourth order where smooth, monotone at steps."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# Slopes from five points are fourth order, which keeps the cubic pieces at their full accuracy.
STENCIL = 5
# A cubic piece is monotone if its end slopes are at most three times its secant (Fritsch, Carlson).
MONOTONE_RATIO = 3.0
# Some solvers have stages past the end of a step, so the record reaches this share of a sampling
# interval beyond each end.
MARGIN = 0.5


@final
class Interpolant(eqx.Module):
    """Piecewise cubic Hermite interpolant. The `count` samples that are present come first."""

    knots: Float[Array, " time"]
    values: Float[Array, " time"]
    slopes: Float[Array, " time"]
    count: Int[Array, ""]
    span: Float[Array, " 2"]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The signal at `t`, or NaN outside `span`."""
        inside = jnp.clip(jax.lax.stop_gradient(t), self.knots[0], self.knots[self.count - 1])
        i = jnp.clip(jnp.searchsorted(self.knots, inside, side="right") - 1, 0, self.count - 2)
        width = self.knots[i + 1] - self.knots[i]
        position = (t - self.knots[i]) / width
        s = jnp.where(position < 0, 0, jnp.where(position > 1, 1, position))
        rise = self.values[i + 1] - self.values[i]
        left, right = self.slopes[i] * width, self.slopes[i + 1] * width
        bend = s * (1 - s) * ((1 - s) * (left - rise) - s * (right - rise))
        beyond = (position - s) * jnp.where(position < 0, left, right)
        value = self.values[i] + s * rise + bend + beyond
        return jnp.where((t >= self.span[0]) & (t <= self.span[1]), value, jnp.nan)


def interpolate(t: Float[Array, " time"], y: Float[Array, " time"]) -> Interpolant:
    """The interpolant through the values of `y` that are not NaN."""
    missing = jnp.isnan(y)
    order = jnp.argsort(missing, stable=True)
    count = jnp.sum(~missing)
    index = jnp.arange(len(t))
    present = index < count
    # Unused slots get distinct times after the record, so that nothing divides by zero.
    knots = jnp.where(present, t[order], t[-1] + (index + 1) * (t[-1] - t[0]))
    values = jnp.where(present, y[order], 0)
    slopes = _limit(knots, values, count, _polynomial_slopes(knots, values, count))

    # Missing values at an end are bridged as far as the longest gap inside the record.
    longest = jnp.max(jnp.where(present[1:], jnp.diff(knots), 0))
    start = jnp.maximum(t[0], knots[0] - longest) - MARGIN * (t[1] - t[0])
    stop = jnp.minimum(t[-1], knots[count - 1] + longest) + MARGIN * (t[-1] - t[-2])
    span = jnp.where(count >= 2, jnp.stack([start, stop]), jnp.nan)
    return Interpolant(knots, values, slopes, count, jax.lax.stop_gradient(span))


def _polynomial_slopes(knots: Array, values: Array, count: Array) -> Array:
    """At each knot, the slope of the polynomial through the nearest `STENCIL` samples."""
    index = jnp.arange(len(knots))
    first = jnp.clip(index - STENCIL // 2, 0, jnp.maximum(count - STENCIL, 0))
    stencil = first + jnp.arange(STENCIL)[:, None]
    used = (stencil < count) & (stencil != index)
    stencil = jnp.minimum(stencil, len(knots) - 1)
    offsets = knots[stencil] - knots
    secants = jnp.where(used, values[stencil] - values, 0) / jnp.where(used, offsets, 1)
    # The slope is the Lagrange extrapolation of the secants to zero offset.
    pairs = used[:, None] & used[None] & ~jnp.eye(STENCIL, dtype=bool)[..., None]
    ratios = offsets[None] / jnp.where(pairs, offsets[None] - offsets[:, None], 1)
    return jnp.sum(secants * jnp.prod(jnp.where(pairs, ratios, 1), axis=1), axis=0)


def _limit(knots: Array, values: Array, count: Array, slopes: Array) -> Array:
    """Clip slopes to the monotone range, widened where the curvature is steady, as at a peak."""
    index = jnp.arange(len(knots))
    widths = jnp.diff(knots)
    secants = jnp.diff(values) / widths
    before, after = jnp.clip(index - 1, 0, count - 2), jnp.clip(index, 0, count - 2)
    monotone = MONOTONE_RATIO * _minmod(secants[before], secants[after])
    curvatures = (secants[after] - secants[before]) / (widths[after] + widths[before])
    centre = jnp.clip(index, 2, count - 3)
    low, middle, high = (curvatures[jnp.clip(centre + k, 1, count - 2)] for k in (-1, 0, 1))
    steady = jnp.abs(_minmod(_minmod(low, middle), high))
    room = steady * (widths[before] + widths[after])
    return jnp.clip(slopes, jnp.minimum(monotone, 0) - room, jnp.maximum(monotone, 0) + room)


def _minmod(a: Array, b: Array) -> Array:
    """The one nearer to zero, or zero if their signs differ."""
    return jnp.where(jnp.sign(a) == jnp.sign(b), jnp.where(jnp.abs(a) < jnp.abs(b), a, b), 0)
