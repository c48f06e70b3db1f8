"""Gaussian draws that compile to one vectorised loop.

On a CPU `jax.random.normal` takes longer than the `ISINDy` fit that the noise is for: its
Threefry rounds make five passes through memory, and its transcendental functions are scalar
calls. Here the same generator and the Box-Muller transform are written as plain arithmetic.
Stored studies rely on these exact draws, so a change needs a new store version.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

# Threefry-2x32 with 20 rounds: Salmon et al., "Parallel random numbers: as easy as 1, 2, 3".
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_KEY_INJECTIONS = 5

# Terms of each series below that bring its remainder under 1e-15.
_SERIES_TERMS = 10


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Independent standard normal draws. Their 32-bit radius reaches 6.7 standard deviations."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    first, second = threefry(jax.random.key_data(key), counters)
    radius = jnp.sqrt(-2 * _log(_unit_interval(first)))
    return (radius * _sin(jnp.pi * (_unit_interval(second) - 0.5))).reshape(shape)


def threefry(
    key: UInt32[Array, " word"], counters: UInt32[Array, " draw"]
) -> tuple[UInt32[Array, " draw"], UInt32[Array, " draw"]]:
    """Two random words for each counter."""
    schedule = (key[0], key[-1], key[0] ^ key[-1] ^ _KEY_PARITY)
    first, second = jnp.broadcast_to(schedule[0], counters.shape), counters + schedule[1]
    for injection in range(1, _KEY_INJECTIONS + 1):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            first = first + second
            second = ((second << rotation) | (second >> (32 - rotation))) ^ first
        first = first + schedule[injection % 3]
        second = second + schedule[(injection + 1) % 3] + injection
    return first, second


def _unit_interval(words: UInt32[Array, " draw"]) -> Float[Array, " draw"]:
    return (words.astype(float) + 0.5) * 2.0**-32


def _log(x: Float[Array, " draw"]) -> Float[Array, " draw"]:
    """The logarithm on (0, 1], as a multiple of log 2 plus the series of 2 artanh."""
    halvings = jnp.zeros_like(x)
    for bits in (32, 16, 8, 4, 2, 1):
        small = x < 2.0 ** (0.5 - bits)
        x, halvings = jnp.where(small, x * 2.0**bits, x), halvings + jnp.where(small, bits, 0)
    ratio = (x - 1) / (x + 1)
    series = _horner([2 / (2 * k + 1) for k in range(_SERIES_TERMS)], ratio * ratio)
    return ratio * series - math.log(2) * halvings


def _sin(x: Float[Array, " draw"]) -> Float[Array, " draw"]:
    """The sine on [-π/2, π/2], by Taylor's series."""
    taylor = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_SERIES_TERMS)]
    return x * _horner(taylor, x * x)


def _horner(coefficients: list[float], x: Float[Array, " draw"]) -> Float[Array, " draw"]:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
