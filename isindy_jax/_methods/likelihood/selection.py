"""Choosing the terms under one linearisation."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linalg.boxes import ActiveSet, active_set
from ..._linalg.inverses import pseudo_inverse
from ..problem import Restrictions
from ..subset_search import Subsets
from .pool import ALL, Pool
from .prior import Prior

# The selected model and its runners-up.
RANKED = 6

# A strong term is rarely the wrong one, and in a large model each ban is a costly search.
_MOST_BANS = 12

# In the search an equality is one more observation, this many times as heavy as a whole column.
# The coefficients that are returned meet it exactly.
_EQUALITY_WEIGHT = 100.0

# The ridge of a first descent resists terms that are this many times the whole signal, and so
# can only be cancelling one another.
_CANCELLATION = 30.0
_LEAST_SHRINKAGE = 1e5  # in roundings: what sweeping a full, collinear support needs

# A descent is repeated while it changes which coefficients sit on their bounds. That settles in two
# or three passes, unless it goes round in a circle.
_MOST_PASSES = 6


class Effort(enum.IntEnum):
    """How hard to search."""

    NONE = 0  # keep the support
    LOCAL = 1  # descend from it
    WIDE = 2  # and from the empty, linear, quadratic and full supports
    THOROUGH = 3  # and with the selected terms banned in turn, weakest first


class Ranking(NamedTuple):
    """Distinct models, best first. Unused rows have an infinite score.

    Attributes:
        values: Coefficients, on the scale of the unit columns.
    """

    supports: Bool[Array, "*model column"]
    values: Float[Array, "*model column"]
    scores: Float[Array, "*model"]

    def has(self, support: Bool[Array, " column"]) -> Bool[Array, ""]:
        return ((self.supports == support).all(axis=1) & (self.scores < jnp.inf)).any()

    def including(self, model: "Ranking") -> "Ranking":
        known = self.has(model.supports)
        place = jnp.sum((self.scores <= model.scores) | known | jnp.isnan(model.scores))

        def insert(rows: Array, row: Array) -> Array:
            rank = jnp.arange(len(rows)).reshape(-1, *[1] * row.ndim)
            later = jnp.where(rank == place, row, jnp.roll(rows, 1, axis=0))
            return jnp.where(rank < place, rows, later)

        return jax.tree.map(insert, self, model)


@final
class Selection(eqx.Module):
    """The least-squares problem in all equations' coefficients, with unit columns.

    Attributes:
        lengths: What the columns were divided by.
        rules: With `targets`, the equalities, scaled likewise.
        degrees: Of each column's term.
        box: The bounds, scaled likewise, if there are any.
        pool: The coefficients that the columns stand for. Supports and values are over columns.
    """

    subsets: Subsets
    restrictions: Restrictions
    lengths: Float[Array, " column"]
    rules: Float[Array, "equality column"]
    targets: Float[Array, " equality"]
    degrees: Int[Array, " column"]
    box: Float[Array, "2 column"] | None = None
    pool: Pool = ALL

    def solve(
        self, support: Bool[Array, " column"]
    ) -> tuple[Float[Array, " column"], Float[Array, "column column"]]:
        """Scaled coefficients that meet the constraints, and a root `R` of their covariance RᵀR.

        A coefficient that sits on a bound has no variance.
        """
        if self.box is None:
            return self._with_equalities(*self.subsets.solve(support))
        return self._within(self.box, support)[:2]

    def _within(self, box: Array, support: Array) -> tuple[Array, Array, ActiveSet]:
        active = active_set(*self._with_equalities(*self.subsets.solve(support)), box)
        held, limits = active.sides != 0, jnp.where(active.sides > 0, box[1], box[0])
        values, root = self.subsets.holding(held, limits).solve(support & ~held)
        values, root = self._with_equalities(jnp.where(held, limits, values), root)
        return jnp.clip(jnp.where(held, limits, values), *box), root * ~held, active

    def _with_equalities(self, values: Array, root: Array) -> tuple[Array, Array]:
        if len(self.rules):
            inverse = pseudo_inverse(self.rules @ root.T, None)
            values = values + root.T @ (inverse @ (self.targets - self.rules @ values))
            root = root - inverse @ (self.rules @ root.T @ root)
        return values, root

    def coefficients(
        self, values: Float[Array, "*model column"]
    ) -> Float[Array, "*model state term"]:
        fixed, bounds = self.restrictions.fixed, self.restrictions.bounds
        unscaled = values / self.lengths
        if self.box is not None and bounds is not None:
            # Scaling there and back would miss a bound by a rounding error.
            lower, upper = self.pool.narrowed(jax.lax.stop_gradient(bounds).reshape(2, -1))
            unscaled = jnp.where(values <= self.box[0], lower, unscaled)
            unscaled = jnp.where(values >= self.box[1], upper, unscaled)
        return fixed + self.pool.widened(unscaled).reshape(*values.shape[:-1], *fixed.shape)

    def with_slope(self, slope: Float[Array, " column"]) -> "Selection":
        """This problem with half the gradient of χ² given anew, and its Hessian held fixed."""
        subsets = self.subsets
        breach = self.rules @ subsets.centre - self.targets
        slope = slope * subsets.free / self.lengths + breach @ self.rules
        parts = jax.lax.stop_gradient(subsets.gram), slope
        return eqx.tree_at(lambda s: (s.subsets.gram, s.subsets.slope), self, parts)

    def simpler_than(self, column: Int[Array, ""]) -> Bool[Array, " column"]:
        """The other terms of `column`'s equation that are of no higher degree."""
        index = jnp.arange(self.degrees.size)
        rows = self.pool.rows
        rows = index // self.restrictions.fixed.shape[1] if rows is None else rows
        beside = (rows == rows[column]) & (index != column)
        return beside & (self.degrees <= self.degrees[column])

    def model(self, support: Bool[Array, " column"]) -> Ranking:
        values, _ = self.solve(support)
        return Ranking(support, values, self.subsets.score(values, support))

    def _entered(self, ranking: Ranking, support: Array) -> Ranking:
        """`ranking` with this model, where there are no bounds."""
        values = self.solve(support)[0] if len(self.rules) else self.subsets.fitted(support)
        return ranking.including(Ranking(support, values, self.subsets.score(values, support)))

    def _ranked_within(
        self, box: Array, ranking: Ranking, subsets: Subsets, descend: Callable, moves: Array
    ) -> Ranking:
        """`ranking` with what `descend` finds, as the columns that pass a bound are held on it.

        A column held at zero leaves the model, unless the search `moves` nothing.
        """
        linked = (self.rules != 0).T @ (self.rules != 0)

        def one_pass(carry: tuple[Array, Array, Array, Ranking]) -> tuple:
            left, sides, needed, ranking = carry
            held, limits = sides != 0, jnp.where(sides > 0, box[1], box[0])
            narrowed = dataclasses.replace(subsets, required=subsets.required | needed)
            found, count = descend(narrowed.holding(held, limits))

            def enter(i: Array, carry: tuple[ActiveSet, Ranking]) -> tuple[ActiveSet, Ranking]:
                # The descent's own end comes last, so that its active set is the one returned.
                support = found[count - 1 - i] | held
                values, _, active = self._within(box, support)
                support &= (values != 0) | (active.sides == 0) | subsets.required | ~moves
                score = self.subsets.score(values, support)
                # A model that cannot meet the equalities within the bounds ranks below all others.
                score += active.blocked.any() * (jnp.abs(score) + _EQUALITY_WEIGHT * subsets.count)
                return active, carry[1].including(Ranking(support, values, score))

            active, ranking = jax.lax.fori_loop(0, count, enter, (ActiveSet(sides, sides), ranking))
            # If holding a column did not help, its equalities need more of their terms.
            after = active.sides + active.blocked
            wanted = linked @ ((after != 0) | needed) & subsets.free & (active.blocked * held).any()
            again = moves & ((after != sides) | (wanted & ~needed)).any()
            return jnp.where(again, left - 1, 0), after, needed | wanted, ranking

        none = jnp.zeros_like(self.lengths)
        start = jnp.asarray(_MOST_PASSES, int), none, none != 0, ranking
        return jax.lax.while_loop(lambda carry: carry[0] > 0, one_pass, start)[-1]

    def search(
        self, support: Bool[Array, " column"], effort: Int[Array, ""]
    ) -> tuple[Ranking, Float[Array, ""]]:
        """The best models found, and the score of `support` itself."""
        subsets = self.subsets
        signal = jnp.maximum(subsets.centre @ subsets.gram @ subsets.centre, subsets.misfit)
        shrinkage = jnp.maximum(
            1 / (_CANCELLATION**2 * (1 + signal)), _LEAST_SHRINKAGE * jnp.finfo(signal.dtype).eps
        )
        # Attempt 0 is `support` as it is and attempt 1 a descent from it. The wide starts follow.
        degree_limits = jnp.asarray([-1, -1, -1, 1, 2, jnp.iinfo(jnp.int32).max])
        starts = len(degree_limits)

        def attempt(carry: tuple[Array, Array, Array, Ranking]) -> tuple:
            index, own_score, unbanned, ranking = carry
            leader = ranking.supports[0]
            weakest = jnp.argmin(jnp.where(leader & unbanned, jnp.abs(ranking.values[0]), jnp.inf))
            banned = (jnp.arange(support.size) == weakest) & (index >= starts)
            start = jnp.where(
                index < starts,
                jnp.where(index <= 1, support, self.degrees <= degree_limits[index % starts]),
                leader | self.simpler_than(weakest),
            )
            narrowed = eqx.tree_at(lambda s: s.free, subsets, subsets.free & ~banned)
            passes = jnp.asarray([0, 1, 1, 2])[jnp.minimum(index, 3)]

            def descend(among: Subsets) -> tuple[Array, Array]:
                """Where the descent ends and its neighbour, and how many of the two to rank."""

                def one_pass(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                    left, found = carry
                    found = among.descend(found[0], jnp.where(left > 1, shrinkage, 0))
                    # Where an earlier descent ended, this one would end too.
                    met = (self.box is None) & (index < starts) & ranking.has(found[0])
                    return jnp.where(met, 0, left - 1), found

                first = passes, jnp.stack([start, start])
                _, found = jax.lax.while_loop(lambda carry: carry[0] > 0, one_pass, first)
                return found, 1 + ((effort == Effort.THOROUGH) & (index == 1))

            if self.box is None:
                found, count = descend(narrowed)
                known = ranking.has(found[0]).astype(count.dtype)
                ranking = jax.lax.fori_loop(
                    known, count, lambda i, ranking: self._entered(ranking, found[i]), ranking
                )
            else:
                ranking = self._ranked_within(self.box, ranking, narrowed, descend, index > 0)
            own_score = jnp.where(index == 0, ranking.scores[0], own_score)
            return index + 1, own_score, unbanned & ~banned, ranking

        def more(carry: tuple[Array, Array, Array, Ranking]) -> Array:
            index, _, unbanned, ranking = carry
            bans = jnp.where((ranking.supports[0] & unbanned).any(), _MOST_BANS, 0)
            return index < jnp.asarray([1, 2, starts, starts + bans])[effort]

        unused = jnp.full(RANKED, jnp.inf, signal.dtype)
        blank = jnp.full((RANKED, support.size), jnp.nan, signal.dtype)
        empty = Ranking(jnp.tile(support, (RANKED, 1)), blank, unused)
        start = (jnp.asarray(0, int), unused[0], ~subsets.required, empty)
        _, own_score, _, ranking = jax.lax.while_loop(more, attempt, start)
        return ranking, own_score


def as_selection(
    gram: Float[Array, "extended extended"],
    coefficients: Float[Array, "state term"],
    restrictions: Restrictions,
    degrees: Int[Array, " coefficient"],
    prior: Prior,
    count: Float[Array, ""],
    least_variance: Float[Array, ""],
    pool: Pool = ALL,
) -> Selection:
    """Scale the columns of `gram`, formed about `coefficients`, and add the equalities."""
    squares = jax.lax.stop_gradient(jnp.diagonal(gram)[:-1])
    free = pool.narrowed(restrictions.free.ravel())
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    scale = free / lengths
    centre = pool.narrowed(coefficients.ravel()) * lengths * free

    rules = pool.narrowed(restrictions.matrix.reshape(-1, coefficients.size)) * scale
    targets = restrictions.values - jnp.sum(restrictions.matrix * restrictions.fixed, axis=(1, 2))
    sizes = jnp.sum(rules**2, axis=1)
    weights = jnp.sqrt(_EQUALITY_WEIGHT / jnp.where(sizes > 0, sizes, 1))
    rules, targets = rules * weights[:, None], targets * weights
    breach = rules @ centre - targets
    box = signs = None
    if restrictions.bounds is not None:
        box = pool.narrowed(jax.lax.stop_gradient(restrictions.bounds).reshape(2, -1)) * lengths
        signs = (box[0] >= 0).astype(box.dtype) - (box[1] <= 0)
    subsets = Subsets(
        gram=gram[:-1, :-1] * scale[:, None] * scale + rules.T @ rules,
        slope=gram[-1, :-1] * scale + breach @ rules,
        misfit=gram[-1, -1] + breach @ breach,
        centre=centre,
        penalties=pool.narrowed(prior.penalties),
        entry_fees=prior.entry_fees,
        free=free,
        required=pool.narrowed(restrictions.required.ravel()),
        count=count,
        least_variance=least_variance,
        signs=signs,
        positions=pool.terms,
    )
    return Selection(
        subsets, restrictions, lengths, rules, targets, pool.narrowed(degrees), box, pool
    )
