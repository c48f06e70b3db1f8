"""The parameters inside a library's terms that a method is to estimate."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._libraries import AbstractLibrary


class Unknowns(eqx.Module):
    """Which of a library's arrays are estimated. The library itself holds their values.

    Values pass in and out as a table, whose rows differ only where a parameter is `per_run`.

    Attributes:
        names: One for each parameter.
        leaves: The arrays' positions among the library's leaves.
        per_run: For each of `leaves`: whether it is one parameter, with a value for each run.
            Otherwise each of its entries is a parameter.
        guessed: Which of the values are guesses. The others only hold a place.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    leaves: tuple[int, ...] = eqx.field(static=True)
    per_run: tuple[bool, ...] = eqx.field(static=True)
    lower: Float[Array, " parameter"]
    upper: Float[Array, " parameter"]
    guessed: Bool[Array, " parameter"]

    def table(self, library: AbstractLibrary, runs: int = 1) -> Float[Array, "run parameter"]:
        """The values that `library` holds."""
        leaves, columns = jax.tree.leaves(library), [jnp.zeros((runs, 0), self.lower.dtype)]
        for position, own in zip(self.leaves, self.per_run, strict=True):
            values = jnp.reshape(leaves[position], (-1, 1) if own else (1, -1))
            columns.append(jnp.broadcast_to(values, (runs, values.shape[1])))
        return jnp.concatenate(columns, axis=1)

    def placed(self, library: AbstractLibrary, table: Array | np.ndarray) -> AbstractLibrary:
        """`library` with these values, which may be in NumPy."""
        leaves, structure = jax.tree.flatten(library)
        first = 0
        for position, own in zip(self.leaves, self.per_run, strict=True):
            old, size = leaves[position], 1 if own else leaves[position].size
            leaves[position] = (
                table[:, first] if own else table[0, first : first + size].reshape(old.shape)
            )
            first += size
        return jax.tree.unflatten(structure, leaves)
