"""The model's vector field and its Jacobian at every sample, with time on the last axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._libraries import AbstractLibrary
from ..._libraries.polynomial import Polynomial, differentiate
from ..._linalg.blocks import Blocks
from ..problem import Problem

# Samples whose library and its derivatives are held at once, which keeps them in the cache.
_STRETCH = 4096

# Each leaves an eighth of what a smooth field's curvature passes off as a jump.
_BISECTIONS = 10

# From times and states `(state, time)` to the field there and its Jacobian `(state, state, time)`.
Field = Callable[[Array, Array], tuple[Array, Array]]


def vector_field(problem: Problem, coefficients: Float[Array, "state term"], *place: Any) -> Field:
    """The field of these coefficients. What depends on them alone is computed once, here.

    `place` is the rest of what `Problem.variables` takes, for only some of the samples.
    """
    library = problem.library
    if isinstance(library, Polynomial):
        evaluate = _polynomial(library, coefficients, problem.n_states + problem.n_inputs)
    else:
        evaluate = _general(library, coefficients)

    def field(t: Array, states: Array) -> tuple[Array, Array]:
        variables, blocks = problem.variables(t, states, *place), Blocks.of(len(t), _STRETCH)
        return blocks.joined(lambda number: evaluate(blocks.cut(number, variables, -1)), -1)

    return field


def parameter_slopes(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    t: Float[Array, " time"],
    states: Float[Array, "state time"],
    *place: Any,
) -> Float[Array, "time state parameter"] | None:
    """The field's derivative in the problem's `unknowns`: for a run's own, in that run's value."""
    if problem.unknowns is None:
        return None
    runs = len(problem.timeline.starts) if any(problem.unknowns.per_run) else 1
    table = problem.unknowns.table(problem.library, runs)

    def terms(shift: Array) -> Array:
        shifted = problem.at(table + shift)
        return shifted.library.columns(shifted.variables(t, states, *place))

    slopes = jax.jacfwd(terms)(jnp.zeros_like(table[0]))
    return jnp.einsum("sk,ktp->tsp", coefficients, jnp.where(jnp.isfinite(slopes), slopes, 0))


def jumps(
    field: Callable[[Array], tuple[Array, Array]],
    states: Float[Array, "state time"],
    margin: Float[Array, "state 1"],
    scale: Float[Array, "state 1"],
) -> tuple[Float[Array, "state time"], Bool[Array, "state time"]]:
    """How far the field jumps between each state and the next, or within `margin` beyond them.

    The second result is where it points at the jump from both sides, as dry friction can.

    Bisection follows the change that the Jacobian does not account for. Only a jump survives it.
    """
    move = jnp.roll(states, -1, axis=1) - states
    reach = move / 2 + jnp.where(move < 0, -margin, margin)

    def unexplained(ends: tuple[Array, ...]) -> Array:
        x, values, jacobian = ends
        slope = jnp.sum((jacobian[0] + jacobian[1]) / 2 * (x[1] - x[0]), axis=1)
        return jnp.nan_to_num(values[1] - values[0] - slope, posinf=0, neginf=0)

    def replaced(ends: tuple[Array, ...], which: Array, new: tuple[Array, ...]) -> tuple:
        return tuple(
            jnp.stack([jnp.where(which, one, end[0]), jnp.where(which, end[1], one)])
            for end, one in zip(ends, new, strict=True)
        )

    def halve(index: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first two turns evaluate the ends themselves, so that the field is compiled once.
        x = jnp.where(index < 2, ends[0][index % 2], ends[0].mean(axis=0))
        new = x, *field(x)
        later, earlier = (
            jnp.sum((unexplained(replaced(ends, jnp.asarray(first), new)) / scale) ** 2, axis=0)
            for first in (True, False)
        )
        return replaced(ends, jnp.where(index < 2, index == 0, later > earlier), new)

    x = jnp.stack([states + move / 2 - reach, states + move / 2 + reach])
    blank = x, jnp.zeros_like(x), jnp.zeros((2, len(states), *states.shape), x.dtype)
    x, values, _ = ends = jax.lax.fori_loop(0, 2 + _BISECTIONS, halve, blank)
    return unexplained(ends), (values[0] * (x[1] - x[0]) > 0) & (values[0] * values[1] < 0)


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
