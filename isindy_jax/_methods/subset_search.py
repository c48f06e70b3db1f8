"""Best-subset search on a small least-squares problem, by add, drop and swap moves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._compile.kernels import packed_kernel
from .._linalg.inverses import inverse_root, solved

# Columns have unit length, so these count in rounding errors of the Gram matrix.
_RIDGE_ROUNDINGS = 500  # enough to keep an exactly collinear Gram matrix positive definite
_PIVOT_ROUNDINGS = 50_000  # a column with less of its own than this adds nothing new

# A move must gain this much, so that rounding cannot swap equal models back and forth.
_LEAST_GAIN = 1e-2


class _Tableau(NamedTuple):
    """The Gram matrix with the support's columns swept.

    `values` holds the coefficient of a column in the support, and the residual's projection on
    one outside it. Either way, toggling column `j` adds `-values[j]² / matrix[j, j]` to χ².
    """

    matrix: Float[Array, "column column"]
    values: Float[Array, " column"]
    misfit: Float[Array, ""]
    support: Bool[Array, " column"]
    neighbour: Bool[Array, " column"]

    def toggle(self, j: Int[Array, ""]) -> "_Tableau":
        row, value = self.matrix[j], self.values[j]
        pivot = row[j]
        here = jnp.arange(row.size) == j
        # With ∓1 in place of the pivot, one outer product updates the pivot's row as well.
        edge = jnp.where(here, jnp.where(self.support[j], 1, -1), row)
        return _Tableau(
            jnp.where(here[:, None] | here, 0, self.matrix) - edge[:, None] * (edge / pivot),
            jnp.where(here, 0, self.values) - edge * (value / pivot),
            self.misfit - value**2 / pivot,
            self.support ^ here,
            self.support,
        )


def _log_near(known: Array, values: Array) -> Array:
    """Logarithms, within 1e-7 of their distance from that of `known`.

    A CPU takes them one by one in double precision, and many at a time in single.
    """
    ratios = values * (1 / known)
    rough = ratios.astype(jnp.float32)
    return jnp.log(known) + jnp.log(rough) + (ratios - rough).astype(rough.dtype) / rough


@final
class Subsets(eqx.Module):
    """χ² as a quadratic in the coefficients, and a criterion that ranks their supports.

    With `step = coefficients - centre`, χ² is `misfit + 2 slope·step + step·gram·step`. Written
    about a good `centre`, small differences survive even when the signal is 10¹³ times the noise.

    Attributes:
        gram: Has a unit diagonal, but for columns that are zero.
        penalties: What each column in the support adds to the score.
        entry_fees: The columns form rows of this length, one row per equation. A position's fee
            is added once if any row uses it.
        free: Columns that may be in the support.
        required: Columns that must be.
        count: The number of observations.
        least_variance: χ² per observation is not believed to be below this.
        signs: If given, a column may not join the support with the opposite sign. Zero allows both.
        positions: Each column's place in `entry_fees`, if the columns do not form whole rows.
    """

    gram: Float[Array, "column column"]
    slope: Float[Array, " column"]
    misfit: Float[Array, ""]
    centre: Float[Array, " column"]
    penalties: Float[Array, " column"]
    entry_fees: Float[Array, " term"]
    free: Bool[Array, " column"]
    required: Bool[Array, " column"]
    count: Float[Array, ""]
    least_variance: Float[Array, ""]
    signs: Float[Array, " column"] | None = None
    positions: Int[Array, " column"] | None = None

    def holding(self, held: Bool[Array, " column"], at: Float[Array, " column"]) -> "Subsets":
        """The problem in the other columns, when those `held` have these coefficients."""
        centre, required = self.centre - jnp.where(held, at, 0), self.required & ~held
        return dataclasses.replace(self, centre=centre, free=self.free & ~held, required=required)

    def chi_squared(self, coefficients: Float[Array, " column"]) -> Float[Array, ""]:
        step = coefficients - self.centre
        return jnp.maximum(self.misfit + step @ (2 * self.slope + self.gram @ step), 0)

    def variance(self, misfit: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The factor on the noise variance that best explains this χ²."""
        return jnp.maximum(misfit / self.count, self.least_variance)

    def score(
        self, coefficients: Float[Array, " column"], support: Bool[Array, " column"]
    ) -> Float[Array, ""]:
        """Minus twice the log-likelihood, with the noise scale profiled out, plus the penalties."""
        return self._score(self.chi_squared(coefficients), self.penalty(support), support.sum())

    def penalty(self, support: Bool[Array, " column"]) -> Float[Array, ""]:
        used = self._users(support) > 0
        return jnp.sum(support * self.penalties) + jnp.sum(used * self.entry_fees)

    def _users(self, support: Array) -> Int[Array, " term"]:
        """How many of these columns each position has."""
        if self.positions is None:
            return support.reshape(-1, self.entry_fees.size).sum(axis=0)
        return jnp.zeros(self.entry_fees.size, int).at[self.positions].add(support)

    def _by_column(self, by_position: Array) -> Array:
        if self.positions is None:
            return jnp.tile(by_position, self.free.size // by_position.size)
        return by_position[self.positions]

    def _score(self, misfit: Array, penalty: Array, size: Array, log: Callable = jnp.log) -> Array:
        variance = self.variance(misfit)
        # AICc's correction keeps a short record from being interpolated.
        crowding = 2 * size * (size + 1) / jnp.maximum(self.count - size - 1, 1)
        return misfit / variance + self.count * log(variance) + penalty + crowding

    def _about(self, support: Array, shrinkage: ArrayLike = 0.0) -> tuple[Array, Array, Array]:
        """The centre cut to `support`; and there, half the gradient and half the Hessian of χ²."""
        kept = jnp.where(support, self.centre, 0)
        slope = self.slope + self.gram @ (kept - self.centre) + shrinkage * kept
        ridge = _RIDGE_ROUNDINGS * jnp.finfo(self.gram.dtype).eps * support + shrinkage
        return kept, slope, self.gram + jnp.diag(ridge)

    def _within(self, support: Array) -> tuple[Array, Array, Array]:
        """`_about`, with the other columns cut loose."""
        kept, slope, matrix = self._about(support)
        identity = jnp.eye(support.size, dtype=matrix.dtype)
        matrix = jnp.where(support[:, None] & support, matrix, identity)
        return kept, jnp.where(support, slope, 0), matrix

    def solve(
        self, support: Bool[Array, " column"]
    ) -> tuple[Float[Array, " column"], Float[Array, "column column"]]:
        """The best coefficients on `support`, and the inverse root of its Gram matrix."""
        kept, slope, matrix = self._within(support)
        root = inverse_root(matrix)
        values = jnp.where(support, kept - root.T @ (root @ slope), 0)
        return values, jnp.where(support[:, None] & support, root, 0)

    def fitted(self, support: Bool[Array, " column"]) -> Float[Array, " column"]:
        """Those coefficients alone, in half the time and with no derivative."""
        kept, slope, matrix = self._within(support)
        return jnp.where(support, kept - solved(matrix, slope), 0)

    def _tableau(self, support: Array, shrinkage: ArrayLike) -> _Tableau:
        """`shrinkage` is a ridge that pulls the coefficients towards zero."""
        kept, slope, matrix = self._about(support, shrinkage)
        nothing = jnp.zeros_like(support)

        def sweep(tableau: _Tableau, order: Array, count: Array) -> _Tableau:
            return jax.lax.fori_loop(0, count, lambda i, old: old.toggle(order[i]), tableau)

        # A support is small, so sweeping its columns in turn is quicker than a factorisation.
        blank = _Tableau(matrix, -slope, self.misfit, nothing, nothing)
        swept = packed_kernel(sweep, blank, jnp.argsort(~support), support.sum())
        values = kept + swept.values
        coefficients = jnp.where(support, values, 0)
        misfit = self.chi_squared(coefficients) + shrinkage * (coefficients @ coefficients)
        return _Tableau(swept.matrix, values, misfit, support, support)

    def _changes(self, tableau: _Tableau, extra: ArrayLike = 0) -> tuple[Array, Array, Array]:
        """For each column: whether it may move, and what that adds to the penalty and the size.

        `extra` is how many more rows use the column's position than the support says.
        """
        others = self._by_column(self._users(tableau.support)) - tableau.support + extra
        fee = jnp.where(others == 0, self._by_column(self.entry_fees), 0)
        sign = jnp.where(tableau.support, -1, 1)
        return self.free & ~self.required, sign * (self.penalties + fee), sign

    def _single_moves(self, tableau: _Tableau) -> Float[Array, " column"]:
        movable, penalty, size = self._changes(tableau)
        pivots = jnp.diagonal(tableau.matrix)
        scores = self._score(
            tableau.misfit - tableau.values**2 / pivots,
            self.penalty(tableau.support) + penalty,
            tableau.support.sum() + size,
        )
        if self.signs is not None:
            movable &= tableau.support | (self.signs * tableau.values >= 0)
        return jnp.where(movable & (size * pivots > self._least_pivot), scores, jnp.inf)

    def _double_moves(self, tableau: _Tableau) -> Float[Array, "column column"]:
        movable, penalty, size = self._changes(tableau)
        pivots, values = jnp.diagonal(tableau.matrix), tableau.values
        position = self._by_column(jnp.arange(self.entry_fees.size))
        _, then, _ = self._changes(tableau, size[:, None] * (position[:, None] == position))
        # Row i moves first; column j then has this pivot and this value.
        ratio = tableau.matrix / pivots[:, None]
        pivot = pivots - ratio * tableau.matrix
        value = values - ratio * values[:, None]
        scores = self._score(
            (tableau.misfit - values**2 / pivots)[:, None] - value**2 / pivot,
            self.penalty(tableau.support) + penalty[:, None] + then,
            (tableau.support.sum() + size)[:, None].astype(value.dtype) + size.astype(value.dtype),
            functools.partial(_log_near, self.variance(tableau.misfit)),
        )
        first = movable & (size * pivots > self._least_pivot)
        # Each pair once, and in a swap the drop first: the newcomer may be collinear with it.
        rank = jnp.arange(size.size) + size * size.size
        allowed = first[:, None] & movable & (rank[:, None] < rank)
        if self.signs is not None:
            left = values[:, None] - tableau.matrix * value / pivot
            allowed &= tableau.support | (self.signs * value >= 0)
            allowed &= tableau.support[:, None] | (self.signs[:, None] * left >= 0)
        return jnp.where(allowed & (size * pivot > self._least_pivot), scores, jnp.inf)

    @property
    def _least_pivot(self) -> float:
        return _PIVOT_ROUNDINGS * float(jnp.finfo(self.gram.dtype).eps)

    def descend(
        self, support: Bool[Array, " column"], shrinkage: Float[ArrayLike, ""] = 0.0
    ) -> Bool[Array, "2 column"]:
        """From `support`, toggle one column or two at a time until no such move pays.

        Returns the support that this ends on, and the best of its neighbours.
        """
        size = support.size
        index = jnp.arange(size)
        none = jnp.asarray(-1, int)

        def choose(tableau: _Tableau) -> tuple[Array, Array, Array]:
            support = tableau.support
            bar = self._score(tableau.misfit, self.penalty(support), support.sum()) - _LEAST_GAIN
            singles = self._single_moves(tableau)

            def any_move() -> tuple[Array, Array, Array]:
                scores = jnp.where(index[:, None] == index, singles, self._double_moves(tableau))
                first = jnp.argmin(scores.min(axis=1))
                then = jnp.argmin(scores[first])
                score = scores[first, then]
                first, then = (jnp.where(score < jnp.inf, j, none) for j in (first, then))
                return score < bar, first, jnp.where(then == first, none, then)

            pays = singles.min() < bar
            return jax.lax.cond(pays, lambda: (pays, jnp.argmin(singles), none), any_move)

        def move(carry: tuple[_Tableau, Array, Array]) -> tuple[_Tableau, Array, Array]:
            tableau, pending, left = carry
            pays, first, then = jax.lax.cond(
                pending >= 0, lambda _: (pending >= 0, pending, none), choose, tableau
            )
            moved = tableau.toggle(jnp.maximum(first, 0))
            support = tableau.support ^ (pays & (index == first))
            neighbour = support ^ (index == first) ^ (index == then)
            moved = moved._replace(support=support, neighbour=neighbour)
            return moved, then, jnp.where(pays, left - 1, 0)

        tableau = self._tableau((support & self.free) | self.required, shrinkage)
        # Emptying a full support takes `size` moves; the rest is room to rearrange.
        start = (tableau, none, jnp.asarray(2 * size + 10, int))
        tableau = jax.lax.while_loop(lambda carry: carry[2] > 0, move, start)[0]
        return jnp.stack([tableau.support, tableau.neighbour])
