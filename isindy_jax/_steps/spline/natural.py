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

from ..._compile.kernels import single_kernel
from .gcv import advances


class _Belief(NamedTuple):
    """What the samples so far cost, as a function of the present value `f` and slope `g`:

    `weight * (f + lag * g - level)^2 + slope_weight * (g - slope)^2`. All zeros is ignorance.
    """

    weight: Array
    lag: Array
    level: Array
    slope_weight: Array
    slope: Array


@jax.custom_jvp
def _inverse(x: Array) -> Array:
    """`1 / x`, with a derivative that needs no second division."""
    return 1 / x


@_inverse.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse * (inverse * tangents[0])


def _or_one(weight: Array) -> Array:
    """Weights are zero until two samples have been seen, and so is whatever they multiply."""
    return jnp.where(weight > 0, weight, 1.0)


def _advance(belief: _Belief, step: Array, flexibility: Array) -> _Belief:
    """Move on by `step`. The slope diffuses at the rate `flexibility`, the penalty's inverse."""
    diffusion = flexibility * step
    kept = _inverse(1 + diffusion * belief.slope_weight)
    middle = belief.lag - step / 2
    blur = diffusion * (step**2 / 12 + middle**2 * kept)
    slope_weight = belief.slope_weight * kept
    return _Belief(
        weight=belief.weight * _inverse(1 + belief.weight * blur),
        lag=middle * kept - step / 2,
        level=belief.level - middle * diffusion * slope_weight * belief.slope,
        slope_weight=slope_weight,
        slope=belief.slope,
    )


def _observe(belief: _Belief, y: Array, variance: Array) -> tuple[_Belief, Array, Array]:
    """Take in one sample. Also returns the error in predicting it, and that error's precision."""
    seen = ~jnp.isnan(y)
    miss = belief.level - jnp.where(seen, y, 0.0)
    gain = jnp.where(seen, _inverse(1 + belief.weight * variance), 0.0)
    leverage = belief.weight * gain
    slope_weight = belief.slope_weight + leverage * belief.lag**2
    share = leverage * _inverse(_or_one(slope_weight))
    error = miss - belief.lag * belief.slope
    updated = _Belief(
        weight=belief.weight + seen * _inverse(variance),
        lag=belief.lag * jnp.where(seen, leverage * variance, 1.0),
        level=belief.level - gain * miss,
        slope_weight=slope_weight,
        slope=belief.slope + share * belief.lag * error,
    )
    # A replicate of the first sample is predicted although the slope is still unknown.
    return updated, error, jnp.where(slope_weight > 0, share * belief.slope_weight, leverage)


class _Tally(NamedTuple):
    """A belief, its derivative in the noise variance, and the two sums of `residuals` so far."""

    belief: _Belief
    tangent: _Belief
    squares: Array
    trace: Array

    @staticmethod
    def blank(shape: tuple[int, ...], like: Array) -> "_Tally":
        zero = jnp.zeros(shape, like.dtype)
        return _Tally(_Belief(*[zero] * 5), _Belief(*[zero] * 5), zero, zero)

    def after(self, step: Array, y: Array, flexibility: Array) -> "_Tally":
        def update(belief: _Belief, variance: Array) -> tuple[_Belief, Array, Array]:
            belief, error, precision = _observe(_advance(belief, step, flexibility), y, variance)
            return belief, precision * error**2, precision

        one = jnp.ones((), y.dtype)
        (belief, _, precision), (tangent, d_cost, d_precision) = jax.jvp(
            update, (self.belief, one), (self.tangent, one)
        )
        trace = self.trace - d_precision / _or_one(precision)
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
quick_residuals = single_kernel(residuals)


@single_kernel
def residuals_between(
    steps: Array, y: Array, penalties: Float[Array, " penalty"], start: Array, stop: Array
) -> tuple[Float[Array, "channel penalty"], Float[Array, "channel penalty"]]:
    """`quick_residuals` of one run among others. `steps` are the times since the sample before."""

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
        belief, tangent = (_forget(part, sample[3]) for part in tally[:2])
        return tally._replace(belief=belief, tangent=tangent).after(*sample[:3]), None

    return jax.lax.scan(step, _Tally.blank(y.shape[1:], y), (steps, y, 1 / penalty, first))[0][2:]


def _forget(belief: _Belief, wanted: Array) -> _Belief:
    return _Belief(*(jnp.where(wanted, 0.0, part) for part in belief))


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
    return _solve(jnp.stack(jnp.broadcast_arrays(*rows), axis=1))


@single_kernel
def _solve(samples: Float[Array, "time row channel"]) -> Float[Array, "4 time channel"]:
    several = samples.shape[1] > 3

    def best(belief: _Belief) -> tuple[Array, Array]:
        return belief.level - belief.lag * belief.slope, belief.slope

    def forward(belief: _Belief, sample: Array) -> tuple[_Belief, tuple]:
        step, y, flexibility, *first = sample
        predicted = _advance(
            _forget(belief, first[0] > 0) if several else belief, step, flexibility
        )
        updated = _observe(predicted, y, jnp.ones((), y.dtype))[0]
        return updated, (predicted, best(belief) if several else None)

    def backward(state: tuple, given: tuple) -> tuple[tuple, Array]:
        (value, slope), ((step, _, flexibility, *first), (past, end_before)) = state, given
        # The past's pull on the value and slope is the shear and moment in the bent beam. Taking
        # the higher derivatives from it avoids dividing by a step, which may be almost zero.
        shear = past.weight * (value + past.lag * slope - past.level)
        second = flexibility * (shear * past.lag + past.slope_weight * (slope - past.slope))
        third = -flexibility * shear
        earlier = (
            value - step * (slope - step / 2 * (second - step / 3 * third)),
            slope - step * (second - step / 2 * third),
        )
        if several:
            earlier = jax.tree.map(functools.partial(jnp.where, first[0] > 0), end_before, earlier)
        return earlier, jnp.stack([value, slope, second, third])

    ignorance = _Belief(*[jnp.zeros_like(samples[0, 0])] * 5)
    last, predictions = jax.lax.scan(forward, ignorance, samples)
    _, derivatives = jax.lax.scan(backward, best(last), (samples, predictions), reverse=True)
    return jnp.moveaxis(derivatives, 1, 0)
