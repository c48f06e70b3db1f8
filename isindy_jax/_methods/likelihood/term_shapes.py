"""How the terms change with the parameters inside them, along given states.

A coefficient takes up any change in a term's size, as when `E` moves in `exp(-E/T)`. What a
parameter does is therefore judged by the term's shape: the term over its norm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio
from ..problem import Problem, Restrictions

# Of the distance over which a shape changes linearly. At the whole of it `sin(w x)` may vanish.
_TRUSTED = 0.9


class Shapes(NamedTuple):
    """
    Attributes:
        involved: Whether each term holds each parameter.
        scalable: The terms whose coefficients the constraints allow to grow or shrink together.
        norms: Of the terms.
        growth: The derivatives of their logarithms, or zero for a term that is not scalable.
        reach: How far each parameter can move before some shape stops changing linearly.
    """

    involved: Bool[Array, "term parameter"]
    scalable: Bool[Array, " term"]
    norms: Float[Array, " term"]
    growth: Float[Array, "term parameter"]
    reach: Float[Array, " parameter"]

    def carried(
        self, old: Array, new: Array, change: Float[Array, " parameter"], norms: Array
    ) -> Float[Array, "state term"]:
        """Coefficients for terms of other `norms`, after a linearised step from `old` to `new`."""
        linear = new + jnp.where(new != 0, old, 0) * (self.growth @ change)
        return jnp.where(self.scalable & (norms > 0), linear * ratio(self.norms, norms), new)


def terms_at(problem: Problem, states: Array, parameters: Array) -> Float[Array, "term time"]:
    """The terms along `states`, and zero in the padding."""
    moved = problem.at(parameters[None])
    terms = moved.library.columns(moved.variables(problem.input_times, states.T))
    return problem.timeline.masked(terms, axis=-1)


def norms_at(problem: Problem, states: Array, parameters: Array) -> Float[Array, " term"]:
    return jnp.linalg.norm(terms_at(problem, states, parameters), axis=1)


def involvement(problem: Problem, states: Array, parameters: Any) -> Bool[Array, "term parameter"]:
    """Which terms a NaN reaches from each parameter. A slope could be zero by chance."""

    def undefined(spoilt: Array) -> Array:
        values = jnp.where(jnp.arange(len(parameters)) == spoilt, jnp.nan, parameters)
        return jnp.isnan(terms_at(problem, states, values)).sum(axis=1)

    counts = jax.lax.map(undefined, jnp.arange(-1, len(parameters)))
    return (counts[1:] > counts[0]).T


def scalable_terms(restrictions: Restrictions) -> Bool[Array, " term"]:
    touched = (restrictions.matrix != 0).any(axis=1)
    binding = (touched.sum(axis=1) > 1) | (restrictions.values != 0)
    held = (restrictions.fixed != 0).any(axis=0) | (touched & binding[:, None]).any(axis=0)
    if (bounds := restrictions.bounds) is not None:
        held |= (jnp.isfinite(bounds) & (bounds != 0)).any(axis=(0, 1))
    return ~held


def shapes(problem: Problem, restrictions: Restrictions, states: Array, parameters: Any) -> Shapes:
    """Nothing here has a derivative."""
    problem, restrictions, states, parameters = jax.lax.stop_gradient(
        (problem, restrictions, states, parameters)
    )
    involved = involvement(problem, states, parameters)
    scalable = scalable_terms(restrictions) & involved.any(axis=1)

    def along(direction: Array) -> tuple[Array, Array, Array]:
        def sloped(at: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda p: terms_at(problem, states, p), (at,), (direction,))

        (terms, slopes), (_, bends) = jax.jvp(sloped, (parameters,), (direction,))
        parts = [jnp.where(jnp.isfinite(part), part, 0) for part in (terms, slopes, bends)]
        norms = jnp.linalg.norm(parts[0], axis=1)
        unit, slopes, bends = (ratio(part, norms[:, None]) for part in parts)

        def parallel(part: Array) -> Array:
            return jnp.sum(unit * part * scalable[:, None], axis=1, keepdims=True)

        growth = parallel(slopes)
        bends -= 2 * growth * slopes
        speed = jnp.linalg.norm(slopes - growth * unit, axis=1)
        turning = ratio(jnp.linalg.norm(bends - parallel(bends) * unit, axis=1), speed)
        return norms, growth[:, 0], ratio(_TRUSTED, jnp.maximum(speed, turning).max())

    norms, growth, reach = jax.lax.map(along, jnp.eye(len(parameters), dtype=parameters.dtype))
    return Shapes(involved, scalable, norms[0], growth.T, reach)
