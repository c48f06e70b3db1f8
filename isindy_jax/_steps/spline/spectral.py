"""Bases that make the smoothing matrix diagonal, for many data sets on the same times.

In such a basis the whole GCV curve is a matrix product.
"""

import abc
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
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


class _Weights(NamedTuple):
    """What gives the residuals of one symmetry at some of the penalties.

    Attributes:
        squared: The square of `_Half.removed`.
        couplings: The weights that give the ends' residual from the modes, and then those that
            give its overlap with the held spline's residuals.
        energy: The sum of squared residuals per unit of residual at the ends.
    """

    squared: Array
    couplings: Array
    energy: Array

    def search(self, modes: Float[Array, "channel mode"]) -> tuple[Array, Array]:
        """At each penalty, the residual at the ends and the sum of squared residuals."""
        end, overlap = jnp.split(modes @ self.couplings, 2, axis=1)
        return end, modes**2 @ self.squared + end * (end * self.energy - 2 * overlap)


class _Half(NamedTuple):
    """The sine modes of one symmetry.

    Attributes:
        removed: The share of each mode that the held spline leaves in the residuals.
        response: What a unit of residual at the ends takes from each mode's residual.
        weights: For the first half of the penalties, and for the second.
    """

    removed: Float[Array, "penalty mode"]
    response: Float[Array, "penalty mode"]
    weights: tuple[_Weights, _Weights]


@final
class SineBasis(AbstractBasis):
    """For evenly spaced times: the fast sine transform, and a correction for the two ends.

    It diagonalises the spline that is held at zero at both ends. Freeing them adds one rank to the
    symmetric modes and one to the antisymmetric.

    Attributes:
        halves: The symmetric modes, and the antisymmetric.
        traces: The trace of `I - S`.
    """

    size: int = eqx.field(static=True)
    halves: tuple[_Half, _Half]
    traces: Float[Array, " penalty"]

    def smooth(
        self, y: Float[Array, "channel time"], repeats: Array | int
    ) -> tuple[Float[Array, "channel time"], Float[Array, "channel penalty"]]:
        # A straight line passes through unchanged, so the one between the ends can be set aside.
        along = np.linspace(0.0, 1.0, self.size, dtype=y.dtype)
        modes = _sine_transform(y - y[:, :1] * (1 - along) - y[:, -1:] * along)
        light = self._search(modes, 0)
        squares, *ends = jnp.concatenate([light, self._heavy_if_needed(modes, light[0])], axis=2)
        best = self._best(squares, repeats)
        odd, even = (jnp.take_along_axis(end, best[:, None], axis=1) for end in ends)
        left = [
            half.removed[best] * own - half.response[best] * end
            for half, own, end in zip(self.halves, modes, (odd, even), strict=True)
        ]
        first, last = (odd + even) * 0.5**0.5, (odd - even) * 0.5**0.5
        residuals = jnp.concatenate(
            [first, _sine_series(left[0], left[1], self.size - 1), last], axis=1
        )
        # A program that never reads the whole curve, such as a sweep of ISINDy, leaves this out.
        squares = jnp.concatenate([light[0], self._search(modes, 1)[0]], axis=1)
        return y - residuals, jnp.maximum(squares, 0.0)

    def _search(self, modes: Any, part: int) -> Float[Array, "3 channel _"]:
        """For half of the penalties: the squared residuals, and each symmetry's at the ends."""
        odd, even = (self.halves[i].weights[part].search(modes[i]) for i in range(2))
        return jnp.stack([odd[1] + even[1], odd[0], even[0]])

    def _heavy_if_needed(self, modes: tuple[Array, Array], light: Array) -> Array:
        """`_search` of the second half, or infinite residuals where none of it can be the best.

        A heavier penalty leaves larger residuals, so the first half's last bounds those after it.
        """
        early, late = jnp.split(self.traces, [light.shape[1]])
        least = jnp.min(light / early**2, axis=1, keepdims=True)
        beaten = (late >= early[-1]) & (light[:, -1:] / late**2 > least)

        # Under vmap a branch would run both ways. This loop runs once at most, and only if needed,
        # as long as its work depends on the flag and so cannot be moved out of it.
        def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.array(False), self._search([own * carry[0] for own in modes], 1)

        start = ~beaten.all(), jnp.full((3, *beaten.shape), jnp.inf, light.dtype)
        return jax.lax.while_loop(lambda carry: carry[0], search, start)[1]


