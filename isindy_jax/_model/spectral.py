"""Solving partial differential equations on a periodic grid, through diffrax.

Derivatives are Fourier's. Each field's own linear terms, which make the system stiff, are
integrated exactly, by Cox and Matthews' exponential rule of fourth order.
"""

import math
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._base.status import Status, flag
from .pde import SparsePDE

# Of the span. A step that must be shorter has met a singularity.
_SHORTEST_STEP = 1e-10
_FIRST_STEP = 1e-6

# Below this size of its argument, a φ function is summed as a series, of this many terms.
_SERIES_BELOW, _SERIES_TERMS = 0.5, 12


class _Exponential(diffrax.AbstractAdaptiveSolver):
    """For `u' = linear u + terms(u)`, where `linear` multiplies each wave."""

    linear: Complex[Array, "field *wave"]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        h, shape = t1 - t0, y0.shape[1:]

        def rest(waves: Array) -> Array:
            return h * _waves(terms.vf(t0, _values(waves, shape), args))

        z, start = h * self.linear, _waves(y0)
        decay, half = jnp.exp(z / 2), _phi(z / 2)[0] / 2
        first = rest(start)
        second = rest(middle := decay * start + half * first)
        third = rest(decay * start + half * second)
        fourth = rest(decay * middle + half * (2 * third - first))
        one, two, three = _phi(z)
        end = decay**2 * start + (one - 3 * two + 4 * three) * first
        end += (2 * two - 4 * three) * (second + third) + (4 * three - two) * fourth
        # With the end in the place of the last stage, the rule is of third order.
        error, y1 = _values((4 * three - two) * (rest(end) - fourth), shape), _values(end, shape)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _phi(z: Array) -> list[Array]:
    """φ₁, φ₂ and φ₃, where φₙ(z) is the sum of zᵏ / (k + n)!."""
    small = jnp.abs(z) < _SERIES_BELOW
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    found, closed = [], jnp.exp(far)
    for n in (1, 2, 3):
        closed = (closed - 1 / math.factorial(n - 1)) / far
        series = sum(near**k / math.factorial(k + n) for k in range(_SERIES_TERMS))
        found.append(jnp.where(small, series, closed))
    return found


def _waves(values: Array) -> Array:
    return jnp.fft.rfftn(values, axes=range(1, values.ndim))


def _values(waves: Array, shape: tuple[int, ...]) -> Array:
    return jnp.fft.irfftn(waves, shape, axes=range(1, waves.ndim))


def _symbols(model: SparsePDE, steps: Array, shape: tuple[int, ...]) -> Array:
    """What multiplies each wave of each monomial, in each equation."""
    library = model.library
    cycles = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    factors = 1
    for axis, each in enumerate(np.meshgrid(*cycles, indexing="ij")):
        orders = library.orders[:, axis].reshape(-1, *[1] * len(shape))
        # An odd derivative of the shortest wave is zero at every sample.
        unit = (2j * np.pi * each) ** orders * ((np.abs(each) < 0.5) | (orders % 2 == 0))
        factors *= jnp.asarray(unit) / steps[axis] ** orders
    bases = np.eye(library.monomials.size(library.n_fields))[library.bases]
    return jnp.tensordot(model.coefficients[:, None] * bases.T, factors, 1)


def solve_periodic(
    model: SparsePDE,
    steps: Float[Array, " axis"],
    start: Float[Array, "field *space"],
    elapsed: Float[Array, " time"],
    rtol: float,
    max_steps: int,
) -> tuple[Float[Array, "time field *space"], Int[Array, ""], Float[Array, ""]]:
    """The fields after these times, the status, and the time reached."""
    shape, own = start.shape[1:], np.arange(len(start))
    symbols, span = _symbols(model, steps, shape), jnp.where(elapsed[-1] > 0, elapsed[-1], 1)
    linear, others = symbols[own, 1 + own], symbols.at[own, 1 + own].set(0)
    size = jnp.abs(start).max()

    def rest(t: Any, u: Array, args: Any) -> Array:
        monomials = model.library.monomials.columns(u.reshape(len(u), -1)).reshape(-1, *shape)
        return span * _values(jnp.sum(others * _waves(monomials), axis=1), shape)

    times = jnp.minimum(elapsed / span, 1)
    control = diffrax.PIDController(
        rtol, rtol * jnp.where(size > 0, size, 1), dtmin=_SHORTEST_STEP, force_dtmin=False
    )
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(rest),
        _Exponential(span * linear),
        0.0,
        1.0,
        _FIRST_STEP,
        start,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=diffrax.ClipStepSizeController(control, step_ts=times),
        max_steps=max_steps,
        throw=False,
    )
    fields, limited = solution.ys[0], solution.result == diffrax.RESULTS.max_steps_reached
    failed = (solution.result != diffrax.RESULTS.successful) | ~jnp.isfinite(fields).all()
    status = flag(limited, Status.STEP_LIMIT) | flag(failed & ~limited, Status.DIVERGED)
    reached = jnp.minimum(solution.ts[1][0] * span, elapsed[-1])
    return jnp.where(jnp.isfinite(fields), fields, jnp.nan), status, reached
