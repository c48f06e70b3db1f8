"""What a regression must respect besides the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.least_squares import minimum_norm


class Rules(NamedTuple):
    """Constraints on the estimated coefficients.

    Attributes:
        free: Coefficients that may differ from zero, shape `(state, term)`.
        required: Those that are never thresholded.
        matrix: With `values`, the equalities `sum(matrix[k] * coefficients) == values[k]`.
    """

    free: Array
    required: Array
    matrix: Array
    values: Array

    @property
    def has_equalities(self) -> bool:
        return self.values.shape[0] > 0

    def unmet(self, coefficients: Float[Array, "state term"]) -> Bool[Array, " equality"]:
        """The equalities that `coefficients` miss by more than rounding."""
        miss = self.values - jnp.tensordot(self.matrix, coefficients)
        size = jnp.abs(self.matrix).sum(axis=(1, 2)) * jnp.abs(coefficients).max()
        return jnp.abs(miss) > jnp.finfo(miss.dtype).eps ** 0.5 * size

    def particular(self, support: Bool[Array, "state term"]) -> Float[Array, "state term"]:
        """The smallest coefficients on `support` that come closest to meeting the equalities."""
        rows = jax.lax.stop_gradient(self.matrix * support).reshape(-1, support.size)
        return minimum_norm(rows, self.values).reshape(support.shape) * support

    def keep_feasible(
        self, proposed: Bool[Array, "state term"], current: Bool[Array, "state term"]
    ) -> Bool[Array, "state term"]:
        """`proposed`, with those terms of `current` that an equality cannot do without."""

        def restore(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            support = carry[0]
            unmet = self.unmet(self.particular(support))
            needed = current & jnp.any((self.matrix != 0) & unmet[:, None, None], axis=0)
            return support | needed, jnp.any(needed & ~support)

        return jax.lax.while_loop(lambda carry: carry[1], restore, (proposed, jnp.array(True)))[0]
