"""The terms' integrals against the test functions, and what the noise does to them.

Lengths and times count in steps of the grid. The columns are the library's terms, followed by each
field's derivative in time.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._libraries.derivatives import Derivatives
from ..._libraries.polynomial import differentiate
from ..._steps.bumps import Bumps, bumps
from ..._steps.spectrum import cutoff

# Bumps along each axis, for one and for two dimensions of space. With a fixed number, the cost is
# linear in the samples.
_MOST_BUMPS = {1: 64, 2: 28}

# Values of a field whose monomials are held at once.
_BLOCK = 2**15


class Integrals(NamedTuple):
    """
    Attributes:
        axes: The test functions are products of a bump in time and one along each axis of space.
        values: Free of the bias that noise gives a power.
        noise: What the noise is expected to add to the products of two columns.
        jitter: The covariance of the terms' products with any noise of unit power.
        gains: At the probes, how each monomial answers to one deviation of each field's noise.
        fastest: The highest of the axes' cutoffs.
    """

    axes: tuple[Bumps, ...]
    values: Float[Array, "column *bump"]
    noise: Float[Array, "column column"]
    jitter: Float[Array, "column column"]
    gains: Float[Array, "monomial field ..."]
    fastest: Float[Array, ""]


def layout(library: Derivatives) -> tuple[np.ndarray, np.ndarray]:
    """Each column's monomial, and how often it is differentiated in time and along each axis."""
    fields, dimensions = library.n_fields, library.n_dimensions
    in_time = np.tile(np.eye(1, 1 + dimensions, dtype=int), (fields, 1))
    orders = np.vstack([np.pad(library.orders, ((0, 0), (1, 0))), in_time])
    return np.append(library.bases, 1 + np.arange(fields)), orders


