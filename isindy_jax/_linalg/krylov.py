"""Solving a linear system near the identity, where each product is costly to run and to compile.

JAX's GMRES holds three copies of the operator, and applies it twice more than it iterates.
Generalised conjugate residuals take the same steps with one copy and no spare product.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .derivatives import ratio

# Directions that are remembered: several times the iterations that such a system needs.
_MEMORY = 20
_MOST_ITERATIONS = 100


def conjugate_residuals(operator: Callable[[Any], Any], target: Any, tolerance: float) -> Any:
    """The pytree that `operator` takes to `target`, to a relative residual of `tolerance`.

    It is NaN if the residual stays above the root of that, as for a singular system.
    """
    flat, unravel = ravel_pytree(target)
    size = jnp.linalg.norm(flat)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, residual, directions, images = carry
        image = ravel_pytree(operator(unravel(residual)))[0]
        overlaps = images @ image
        direction, image = residual - overlaps @ directions, image - overlaps @ images
        direction, image = (ratio(part, jnp.linalg.norm(image)) for part in (direction, image))
        step, slot = image @ residual, count % _MEMORY
        return (
            count + 1,
            solution + step * direction,
            residual - step * image,
            directions.at[slot].set(direction),
            images.at[slot].set(image),
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (jnp.linalg.norm(carry[2]) > tolerance * size) & (carry[0] < _MOST_ITERATIONS)

    none = jnp.zeros((_MEMORY, flat.size), flat.dtype)
    start = (jnp.zeros((), int), jnp.zeros_like(flat), flat, none, none)
    _, solution, residual, _, _ = jax.lax.while_loop(unfinished, improve, start)
    solved = jnp.linalg.norm(residual) <= tolerance**0.5 * size
    return unravel(jnp.where(solved, solution, jnp.nan))
