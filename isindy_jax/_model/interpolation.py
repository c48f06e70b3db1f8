"""Cubic interpolation of one sampled signal: fourth order where smooth, monotone at steps.

Values that differ at one time are a jump, from the first to the last. At that time the signal has
its new value, and the pieces on its two sides are independent.
"""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import held_fixed, namespace, to_device
from .._linalg.derivatives import ratio

# Slopes from five points are fourth order, which keeps the cubic pieces at their full accuracy.
STENCIL = 5
# A cubic piece is monotone if its end slopes are at most three times its secant (Fritsch, Carlson).
MONOTONE_RATIO = 3.0
# Some solvers have stages past the end of a step, so the record reaches this share of a sampling
# interval beyond each end.
MARGIN = 0.5


class AbstractCurves(eqx.Module):
    """Interpolated samples. With `holds`, they have their first value at all earlier times."""

    holds: bool = eqx.field(static=True, default=False, kw_only=True)


@final
class Interpolant(AbstractCurves):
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
        # A piece without width is found only at the record's ends.
        position = jnp.where(width > 0, ratio(t - self.knots[i], width), t >= self.knots[i])
        s = jnp.where(position < 0, 0, jnp.where(position > 1, 1, position))
        rise = self.values[i + 1] - self.values[i]
        left, right = self.slopes[i] * width, self.slopes[i + 1] * width
        bend = s * (1 - s) * ((1 - s) * (left - rise) - s * (right - rise))
        beyond = (position - s) * jnp.where(position < 0, left, right)
        value = self.values[i] + s * rise + bend + beyond
        if self.holds:
            value = jnp.where(t < self.knots[self.first], self.values[self.first], value)
        return jnp.where((self.holds | (t >= self.span[0])) & (t <= self.span[1]), value, jnp.nan)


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
    if len(t) == 1:  # A piece has two ends.
        t, columns = xp.repeat(t, 2), xp.repeat(columns, 2, axis=0)
    with np.errstate(all="ignore"):
        parts = zip(*(_one_column(xp, t, y) for y in columns.T), strict=True)
    knots, values, slopes, count, span = (to_device(xp.stack(part)) for part in parts)
    first = to_device(np.zeros(count.shape, count.dtype))
    return Interpolant(knots, values, slopes, first, count, held_fixed(span))


def _one_column(xp: Any, t: Any, y: Any) -> tuple[Any, ...]:
    knots, values, count = _only(xp, ~xp.isnan(y), t, y)
    index = xp.arange(len(t))
    first, last = xp.searchsorted(knots, knots), xp.searchsorted(knots, knots, side="right") - 1
    jumps = (index == xp.minimum(last, count - 1)) & (values != values[first])
    knots, values, count = _only(xp, (index < count) & ((index == first) | jumps), knots, values)

    # Each knot's neighbours are those from `low` up to `high`, between the jumps on either side.
    piece = xp.cumsum(xp.diff(knots, prepend=knots[:1]) == 0)
    low, high = xp.searchsorted(piece, piece), xp.searchsorted(piece, piece, side="right")
    slopes = _polynomial_slopes(xp, knots, values, low, high)
    slopes = xp.where(high - low > 1, _limit(xp, knots, values, low, high, slopes), 0)

    # Missing values at an end are bridged as far as the longest gap inside the record.
    longest = xp.max(xp.diff(knots))
    second, second_last = t[xp.argmax(t > t[0])], t[::-1][xp.argmax(t[::-1] < t[-1])]
    start = xp.maximum(t[0], knots[0] - longest) - MARGIN * (second - t[0])
    stop = xp.minimum(t[-1], knots[-1] + longest) + MARGIN * (t[-1] - second_last)
    span = xp.where(count > 0, xp.stack([start, stop]), xp.nan)
    return knots, values, slopes, xp.maximum(count, 2), span


def _only(xp: Any, kept: Any, t: Any, y: Any) -> tuple[Any, Any, Any]:
    """The samples that are kept, then the last of them again to fill the arrays; and how many."""
    count = xp.sum(kept)
    order = xp.argsort(~kept, stable=True)[xp.clip(xp.arange(len(t)), 0, xp.maximum(count - 1, 0))]
    return t[order], xp.where(count > 0, y[order], 0), count


def _polynomial_slopes(xp: Any, knots: Any, values: Any, low: Any, high: Any) -> Any:
    """At each knot, the slope of the polynomial through the nearest `STENCIL` samples."""
    index = xp.arange(len(knots))
    first = xp.clip(index - STENCIL // 2, low, xp.maximum(high - STENCIL, low))
    stencil = first + xp.arange(STENCIL)[:, None]
    used = (stencil < high) & (stencil != index)
    stencil = xp.minimum(stencil, len(knots) - 1)
    offsets = knots[stencil] - knots
    secants = xp.where(used, values[stencil] - values, 0) / xp.where(used, offsets, 1)
    # The slope is the Lagrange extrapolation of the secants to zero offset.
    pairs = used[:, None] & used[None] & ~xp.eye(STENCIL, dtype=bool)[..., None]
    ratios = offsets[None] / xp.where(pairs, offsets[None] - offsets[:, None], 1)
    return xp.sum(secants * xp.prod(xp.where(pairs, ratios, 1), axis=1), axis=0)


def _limit(xp: Any, knots: Any, values: Any, low: Any, high: Any, slopes: Any) -> Any:
    """Clip slopes to the monotone range, widened where the curvature is steady, as at a peak."""
    index = xp.arange(len(knots))
    widths = xp.diff(knots)
    widths = xp.where(widths > 0, widths, 1)
    secants = xp.diff(values) / widths
    before, after = xp.clip(index - 1, low, high - 2), xp.clip(index, low, high - 2)
    monotone = MONOTONE_RATIO * _minmod(xp, secants[before], secants[after])
    curvatures = (secants[after] - secants[before]) / (widths[after] + widths[before])
    centre = xp.clip(index, low + 2, high - 3)
    left, middle, right = (curvatures[xp.clip(centre + k, low + 1, high - 2)] for k in (-1, 0, 1))
    steady = xp.abs(_minmod(xp, _minmod(xp, left, middle), right))
    room = steady * (widths[before] + widths[after])
    return xp.clip(slopes, xp.minimum(monotone, 0) - room, xp.maximum(monotone, 0) + room)


def _minmod(xp: Any, a: Any, b: Any) -> Any:
    """The one nearer to zero, or zero if their signs differ."""
    return xp.where(xp.sign(a) == xp.sign(b), xp.where(xp.abs(a) < xp.abs(b), a, b), 0)
