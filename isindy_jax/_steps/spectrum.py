"""What a field's spectrum says: the level of its noise, and the scale of its signal."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Differences of this order pass a thousandth of the power of a wave of ten samples, and all of the
# noise.
DIFFERENCES = 6

# A periodogram that is averaged over this many lines of the grid is known to a tenth.
_LINES = 128

# Cleaner data count as having this share of noise, which keeps the tails of their spectrum out.
_CLEANEST = 0.05

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def scattered(count: int) -> np.ndarray:
    """A point in each of `count` equal parts of (0, 1), at no one phase of any cycle."""
    index = np.arange(count)
    return (index + (0.5 + index * _GOLDEN_RATIO) % 1) / count


def some_lines(u: Any, axis: int) -> Any:
    """Of `(field, *grid)` values along one axis, as `(field, line, sample)`."""
    lines = u.transpose(*np.delete(np.arange(u.ndim), axis), axis)
    lines = lines.reshape(len(u), -1, u.shape[axis])
    return lines[:, (scattered(min(lines.shape[1], _LINES)) * lines.shape[1]).astype(int)]


def noise_growth(field: np.ndarray) -> float:
    """The noise's variance in the quarter of a field that is largest, over that in the rest."""
    along = [some_lines(field[None], 1 + axis)[0] for axis in range(field.ndim)]
    lines = min(along, key=lambda each: np.mean(np.diff(each, DIFFERENCES) ** 2))
    squares = np.diff(lines, DIFFERENCES) ** 2
    sizes = np.abs(
        np.lib.stride_tricks.sliding_window_view(lines, DIFFERENCES + 1, -1).sum(axis=-1)
    )
    rest, largest = np.split(squares.ravel()[np.argsort(sizes.ravel())], [3 * squares.size // 4])
    return float(largest.mean() / (rest.mean() + np.finfo(float).tiny))


def noise_variance(u: Float[Array, "field *grid"]) -> Float[Array, " field"]:
    """Of white noise. A signal can only add to it, so the smoothest axis tells it best."""
    axes = tuple(range(1, u.ndim))
    along = [jnp.mean(jnp.diff(u, DIFFERENCES, axis=axis) ** 2, axis=axes) for axis in axes]
    return jnp.stack(along).min(axis=0) / math.comb(2 * DIFFERENCES, DIFFERENCES)


def cutoff(u: Float[Array, "field *grid"], variance: Array, axis: int) -> Float[Array, ""]:
    """The wavenumber along an axis, in radians per sample, at which the signal sinks in the noise.

    The lines are mirrored and not tapered, so that what happens near their ends counts too.
    """
    lines, length = some_lines(u, axis), u.shape[axis]
    waves = jnp.fft.rfft(jnp.concatenate([lines, lines[..., ::-1]], axis=2))[..., 1:-1]
    power = jnp.mean(waves.real**2 + waves.imag**2, axis=1) / (2 * length)
    floor = jnp.maximum(variance, _CLEANEST**2 * power.mean(axis=1))[:, None]
    above = (power > 2 * floor).any(axis=0)
    return jnp.max(above * jnp.arange(1, length)).astype(u.dtype) * (np.pi / length)
