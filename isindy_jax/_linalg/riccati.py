"""Minimising a chain of quadratics in linear time: a banded factorisation in state-space form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .inverses import inverse_root


def minimise_chain(
    transitions: Float[Array, "link size size+1"],
    hessians: Float[Array, "link size+1 size+1"],
    loads: Float[Array, "link size+1"],
) -> tuple[Float[Array, "link size+1"], Float[Array, ""], Float[Array, ""]]:
    """Minimise the sum of `z_k' H_k z_k - 2 z_k' b_k` over a chain of vectors `z_k`.

    Each link has one free number, its last. The others follow from the link before, as
    `transitions[k - 1] @ z_{k-1}`; in the first link they are free too.

    Returns:
        The minimiser, the minimum, and the log-determinant of the Hessian in the free numbers.
    """
    size = transitions.shape[1]

    def eliminate(ahead: tuple, link: tuple) -> tuple[tuple, tuple]:
        transition, hessian, load = link
        hessian = hessian + transition.T @ ahead[0] @ transition
        load = load + transition.T @ ahead[1]
        pivot, coupling = hessian[-1, -1], hessian[-1, :-1]
        gain, offset = coupling / pivot, load[-1] / pivot
        remainder = hessian[:-1, :-1] - jnp.outer(gain, coupling)
        # The recursion amplifies whatever asymmetry rounding leaves.
        remainder = (remainder + remainder.T) / 2
        return (remainder, load[:-1] - coupling * offset), (gain, offset, pivot)

    nothing = (jnp.zeros((size, size), loads.dtype), jnp.zeros(size, loads.dtype))
    (hessian, load), (gains, offsets, pivots) = jax.lax.scan(
        eliminate, nothing, (transitions, hessians, loads), reverse=True
    )
    root = inverse_root(hessian)
    first = root.T @ (root @ load)

    def substitute(state: Array, link: tuple) -> tuple[Array, Array]:
        transition, gain, offset = link
        z = jnp.append(state, offset - gain @ state)
        return transition @ z, z

    _, solution = jax.lax.scan(substitute, first, (transitions, gains, offsets))
    minimum = -first @ load - jnp.sum(pivots * offsets**2)
    return solution, minimum, jnp.log(pivots).sum() - 2 * jnp.log(jnp.diag(root)).sum()
