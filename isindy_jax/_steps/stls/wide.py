"""Thresholding a library of hundreds of terms, where a factorisation per round costs too much.

With the factorisation `QR` of the active terms, the coefficients are `R⁻¹ z` for `z = Q'x`. Setting
some to zero takes the span of their rows of `R⁻¹` out of `z`. So one factorisation serves many
rounds. A new one is made, in smaller arrays, when half of the terms have gone or rounding may sway
a decision, and always for the final coefficients.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._compile.kernels import one_at_a_time
from ..._linalg.least_squares import PANEL, orthonormalise, project_out, triangulate
from .orthogonal import Reduced, Rules, Solution, preferred, solve


class _Progress(NamedTuple):
    """Of one equation. The coefficients are those of the scaled terms, and final once `settled`."""

    active: Array
    dependent: Array
    coefficients: Array
    settled: Array


def select(
    reduced: Reduced, threshold: Float[Array, "state 1"], rules: Rules, alike: bool
) -> tuple[Solution, Bool[Array, "state term"]]:
    """`orthogonal.select` without equalities. Equations are `alike` if none has a rule."""
    # A required term has a limit that no magnitude is below.
    limits = jnp.where(rules.required, -jnp.inf, threshold / reduced.scale)
    found = one_at_a_time(_select, reduced.features, reduced.targets, limits, rules.free, alike)
    # Only a derivative reads these factors, so no other program computes them.
    factored = solve(reduced, found.active, rules)
    coefficients = found.coefficients * reduced.scale
    return factored._replace(coefficients=coefficients, support=found.active), found.dependent


def _select(features: Array, targets: Array, limits: Array, free: Array, alike: bool) -> _Progress:
    terms = len(features)
    # Arrays have fixed shapes, so there is a copy of the work for each halving of the terms.
    sizes = [-(-terms // 2**level) for level in range((terms // (2 * PANEL)).bit_length())]
    copies = [functools.partial(_thin, size, features) for size in sizes]

    def finish(equation: tuple) -> _Progress:
        target, limit, start = equation

        def again(last: _Progress) -> _Progress:
            smallest = jnp.sum(last.active.sum() <= jnp.array(sizes)) - 1
            new = jax.lax.switch(smallest, copies, target[None], limit[None], last.active)
            new = _Progress(*(part[0] for part in new))
            return new._replace(dependent=new.dependent | last.dependent)

        return jax.lax.while_loop(lambda last: ~last.settled, again, start)

    if alike:
        start = _thin(terms, features, targets, limits, free[0])
    else:
        start = _Progress(free, jnp.zeros_like(free), jnp.zeros_like(limits), free[:, 0] & False)
    return jax.lax.map(finish, (targets, limits, start))


def _thin(size: int, features: Array, targets: Array, limits: Array, active: Array) -> _Progress:
    """The rounds that one factorisation serves, for equations that share at most `size` terms."""
    order = preferred(active, limits[0] < 0)[:size]
    rows, kept = triangulate(jnp.concatenate([features[order], targets]), active[order])
    identity = jnp.eye(size, dtype=rows.dtype)
    upper, projections = jnp.where(kept, rows[:, :size], identity), rows[:, size:]
    inverse = solve_triangular(upper, identity * kept)
    coefficients = solve_triangular(upper, projections).T
    limits = limits[:, order]
    dropping = kept & ~(jnp.abs(coefficients) > limits)
    left = jax.lax.map(
        lambda own: _later_rounds(inverse, kept, *own), (projections.T, limits, dropping)
    )

    def unsorted(values: Array) -> Array:
        return jnp.zeros((len(targets), len(active)), values.dtype).at[:, order].set(values)

    dependent = unsorted(active[order] & ~kept)
    return _Progress(unsorted(left), dependent, unsorted(coefficients), ~dropping.any(axis=1))


def _later_rounds(
    inverse: Array, kept: Array, projection: Array, limits: Array, dropping: Array
) -> Bool[Array, " term"]:
    """The terms that are left after `dropping`, and after each round that `inverse` can decide."""
    # The rounding in the first round's coefficients, which the later ones inherit.
    lengths = jnp.linalg.norm(inverse) * jnp.linalg.norm(projection)
    error = jnp.finfo(lengths.dtype).eps * len(kept) ** 0.5 * lengths

    def worthwhile(carry: tuple) -> Array:
        _, _, left, dropping = carry
        return dropping.any() & (2 * left.sum() > kept.sum())

    def drop(carry: tuple) -> tuple:
        inverse, projection, left, dropping = carry
        taken = jnp.argsort(~dropping, stable=True)[:PANEL]
        directions = orthonormalise(inverse[taken], dropping[taken])[2]
        inverse = project_out(inverse, directions)[0]
        projection = project_out(projection[None], directions)[0][0]
        dropping = dropping.at[taken].set(False)
        margins = jnp.abs(inverse @ projection) - limits
        decides = ~dropping.any() & jnp.all(~left | (jnp.abs(margins) > error))
        small = decides & left & (margins <= 0)
        return inverse, projection, left & ~small, dropping | small

    start = inverse, projection, kept & ~dropping, dropping
    return jax.lax.while_loop(worthwhile, drop, start)[2]
