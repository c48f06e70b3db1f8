"""Thresholding on the normal equations: fast, and it says when rounding may have swayed it.

The Gram matrix is inverted once, and dropping a term is then a change of rank one. Every round
bounds the error of each coefficient, to first order, from the last step of iterative refinement
and the rounding in the Gram matrix. A round that this leaves in doubt gets a step of refinement
against the data themselves, which is far cheaper than factorising them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._compile.kernels import single_kernel

# Rounding in a sum grows as the root of its length. In a product of two unit vectors with this many
# entries it is about one machine epsilon. The bound has every such error take the worst sign.
ROWS_PER_EPSILON = 256
# A first-order bound holds only while rounding changes the inverse by a small part of itself.
MOST_CHANGE = 0.1
# Each step of iterative refinement shrinks the error by that factor. The last one measures it.
REFINEMENTS = 2


class Products(NamedTuple):
    """The features' products with one another and with the targets, and the targets' squares."""

    gram: Float[Array, "term term"]
    loads: Float[Array, "state term"]
    squares: Float[Array, " state"]

    @staticmethod
    def of(features: Float[Array, "term time"], targets: Float[Array, "state time"]) -> "Products":
        # A product with so few rows would spend longer on rearranging the features than on sums.
        loads = jnp.stack([features @ target for target in targets])
        return Products(features @ features.T, loads, jnp.stack([row @ row for row in targets]))


class _Round(NamedTuple):
    inverse: Array
    coefficients: Array
    support: Array
    dropping: Array
    errors: Array
    certain: Array
    refined: Array


@single_kernel
def _invert(matrix: Float[Array, "term term"]) -> Float[Array, "term term"]:
    """Gauss-Jordan elimination. At this size a call to LAPACK costs more than the arithmetic."""
    position = jnp.arange(matrix.shape[0])

    def sweep(index: Array, matrix: Array) -> Array:
        row, here = matrix[index], position == index
        edge = jnp.where(here, -1.0, row)
        rest = jnp.where(here[:, None] | here, 0.0, matrix)
        return rest - edge[:, None] * (edge / row[index])

    return -jax.lax.fori_loop(0, matrix.shape[0], sweep, matrix)


@single_kernel
def _drop(inverse: Array, coefficients: Array, order: Array, counts: Array, most: Array) -> tuple:
    """Take the first `counts` terms of `order` out of each equation."""

    def drop(inverse: Array, coefficients: Array, term: Array, wanted: Array) -> tuple:
        row = inverse[term]
        direction = jnp.where(wanted, row / row[term], 0.0)
        return inverse - direction[:, None] * row, coefficients - direction * coefficients[term]

    def step(index: Array, carry: tuple) -> tuple:
        return jax.vmap(drop)(carry[0], carry[1], order[:, index], index < counts)

    return jax.lax.fori_loop(0, most, step, (inverse, coefficients))


def select_from_gram(
    products: Products,
    data: Callable[[], tuple[Array, Array]],
    rows: int,
    threshold: Float[Array, " state"],
) -> tuple[Float[Array, "state term"], Bool[Array, ""]]:
    """Sequentially thresholded least squares, from the products of the features and the targets.

    Args:
        products: Of the features and the targets.
        data: Gives the features and the targets again. Few calls reach it.
        rows: How many samples each product sums.
        threshold: One per target.

    Returns:
        The coefficients, and whether they are certain: every term was further from the threshold
        than its error, and the coefficients that remain are good to half the working digits.
    """
    size, epsilon = len(products.gram), jnp.finfo(products.gram.dtype).eps
    rounding = epsilon * (1 + rows / ROWS_PER_EPSILON) ** 0.5
    position = jnp.arange(size)
    lengths, sizes = jnp.sqrt(jnp.diag(products.gram)), jnp.sqrt(products.squares)[:, None]
    normal, loads = products.gram / lengths / lengths[:, None], products.loads / lengths / sizes
    units = sizes / lengths
    limits = threshold[:, None] / units

    def judge(inverse: Array, coefficients: Array, support: Array, errors: Array) -> _Round:
        margins = jnp.abs(coefficients) - limits
        dropping = support & (margins <= 0)
        clear = jnp.all(~support | (jnp.abs(margins) > errors))
        accurate = jnp.all(errors <= epsilon**0.5 * jnp.abs(coefficients))
        certain = clear & (dropping.any() | accurate)
        return _Round(inverse, coefficients, support, dropping, errors, certain, jnp.array(False))

    def sensitivities(inverse: Array, coefficients: Array, support: Array) -> tuple[Array, Array]:
        reach = support * jnp.sum(jnp.abs(inverse) * support[:, None], axis=2)
        return reach, 1 + jnp.abs(coefficients).sum(axis=1, keepdims=True)

    def refit(last: _Round) -> _Round:
        # The positions of the terms to drop. Counting is quicker than a sort this short.
        ranks = jnp.sum(last.dropping[:, None] & (position <= position[:, None]), axis=2)
        order = jnp.minimum(jnp.sum(ranks[:, None] <= position[:, None], axis=2), size - 1)
        counts = ranks[:, -1]
        inverse, coefficients = _drop(last.inverse, last.coefficients, order, counts, counts.max())
        support = last.support & ~last.dropping

        # Dropping leaves behind the rounding of the full model's much larger inverse.
        coefficients = correction = support * coefficients
        for _ in range(REFINEMENTS):
            residuals = support * (loads - jnp.sum(normal * coefficients[:, None], axis=2))
            correction = support * jnp.sum(inverse * residuals[:, None], axis=2)
            coefficients += correction
        reach, weight = sensitivities(inverse, coefficients, support)
        errors = jnp.abs(correction) + rounding * reach * weight
        return judge(inverse, coefficients, support, errors)

    def refine(last: _Round) -> _Round:
        (inverse, coefficients, support), (features, targets) = last[:3], data()
        residuals = (targets - (coefficients * units) @ features) / sizes
        pulls = support * (residuals @ features.T) / lengths
        correction = support * jnp.sum(inverse * pulls[:, None], axis=2)
        reach, weight = sensitivities(inverse, coefficients, support)
        # What is left is the rounding in the residuals and in their products, which QR has too,
        # and the inverse's own error in the correction.
        errors = rounding * (
            reach**0.5 * weight + reach * jnp.linalg.norm(residuals, axis=1)[:, None]
        )
        errors += change * support * jnp.abs(correction).sum(axis=1, keepdims=True)
        refined = judge(inverse, coefficients + correction, support, errors)
        return refined._replace(refined=jnp.array(True))

    def goes_on(last: _Round) -> Array:
        return last.certain & jnp.any(last.dropping | jnp.isinf(last.errors))

    def until_in_doubt(last: _Round) -> _Round:
        return jax.lax.while_loop(
            goes_on, refit, jax.lax.cond(last.certain, lambda x: x, refine, last)
        )

    inverse = _invert(normal)
    # This is NaN where rounding has left the matrix indefinite.
    change = rounding * jnp.sqrt(jnp.diag(inverse)).sum() ** 2
    full = jnp.ones(loads.shape, bool)
    start = _Round(
        jnp.broadcast_to(inverse, (len(loads), size, size)),
        jnp.sum(inverse * loads[:, None], axis=2),
        full,
        ~full,
        jnp.full_like(loads, jnp.inf),
        (change < MOST_CHANGE) & jnp.all(threshold >= 0),
        jnp.array(True),
    )
    end = jax.lax.while_loop(
        lambda last: goes_on(last) | ~(last.certain | last.refined), until_in_doubt, start
    )
    return jnp.where(end.support, end.coefficients * units, 0.0), end.certain
