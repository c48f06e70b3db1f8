"""The Kalman filter's recursions in log n steps, each of which works on every sample at once.

Each step of a recursion is a map, and maps of its kind compose to another of that kind (Särkkä and
García-Fernández, "Temporal parallelization of Bayesian smoothers", 2021). cuthbert and dynamax do
this for one mean at a time. A fit has a mean for each coefficient, and all share one covariance.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .inverses import inverses
from .products import UNROLLED_STATES, product

_Maps = TypeVar("_Maps")


def prefixes(then: Callable[[_Maps, _Maps], _Maps], maps: _Maps) -> _Maps:
    """Each of `maps` composed with all before it, where `then(earlier, later)` composes stacks.

    This is Hillis and Steele's doubling. `jax.lax.associative_scan` does less arithmetic, but in
    twice the steps, each of which has its own shape and must be compiled.
    """
    length = len(jax.tree.leaves(maps)[0])

    def double(level: Array, maps: Any) -> Any:
        before = jnp.arange(length) - (1 << level)
        joined = then(jax.tree.map(lambda part: part[jnp.maximum(before, 0)], maps), maps)
        return jax.tree.map(
            lambda new, old: jnp.where((before >= 0).reshape(-1, *[1] * (old.ndim - 1)), new, old),
            joined,
            maps,
        )

    return jax.lax.fori_loop(0, (length - 1).bit_length(), double, maps)


def affine_recursion(
    act: Callable[[Array, Array], Array], matrices: Array, first: Array, drive: Array
) -> tuple[Array, Array]:
    """The last of `x[k + 1] = act(matrices[k], x[k]) + drive[k]`, and those before it."""

    def then(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(later[0], earlier[0]), act(later[0], earlier[1]) + later[1]

    # The first map is a constant.
    maps = _after(jnp.zeros_like(matrices[0]), matrices), _after(first, drive)
    values = prefixes(then, maps)[1]
    return values[-1], values[:-1]


def covariances(
    first: Float[Array, "state state"],
    transition: Float[Array, "time state state"],
    weight: Float[Array, "time state"],
    slack: Float[Array, "time state"],
) -> Float[Array, "time state state"]:
    """Each predicted covariance. A step is the map `P ↦ A (P⁻¹ + J)⁻¹ Aᵀ + C`."""

    def then(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, ...]:
        (move, spread, information), (onward, added, seen) = earlier, later
        # Through a root of the covariance, a vague start is narrowed with no cancellation.
        root = _root(spread)
        inner = identity + product(root.mT, product(seen, root))
        inverse = inverses(inner.transpose(1, 2, 0)).transpose(2, 0, 1)
        narrowed = product(root, product(inverse, root.mT))
        kept = move - product(narrowed, product(seen, move))
        return (
            product(onward, kept),
            _symmetric(product(onward, product(narrowed, onward.mT))) + added,
            _symmetric(product(move.mT, product(seen, kept))) + information,
        )

    identity, zero = jnp.eye(len(first), dtype=first.dtype), jnp.zeros_like(first)
    links = transition[:-1], slack[:-1, None] * identity, weight[:-1, None] * identity
    return prefixes(then, tuple(map(_after, (zero, first, zero), links)))[1]


def _after(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest])


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _root(matrices: Float[Array, "time state state"]) -> Float[Array, "time state state"]:
    """Cholesky's factors of matrices that may be singular, which LAPACK's would not take."""
    size = matrices.shape[-1]
    rounding = jnp.finfo(matrices.dtype).eps * jnp.diagonal(matrices, axis1=1, axis2=2)

    def eliminate(left: Array, i: Array) -> tuple[Array, Array]:
        pivot = jnp.where(left[:, i, i] > rounding[:, i], left[:, i, i], jnp.inf)
        column = left[:, i] * (jnp.arange(size) >= i) * jax.lax.rsqrt(pivot)[:, None]
        return left - column[:, :, None] * column[:, None], column

    columns = jax.lax.scan(eliminate, matrices, jnp.arange(size), unroll=size <= UNROLLED_STATES)[1]
    return columns.transpose(1, 2, 0)
