"""Bases that make the smoothing matrix diagonal, for many data sets on the same times.

In such a basis the whole GCV curve is a matrix product.
"""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import grid, natural

# The eigenbasis takes n^2 numbers and n^3 operations to build: 32 MB and a few seconds here. Its
# cost per data set, n^2, has by then caught up with the filter's.
MAX_EIGENBASIS = 2048
# The sine basis keeps three tables of one row per sample and penalty: 100 MB here.
MAX_SINE_BASIS = 65536
# How far from its place on an even grid a sample may lie, in steps. It allows for rounding only.
EVEN_TOLERANCE = 1e-9


class AbstractBasis(eqx.Module):
    """What depends only on the times and the penalties, both in units of the typical step."""

    size: eqx.AbstractVar[int]
    traces: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def smooth(
        self, y: Float[Array, "channel time"]
    ) -> tuple[Float[Array, "channel time"], Float[Array, "channel penalty"]]:
        """The spline at the samples for the best penalty, and `|(I - S) y|^2` for every one."""

    def _best(self, squares: Float[Array, "channel penalty"]) -> Array:
        return grid.best(grid.gcv(squares, self.traces, self.size))


@final
class Eigenbasis(AbstractBasis):
    """The smoothing matrix's eigenvectors, for any times.

    Attributes:
        vectors: One eigenvector per column.
        removed: The eigenvalues of `I - S`.
        traces: Their sum.
    """

    size: int = eqx.field(static=True)
    vectors: Float[Array, "time mode"]
    removed: Float[Array, "penalty mode"]
    traces: Float[Array, " penalty"]

    def smooth(
        self, y: Float[Array, "channel time"]
    ) -> tuple[Float[Array, "channel time"], Float[Array, "channel penalty"]]:
        modes = y @ self.vectors
        squares = modes**2 @ (self.removed**2).T
        return y - (self.removed[self._best(squares)] * modes) @ self.vectors.T, squares


@jax.jit
def _eigenbasis(t: Float[Array, " time"], penalties: Float[Array, " penalty"]) -> Eigenbasis:
    # The roughness matrix has a condition number of n^4, which would cost its slow modes their
    # accuracy. The smoothing matrix at a middling penalty has the same eigenvectors, and loses n^2.
    size = t.shape[0]
    middling = grid.default_penalties(t)[grid.GRID_SIZE // 2]
    kept, vectors = jnp.linalg.eigh(natural.solve(t, jnp.eye(size), jnp.full(size, middling))[0])
    # The last two are the straight lines, which no penalty touches.
    kept = jnp.clip(kept, 0.0, 1.0).at[-2:].set(1.0)
    roughness = (1 - kept) * (penalties[:, None] / middling)
    removed = roughness / (kept + roughness)
    return Eigenbasis(size, vectors, removed, removed.sum(axis=1))


def build(t: Float[Array, " time"], penalties: Float[Array, " penalty"]) -> AbstractBasis | None:
    """The fastest basis for these times, or None where the filter is as good."""
    return _eigenbasis(t, penalties) if t.shape[0] <= MAX_EIGENBASIS else None
