"""From fields on a grid to their equations, in the user's units."""

import math
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._base.status import Status, flag
from ..._libraries.derivatives import Derivatives
from ..._linalg.derivatives import ratio
from ..._steps.spectrum import noise_variance
from ..base import AbstractMethod, Estimate, Uncertainty
from ..problem import Problem
from .equation import Equation, least_residuals, solve_equation
from .integrals import Integrals, integrate

# Of a field's largest value. Without any noise, the moments would have no covariance.
_LEAST_NOISE = 1e-7

# Residuals are more than noise from this many times its variance, and matter from this share of
# the rate's.
_EXCESS, _MATERIAL = 2.0, 0.01

# Or if the moments' χ² is this many standard deviations too large. Its tail is far from normal.
_STRAIN = 6.0

# Of the integrals. Each pass widens the test functions, which then see more of a correlated noise.
_PASSES = 4

# In radians per sample. A signal that reaches this near to Nyquist's limit also folds back from it.
_COARSE = 0.9 * math.pi


class FieldEstimate(NamedTuple):
    """Each part of `equations` has a leading axis of fields."""

    equations: Equation
    noise_std: Float[Array, " field"]
    status: Int[Array, ""]


def estimate_fields(
    library: Derivatives, steps: Float[Array, " axis"], u: Float[Array, "field *grid"]
) -> FieldEstimate:
    """`steps` are those of time and of each axis of space. Bad values give NaN and a status."""
    valid = jnp.isfinite(u).all() & jnp.isfinite(steps).all()
    found, gram, sizes, variance, colour = _scaled(library, jnp.where(valid, u, 0))
    equations: Equation = jax.lax.map(
        lambda field: solve_equation(library, found, gram, field, u[0].size), jnp.arange(len(u))
    )
    units = _units(library, steps, sizes)
    equations = equations._replace(
        coefficients=equations.coefficients * units,
        errors=equations.errors * jnp.abs(units),
        others=equations.others * units[:, None],
        unexplained=jnp.where(colour > 1, 1 - equations.explained, equations.unexplained),
        excess=equations.excess * colour,
    )
    status = (
        flag(~equations.converged.all(), Status.NOT_CONVERGED)
        | flag(equations.rivals.any(), Status.AMBIGUOUS)
        | flag(found.fastest > _COARSE, Status.COARSE_SAMPLING)
        | flag(misfits(equations).any(), Status.MISFIT)
    )
    valid &= jnp.isfinite(equations.coefficients).all()

    def voided(part: Array) -> Array:
        return part & valid if part.dtype == bool else jnp.where(valid, part, jnp.nan)

    status = jnp.where(valid, status, int(Status.INVALID_DATA))
    return FieldEstimate(
        jax.tree.map(voided, equations), voided(jnp.sqrt(variance) * sizes), status
    )


class _Scaled(NamedTuple):
    """The integrals of the fields over their `sizes`, their products, and the noise likewise."""

    found: Integrals
    gram: Array
    sizes: Array
    variance: Array
    colour: Array


def _scaled(library: Derivatives, u: Array) -> _Scaled:
    """Differences miss noise that is correlated. It shows in what even all the terms leave."""
    grid = tuple(range(1, u.ndim))
    sizes = jnp.abs(u).max(axis=grid)
    sizes = jnp.where(sizes > 0, sizes, 1)
    u = u / jnp.expand_dims(sizes, grid)
    variance = noise_variance(u)

    def attempt(colour: Array) -> tuple[Integrals, Array, Array]:
        found = integrate(library, u, jnp.maximum(variance, _LEAST_NOISE**2), colour)
        columns = found.values.reshape(len(found.values), -1)
        gram = columns @ columns.T
        return found, gram, ratio(*least_residuals(library, found, gram)).min()

    def again(carry: tuple) -> tuple:
        left, colour, (_, _, excess) = carry
        return left - 1, colour * excess, attempt(colour * excess)

    one = jnp.ones((), u.dtype)
    blank = jax.tree.map(jnp.ones_like, jax.eval_shape(attempt, one))
    _, colour, (found, gram, _) = jax.lax.while_loop(
        lambda carry: (carry[0] == _PASSES) | ((carry[0] > 0) & (carry[2][2] > _EXCESS)),
        again,
        (_PASSES, one, blank),
    )
    return _Scaled(found, gram, sizes, variance, colour)


def _units(library: Derivatives, steps: Array, sizes: Array) -> Float[Array, "field term"]:
    """What a coefficient of one in the scaled equations is in the user's."""
    terms = jnp.prod(sizes**library.powers, axis=1) / jnp.prod(steps[1:] ** library.orders, axis=1)
    return sizes[:, None] / steps[0] / terms


def smoothed_rates(
    library: Derivatives, steps: Array, u: Array, coefficients: Float[Array, "field term"]
) -> tuple[list[Array], Array, Array]:
    """The test functions' centres, in samples; and the two sides of the equations there."""
    found, _, sizes, *_ = _scaled(library, u)
    means = [each.weights[0] / each.weights[0].sum(axis=1, keepdims=True) for each in found.axes]
    area = math.prod(each.weights[0].sum(axis=1).mean() for each in found.axes)
    terms, rates = jnp.split(found.values, [len(library.bases)])
    model = jnp.tensordot(coefficients / _units(library, steps, sizes), terms, 1)
    scale = jnp.expand_dims(sizes / steps[0] / area, range(1, u.ndim))
    return [each @ jnp.arange(each.shape[1]) for each in means], scale * rates, scale * model


def misfits(equations: Equation) -> Array:
    """The equations whose residuals are more than noise, and enough to matter."""
    large = (equations.excess > _EXCESS) & (equations.unexplained > _MATERIAL)
    return large | (equations.strain > _STRAIN)


@final
class WeakForm(AbstractMethod):
    """`estimate_fields` in a sweep, whose problem has a row for each point of the grid."""

    library: Derivatives
    steps: Float[Array, " axis"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def estimate(self, problem: Problem, prepared: PyTree = None) -> Estimate:
        y = problem.y
        equations, noise_std, status = estimate_fields(
            self.library, self.steps, y.T.reshape(-1, *self.shape)
        )
        errors = Uncertainty(equations.errors, noise_std[None], jnp.full((), jnp.inf, y.dtype))
        return Estimate(equations.coefficients, y[:1], y, noise_std, status, errors)
