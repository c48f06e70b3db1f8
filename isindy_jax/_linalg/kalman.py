"""Least squares along a chain of states, in O(n): a Kalman filter and its adjoint smoother.

The chain is `x[k + 1] = transition[k] @ x[k] + drive[k] + slack[k]`, and it is fitted to zero:
the cost is `Σ weight x² + Σ slack² / slack_variance + Σ x[0]² / first_variance`. Its normal
equations are block-tridiagonal. This covariance form factorises them without trouble from a zero
weight (nothing observed) or from a vanishing slack (exact dynamics).
"""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile.kernels import single_kernel
from .inverses import inverse_root

# Up to this size a product written out term by term fuses with its neighbours, which beats a
# call to a matrix routine. Above it the written-out form only slows compilation.
_UNROLLED_STATES = 5


def product(
    left: Float[Array, "*#batch row inner"], right: Float[Array, "*#batch inner column"]
) -> Float[Array, "*batch row column"]:
    """`left @ right`, for stacks of small matrices."""
    inner = left.shape[-1]
    if inner > _UNROLLED_STATES:
        return left @ right
    total = left[..., :, :1] * right[..., :1, :]
    for i in range(1, inner):
        total = total + left[..., :, i : i + 1] * right[..., i : i + 1, :]
    return total


def _scan(step: Callable, first: Array, samples: tuple, *, reverse: bool = False) -> Any:
    """`jax.lax.scan` of a step whose only linear algebra is on matrices the size of `first`."""

    def scan(first: Array, samples: tuple) -> Any:
        return jax.lax.scan(step, first, samples, reverse=reverse)

    return (scan if len(first) > _UNROLLED_STATES else single_kernel(scan))(first, samples)


def _observe(
    covariance: Float[Array, "state state"], weight: Float[Array, " state"]
) -> tuple[Float[Array, "state state"], ...]:
    """One measurement update: the new covariance, the map of the mean, and the whitener."""
    size = weight.shape[0]
    identity = jnp.eye(size, dtype=covariance.dtype)
    seen = weight > 0
    root = jnp.where(seen, jnp.sqrt(jnp.where(seen, weight, 1)), 0)
    if size > _UNROLLED_STATES:
        whitener = inverse_root(identity + root[:, None] * covariance * root) * root
        half = whitener @ covariance
        return covariance - half.T @ half, identity - half.T @ whitener, whitener
    keep, rows = identity, []
    for i in range(size):
        scale = root[i] * jax.lax.rsqrt(1 + weight[i] * covariance[i, i])
        half = covariance[i] * scale
        rows.append(keep[i] * scale)
        keep = keep - half[:, None] * rows[-1]
        covariance = covariance - half[:, None] * half
    return covariance, keep, jnp.stack(rows)


@final
class Chain(eqx.Module):
    """A factorised chain. Factorise once, then whiten or smooth any number of drives.

    Attributes:
        covariance: Of each state, given the observations before it.
        feedback: Carries one predicted state to the next.
        whitener: Turns a predicted state into independent innovations of unit variance.
    """

    covariance: Float[Array, "time state state"]
    feedback: Float[Array, "time state state"]
    whitener: Float[Array, "time state state"]

    def smooth(
        self, first: Float[Array, " state"], drive: Float[Array, "time state"]
    ) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
        """The best states for this drive and prior mean of `x[0]`, and the innovations."""
        _, predicted = predict(self.feedback, first[:, None], drive[..., None])
        innovations = product(self.whitener, predicted)

        def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            adjoint = step[1] + product(step[0].T, later)
            return adjoint, adjoint

        pull = product(self.whitener.mT, innovations)
        _, adjoints = _scan(backward, jnp.zeros_like(pull[0]), (self.feedback, pull), reverse=True)
        return (predicted - product(self.covariance, adjoints))[..., 0], innovations[..., 0]


def factorise(
    transition: Float[Array, "time state state"],
    weight: Float[Array, "time state"],
    slack_variance: Float[Array, "time state"],
    first_variance: Float[Array, " state"],
) -> Chain:
    """Factorise a chain. The last transition and slack lead nowhere and are not used."""
    # Only the covariance is sequential. The rest is recomputed for all times at once.
    covariance = _covariances(jnp.diag(first_variance), (transition, weight, slack_variance))
    _, keep, whitener = jax.vmap(_observe)(covariance, weight)
    return Chain(covariance, product(transition, keep), whitener)


def _next_covariance(covariance: Array, link: tuple[Array, ...]) -> Float[Array, "state state"]:
    move, precision, slack = link
    moved = product(product(move, _observe(covariance, precision)[0]), move.T)
    return (moved + moved.T) / 2 + jnp.diag(slack)


@jax.custom_jvp
def _covariances(first: Array, links: tuple[Array, ...]) -> Float[Array, "time state state"]:
    return _scan(lambda last, link: (_next_covariance(last, link), last), first, links)[1]


@_covariances.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A change in one covariance reaches the next through the feedback alone. That leaves a far
    # smaller sequential step than differentiating the filter's own.
    covariance, links = _covariances(*primals), primals[1]
    feedback = product(links[0], jax.vmap(_observe)(covariance, links[1])[1])
    step = functools.partial(jax.vmap(_next_covariance), covariance)
    _, sources = jax.jvp(step, (links,), (tangents[1],))

    def forward(change: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(product(link[0], change), link[0].T) + link[1], change

    return covariance, jax.lax.scan(forward, tangents[0], (feedback, sources))[1]


def predict(
    feedback: Float[Array, "time state state"],
    first: Float[Array, "state column"],
    drive: Float[Array, "time state column"],
) -> tuple[Float[Array, "state column"], Float[Array, "time state column"]]:
    """Each state given the observations before it, for several drives, and the state after."""

    def forward(mean: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(step[0], mean) + step[1], mean

    return _scan(forward, first, (feedback, drive))
