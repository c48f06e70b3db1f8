"""`STLS`, and any sparse regression: selected, differentiable and classified."""

import abc
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arguments import as_numbers
from ..._base.arrays import is_concrete
from ..._base.status import Status, flag
from ..._base.types import Numbers, Scalar, Vector
from ..._linalg.least_squares import WIDE
from . import orthogonal, wide
from .orthogonal import Reduced, Rules


@final
class Regression(eqx.Module):
    """The result of a sparse regression. For one-dimensional targets the state axis is absent.

    Attributes:
        coefficients: Exact zeros off the support.
        intercept: In the integral equation, the initial condition.
        collinear: Terms left out because they are combinations of earlier terms.
        status: Bits of `Status`: `EMPTY_EQUATION`, `COLLINEAR` or `INVALID_DATA`.
    """

    coefficients: Float[Array, "*state term"]
    intercept: Float[Array, "*state"]
    collinear: Bool[Array, "*state term"]
    status: Int[Array, ""]


def regress(
    features: Float[Array, "term time"],
    targets: Float[Array, "state time"],
    lengths: Float[Array, " term"],
    threshold: Float[Array, "..."],
    rules: Rules | None = None,
    step: "AbstractRegression | None" = None,
) -> tuple[Float[Array, "state term"], Bool[Array, "state term"], Int[Array, ""]]:
    """Sequentially thresholded least squares with no intercept, differentiable on its support.

    Args:
        features: The candidate terms.
        targets: One row per equation.
        lengths: Each feature's norm before it was centred, which sets the size of its rounding.
        threshold: One number, or one per equation.
        rules: Constraints, if any.
        step: Another regression to choose the terms by, with this `threshold` for its own.

    Returns:
        The coefficients, the terms that depend on others, and the status.
    """
    shape = (targets.shape[0], features.shape[0])
    alike = rules is None
    if rules is None:
        everything = jnp.ones(shape, bool)
        rules = Rules(everything, ~everything, jnp.zeros((0, *shape)), jnp.zeros(0))
    threshold = jnp.broadcast_to(threshold, shape[:1])[:, None]

    reduced = orthogonal.reduce(*jax.lax.stop_gradient((features, targets, lengths)))
    limit, held, step = jax.lax.stop_gradient((threshold, rules, step))
    if step is None:
        solution, dependent = select(reduced, limit, held, alike)
    else:
        kept = step._choose(reduced, limit, held) | held.required
        kept = held.keep_feasible(kept, held.free) if held.has_equalities else kept
        solution = orthogonal.solve(reduced, kept & held.free, held)
        dependent = held.free & ~orthogonal.solve(reduced, held.free, held).support
    offset = rules.particular(solution.support) if rules.has_equalities else jnp.zeros(shape)
    coefficients = _least_squares(features, targets, offset, solution)

    valid = jnp.isfinite(lengths).all() & jnp.isfinite(reduced.targets).all()
    valid &= jnp.all(threshold >= 0)
    moves = jnp.any(targets != 0, axis=1)
    emptied = moves & rules.free.any(axis=1) & ~solution.support.any(axis=1)
    status = flag(emptied.any(), Status.EMPTY_EQUATION) | flag(dependent.any(), Status.COLLINEAR)
    status |= flag(rules.unmet(coefficients).any(), Status.NOT_CONVERGED)
    return (
        jnp.where(valid, jnp.where(solution.support, coefficients, 0.0), jnp.nan),
        dependent & valid,
        jnp.where(valid, status, int(Status.INVALID_DATA)),
    )


def select(
    reduced: Reduced, threshold: Float[Array, "state 1"], rules: Rules, alike: bool = False
) -> tuple[orthogonal.Solution, Bool[Array, "state term"]]:
    """Threshold in the way that suits the size. Equations are `alike` if none has a rule."""
    if len(reduced.scale) > WIDE and not rules.has_equalities:
        return wide.select(reduced, threshold, rules, alike)
    return orthogonal.select(reduced, threshold, rules)


@jax.custom_jvp
def _least_squares(
    features: Array, targets: Array, offset: Array, solution: orthogonal.Solution
) -> Float[Array, "state term"]:
    """`solution`'s coefficients, as a function of the data and of a point on the equalities."""
    return solution.coefficients


@_least_squares.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The residuals stay orthogonal to the features. Differentiating that, not the iterations,
    # costs one more solve with the factors at hand.
    features, targets, _, solution = primals
    d_features, d_targets, d_offset, _ = tangents
    coefficients = _least_squares(*primals)
    residuals = targets - coefficients @ features
    d_residuals = d_targets - coefficients @ d_features - d_offset @ features
    change = jax.lax.custom_linear_solve(
        lambda vector: vector @ features @ features.T,
        d_residuals @ features.T + residuals @ d_features.T,
        lambda _, vector: solution.inverse_hessian(vector),
        symmetric=True,
    )
    return coefficients, d_offset + change


