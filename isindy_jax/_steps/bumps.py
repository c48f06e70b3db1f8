"""Test functions along one axis of a grid: bumps `(1 - s²)ᵖ`, in units of its step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .spectrum import scattered

# A bump has this many more continuous derivatives than are taken of it. Sums over the grid then
# converge to its integrals at that order.
_SPARE_SMOOTHNESS = 5

# A bump's standard deviation, times the signal's cutoff, over the root of the order. Its highest
# derivative then answers most to waves just beyond the signal's, and little to the noise after.
_WIDTH = 0.8

# In samples. A narrower one would mistake fast waves for slow ones.
_LEAST_WIDTH = 1.5

# Of the axis. The middle half is then left for the bumps' centres.
_MOST_REACH = 0.25

# The shortest axis holds this many of the narrowest bumps, end to end.
_LEAST_BUMPS = 1.25

# With these, the covariance of a sum over the bumps is known to about a tenth.
_PROBES_PER_BUMP = 1.5


class Bumps(NamedTuple):
    """
    Attributes:
        weights: For each derivative, what turns samples into its integrals against the bumps.
        probes: Samples that stand for all those under the bumps.
        share: How many samples each probe stands for.
    """

    weights: Float[Array, "derivative bump sample"]
    probes: Int[Array, " probe"]
    share: Float[Array, ""]

    @property
    def overlaps(self) -> Float[Array, "derivative derivative"]:
        """The products of each two derivatives, summed over the samples and the bumps."""
        return jnp.einsum("abs,cbs->ac", self.weights, self.weights)

    @property
    def independent(self) -> Float[Array, ""]:
        """How many bumps that do not overlap would average white noise as well."""
        products = self.weights[0] @ self.weights[0].T
        return jnp.trace(products) ** 2 / jnp.sum(products**2)

    @property
    def coverage(self) -> Float[Array, " sample"]:
        """How much each sample counts in the integrals. It adds up to one."""
        squares = jnp.sum(self.weights[0] ** 2, axis=0)
        return squares / squares.sum()


def least_samples(order: int) -> int:
    """What an axis needs, for derivatives up to `order` along it."""
    return int(np.ceil(2 * _LEAST_BUMPS * _least_reach(order)))


def _least_reach(order: int) -> float:
    return _LEAST_WIDTH * _reach_per_width(order)


def _reach_per_width(order: int) -> float:
    return float(np.sqrt(2 * (order + _SPARE_SMOOTHNESS) + 3))


def bumps(samples: int, count: int, order: int, cutoff: Float[Array, ""]) -> Bumps:
    """`count` bumps, evenly spread within the axis, that suit a signal up to this wavenumber."""
    dtype, power = cutoff.dtype, order + _SPARE_SMOOTHNESS
    reach = _WIDTH * max(order, 1) ** 0.5 * _reach_per_width(order) / cutoff
    reach = jnp.maximum(jnp.minimum(reach, _MOST_REACH * samples), _least_reach(order))
    # A bump is zero at its ends, so those may lie one step beyond the samples.
    spacing = (samples + 1 - 2 * reach) / (count - 1)
    centres = reach - 1 + spacing * np.arange(count, dtype=dtype)
    s = jnp.clip((np.arange(samples, dtype=dtype) - centres[:, None]) / reach, -1, 1)

    # The n-th derivative is (1 - s²)^(p - n) times a polynomial, and moving it onto the bump
    # changes its sign n times.
    weights, factor = [], np.polynomial.Polynomial([1.0])
    for n in range(order + 1):
        values = jnp.polyval(jnp.asarray(factor.coef[::-1], dtype), s, unroll=order + 1)
        weights.append(values * (1 - s**2) ** (power - n) / (-reach) ** n / reach)
        factor = factor.deriv() * [1, 0, -1] + factor * [0, -2 * (power - n)]

    # A derivative's sum is zero only as an integral, and the rest would let a field's offset in.
    shape = weights[0] / weights[0].sum(axis=1, keepdims=True)
    weights[1:] = [each - each.sum(axis=1, keepdims=True) * shape for each in weights[1:]]

    # Where the bumps lie apart, the probes skip what is between them.
    stride = jnp.minimum(spacing, 2 * reach)
    length = (count - 1) * stride + 2 * reach - 1
    if samples <= (probes := int(_PROBES_PER_BUMP * count)):
        return Bumps(jnp.stack(weights), jnp.arange(samples), jnp.ones((), dtype))
    places = length * scattered(probes).astype(dtype)
    places += jnp.minimum(places // stride, count - 1) * (spacing - stride)
    return Bumps(jnp.stack(weights), places.astype(int).clip(0, samples - 1), length / probes)
