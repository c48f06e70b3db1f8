"""What the natural spline's filter knows of the value and slope, and how a sample changes that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Belief(NamedTuple):
    """What the samples so far cost, as a function of the present value `f` and slope `g`:

    `weight * (f + lag * g - level)^2 + slope_weight * (g - slope)^2`. All zeros is ignorance.
    """

    weight: Array
    lag: Array
    level: Array
    slope_weight: Array
    slope: Array

    def best(self) -> tuple[Array, Array]:
        """The value and slope that cost least."""
        return self.level - self.lag * self.slope, self.slope

    def bending(self, value: Array, slope: Array, flexibility: Array) -> tuple[Array, Array]:
        """The second and third derivatives of a spline with this past, value and slope."""
        # The past's pull on the value and slope is the shear and moment in the bent beam. Taking
        # the higher derivatives from it avoids dividing by a step, which may be almost zero.
        shear = self.weight * (value + self.lag * slope - self.level)
        moment = shear * self.lag + self.slope_weight * (slope - self.slope)
        return flexibility * moment, -flexibility * shear


@jax.custom_jvp
def _inverse(x: Array) -> Array:
    """`1 / x`, with a derivative that needs no second division."""
    return 1 / x


@_inverse.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse * (inverse * tangents[0])


def or_one(weight: Array) -> Array:
    """Weights are zero until two samples have been seen, and so is whatever they multiply."""
    return jnp.where(weight > 0, weight, 1.0)


def advance(belief: Belief, step: Array, flexibility: Array) -> Belief:
    """Move on by `step`. The slope diffuses at the rate `flexibility`, the penalty's inverse."""
    diffusion = flexibility * step
    kept = _inverse(1 + diffusion * belief.slope_weight)
    middle = belief.lag - step / 2
    blur = diffusion * (step**2 / 12 + middle**2 * kept)
    slope_weight = belief.slope_weight * kept
    return Belief(
        weight=belief.weight * _inverse(1 + belief.weight * blur),
        lag=middle * kept - step / 2,
        level=belief.level - middle * diffusion * slope_weight * belief.slope,
        slope_weight=slope_weight,
        slope=belief.slope,
    )


def observe(belief: Belief, y: Array, variance: Array) -> tuple[Belief, Array, Array]:
    """Take in one sample. Also returns the error in predicting it, and that error's precision."""
    seen = ~jnp.isnan(y)
    miss = belief.level - jnp.where(seen, y, 0.0)
    gain = jnp.where(seen, _inverse(1 + belief.weight * variance), 0.0)
    leverage = belief.weight * gain
    slope_weight = belief.slope_weight + leverage * belief.lag**2
    share = leverage * _inverse(or_one(slope_weight))
    error = miss - belief.lag * belief.slope
    updated = Belief(
        weight=belief.weight + seen * _inverse(variance),
        lag=belief.lag * jnp.where(seen, leverage * variance, 1.0),
        level=belief.level - gain * miss,
        slope_weight=slope_weight,
        slope=belief.slope + share * belief.lag * error,
    )
    # A replicate of the first sample is predicted although the slope is still unknown.
    return updated, error, jnp.where(slope_weight > 0, share * belief.slope_weight, leverage)


def forget(belief: Belief, wanted: Array) -> Belief:
    return Belief(*(jnp.where(wanted, 0.0, part) for part in belief))
