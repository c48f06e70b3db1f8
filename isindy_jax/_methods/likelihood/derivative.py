"""Derivatives of the converged fit, by the implicit function theorem.

The estimate is a fixed point of one round on the selected terms. The search that led to it is
never differentiated.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg.fixed_point import fixed_point_tangents
from .gauss_newton import Point, Setting, begin_round
from .outcome import Outcome
from .stiff import reversible_flow
from .summary import Summary, summarise

# The states, the coefficients, the noise levels and the parameters. The noise's form is held fixed.
_Unknowns = tuple[Array, Array, Array, Array | None]


def _unknowns(point: Point) -> _Unknowns:
    return point.states, point.coefficients, point.noise.level, point.parameters


@eqx.filter_custom_jvp
def converged(setting: Setting, outcome: Outcome) -> tuple[Point, Summary]:
    """`outcome`'s point and summary, as differentiable functions of `setting`."""
    return outcome.point, outcome.summary


@converged.def_jvp
def _(primals: tuple[Setting, Outcome], tangents: tuple) -> tuple[tuple, tuple]:
    setting, outcome = primals
    support = outcome.choices.support
    columns = outcome.choices.pool.narrowed(support)

    def one_round(setting: Setting, unknowns: _Unknowns) -> tuple[_Unknowns, Summary]:
        point = Point(*unknowns[:2], outcome.point.noise._replace(level=unknowns[2]), unknowns[3])
        resolution = outcome.choices.resolution
        where = setting.at(point), point.coefficients, point.states, setting.record
        crossed = reversible_flow(*where, resolution)
        this = begin_round(setting, point, outcome.choices, crossed)
        # At the fixed point the step is zero whatever the Gram matrix, whose derivative costs
        # more than all the rest. Only the summary, which the iteration leaves out, needs it.
        step = this.advance(setting, support, this.with_adjoint_slope(setting).solve(columns))
        summary = summarise(setting, this, step, support, outcome.inflation, outcome.misfit)
        return _unknowns(step.point), summary

    # In units of their errors, states, coefficients and levels weigh alike in the iteration.
    # What has no error, or no finite one, cannot move and takes no part.
    relative = setting.noise.relative(setting.record, outcome.point.states, outcome.point.noise)
    errors, found = outcome.summary.uncertainty.coefficients, _unknowns(outcome.point)
    inner = outcome.summary.parameters and outcome.summary.parameters.errors[0]
    inner = None if inner is None else jnp.where(inner < jnp.inf, inner, 0)
    units = setting.record.spread * relative.mean(), errors, found[2], inner
    tangent, summary = fixed_point_tangents(one_round, setting, found, units, tangents[0])
    noise = jax.tree.map(jnp.zeros_like, outcome.point.noise)._replace(level=tangent[2])
    changes = Point(tangent[0], tangent[1], noise, tangent[3]), summary.with_parameters(tangent[3])
    return converged(setting, outcome), changes
