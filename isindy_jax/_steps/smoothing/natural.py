"""The smoothing spline with a knot at every sample, by a square-root information filter.

The minimiser of `sum((y - f)^2) + penalty * integral(f''^2)` is the posterior mean of an integrated
random walk seen through white noise. Filtering it factorises the same banded system as the B-spline
normal equations, but adds only numbers of one sign. So it keeps its accuracy at any penalty,
however close or far apart the samples are, and a missing sample is a skipped update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._linalg.guards import ratio


class _Belief(NamedTuple):
    """What the samples so far cost, as a function of the present value `f` and slope `g`:

    `weight * (f + lag * g - level)^2 + slope_weight * (g - slope)^2`. All zeros is ignorance.
    """

    weight: Array
    lag: Array
    level: Array
    slope_weight: Array
    slope: Array


def _advance(belief: _Belief, step: Array, flexibility: Array) -> _Belief:
    """Move on by `step`. The slope diffuses at the rate `flexibility`, the penalty's inverse."""
    diffusion = flexibility * step
    kept = 1 / (1 + diffusion * belief.slope_weight)
    middle = belief.lag - step / 2
    blur = diffusion * (step**2 / 12 + middle**2 * kept)
    slope_weight = belief.slope_weight * kept
    return _Belief(
        weight=belief.weight / (1 + belief.weight * blur),
        lag=middle * kept - step / 2,
        level=belief.level - middle * diffusion * slope_weight * belief.slope,
        slope_weight=slope_weight,
        slope=belief.slope,
    )


def _observe(belief: _Belief, y: Array, variance: Array) -> tuple[_Belief, Array, Array]:
    """Take in one sample. Also returns the error in predicting it, and that error's precision."""
    seen = ~jnp.isnan(y)
    miss = belief.level - jnp.where(seen, y, 0.0)
    gain = seen / (1 + belief.weight * variance)
    leverage = belief.weight * gain
    slope_weight = belief.slope_weight + leverage * belief.lag**2
    share = ratio(leverage, slope_weight)
    error = miss - belief.lag * belief.slope
    updated = _Belief(
        weight=belief.weight + seen / variance,
        lag=belief.lag * jnp.where(seen, leverage * variance, 1.0),
        level=belief.level - gain * miss,
        slope_weight=slope_weight,
        slope=belief.slope + share * belief.lag * error,
    )
    return updated, error, share * belief.slope_weight


def _steps(t: Float[Array, " time"]) -> Float[Array, " time"]:
    return jnp.diff(t, prepend=t[:1])


def residuals(
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    penalties: Float[Array, "#channel penalty"],
) -> tuple[Float[Array, "channel penalty"], Float[Array, "channel penalty"]]:
    """`|(I - S) y|^2` and `trace(I - S)` at each penalty, in one pass and constant memory.

    They are the derivatives, with respect to the noise variance, of the two halves of the Gaussian
    likelihood, which the filter accumulates as it goes.
    """
    flexibility = 1 / penalties
    one = jnp.ones((), y.dtype)

    def step(carry: tuple, sample: tuple) -> tuple[tuple, None]:
        def update(belief: _Belief, variance: Array) -> tuple[_Belief, Array, Array]:
            belief = _advance(belief, sample[0], flexibility)
            belief, error, precision = _observe(belief, sample[1][:, None], variance)
            return belief, precision * error**2, precision

        belief, tangent, squares, trace = carry
        (belief, _, precision), (tangent, d_cost, d_precision) = jax.jvp(
            update, (belief, one), (tangent, one)
        )
        return (belief, tangent, squares - d_cost, trace - ratio(d_precision, precision)), None

    zero = jnp.zeros((y.shape[1], penalties.shape[1]), y.dtype)
    ignorance = _Belief(*[zero] * 5)
    (*_, squares, trace), _ = jax.lax.scan(step, (ignorance, ignorance, zero, zero), (_steps(t), y))
    return squares, trace


def solve(
    t: Float[Array, " time"], y: Float[Array, "time channel"], penalty: Float[Array, " channel"]
) -> Float[Array, "4 time channel"]:
    """The spline's value and first three derivatives at each sample, from the left."""
    flexibility = 1 / penalty
    steps = _steps(t)

    def forward(belief: _Belief, sample: tuple) -> tuple[_Belief, _Belief]:
        predicted = _advance(belief, sample[0], flexibility)
        return _observe(predicted, sample[1], jnp.ones((), y.dtype))[0], predicted

    def backward(state: tuple, sample: tuple) -> tuple[tuple, Array]:
        (value, slope), (step, past) = state, sample
        # The past's pull on the value and slope is the shear and moment in the bent beam. Taking
        # the higher derivatives from it avoids dividing by a step, which may be almost zero.
        shear = past.weight * (value + past.lag * slope - past.level)
        second = flexibility * (shear * past.lag + past.slope_weight * (slope - past.slope))
        third = -flexibility * shear
        earlier = (
            value - step * (slope - step / 2 * (second - step / 3 * third)),
            slope - step * (second - step / 2 * third),
        )
        return earlier, jnp.stack([value, slope, second, third])

    last, predictions = jax.lax.scan(forward, _Belief(*[jnp.zeros_like(y[0])] * 5), (steps, y))
    end = (last.level - last.lag * last.slope, last.slope)
    _, derivatives = jax.lax.scan(backward, end, (steps, predictions), reverse=True)
    return jnp.moveaxis(derivatives, 1, 0)
