"""Cubic interpolation of one sampled signal: fourth order where smooth, monotone at steps."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import held_fixed, namespace, to_device

# Slopes from five points are fourth order, which keeps the cubic pieces at their full accuracy.
STENCIL = 5
# A cubic piece is monotone if its end slopes are at most three times its secant (Fritsch, Carlson).
MONOTONE_RATIO = 3.0
# Some solvers have stages past the end of a step, so the record reaches this share of a sampling
# interval beyond each end.
MARGIN = 0.5


@final
class Interpolant(eqx.Module):
    """Piecewise cubic Hermite interpolant, through the `count` samples from `first` on."""

    knots: Float[Array, "*input time"]
    values: Float[Array, "*input time"]
    slopes: Float[Array, "*input time"]
    first: Int[Array, "*input"]
    count: Int[Array, "*input"]
    span: Float[Array, "*input 2"]

    def _piece(self, t: Float[Array, ""]) -> Int[Array, ""]:
        """By bisection: `jnp.searchsorted` cannot keep to a part of an array."""
        knots, t = jax.lax.stop_gradient((self.knots, t))

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            later = knots[middle] <= t
            return jnp.where(later, middle, ends[0]), jnp.where(later, ends[1], middle)

        ends = self.first, self.first + self.count - 1
        return jax.lax.fori_loop(0, len(knots).bit_length(), halve, ends)[0]

    def __call__(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The signal at `t`, or NaN outside `span`."""
        i = self._piece(t)
        width = self.knots[i + 1] - self.knots[i]
        position = (t - self.knots[i]) / width
        s = jnp.where(position < 0, 0, jnp.where(position > 1, 1, position))
        rise = self.values[i + 1] - self.values[i]
        left, right = self.slopes[i] * width, self.slopes[i + 1] * width
        bend = s * (1 - s) * ((1 - s) * (left - rise) - s * (right - rise))
        beyond = (position - s) * jnp.where(position < 0, left, right)
        value = self.values[i] + s * rise + bend + beyond
        return jnp.where((t >= self.span[0]) & (t <= self.span[1]), value, jnp.nan)


@jax.jit
def evaluate_all(interpolants: Interpolant, t: Any) -> Float[Array, " input"]:
    """Each of a stack of interpolants at one time."""
    time = jnp.asarray(t, interpolants.knots.dtype)
    return jax.vmap(lambda interpolant: interpolant(time))(interpolants)


def interpolate(t: Any, columns: Any) -> Interpolant:
    """An interpolant for each column, along a leading axis, through the values that are not NaN.

    Known values are worked on in NumPy, so that a new length compiles nothing.
    """
    xp = namespace(t, columns)
    t, columns = xp.asarray(t), xp.asarray(columns)
    with np.errstate(all="ignore"):
        parts = zip(*(_one_column(xp, t, y) for y in columns.T), strict=True)
    knots, values, slopes, count, span = (to_device(xp.stack(part)) for part in parts)
    first = to_device(np.zeros(count.shape, count.dtype))
    return Interpolant(knots, values, slopes, first, count, held_fixed(span))


def _one_column(xp: Any, t: Any, y: Any) -> tuple[Any, ...]:
    missing = xp.isnan(y)
    order = xp.argsort(missing, stable=True)
    count = xp.sum(~missing)
    index = xp.arange(len(t))
    present = index < count
    # Unused slots get distinct times after the record, so that nothing divides by zero.
    knots = xp.where(present, t[order], t[-1] + (index + 1) * (t[-1] - t[0]))
    values = xp.where(present, y[order], 0)
    slopes = _limit(xp, knots, values, count, _polynomial_slopes(xp, knots, values, count))

    # Missing values at an end are bridged as far as the longest gap inside the record.
    longest = xp.max(xp.where(present[1:], xp.diff(knots), 0))
    start = xp.maximum(t[0], knots[0] - longest) - MARGIN * (t[1] - t[0])
    stop = xp.minimum(t[-1], knots[count - 1] + longest) + MARGIN * (t[-1] - t[-2])
    span = xp.where(count >= 2, xp.stack([start, stop]), xp.nan)
    return knots, values, slopes, count, span


def _polynomial_slopes(xp: Any, knots: Any, values: Any, count: Any) -> Any:
    """At each knot, the slope of the polynomial through the nearest `STENCIL` samples."""
    index = xp.arange(len(knots))
    first = xp.clip(index - STENCIL // 2, 0, xp.maximum(count - STENCIL, 0))
    stencil = first + xp.arange(STENCIL)[:, None]
    used = (stencil < count) & (stencil != index)
    stencil = xp.minimum(stencil, len(knots) - 1)
    offsets = knots[stencil] - knots
    secants = xp.where(used, values[stencil] - values, 0) / xp.where(used, offsets, 1)
    # The slope is the Lagrange extrapolation of the secants to zero offset.
    pairs = used[:, None] & used[None] & ~xp.eye(STENCIL, dtype=bool)[..., None]
    ratios = offsets[None] / xp.where(pairs, offsets[None] - offsets[:, None], 1)
    return xp.sum(secants * xp.prod(xp.where(pairs, ratios, 1), axis=1), axis=0)


def _limit(xp: Any, knots: Any, values: Any, count: Any, slopes: Any) -> Any:
    """Clip slopes to the monotone range, widened where the curvature is steady, as at a peak."""
    index = xp.arange(len(knots))
    widths = xp.diff(knots)
    secants = xp.diff(values) / widths
    before, after = xp.clip(index - 1, 0, count - 2), xp.clip(index, 0, count - 2)
    monotone = MONOTONE_RATIO * _minmod(xp, secants[before], secants[after])
    curvatures = (secants[after] - secants[before]) / (widths[after] + widths[before])
    centre = xp.clip(index, 2, count - 3)
    low, middle, high = (curvatures[xp.clip(centre + k, 1, count - 2)] for k in (-1, 0, 1))
    steady = xp.abs(_minmod(xp, _minmod(xp, low, middle), high))
    room = steady * (widths[before] + widths[after])
    return xp.clip(slopes, xp.minimum(monotone, 0) - room, xp.maximum(monotone, 0) + room)


def _minmod(xp: Any, a: Any, b: Any) -> Any:
    """The one nearer to zero, or zero if their signs differ."""
    return xp.where(xp.sign(a) == xp.sign(b), xp.where(xp.abs(a) < xp.abs(b), a, b), 0)
