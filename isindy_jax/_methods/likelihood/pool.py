"""The coefficients that one round of a wide problem works on, which `shortlist` chooses."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

# Up to this many coefficients a round can take them all: its search holds about 20 square matrices
# of this order, which then fill 1.4 GB.
MOST_COLUMNS = 3_000

# A pool pays from this many coefficients. With fewer states than this, so many come only from
# high powers, which are too much alike to be screened without need.
_WIDE_COLUMNS = 500
_WIDE_STATES = 8

# Twice what a sparse equation has, and no less in all than is as good as free.
_COLUMNS_PER_STATE = 9
_LEAST_COLUMNS = 128


def pool_size(n_states: int, n_terms: int, room: int = 1) -> int | None:
    """The columns of a round that has `room` times the usual, or None if it takes them all."""
    whole = n_states * n_terms
    size = min(room * max(_COLUMNS_PER_STATE * n_states, _LEAST_COLUMNS), MOST_COLUMNS)
    pays = n_states >= _WIDE_STATES and whole > max(_WIDE_COLUMNS, 2 * size)
    return size if pays or whole > MOST_COLUMNS else None


@final
class Pool(eqx.Module):
    """Some of the coefficients, or by default all. The others are held at zero.

    Attributes:
        places: Their positions in the flattened matrix of this `shape`, in rising order.
    """

    places: Int[Array, " column"] | None = None
    shape: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def rows(self) -> Int[Array, " column"] | None:
        """Each column's equation."""
        return None if self.places is None else self.places // self.shape[1]

    @property
    def terms(self) -> Int[Array, " column"] | None:
        """Each column's term."""
        return None if self.places is None else self.places % self.shape[1]

    def narrowed(self, whole: Array) -> Array:
        """The pool's entries of a last axis that runs over all the coefficients."""
        return whole if self.places is None else whole[..., self.places]

    def products(self, by_state: Array, by_term: Array) -> Array:
        """For each column, the product of its equation's entry and its term's, on the last axes."""
        if self.places is None:
            every = by_state[..., None] * by_term[..., None, :]
            return jax.lax.collapse(every, -2)
        return by_state[..., self.rows] * by_term[..., self.terms]

    def widened(self, part: Array) -> Array:
        """The reverse of `narrowed`, with zeros for the rest."""
        if self.places is None:
            return part
        whole = jnp.zeros((*part.shape[:-1], math.prod(self.shape)), part.dtype)
        return whole.at[..., self.places].set(part, unique_indices=True)


ALL = Pool()