def _fold(rows: Array, mirrored: Array, place: np.ndarray, steps: int) -> Array:
    """The antisymmetric part of the rows, plus their symmetric part over `2 sin(π place / steps)`.

    That division turns each symmetric mode into the difference of two cosines of whole periods.
    One FFT of the rows' own length then does for both parts, where padding would double it.
    """
    over = (place > 0) / (2 * np.sin(np.pi * np.maximum(place, 1) / steps))
    own, other = (((over + sign) / np.sqrt(2 * steps)).astype(rows.dtype) for sign in (1, -1))
    return own * rows + other * mirrored


def _sine_transform(rows: Float[Array, "channel time"]) -> tuple[Array, Array]:
    """The odd and even modes of the orthonormal sine transform, of rows whose ends are zero."""
    steps = rows.shape[1] - 1
    spectrum = jnp.fft.rfft(_fold(rows[:, :-1], rows[:, :0:-1], np.arange(steps), steps))
    return spectrum.real[:, :-1] - spectrum.real[:, 1:], -spectrum.imag[:, 1:]


def _sine_series(odd: Array, even: Array, steps: int) -> Float[Array, "channel inner"]:
    """The inverse of `_sine_transform`, without the ends."""
    index = np.arange(odd.shape[1] + 1)
    # The inverse FFT counts every frequency twice but the lowest and the highest possible.
    scale = np.where(2 * index % steps == 0, steps, steps / 2).astype(odd.dtype)
    cosines = jnp.diff(jnp.pad(odd, ((0, 0), (1, 1))))
    spectrum = jax.lax.complex(scale * cosines, -scale * jnp.pad(even, ((0, 0), (1, 0))))
    rows = jnp.fft.irfft(spectrum, steps)
    return _fold(rows[:, 1:], rows[:, :0:-1], np.arange(1, steps), steps)


def _sine_basis(size: int, penalties: Float[Array, " penalty"]) -> SineBasis:
    # Reinsch's equations for the curvatures at the inner knots, in the sine basis.
    steps, halves, traces = size - 1, [], jnp.zeros_like(penalties)
    for lowest in (1, 2):
        index = lowest + 2 * np.arange(steps // 2)
        angle, inner = index * np.pi / steps, index < steps
        difference = -4 * np.sin(angle / 2) ** 2 * inner
        mass = 1 + difference / 6
        edge = 2 * np.sin(angle) * inner / np.sqrt(steps)
        compliance = penalties[:, None] / (mass + penalties[:, None] * difference**2)
        removed, response = compliance * difference**2, compliance * difference * edge
        stiffness = 1 + (compliance * edge**2).sum(axis=1)
        energy, middle, weights = 1 + (response**2).sum(axis=1), (len(penalties) + 1) // 2, []
        for part in (np.s_[:middle], np.s_[middle:]):
            couplings = jnp.vstack(
                [(response / stiffness[:, None])[part], (removed * response)[part]]
            )
            weights.append(_Weights(removed[part].T ** 2, couplings.T, energy[part]))
        halves.append(_Half(removed, response, (weights[0], weights[1])))
        freed = (mass * (compliance * edge) ** 2).sum(axis=1) / (penalties * stiffness)
        traces += removed.sum(axis=1) + freed
    return SineBasis(size=size, halves=(halves[0], halves[1]), traces=traces)


def build(t: Float[Array, " time"], penalties: Float[Array, " penalty"]) -> AbstractBasis | None:
    """The fastest basis for these times, or None where the filter is as good."""
    size = t.shape[0]
    if size <= MAX_SINE_BASIS and is_concrete(t):
        drift = np.abs(np.asarray(t) - np.linspace(0.0, np.asarray(t)[-1], size)).max()
        if drift <= EVEN_TOLERANCE:
            return call_compiled(_sine_basis, size, penalties)
    return call_compiled(_eigenbasis, t, penalties) if size <= MAX_EIGENBASIS else None
