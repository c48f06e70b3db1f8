"""Derivatives of the converged fit, by the implicit function theorem.

The estimate is a fixed point `z = T(z, data)` of one round on the selected terms, so its tangent
solves `(I - ∂T/∂z) dz = ∂T/∂data d(data)`. Gauss-Newton makes `∂T/∂z` small, and a few Krylov
iterations solve that. The search that led to the fixed point is never differentiated.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg.derivatives import ratio
from ..._linalg.krylov import conjugate_residuals
from .flow import flow
from .gauss_newton import Point, Setting, begin_round
from .iteration import Outcome
from .stiff import with_stiff_intervals
from .summary import Summary, summarise

# Of the linear solve: a hundredth of the error that finite differences could show.
_TOLERANCE = 1e-7


# The states, the coefficients and the noise levels. The form of the noise is held fixed.
_Unknowns = tuple[Array, Array, Array]


def _unknowns(point: Point) -> _Unknowns:
    return point.states, point.coefficients, point.noise.level


def _solve(operator: Callable[[_Unknowns], _Unknowns], target: _Unknowns) -> _Unknowns:
    tolerance = max(_TOLERANCE, 100 * float(jnp.finfo(target[0].dtype).eps))
    return conjugate_residuals(operator, target, tolerance)


@eqx.filter_custom_jvp
def converged(setting: Setting, outcome: Outcome) -> tuple[Point, Summary]:
    """`outcome`'s point and summary, as differentiable functions of `setting`."""
    return outcome.point, outcome.summary


@converged.def_jvp
def _(primals: tuple[Setting, Outcome], tangents: tuple) -> tuple[tuple, tuple]:
    setting, outcome = primals
    support = outcome.choices.support

    def one_round(setting: Setting, unknowns: _Unknowns) -> tuple[_Unknowns, Summary]:
        point = Point(*unknowns[:2], outcome.point.noise._replace(level=unknowns[2]))
        resolution = outcome.choices.resolution
        where = setting.problem, point.coefficients, point.states, setting.record
        explicit = flow(*where, resolution, reversible=True)
        crossed = jax.lax.cond(
            resolution.stiff.any(),
            lambda: with_stiff_intervals(explicit, *where, resolution.stiff),
            lambda: explicit,
        )
        this = begin_round(setting, point, outcome.choices, crossed)
        # At the fixed point the step is zero whatever the Gram matrix, whose derivative costs
        # more than all the rest. Only the summary, which the iteration leaves out, needs it.
        held = this.selection.with_slope(this.linearised.slope())
        step = this.advance(setting, support, held.solve(support)[0])
        summary = summarise(setting, this, step, support, outcome.inflation, outcome.misfit)
        return _unknowns(step.point), summary

    # In units of their errors, states, coefficients and levels weigh alike in the iteration.
    # A coefficient that has no error cannot move, and takes no part.
    relative = setting.noise.relative(setting.record, outcome.point.states, outcome.point.noise)
    errors, found = outcome.summary.uncertainty.coefficients, _unknowns(outcome.point)
    units = jax.lax.stop_gradient((setting.record.spread * relative.mean(), errors, found[2]))
    inverses = jax.tree.map(lambda unit: ratio(1.0, unit), units)
    moving = jax.tree.map(lambda leaf: leaf is not None, tangents[0], is_leaf=lambda x: x is None)
    varied, held = eqx.partition(setting, moving, is_leaf=lambda x: x is None)
    _, linear = jax.linearize(
        lambda varied, unknowns: one_round(eqx.combine(varied, held), unknowns), varied, found
    )
    still = jax.tree.map(jnp.zeros_like, (varied, found))

    def contraction(scaled: _Unknowns) -> _Unknowns:
        moved, _ = linear(still[0], jax.tree.map(jnp.multiply, scaled, units))
        return jax.tree.map(lambda z, t, inverse: z - t * inverse, scaled, moved, inverses)

    push = jax.tree.map(jnp.multiply, linear(tangents[0], still[1])[0], inverses)
    scaled = jax.lax.custom_linear_solve(contraction, push, _solve, transpose_solve=_solve)
    tangent = jax.tree.map(jnp.multiply, scaled, units)
    noise = jax.tree.map(jnp.zeros_like, outcome.point.noise)._replace(level=tangent[2])
    changes = Point(tangent[0], tangent[1], noise), linear(tangents[0], tangent)[1]
    return converged(setting, outcome), changes
