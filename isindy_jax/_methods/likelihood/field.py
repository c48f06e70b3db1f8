"""The model's vector field and its Jacobian at every sample, with time on the last axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._libraries import AbstractLibrary
from ..._libraries.polynomial import Polynomial, differentiate
from ..problem import Problem

# Samples whose library and its derivatives are held at once, which keeps them in the cache.
_STRETCH = 4096

# From times and states `(state, time)` to the field there and its Jacobian `(state, state, time)`.
Field = Callable[[Array, Array], tuple[Array, Array]]


def vector_field(problem: Problem, coefficients: Float[Array, "state term"]) -> Field:
    """The field of these coefficients. What depends on them alone is computed once, here."""
    library = problem.library
    if isinstance(library, Polynomial):
        evaluate = _polynomial(library, coefficients, problem.n_states + problem.n_inputs)
    else:
        evaluate = _general(library, coefficients)
    return lambda t, states: _in_stretches(evaluate, problem.variables(t, states))


def _polynomial(library: Polynomial, coefficients: Array, n_variables: int) -> Callable:
    """A polynomial's Jacobian is a polynomial too, and so a matrix product."""
    size = len(coefficients)
    lower, slopes = differentiate(library, coefficients, n_variables)
    slopes = slopes[:, :size].reshape(size * size, -1)

    def evaluate(variables: Array) -> tuple[Array, Array]:
        jacobian = (slopes @ lower.columns(variables)).reshape(size, size, -1)
        return coefficients @ library.columns(variables), jacobian

    return evaluate


def _general(library: AbstractLibrary, coefficients: Array) -> Callable:
    size = len(coefficients)

    def evaluate(variables: Array) -> tuple[Array, Array]:
        count, time = variables.shape
        # Laid end to end, the directions keep time last in memory, which `vmap` would not.
        tangents = jnp.repeat(jnp.eye(count, size, dtype=variables.dtype), time, axis=1)
        terms, slopes = jax.jvp(library.columns, (jnp.tile(variables, size),), (tangents,))
        return coefficients @ terms[:, :time], (coefficients @ slopes).reshape(size, size, time)

    return evaluate


def _in_stretches(evaluate: Callable, variables: Float[Array, "variable time"]) -> tuple:
    time = variables.shape[1]
    if time <= _STRETCH:
        return evaluate(variables)

    def stretch(index: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        # A slice that would pass the end is moved back, and so is the update.
        first = index * _STRETCH
        parts = evaluate(jax.lax.dynamic_slice_in_dim(variables, first, _STRETCH, -1))
        pairs = zip(results, parts, strict=True)
        return tuple(jax.lax.dynamic_update_slice_in_dim(*pair, first, -1) for pair in pairs)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, variables))
    return jax.lax.fori_loop(0, -(-time // _STRETCH), stretch, blank)
