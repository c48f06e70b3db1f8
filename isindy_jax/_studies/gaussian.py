"""Gaussian draws that cost little beside a fit.

On a CPU `jax.random.normal` takes longer than the `ISINDy` fit that the noise is for: its
Threefry rounds make five passes through memory, and the inverse error function is a scalar call
in double precision. Here the rounds are unrolled and the draws have single precision.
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

# Single precision holds odd integers of this many bits exactly. Draws then reach 5.4 σ.
_BITS = 24


def standard_normal(key: PRNGKeyArray, count: int) -> Float[Array, " draw"]:
    """`count` independent standard normal draws."""
    data, quarter = jax.random.key_data(key), (count + 3) // 4

    def half(first: UInt32[Array, ""]) -> UInt32[Array, "2 draw"]:
        return jnp.stack(threefry(data, first + jnp.arange(quarter, dtype=jnp.uint32)))

    # Fusion does not cross a loop, so the rounds are not copied into each reader of the draws.
    words = jax.lax.map(half, jnp.array([0, quarter], jnp.uint32))
    odd = 2 * (words >> (32 - _BITS)).astype(jnp.int32) + (1 - 2**_BITS)
    draws = jax.lax.erf_inv(odd.astype(jnp.float32) * 2.0**-_BITS)
    return math.sqrt(2) * draws.astype(float).ravel()[:count]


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
