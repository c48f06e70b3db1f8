"""Errors of measurement. A setting is one number or one per state. σ is a state's deviation."""

import math
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._base.types import Vector
from ..noise import standard_normal
from .base import AbstractNoise, Signal, derived, setting

Setting = Float[ArrayLike, "..."]

# JAX draws counts in single precision, which distorts large ones. From this mean on they are
# rounded Gaussians, which lack a skewness of only 0.01.
_MANY_COUNTS = 1e4


def _gaussian(key: PRNGKeyArray, like: Array) -> Array:
    """The draws of `add_noise`."""
    return standard_normal(key, like.shape[::-1]).T


@final
class White(AbstractNoise):
    """Independent Gaussian errors of deviation `scale × level × σ`, as `add_noise` draws them."""

    scale: Setting

    def __init__(self, scale: Vector = 1.0) -> None:
        self.scale = setting("scale", scale)

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        return values + self.scale * signal.level * signal.spread * _gaussian(key, values)


@final
class Proportional(AbstractNoise):
    """Independent Gaussian errors of deviation `scale × level × |x|`."""

    scale: Setting

    def __init__(self, scale: Vector = 1.0) -> None:
        self.scale = setting("scale", scale)

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        return values + self.scale * signal.level * jnp.abs(signal.states) * _gaussian(key, values)


@final
class Autocorrelated(AbstractNoise):
    """Stationary Gaussian AR(1) errors of deviation `scale × level × σ`.

    Args:
        correlation: Between the errors of one sample and the next, whatever the time between them.
    """

    correlation: Setting
    scale: Setting

    def __init__(self, correlation: Vector = 0.8, scale: Vector = 1.0) -> None:
        self.correlation = setting("correlation", correlation, -1.0, 1.0, strict=True)
        self.scale = setting("scale", scale)

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        draws, correlation = _gaussian(key, values), jnp.asarray(self.correlation)
        errors = (jnp.sqrt(1 - correlation**2) * draws).at[0].set(draws[0])
        # Each pass doubles the number of earlier draws that an error has taken in.
        for lag in (2**power for power in range((len(values) - 1).bit_length())):
            errors = errors + correlation**lag * jnp.pad(errors[:-lag], ((lag, 0), (0, 0)))
        return values + self.scale * signal.level * signal.spread * errors


@final
class HeavyTailed(AbstractNoise):
    """Independent Student's t errors of deviation `scale × level × σ`.

    Args:
        degrees: Of freedom. It must exceed 2, for the errors to have a deviation.
    """

    degrees: Setting
    scale: Setting

    def __init__(self, degrees: Vector = 3.0, scale: Vector = 1.0) -> None:
        self.degrees = setting("degrees", degrees, 2.0, strict=True)
        self.scale = setting("scale", scale)

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        # Bailey's polar method, which needs no loop.
        first, second = jax.random.uniform(key, (2, *values.shape), values.dtype)
        radius = jnp.sqrt((self.degrees - 2) * jnp.expm1(-2 * jnp.log1p(-first) / self.degrees))
        errors = radius * jnp.cos(2 * math.pi * second)
        return values + self.scale * signal.level * signal.spread * errors


@final
class Outliers(AbstractNoise):
    """A `share` of the values get a Gaussian error of deviation `size × level × σ`.

    The others get none, so add it to another model: `White() + Outliers()`.
    """

    share: Setting
    size: Setting

    def __init__(self, share: Vector = 0.02, size: Vector = 10.0) -> None:
        self.share, self.size = setting("share", share, 0.0, 1.0), setting("size", size)

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        struck = jax.random.uniform(derived(key, 0), values.shape) < self.share
        return values + struck * self.size * signal.level * signal.spread * _gaussian(key, values)


@final
class Counts(AbstractNoise):
    """Poisson counts: `unit × Poisson(x / unit)`. A negative value keeps its sign.

    Args:
        unit: What one count stands for, whatever the level. By default it is such that the
            errors' root mean square is `level × σ`.
    """

    unit: Setting | None

    def __init__(self, unit: Vector | None = None) -> None:
        self.unit = None if unit is None else setting("unit", unit, strict=True)

    @property
    def has_level(self) -> bool:
        return self.unit is None

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        unit: Any = self.unit
        if unit is None:
            unit = (signal.level * signal.spread) ** 2 / jnp.nanmean(jnp.abs(signal.states), axis=0)
        mean = jnp.abs(values) / unit
        few = mean < _MANY_COUNTS
        # JAX draws counts only from a Threefry key.
        words = jax.random.key_data(derived(key, 0))
        counting = jax.random.wrap_key_data(jnp.stack([words[0], words[-1]]), impl="threefry2x32")
        counts = jnp.where(
            few,
            jax.random.poisson(counting, jnp.where(few, mean, 0)),
            jnp.round(mean + jnp.sqrt(mean) * _gaussian(key, values)),
        )
        return jnp.where(jnp.isfinite(mean), jnp.sign(values) * unit * counts, values)


@final
class Rounding(AbstractNoise):
    """Values rounded to a grid, as by a converter or in a table.

    Args:
        step: Values become multiples of it, whatever the level. By default it is
            `√12 × level × σ`, which gives errors of deviation `level × σ`, and the grid has a
            random offset, without which all trials would be the same.
    """

    step: Setting | None

    def __init__(self, step: Vector | None = None) -> None:
        self.step = None if step is None else setting("step", step, strict=True)

    @property
    def has_level(self) -> bool:
        return self.step is None

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        if self.step is not None:
            return jnp.round(values / self.step) * self.step
        step = math.sqrt(12) * signal.level * signal.spread
        offset = jax.random.uniform(key, step.shape, step.dtype)
        return jnp.where(step > 0, step * (jnp.round(values / step + offset) - offset), values)


@final
class Missing(AbstractNoise):
    """A `share` of the values are NaN. It adds no error: write `White() + Missing()`.

    Args:
        length: Each state's samples go missing in blocks of this many.
    """

    share: Setting
    length: Setting

    def __init__(self, share: Vector = 0.2, length: Vector = 1) -> None:
        self.share, self.length = setting("share", share, 0.0, 1.0), setting("length", length, 1.0)

    @property
    def is_complete(self) -> bool:
        return False

    @property
    def has_level(self) -> bool:
        return False

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        blocks = (jnp.arange(len(values))[:, None] // jnp.asarray(self.length)).astype(int)
        chances = jax.random.uniform(key, values.shape)
        chances = jnp.take_along_axis(chances, jnp.broadcast_to(blocks, values.shape), axis=0)
        return jnp.where(chances < self.share, jnp.nan, values)
