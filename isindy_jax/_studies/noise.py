"""The paper's noise model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_key
from .._base.tracing import is_concrete
from .gaussian import standard_normal


def add_noise(key: Any, states: Any, level: Any) -> Float[Array, "..."]:
    """`states` plus white Gaussian noise, scaled to each state's standard deviation over time.

    Args:
        key: A JAX random key.
        states: Shape `(time,)` or `(time, state)`. Missing values stay missing.
        level: The noise's standard deviation over the state's (the paper's nvr): 0.1 for 10%.
            One number, or one per state.
    """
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
    return _add_noise(as_key(key), clean, level)


@jax.jit
def _add_noise(key: Array, clean: Array, level: Array) -> Array:
    # Drawn state by state, which is the layout that the methods work in.
    draws = standard_normal(key, clean.shape[::-1]).T
    return clean + level * jnp.nanstd(clean, axis=0) * draws
