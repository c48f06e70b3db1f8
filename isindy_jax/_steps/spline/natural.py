"""The smoothing spline with a knot at every sample, by a square-root information filter.

The minimiser of `sum((y - f)^2) + penalty * integral(f''^2)` is the posterior mean of an integrated
random walk seen through white noise. Filtering it factorises the same banded system as the B-spline
normal equations, but adds only numbers of one sign. So it keeps its accuracy at any penalty,
however close or far apart the samples are, and a missing sample is a skipped update.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._compile.devices import parallel_in_time
from ..._compile.kernels import single_kernel
from ..._linalg.derivatives import with_derivatives
from . import blocks
from .belief import Belief, advance, forget, observe, or_one
from .gcv import advances


class _Tally(NamedTuple):
    """A belief, its derivative in the noise variance, and the two sums of `residuals` so far."""

    belief: Belief
    tangent: Belief
    squares: Array
    trace: Array

    @staticmethod
    def blank(shape: tuple[int, ...], like: Array) -> "_Tally":
        zero = jnp.zeros(shape, like.dtype)
        return _Tally(Belief(*[zero] * 5), Belief(*[zero] * 5), zero, zero)

    def after(self, step: Array, y: Array, flexibility: Array) -> "_Tally":
        def update(belief: Belief, variance: Array) -> tuple[Belief, Array, Array]:
            belief, error, precision = observe(advance(belief, step, flexibility), y, variance)
            return belief, precision * error**2, precision

        one = jnp.ones((), y.dtype)
        (belief, _, precision), (tangent, d_cost, d_precision) = jax.jvp(
            update, (self.belief, one), (self.tangent, one)
        )
        trace = self.trace - d_precision / or_one(precision)
        return _Tally(belief, tangent, self.squares - d_cost, trace)


def _steps(t: Float[Array, " time"]) -> Float[Array, " time"]:
    return jnp.pad(jnp.where(advances(t), jnp.diff(t), 0), (1, 0))


def residuals(
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    penalties: Float[Array, "#channel penalty"],
) -> tuple[Float[Array, "channel penalty"], Float[Array, "channel penalty"]]:
    """`|(I - S) y|^2` and `trace(I - S)` at each penalty, in one pass and constant memory.

    They are the derivatives, with respect to the noise variance, of the two halves of the Gaussian
    likelihood, which the filter accumulates as it goes.
    """

    def step(tally: _Tally, sample: tuple) -> tuple[_Tally, None]:
        return tally.after(sample[0], sample[1][:, None], flexibility), None

    flexibility, start = 1 / penalties, _Tally.blank((y.shape[1], penalties.shape[1]), y)
    return jax.lax.scan(step, start, (_steps(t), y))[0][2:]


# Its reverse derivative holds sums, so this version is for values only.
_residuals = single_kernel(residuals)


def quick_residuals(
    t: Array, y: Array, penalties: Float[Array, "1 penalty"]
) -> tuple[Array, Array]:
    """`residuals`, for their values only."""
    if parallel_in_time():
        return blocks.residuals(_steps(t), y, penalties[0], jnp.array(0), jnp.array(len(t)))
    # JAX 0.10's compiler can abort on `_residuals_between` when its bounds and times are constants.
    return _residuals(t, y, penalties)


def residuals_between(
    steps: Array, y: Array, penalties: Float[Array, " penalty"], start: Array, stop: Array
) -> tuple[Float[Array, "channel penalty"], Float[Array, "channel penalty"]]:
    """`quick_residuals` of one run among others. `steps` are the times since the sample before."""
    search = blocks.residuals if parallel_in_time() else _residuals_between
    return search(steps, y, penalties, start, stop)


@single_kernel
def _residuals_between(
    steps: Array, y: Array, penalties: Array, start: Array, stop: Array
) -> tuple[Array, Array]:
    def step(index: Array, tally: _Tally) -> _Tally:
        at = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
        return tally.after(at(steps, index), at(y, index).T, flexibility)

    flexibility = 1 / penalties
    return jax.lax.fori_loop(start, stop, step, _Tally.blank((y.shape[1], len(penalties)), y))[2:]


def pooled_residuals(
    steps: Array, y: Array, penalty: Float[Array, "time channel"], first: Bool[Array, " time"]
) -> tuple[Float[Array, " channel"], Float[Array, " channel"]]:
    """The sums of `residuals` over runs that begin where `first` says, each at its own penalty."""

    def step(tally: _Tally, sample: tuple) -> tuple[_Tally, None]:
        belief, tangent = (forget(part, sample[3]) for part in tally[:2])
        return tally._replace(belief=belief, tangent=tangent).after(*sample[:3]), None

    return jax.lax.scan(step, _Tally.blank(y.shape[1:], y), (steps, y, 1 / penalty, first))[0][2:]


def solve(
    t: Float[Array, " time"], y: Float[Array, "time channel"], penalty: Float[Array, " channel"]
) -> Float[Array, "4 time channel"]:
    """The spline's value and first three derivatives at each sample, from the left."""
    return solve_runs(_steps(t), y, penalty, None)


def solve_runs(
    steps: Array, y: Array, penalty: Array, first: Bool[Array, " time"] | None
) -> Float[Array, "4 time channel"]:
    """`solve`, starting afresh at each sample that `first` marks."""
    rows = [steps[:, None], y, 1 / penalty, *([] if first is None else [first[:, None]])]
    # With all of them in one array nothing is broadcast inside the kernel, even under `vmap`, so
    # that its reverse derivative holds no sum.
    samples = jnp.stack(jnp.broadcast_arrays(*rows), axis=1)
    if not parallel_in_time():
        return _solve(samples)
    return with_derivatives(_solve, blocks.solve(*jax.lax.stop_gradient(rows)), (samples,))


@single_kernel
def _solve(samples: Float[Array, "time row channel"]) -> Float[Array, "4 time channel"]:
    several = samples.shape[1] > 3

    def forward(belief: Belief, sample: Array) -> tuple[Belief, tuple]:
        step, y, flexibility, *first = sample
        predicted = advance(forget(belief, first[0] > 0) if several else belief, step, flexibility)
        updated = observe(predicted, y, jnp.ones((), y.dtype))[0]
        return updated, (predicted, belief.best() if several else None)

    def backward(state: tuple, given: tuple) -> tuple[tuple, Array]:
        (value, slope), ((step, _, flexibility, *first), (past, end_before)) = state, given
        second, third = past.bending(value, slope, flexibility)
        earlier = (
            value - step * (slope - step / 2 * (second - step / 3 * third)),
            slope - step * (second - step / 2 * third),
        )
        if several:
            earlier = jax.tree.map(functools.partial(jnp.where, first[0] > 0), end_before, earlier)
        return earlier, jnp.stack([value, slope, second, third])

    ignorance = Belief(*[jnp.zeros_like(samples[0, 0])] * 5)
    last, predictions = jax.lax.scan(forward, ignorance, samples)
    _, derivatives = jax.lax.scan(backward, last.best(), (samples, predictions), reverse=True)
    return jnp.moveaxis(derivatives, 1, 0)