def integrate(
    library: Derivatives,
    u: Float[Array, "field *grid"],
    variance: Float[Array, " field"],
    colour: Float[Array, ""] | float = 1.0,
) -> Integrals:
    """In the waves that the test functions pass, the noise has `colour` times its mean power."""
    highest = (1, *[library.order] * library.n_dimensions)
    most = _MOST_BUMPS[library.n_dimensions]
    cutoffs = [cutoff(u, colour * variance, axis) for axis in range(1, u.ndim)]
    axes = tuple(
        bumps(samples, min(samples // 2, most), order, each)
        for samples, order, each in zip(u.shape[1:], highest, cutoffs, strict=True)
    )
    monomials, rates, products = _over_time(library, u, axes)
    slopes = _slopes(library, u.dtype) * jnp.sqrt(variance)[:, None, None]
    unbiased = _hermite(slopes, library.degree)
    monomials = jnp.tensordot(unbiased, monomials, 1)

    parts: dict[tuple[int, ...], Array] = {(): monomials}
    for axis, each in enumerate(axes[1:], 2):
        rates = along(each.weights[0], rates, axis)
        parts = {
            (*done, n): along(each.weights[n], part, axis)
            for done, part in parts.items()
            for n in range(library.order + 1 - sum(done))
        }
    terms = jnp.concatenate([parts[tuple(each)][1:] for each in library.operators.tolist()])
    constant = parts[(0,) * library.n_dimensions][: int(library.bias)]

    bases, orders = layout(library)
    products = unbiased @ products @ unbiased.T
    overlaps = colour * math.prod(
        each.overlaps[n][:, n] for each, n in zip(axes, orders.T, strict=True)
    )
    # The first term of the series is an upper bound, and positive definite whatever the draw.
    noise, jitter = (
        overlaps * _covariances(slopes, products, n)[bases][:, bases] for n in (library.degree, 1)
    )
    jitter /= math.prod(each.independent for each in axes)
    probed = u
    for axis, each in enumerate(axes, 1):
        probed = jnp.take(probed, each.probes, axis)
    gains = jnp.tensordot((slopes @ unbiased).swapaxes(0, 1), _monomials(library, probed), 1)
    gains *= colour**0.5
    values = jnp.concatenate([constant, terms, rates])
    return Integrals(axes, values, noise, jitter, gains, jnp.stack(cutoffs).max())


def along(matrix: Array, array: Array, axis: int) -> Array:
    """`matrix` applied to one axis of `array`."""
    return jnp.moveaxis(jnp.tensordot(array, matrix, (axis, 1)), -1, axis)


def _monomials(library: Derivatives, u: Array) -> Array:
    return library.monomials.columns(u.reshape(len(u), -1)).reshape(-1, *u.shape[1:])


def _over_time(library: Derivatives, u: Array, axes: tuple[Bumps, ...]) -> tuple[Array, ...]:
    """The integrals in time of the monomials and the fields' rates; the monomials' mean products.

    This is the one pass over all the samples.
    """
    time, space = axes[0], u.shape[2:]
    coverage = functools.reduce(jnp.outer, (each.coverage for each in axes[1:])).ravel()

    def at(place: tuple[Array, Array]) -> tuple[Array, ...]:
        fields, share = place
        monomials = library.monomials.columns(fields)
        products = share * (monomials * time.coverage) @ monomials.T
        return monomials @ time.weights[0].T, fields @ time.weights[1].T, products

    places = jnp.moveaxis(u.reshape(*u.shape[:2], -1), 2, 0), coverage
    *found, products = jax.lax.map(at, places, batch_size=_batch(math.prod(space), u.shape[1]))
    monomials, rates = (jnp.moveaxis(x, 0, 2).reshape(*x.shape[1:], *space) for x in found)
    return monomials, rates, products.sum(axis=0)


def _batch(places: int, samples: int) -> int:
    return math.ceil(places / math.ceil(places * samples / _BLOCK))


def _slopes(library: Derivatives, dtype: Any) -> Float[Array, "field monomial monomial"]:
    """Each monomial's derivative in each field, as a combination of the monomials."""
    size = library.monomials.size(library.n_fields)
    _, slopes = differentiate(library.monomials, jnp.eye(size, dtype=dtype), library.n_fields)
    return jnp.pad(slopes, ((0, 0), (0, 0), (0, size - slopes.shape[2]))).swapaxes(0, 1)


def _hermite(slopes: Array, degree: int) -> Float[Array, "monomial monomial"]:
    """Turns the monomials of noisy fields into unbiased estimates of the clean fields' monomials.

    Gaussian noise acts on a polynomial as the heat equation does, and this runs that backwards.
    """
    laplacian = jnp.sum(slopes @ slopes, axis=0)
    total = term = jnp.eye(len(laplacian), dtype=laplacian.dtype)
    for n in range(1, degree // 2 + 1):
        term = -term @ laplacian / (2 * n)
        total += term
    return total


def _covariances(slopes: Array, products: Array, degree: int) -> Float[Array, "monomial monomial"]:
    """An unbiased estimate of the covariance of those estimates, from their mean `products`."""
    total, term = jnp.zeros_like(products), products
    for n in range(1, degree + 1):
        term = -jnp.sum(slopes @ term @ slopes.mT, axis=0) / n
        total -= term
    return total


def moment_covariance(
    library: Derivatives, found: Integrals, weights: Float[Array, " column"]
) -> Float[Array, "term term"]:
    """The covariance of the terms' products with a residual: the sum of the columns so weighted.

    Each product is a weighted sum of the noise in every sample. Those weights are formed at the
    probes, so the overlap of the test functions and the local size of the noise both count.
    The terms' own noise is correlated with the residual's, which adds at most the second part.
    """
    (time, *space), (bases, orders) = found.axes, map(jnp.asarray, layout(library))
    terms = len(library.bases)
    in_time = jnp.stack([along(w[:, time.probes].T, found.values[:terms], 1) for w in time.weights])
    in_space = [each.weights[:, :, each.probes].mT for each in space]
    used = jnp.argsort(weights == 0)

    def add(number: Array, total: Array) -> Array:
        column = used[number]
        part = in_time[orders[column, 0]]
        for axis, matrices in enumerate(in_space, 1):
            part = along(matrices[orders[column, axis]], part, 1 + axis)
        return total + part[:, None] * (weights[column] * found.gains[bases[column]])

    zero = jnp.zeros((terms, *found.gains.shape[1:]), weights.dtype)
    total = jax.lax.fori_loop(0, jnp.sum(weights != 0), add, zero).reshape(terms, -1)
    probed = total @ total.T * math.prod(each.share for each in found.axes)
    return probed + found.jitter[:terms, :terms] * jnp.abs(weights @ found.noise @ weights)
