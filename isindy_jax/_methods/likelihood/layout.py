"""Moving between arrays over channels, over functions and over states.

A function of order `n` has `n` states: itself, and then its derivatives.
A channel is any one state.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def owners(orders: Sequence[int]) -> np.ndarray:
    """The function that each state belongs to."""
    return np.repeat(np.arange(len(orders)), orders)


def depths(orders: Sequence[int]) -> np.ndarray:
    """Which derivative of its function each state is."""
    return np.concatenate([np.arange(order) for order in orders])


def picked(array: Array, places: Sequence[int] | np.ndarray) -> Array:
    """These entries of the last axis. A slice, where one serves, compiles faster than a gather."""
    places = np.asarray(places)
    stride = int(places[1] - places[0]) if len(places) > 1 else 1
    if stride > 0 and places[0] >= 0 and (np.diff(places) == stride).all():
        return array[..., int(places[0]) : int(places[-1]) + 1 : stride]
    return jnp.stack([array[..., int(place)] for place in places], axis=-1)


def placed(
    array: Array, places: Sequence[int] | np.ndarray, size: int, others: Array | None = None
) -> Array:
    """The reverse of `picked`. The rest of the last axis is `others`, or else zero."""
    places = [int(place) for place in places]
    if places == list(range(size)):
        return array
    shape = (*array.shape[:-1], size)
    others = jnp.zeros(shape, array.dtype) if others is None else jnp.broadcast_to(others, shape)
    columns = [array[..., places.index(i)] if i in places else others[..., i] for i in range(size)]
    return jnp.stack(columns, axis=-1)
