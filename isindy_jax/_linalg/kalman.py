"""Least squares along a chain of states, in O(n): a Kalman filter and its adjoint smoother.

The chain is `x[k + 1] = transition[k] @ x[k] + drive[k] + slack[k]`, and it is fitted to zero:
the cost is `Σ weight x² + Σ slack² / slack_variance + Σ x[0]² / first_variance`. Its normal
equations are block-tridiagonal. This covariance form factorises them without trouble from a zero
weight (nothing observed) or from a vanishing slack (exact dynamics). Where an accelerator
would wait on each step of a recursion, `parallel` takes it over.
"""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile.devices import parallel_in_time
from .._compile.kernels import single_kernel
from . import parallel
from .inverses import inverse_root
from .products import UNROLLED_STATES, product


def _scan(step: Callable, first: Array, samples: tuple, *, reverse: bool = False) -> Any:
    """`jax.lax.scan` of a step whose only linear algebra is on matrices the size of `first`."""

    def scan(first: Array, samples: tuple) -> Any:
        return jax.lax.scan(step, first, samples, reverse=reverse)

    return (scan if len(first) > UNROLLED_STATES else single_kernel(scan))(first, samples)


def _observe(
    covariance: Float[Array, "state state"], weight: Float[Array, " state"]
) -> tuple[Float[Array, "state state"], ...]:
    """One measurement update: the new covariance, the map of the mean, and the whitener."""
    size = weight.shape[0]
    identity = jnp.eye(size, dtype=covariance.dtype)
    seen = weight > 0
    root = jnp.where(seen, jnp.sqrt(jnp.where(seen, weight, 1)), 0)
    if size > UNROLLED_STATES:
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

    @staticmethod
    def of(transition: Array, weight: Array, covariance: Array) -> "Chain":
        """From its `covariances`, for all times at once."""
        _, keep, whitener = jax.vmap(_observe)(covariance, weight)
        return Chain(covariance, product(transition, keep), whitener)

    def smooth(
        self, first: Float[Array, " state"], drive: Float[Array, "time state"]
    ) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
        """The best states for this drive and prior mean of `x[0]`, and the innovations."""
        _, predicted = predict(self.feedback, first[:, None], drive[..., None])
        innovations = product(self.whitener, predicted)

        def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            adjoint = step[1] + product(step[0].mT, later)
            return adjoint, adjoint

        pull = product(self.whitener.mT, innovations)
        if parallel_in_time():
            later = predict(self.feedback.mT[::-1], jnp.zeros_like(pull[0]), pull[::-1])[1][::-1]
            adjoints = backward(later, (self.feedback, pull))[0]
        else:
            steps = self.feedback, pull
            _, adjoints = _scan(backward, jnp.zeros_like(pull[0]), steps, reverse=True)
        return (predicted - product(self.covariance, adjoints))[..., 0], innovations[..., 0]


def factorise(
    transition: Float[Array, "time state state"],
    weight: Float[Array, "time state"],
    slack_variance: Float[Array, "time state"],
    first_variance: Float[Array, " state"],
) -> Chain:
    """Factorise a chain. The last transition and slack lead nowhere and are not used."""
    found = covariances(transition, weight, slack_variance, first_variance)
    return Chain.of(transition, weight, found)


def covariances(
    transition: Float[Array, "time state state"],
    weight: Float[Array, "time state"],
    slack_variance: Float[Array, "time state"],
    first_variance: Float[Array, " state"],
) -> Float[Array, "time state state"]:
    """The sequential part of `factorise`."""
    return _covariances(jnp.diag(first_variance), (transition, weight, slack_variance))


def _next_covariance(covariance: Array, link: tuple[Array, ...]) -> Float[Array, "state state"]:
    move, precision, slack = link
    moved = product(product(move, _observe(covariance, precision)[0]), move.T)
    return (moved + moved.T) / 2 + jnp.diag(slack)


@jax.custom_jvp
def _covariances(first: Array, links: tuple[Array, ...]) -> Float[Array, "time state state"]:
    if parallel_in_time():
        return parallel.covariances(first, *links)
    return _scan(lambda last, link: (_next_covariance(last, link), last), first, links)[1]


@_covariances.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # A change in one covariance reaches the next through the feedback alone. That leaves a far
    # smaller sequential step than differentiating the filter's own.
    covariance, links = _covariances(*primals), primals[1]
    feedback = product(links[0], jax.vmap(_observe)(covariance, links[1])[1])
    step = functools.partial(jax.vmap(_next_covariance), covariance)
    _, sources = jax.jvp(step, (links,), (tangents[1],))

    def carried(matrix: Array, change: Array) -> Array:
        return product(product(matrix, change), matrix.mT)

    def forward(change: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        return carried(link[0], change) + link[1], change

    if parallel_in_time():
        return covariance, parallel.affine_recursion(carried, feedback, tangents[0], sources)[1]
    return covariance, jax.lax.scan(forward, tangents[0], (feedback, sources))[1]


def predict(
    feedback: Float[Array, "time state state"],
    first: Float[Array, "state column"],
    drive: Float[Array, "time state column"],
) -> tuple[Float[Array, "state column"], Float[Array, "time state column"]]:
    """Each state given the observations before it, for several drives, and the state after."""

    def forward(mean: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(step[0], mean) + step[1], mean

    if parallel_in_time():
        return parallel.affine_recursion(product, feedback, first, drive)
    return _scan(forward, first, (feedback, drive))
