"""Derivatives of a fixed point, by the implicit function theorem.

The tangent of `z = T(z, data)` solves `(I - ∂T/∂z) dz = ∂T/∂data d(data)`. Gauss-Newton makes
`∂T/∂z` small, and a few Krylov iterations solve that.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .derivatives import ratio
from .krylov import conjugate_residuals

# Of the linear solve: a hundredth of the error that finite differences could show.
_TOLERANCE = 1e-7


def fixed_point_tangents(
    one_round: Callable[[Any, Any], tuple[Any, Any]],
    given: Any,
    found: Any,
    units: Any,
    tangent: Any,
) -> tuple[Any, Any]:
    """The tangents of the two results of `one_round(given, found)`, whose first is `found` again.

    Args:
        one_round: Returns the next unknowns, and any extras.
        given: Any pytree.
        found: The fixed point, a pytree of floats.
        units: For each leaf of `found`, what makes them all weigh alike, such as their errors.
            An unknown whose unit is zero does not move.
        tangent: Of `given`, with None for the leaves that are held, as in `filter_custom_jvp`.
    """
    units = jax.lax.stop_gradient(units)
    inverses = jax.tree.map(lambda unit: ratio(1.0, unit), units)
    moving = jax.tree.map(lambda leaf: leaf is not None, tangent, is_leaf=lambda x: x is None)
    varied, held = eqx.partition(given, moving, is_leaf=lambda x: x is None)
    _, linear = jax.linearize(
        lambda varied, unknowns: one_round(eqx.combine(varied, held), unknowns), varied, found
    )
    still = jax.tree.map(jnp.zeros_like, (varied, found))

    def contraction(scaled: Any) -> Any:
        moved, _ = linear(still[0], jax.tree.map(jnp.multiply, scaled, units))
        return jax.tree.map(lambda z, t, inverse: z - t * inverse, scaled, moved, inverses)

    push = jax.tree.map(jnp.multiply, linear(tangent, still[1])[0], inverses)
    scaled = jax.lax.custom_linear_solve(contraction, push, _solve, transpose_solve=_solve)
    change = jax.tree.map(jnp.multiply, scaled, units)
    return change, linear(tangent, change)[1]


def _solve(operator: Callable[[Any], Any], target: Any) -> Any:
    rounding = float(jnp.finfo(jax.tree.leaves(target)[0].dtype).eps)
    return conjugate_residuals(operator, target, max(_TOLERANCE, 100 * rounding))