def as_threshold(threshold: Any) -> Float[Array, "..."]:
    """A threshold as an array, so that a new value compiles nothing."""
    if is_concrete(threshold):
        values = np.asarray(threshold)
        if values.dtype.kind not in "iuf" or not np.all(values >= 0):
            raise ValueError(f"threshold must be a number, zero or more, not {threshold!r}.")
    threshold = jnp.asarray(threshold, float)
    if threshold.ndim > 1 or threshold.size == 0:
        raise ValueError(
            f"threshold must be one number or one per state, not of shape {threshold.shape}."
        )
    return threshold


def as_weight(name: str, value: Any, *, zero: bool) -> Float[Array, ""]:
    """One finite number above zero, or else `zero` itself, as an array."""
    if is_concrete(value):
        number = as_numbers(name, value)
        if number.ndim or number < 0 or not (zero or number):
            least = "zero or more" if zero else "above zero"
            raise ValueError(f"{name} must be one number, {least}, not {value!r}.")
    return jnp.asarray(value, float)


def check_threshold(threshold: Array, n_states: int) -> None:
    """Raise `ValueError` unless there is one threshold, or one per state."""
    if threshold.shape not in [(), (1,), (n_states,)]:
        raise ValueError(
            f"There are {threshold.size} thresholds for {n_states} states. Give one number, or "
            "one per state."
        )


class AbstractRegression(eqx.Module):
    """A way to choose features, which are then fitted by least squares.

    Of features that are linearly dependent the earlier are kept, and the result says so.
    `jax.grad` holds the selected features fixed.
    """

    threshold: eqx.AbstractVar[Array]
    intercept: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _choose(
        self, reduced: Reduced, threshold: Array, rules: Rules
    ) -> Bool[Array, "state term"]:
        """The terms to keep. `threshold` has a row for each equation."""

    def _unless_plain(self) -> "AbstractRegression | None":
        """None if it is the paper's regression, which has faster forms."""
        return self

    def __call__(self, features: Numbers, targets: Numbers) -> Regression:
        """Regress `targets`, `(time,)` or `(time, state)`, on `features`, `(time, term)`."""
        features, targets = jnp.asarray(features, float), jnp.asarray(targets, float)
        if features.ndim != 2 or targets.ndim > 2 or targets.shape[:1] != features.shape[:1]:
            raise ValueError(
                "features must have shape (time, term) and targets (time,) or (time, state), not "
                f"{features.shape} and {targets.shape}."
            )
        if features.size == 0 or targets.size == 0:
            raise ValueError("features and targets must not be empty.")
        check_threshold(self.threshold, targets.size // targets.shape[0])
        if is_concrete((features, targets)) and not all(
            np.isfinite(array).all() for array in (features, targets)
        ):
            raise ValueError("features and targets must be finite. Drop the rows that are not.")
        return _run(self, features, targets)


@final
class STLS(AbstractRegression):
    """Sequentially thresholded least squares: fit, drop the small coefficients, and repeat.

    Of features that are linearly dependent the earlier are kept, and the result says so.
    `jax.grad` holds the selected features fixed.

    Args:
        threshold: Coefficients of this magnitude or less are dropped (the paper's λ). One number,
            or one per target.
        intercept: Whether to estimate a constant too. It is never thresholded.
        ridge: While terms are dropped, this times the coefficients' sum of squares is added to the
            residuals'. Those that are left are fitted without it.
    """

    threshold: Float[Array, "..."]
    intercept: bool = eqx.field(static=True)
    ridge: Float[Array, ""] | None

    def __init__(self, threshold: Vector, *, intercept: bool = True, ridge: Scalar = 0.0) -> None:
        self.threshold = as_threshold(threshold)
        self.intercept = intercept
        weight = as_weight("ridge", ridge, zero=True)
        self.ridge = None if is_concrete(ridge) and not ridge else weight

    def _choose(
        self, reduced: Reduced, threshold: Array, rules: Rules
    ) -> Bool[Array, "state term"]:
        ridged = reduced if self.ridge is None else reduced.ridged(self.ridge)
        return select(ridged, threshold, rules)[0].support

    def _unless_plain(self) -> AbstractRegression | None:
        return None if self.ridge is None else self


@jax.jit
def _run(step: AbstractRegression, features: Array, targets: Array) -> Regression:
    states = targets.shape[1:]
    features, targets = features.T, targets.reshape(targets.shape[0], -1).T

    def mean(rows: Array) -> Array:
        # Measured from the first sample, the mean of a constant is exact.
        return step.intercept * (rows[:, :1] + jnp.mean(rows - rows[:, :1], axis=1, keepdims=True))

    coefficients, collinear, status = regress(
        features - mean(features),
        targets - mean(targets),
        jnp.linalg.norm(jax.lax.stop_gradient(features), axis=1),
        step.threshold,
        step=step._unless_plain(),
    )
    intercept = mean(targets) - coefficients @ mean(features)
    return Regression(
        coefficients.reshape(*states, -1),
        intercept.reshape(states),
        collinear.reshape(*states, -1),
        status,
    )
