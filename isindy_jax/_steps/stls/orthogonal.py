"""Thresholding by orthogonal factorisations: for any conditioning, and any rules."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio
from ..._linalg.least_squares import Factor, factorise, minimum_norm, triangle


class Rules(NamedTuple):
    """Constraints on the estimated coefficients.

    Attributes:
        free: Coefficients that may differ from zero, shape `(state, term)`.
        required: Those that are never thresholded.
        matrix: With `values`, the equalities `sum(matrix[k] * coefficients) == values[k]`.
    """

    free: Array
    required: Array
    matrix: Array
    values: Array

    @property
    def has_equalities(self) -> bool:
        return self.values.shape[0] > 0

    def unmet(self, coefficients: Float[Array, "state term"]) -> Bool[Array, " equality"]:
        """The equalities that `coefficients` miss by more than rounding."""
        miss = self.values - jnp.tensordot(self.matrix, coefficients)
        size = jnp.abs(self.matrix).sum(axis=(1, 2)) * jnp.abs(coefficients).max()
        return jnp.abs(miss) > jnp.finfo(miss.dtype).eps ** 0.5 * size

    def particular(self, support: Bool[Array, "state term"]) -> Float[Array, "state term"]:
        """The smallest coefficients on `support` that come closest to meeting the equalities."""
        rows = jax.lax.stop_gradient(self.matrix * support).reshape(-1, support.size)
        return minimum_norm(rows, self.values).reshape(support.shape) * support

    def keep_feasible(
        self, proposed: Bool[Array, "state term"], current: Bool[Array, "state term"]
    ) -> Bool[Array, "state term"]:
        """`proposed`, with those terms of `current` that an equality cannot do without."""

        def restore(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            support = carry[0]
            unmet = self.unmet(self.particular(support))
            needed = current & jnp.any((self.matrix != 0) & unmet[:, None, None], axis=0)
            return support | needed, jnp.any(needed & ~support)

        return jax.lax.while_loop(lambda carry: carry[1], restore, (proposed, jnp.array(True)))[0]


class Solution(NamedTuple):
    """Least squares on one support, with the factors that solve it again for another target.

    Attributes:
        coefficients: Shape `(state, term)`.
        support: The terms in use, less those that depend on the others.
        factor: Each equation's factorisation, of the scaled terms in the order `order`.
        order: Each equation's terms, from first to last preferred.
        scale: What each term was multiplied by, to bring its length to one.
        matrix: The equalities' weights.
    """

    coefficients: Array
    support: Array
    factor: Factor
    order: Array
    scale: Array
    matrix: Array

    def inverse_hessian(self, vector: Float[Array, "state term"]) -> Float[Array, "state term"]:
        """Solve the normal equations on the support, leaving the equalities as they are."""
        return self._colour(self._whiten(vector), jnp.zeros(self.matrix.shape[0]))

    def _whiten(self, vector: Array) -> Array:
        ordered = jnp.take_along_axis(vector * self.scale, self.order, axis=1)
        return jax.vmap(Factor.solve_transposed)(self.factor, ordered)

    def _colour(self, whitened: Array, values: Array) -> Array:
        """The coefficients nearest to `whitened`, in the residuals' norm, that give `values`."""

        def coefficients(whitened: Array) -> Array:
            ordered = jax.vmap(Factor.solve)(self.factor, whitened)
            return _unsort(ordered, self.order) * self.scale

        found = coefficients(whitened)
        if self.matrix.shape[0]:
            rows = jax.vmap(self._whiten)(self.matrix).reshape(-1, found.size)
            # The second round removes the rounding that an ill-conditioned library amplifies.
            for _ in range(2):
                step = minimum_norm(rows, values - jnp.tensordot(self.matrix, found))
                found += coefficients(step.reshape(found.shape))
        return found


def _unsort(ordered: Array, order: Array) -> Array:
    return jnp.zeros_like(ordered).at[jnp.arange(order.shape[0])[:, None], order].set(ordered)


class Reduced(NamedTuple):
    """A regression shrunk to as many rows as it has terms, which are scaled to length one.

    Before, it had so many `rows` that were not padding, and the targets had `totals` as their sums
    of squares.
    """

    features: Array
    targets: Array
    scale: Array
    totals: Array
    rows: Array

    def ridged(self, ridge: Float[Array, ""]) -> "Reduced":
        """With `ridge` times the coefficients' sum of squares added to the residuals'."""
        features = jnp.hstack([self.features, jnp.diag(jnp.sqrt(ridge) * self.scale)])
        targets = jnp.pad(self.targets, ((0, 0), (0, len(self.scale))))
        return self._replace(features=features, targets=targets)


def reduce(
    features: Float[Array, "term time"],
    targets: Float[Array, "state time"],
    lengths: Float[Array, " term"],
) -> Reduced:
    """The one step whose cost grows with the number of samples."""
    size = features.shape[0]
    columns = triangle(jnp.concatenate([features, targets]))[:size].T
    scale, rows = ratio(1.0, lengths), jnp.sum(jnp.any(targets != 0, axis=0))
    return Reduced(
        columns[:size] * scale[:, None], columns[size:], scale, jnp.sum(targets**2, axis=1), rows
    )


def preferred(active: Bool[Array, "*state term"], needed: Bool[Array, "*state term"]) -> Array:
    """The needed terms, then the other active ones, then the rest."""
    return jnp.argsort(jnp.where(active, ~needed, 2), axis=-1, stable=True)


def solve(reduced: Reduced, active: Bool[Array, "state term"], rules: Rules) -> Solution:
    """Least squares on the active terms, subject to the equalities."""
    # Of terms that depend on each other the first is kept, so those that a rule needs go first.
    pinned = jnp.any((rules.matrix != 0) & (rules.values != 0)[:, None, None], axis=0)
    order = preferred(active, rules.required | pinned)
    factor = jax.vmap(factorise)(
        reduced.features[order], reduced.targets, jnp.take_along_axis(active, order, axis=1)
    )
    support = _unsort(factor.kept, order)
    solution = Solution(factor.projection, support, factor, order, reduced.scale, rules.matrix)
    return solution._replace(coefficients=solution._colour(factor.projection, rules.values))


def select(
    reduced: Reduced, threshold: Float[Array, "state 1"], rules: Rules
) -> tuple[Solution, Bool[Array, "state term"]]:
    """The paper's algorithm. Also returns the terms that depend on others in the full model."""

    def refit(carry: tuple) -> tuple:
        _, active, dependent, _ = carry
        solution = solve(reduced, active, rules)
        proposed = solution.support & (
            rules.required | (jnp.abs(solution.coefficients) > threshold)
        )
        if rules.has_equalities:
            proposed = rules.keep_feasible(proposed, solution.support)
        dependent |= active & ~solution.support
        return solution, proposed, dependent, jnp.any(proposed != solution.support)

    shapes = jax.eval_shape(solve, reduced, rules.free, rules)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = (blank, rules.free, jnp.zeros_like(rules.free), jnp.array(True))
    # The support only shrinks, so the loop ends within one round per coefficient.
    solution, _, dependent, _ = jax.lax.while_loop(lambda carry: carry[-1], refit, start)
    return solution, dependent
