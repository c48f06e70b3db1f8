"""The paper's noise model, with Gaussian draws that cost little beside a fit.

On a CPU `jax.random.normal` takes longer than the `ISINDy` fit that the noise is for: its
Threefry rounds make five passes through memory, and the inverse error function is a scalar call
in double precision. Here the rounds are unrolled, and the rest is single-precision arithmetic.
Stored studies rely on these exact draws, so a change needs a new store version.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._base.arguments import as_key
from .._base.arrays import is_concrete
from .._base.types import Key, Numbers, Vector

# Threefry-2x32 with 20 rounds: Salmon et al., "Parallel random numbers: as easy as 1, 2, 3".
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_KEY_INJECTIONS = 5


def add_noise(key: Key, states: Numbers, level: Vector) -> Float[Array, "..."]:
    """`states` plus white Gaussian noise, scaled to each state's standard deviation over time.

    Args:
        key: A JAX random key.
        states: Shape `(time,)` or `(time, state)`. Missing values stay missing.
        level: The noise's standard deviation over the state's (the paper's nvr): 0.1 for 10%.
            One number, or one per state.
    """
    clean, level = checked_signal(states, level)
    return _add_noise(as_key(key), clean, level)


def checked_signal(states: Numbers, level: Vector) -> tuple[Array, Array]:
    """The arguments that every noise model takes, as arrays."""
    clean, level = jnp.asarray(states, float), jnp.asarray(level, float)
    if clean.ndim not in (1, 2):
        raise ValueError(
            f"states must have shape (time,) or (time, state), not {clean.shape}. "
            "Use jax.vmap for a batch."
        )
    if level.shape not in ((), clean.shape[1:]):
        raise ValueError(f"level must be one number or one per state, not shape {level.shape}.")
    if is_concrete(level) and not np.all(np.isfinite(level) & (np.asarray(level) >= 0)):
        raise ValueError(f"level must be finite and not negative (0.1 means 10%), not {level}.")
    return clean, level


@jax.jit
def _add_noise(key: Array, clean: Array, level: Array) -> Array:
    # Drawn state by state, which is the layout that the methods work in.
    draws = standard_normal(key, clean.shape[::-1]).T
    return clean + level * jnp.nanstd(clean, axis=0) * draws


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Independent standard normal draws, by the Box-Muller transform. They reach 6.6 σ."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    first, second = threefry(jax.random.key_data(key), counters)
    uniform = (_top_bits(first) + 0.5) * 2.0**-31
    radius = jnp.sqrt(2 * jnp.abs(jnp.log(uniform)))
    angle = math.pi * (_top_bits(second) * 2.0**-31 - 0.5)
    # The sine as its [5/4] Padé approximant, within 4e-6. XLA also keeps the result of a final
    # division, where it would repeat all of the above in each operation that reads the draws.
    square = angle * angle
    numerator = angle * (1 + square * (-53 / 396 + square * (551 / 166320)))
    denominator = 1 + square * (13 / 396 + square * (5 / 11088))
    return (radius * numerator / denominator).astype(float)


def _top_bits(words: UInt32[Array, "*draw"]) -> Float[Array, "*draw"]:
    """31 bits as a float. Vector units convert signed integers much faster than unsigned ones."""
    return (words >> 1).astype(jnp.int32).astype(jnp.float32)


def threefry(
    key: UInt32[Array, " word"], counters: UInt32[Array, "*draw"]
) -> tuple[UInt32[Array, "*draw"], UInt32[Array, "*draw"]]:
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
