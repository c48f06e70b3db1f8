"""The natural spline's filter, parallel in time.

The samples are cut into blocks, which are filtered side by side. Each is filtered as if the value
and slope just before it were known, and so becomes a `_Summary`. Neighbouring summaries then join,
in as many rounds as the logarithm of their number. The algebra is that of Särkkä and
García-Fernández's parallel Kalman filter, in forms that divide by no step and no covariance.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from ..._linalg.least_squares import dependence_tolerance
from .belief import Belief, advance, forget, observe, or_one

# Samples in a block. The search holds a summary for every penalty, so its blocks are long and few:
# it then needs no more memory than the solution does.
SEARCH_BLOCK = 160
SOLVE_BLOCK = 32


class _Spread(NamedTuple):
    """The covariance of the value and slope. Its determinant is carried, as it would cancel."""

    value: Any
    cross: Any
    slope: Any
    determinant: Any

    def times(self, row: Any) -> tuple[Array, Array]:
        return _dot((self.value, self.cross), row), _dot((self.cross, self.slope), row)


def _dot(left: Any, right: Any) -> Array:
    return left[0] * right[0] + left[1] * right[1]


def _told(
    belief: Belief, row: Any, target: Any, weight: Array
) -> tuple[Belief, Float[Array, "..."]]:
    """`belief` plus the cost `weight * (row @ (f, g) - target)^2`, and the rise in its minimum.

    These are two Givens rotations, in Gentleman's form without square roots.
    """
    lever, miss = row[1] - row[0] * belief.lag, target - row[0] * belief.level
    # Readings at one time say nothing of the slope, whatever rounding leaves of their lever.
    lever = jnp.where(jnp.abs(lever) > dependence_tolerance(lever) * jnp.abs(row[1]), lever, 0.0)
    total = belief.weight + weight * row[0] ** 2
    gain = weight * row[0] / or_one(total)
    weight = jnp.where(total > 0, weight * (belief.weight / or_one(total)), weight)
    slope_weight, error = belief.slope_weight + weight * lever**2, miss - lever * belief.slope
    share = weight / or_one(slope_weight)
    updated = Belief(
        weight=total,
        lag=belief.lag + gain * lever,
        level=belief.level + gain * miss,
        slope_weight=slope_weight,
        slope=belief.slope + share * lever * error,
    )
    return updated, jnp.where(slope_weight > 0, share * belief.slope_weight, weight) * error**2


class _Summary(NamedTuple):
    """What some consecutive samples say, given the value `f` and slope `g` before them.

    Attributes:
        value: The mean of the value after them, as the weights of `f`, `g` and one.
        slope: The same of the slope.
        spread: Their covariance.
        before: What the samples cost, as a function of `f` and `g`, above its minimum.
        cost: That minimum.
        volume: The log-determinant of the samples' covariance.
    """

    value: Array
    slope: Array
    spread: _Spread
    before: Belief
    cost: Array
    volume: Array

    @staticmethod
    def blank(shape: tuple[int, ...], like: Array) -> "_Summary":
        zero = jnp.zeros(shape, like.dtype)
        value, slope = jnp.stack([zero + 1, zero, zero]), jnp.stack([zero, zero + 1, zero])
        return _Summary(value, slope, _Spread(*[zero] * 4), Belief(*[zero] * 5), zero, zero)

    def moved(self, value: Any, slope: Any, noise: _Spread) -> "_Summary":
        """After an affine map, whose rows are `value` and `slope`, and added noise."""
        old, one = self.spread, _third(self.value)
        pull = old.times(value)
        new = _dot(value, pull), _dot(slope, pull), _dot(slope, old.times(slope))
        mixed = new[0] * noise.slope - 2 * new[1] * noise.cross + new[2] * noise.value
        stretched = (value[0] * slope[1] - value[1] * slope[0]) ** 2 * old.determinant
        return self._replace(
            value=_dot(value, self) + value[2] * one,
            slope=_dot(slope, self) + slope[2] * one,
            spread=_Spread(*map(jnp.add, (*new, stretched + mixed), noise)),
        )

    def seen(self, row: tuple, target: Array, weight: Array, variance: Any = 1.0) -> "_Summary":
        """After a reading of `row @ (value, slope)`, whose precision is `weight / variance`."""
        old, pull = self.spread, self.spread.times(row)
        total = variance + weight * _dot(row, pull)
        kept, gain = variance / total, weight / total
        predicted = _dot(row, self)
        before, cost = _told(self.before, predicted, target - predicted[2], gain)
        # Kalman's update, with what the reading does not touch set apart so that nothing cancels.
        aside, unseen = pull[0] * self.slope - pull[1] * self.value, gain * old.determinant
        reading = target * _third(self.value)
        return _Summary(
            kept * self.value + gain * (pull[0] * reading - row[1] * aside),
            kept * self.slope + gain * (pull[1] * reading + row[0] * aside),
            _Spread(
                kept * old.value + unseen * row[1] ** 2,
                kept * old.cross - unseen * row[0] * row[1],
                kept * old.slope + unseen * row[0] ** 2,
                kept * old.determinant,
            ),
            before,
            self.cost + cost,
            self.volume + jnp.log(total),
        )

    def after(self, step: Array, y: Array, flexibility: Array, variance: Any = 1.0) -> "_Summary":
        """With one more sample."""
        walk, seen = flexibility * step, ~jnp.isnan(y)
        noise = _Spread(walk * step**2 / 3, walk * step / 2, walk, (walk * step) ** 2 / 12)
        reading = jnp.where(seen, y, 0.0), seen.astype(y.dtype), jnp.where(seen, variance, 1.0)
        return self.moved((1, step, 0), (0, 1, 0), noise).seen((1, 0), *reading)

    def then(self, later: "_Summary") -> "_Summary":
        """With the samples that follow. What they say of their start is worth two readings."""
        told = later.before
        joined = self.seen((1, told.lag), told.level, told.weight)
        joined = joined.seen((0, 1), told.slope, told.slope_weight).moved(*later[:3])
        return joined._replace(cost=joined.cost + later.cost, volume=joined.volume + later.volume)


def _third(like: Array) -> Array:
    """The number one, as weights in the shape of `_Summary.value`."""
    return jnp.array([0, 0, 1], like.dtype).reshape(3, *[1] * (like.ndim - 1))


def _onwards(blocks: _Summary) -> _Summary:
    """Each block joined with all that follow it. The blocks lie along the last axis."""
    count = blocks.cost.shape[-1]

    def double(level: Array, blocks: _Summary) -> _Summary:
        return blocks.then(_later(blocks, 1 << level))

    return jax.lax.fori_loop(0, (count - 1).bit_length(), double, blocks)


def _later(blocks: _Summary, distance: Any) -> _Summary:
    """The blocks that lie `distance` further on, or blank ones."""
    place = jnp.arange(blocks.cost.shape[-1]) + distance

    def fetch(part: Array, blank: Array) -> Array:
        return jnp.where(place < len(place), part.take(place, axis=-1, mode="clip"), blank)

    return jax.tree.map(fetch, blocks, _Summary.blank(blocks.cost.shape, blocks.cost))


def residuals(
    steps: Array, y: Array, penalties: Float[Array, " penalty"], start: Array, stop: Array
) -> tuple[Float[Array, "channel penalty"], Float[Array, "channel penalty"]]:
    """`natural.residuals_between`."""
    count = -(-len(y) // SEARCH_BLOCK)
    length, flexibility = -((start - stop) // count), 1 / penalties[:, None]

    def likelihood(variance: Array) -> tuple[Array, Array]:
        def take(index: Array, blocks: _Summary) -> _Summary:
            at = start + index + length * jnp.arange(count)
            # Nothing is known before the run, so any first step will do. With none, two terms of
            # the trace would cancel, and take a very light penalty's digits with them.
            step = jnp.where(at == start, 1.0, jnp.where(at < stop, steps[at], 0.0))
            readings = jnp.where(at < stop, y[at].T, jnp.nan)[:, None]
            return blocks.after(step, readings, flexibility, variance)

        def join(whole: _Summary, block: _Summary) -> tuple[_Summary, None]:
            return whole.then(block), None

        shape = y.shape[1], len(penalties)
        blocks = jax.lax.fori_loop(0, length, take, _Summary.blank((*shape, count), y))
        blocks = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), blocks)
        whole = jax.lax.scan(join, _Summary.blank(shape, y), blocks)[0]
        pivots = or_one(whole.before.weight), or_one(whole.before.slope_weight)
        return -whole.cost, whole.volume + jnp.log(pivots[0]) + jnp.log(pivots[1])

    one = jnp.ones((), y.dtype)
    return jax.jvp(likelihood, (one,), (one,))[1]


def _from_later_samples(*rows: Shaped[Array, "time #channel"]) -> Belief:
    """The belief at each sample from those after it in its run, with time running backwards."""
    size = len(rows[0])
    count = -(-size // SOLVE_BLOCK)

    def in_blocks(row: Array, fill: Any) -> Shaped[Array, "place channel block"]:
        row = jnp.pad(row, ((0, count * SOLVE_BLOCK - size), (0, 0)), constant_values=fill)
        return row.reshape(count, SOLVE_BLOCK, -1).transpose(1, 2, 0)

    def summarise(blocks: _Summary, sample: tuple) -> tuple[_Summary, None]:
        # A new run does not depend on the value and slope before it.
        value, slope = (jnp.where(sample[3], 0.0, mean) for mean in blocks[:2])
        return blocks._replace(value=value, slope=slope).after(*sample[:3]), None

    def retreat(belief: Belief, sample: tuple) -> tuple[Belief, Belief]:
        step, y, flexibility, first = sample
        updated = observe(belief, y, jnp.ones((), y.dtype))[0]
        return forget(advance(updated, step, flexibility), first), belief

    samples = tuple(map(in_blocks, rows, (0.0, jnp.nan, 0.0, False)))
    blocks = jax.lax.scan(summarise, _Summary.blank(samples[1].shape[1:], rows[1]), samples)[0]
    ends = _later(_onwards(blocks), 1).before
    ends = ends._replace(lag=-ends.lag, slope=-ends.slope)
    beliefs = jax.lax.scan(retreat, ends, samples, reverse=True)[1]
    return Belief(*(part.transpose(2, 0, 1).reshape(-1, part.shape[1])[:size] for part in beliefs))


def solve(
    steps: Array, y: Array, flexibility: Array, first: Array | None = None
) -> Float[Array, "4 time channel"]:
    """`natural.solve_runs`, from one filter that runs forwards and one that runs backwards."""
    first = jnp.zeros(steps.shape, bool) if first is None else first
    onward = steps, y, jnp.broadcast_to(flexibility, y.shape), first
    following = functools.partial(jnp.roll, shift=-1, axis=0)
    backward = (row[::-1] for row in (following(steps), *onward[1:3], following(first)))
    both = jax.vmap(_from_later_samples)(*map(jnp.stack, zip(onward, backward, strict=True)))
    future, past = Belief(*(part[0] for part in both)), Belief(*(part[1, ::-1] for part in both))

    belief = observe(past, y, jnp.ones((), y.dtype))[0]
    belief = _told(belief, (1, -future.lag), future.level, future.weight)[0]
    value, slope = _told(belief, (0, 1), -future.slope, future.slope_weight)[0].best()
    return jnp.stack([value, slope, *past.bending(value, slope, flexibility)])
