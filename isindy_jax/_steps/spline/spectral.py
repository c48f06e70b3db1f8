"""Bases that make the smoothing matrix diagonal, for many data sets on the same times.

In such a basis the whole GCV curve is a matrix product.
"""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import is_concrete
from ..._compile.devices import batch_of
from ..._compile.programs import call_compiled
from . import gcv, natural

# The eigenbasis takes n^2 numbers and n^3 operations to build: 32 MB and a few seconds here. Its
# cost per data set, n^2, has by then caught up with the filter's.
MAX_EIGENBASIS = 2048
# The sine basis keeps five numbers per sample and penalty: 170 MB here.
MAX_SINE_BASIS = 65536
# How far from its place on an even grid a sample may lie, in steps. It allows for rounding only.
EVEN_TOLERANCE = 1e-9


class AbstractBasis(eqx.Module):
    """What depends only on the times and the penalties, both in units of the typical step."""

    size: eqx.AbstractVar[int]
    traces: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def smooth(
        self, y: Float[Array, "channel time"], repeats: Array | int
    ) -> tuple[Float[Array, "channel time"], Float[Array, "channel penalty"]]:
        """The spline at the samples for the best penalty, and `|(I - S) y|^2` for every one."""

    def _best(self, squares: Float[Array, "channel penalty"], repeats: Array | int) -> Array:
        return gcv.best(gcv.gcv(squares, self.traces, self.size, repeats))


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
        self, y: Float[Array, "channel time"], repeats: Array | int
    ) -> tuple[Float[Array, "channel time"], Float[Array, "channel penalty"]]:
        modes = y @ self.vectors
        squares = modes**2 @ (self.removed**2).T
        removed = self.removed[self._best(squares, repeats)]
        return y - (removed * modes) @ self.vectors.T, squares


def _eigenbasis(t: Float[Array, " time"], penalties: Float[Array, " penalty"]) -> Eigenbasis:
    # The roughness matrix has a condition number of n^4, which would cost its slow modes their
    # accuracy. The smoothing matrix at a middling penalty has the same eigenvectors, and loses n^2.
    size = t.shape[0]
    middling = gcv.default_penalties(t)[gcv.GRID_SIZE // 2]
    with batch_of(size):
        smoothing = natural.solve(t, jnp.eye(size), jnp.full(size, middling))[0]
    kept, vectors = jnp.linalg.eigh(smoothing)
    # The last two are the straight lines, which no penalty touches.
    kept = jnp.clip(kept, 0.0, 1.0).at[-2:].set(1.0)
    roughness = (1 - kept) * (penalties[:, None] / middling)
    removed = roughness / (kept + roughness)
    return Eigenbasis(size=size, vectors=vectors, removed=removed, traces=removed.sum(axis=1))


@final
class SineBasis(AbstractBasis):
    """For evenly spaced times: the fast sine transform, and a correction for the two ends.

    It diagonalises the spline that is held at zero at both ends. Freeing them adds one rank to the
    symmetric modes and one to the antisymmetric, which alternate.

    Attributes:
        removed: The share of each mode that the held spline leaves in the residuals.
        response: What a unit of residual at the ends takes from each mode's residual.
        squared: `removed`, squared.
        couplings: Per symmetry, the weights that give the ends' residual from the modes, and then
            those that give its overlap with the held spline's residuals.
        energies: Per symmetry, the sum of squared residuals per unit of residual at the ends.
        traces: The trace of `I - S`.
    """

    size: int = eqx.field(static=True)
    removed: Float[Array, "penalty mode"]
    response: Float[Array, "penalty mode"]
    squared: Float[Array, "mode penalty"]
    couplings: tuple[Array, Array]
    energies: tuple[Array, Array]
    traces: Float[Array, " penalty"]

    def smooth(
        self, y: Float[Array, "channel time"], repeats: Array | int
    ) -> tuple[Float[Array, "channel time"], Float[Array, "channel penalty"]]:
        # A straight line passes through unchanged, so the one between the ends can be set aside.
        along = jnp.linspace(0.0, 1.0, self.size, dtype=y.dtype)
        modes = _sine_transform(y - y[:, :1] * (1 - along) - y[:, -1:] * along)
        squares = modes**2 @ self.squared
        ends = []
        for parity in range(2):
            end, overlap = jnp.split(modes[:, parity::2] @ self.couplings[parity], 2, axis=1)
            squares += end * (end * self.energies[parity] - 2 * overlap)
            ends.append(end)
        best = self._best(squares, repeats)
        odd, even = (jnp.take_along_axis(end, best[:, None], axis=1) for end in ends)
        index = np.arange(self.size)
        end = jnp.where(index % 2 == 0, odd, even)
        inner = _sine_transform(self.removed[best] * modes - self.response[best] * end)
        first, last = (index == 0) / np.sqrt(2), (index == self.size - 1) / np.sqrt(2)
        return y - inner - first * (even + odd) - last * (even - odd), jnp.maximum(squares, 0.0)


def _sine_transform(rows: Float[Array, "channel time"]) -> Float[Array, "channel time"]:
    """The orthonormal sine transform of rows whose ends are zero. It is its own inverse."""
    steps = rows.shape[1] - 1
    return jnp.fft.rfft(rows, 2 * steps).imag * -((2 / steps) ** 0.5)


def _sine_basis(size: int, penalties: Float[Array, " penalty"]) -> SineBasis:
    # Reinsch's equations for the curvatures at the inner knots, in the sine basis.
    index = np.arange(size)
    angle, inner = index * np.pi / (size - 1), (index > 0) & (index < size - 1)
    difference = -4 * np.sin(angle / 2) ** 2 * inner
    mass = 1 + difference / 6
    edge = 2 * np.sin(angle) * inner / np.sqrt(size - 1)
    compliance = penalties[:, None] / (mass + penalties[:, None] * difference**2)
    removed, response = compliance * difference**2, compliance * difference * edge

    couplings, energies, traces = [], [], removed.sum(axis=1)
    for parity in range(2):
        part = np.s_[..., parity::2]
        stiffness = 1 + (compliance * edge**2)[part].sum(axis=1)
        weights = [response[part].T / stiffness, (removed * response)[part].T]
        couplings.append(jnp.concatenate(weights, axis=1))
        energies.append(1 + (response[part] ** 2).sum(axis=1))
        traces += (mass * (compliance * edge) ** 2)[part].sum(axis=1) / (penalties * stiffness)
    return SineBasis(
        size=size,
        removed=removed,
        response=response,
        squared=removed.T**2,
        couplings=tuple(couplings),
        energies=tuple(energies),
        traces=traces,
    )


def build(t: Float[Array, " time"], penalties: Float[Array, " penalty"]) -> AbstractBasis | None:
    """The fastest basis for these times, or None where the filter is as good."""
    size = t.shape[0]
    if size <= MAX_SINE_BASIS and is_concrete(t):
        drift = np.abs(np.asarray(t) - np.linspace(0.0, np.asarray(t)[-1], size)).max()
        if drift <= EVEN_TOLERANCE:
            return call_compiled(_sine_basis, size, penalties)
    return call_compiled(_eigenbasis, t, penalties) if size <= MAX_EIGENBASIS else None
