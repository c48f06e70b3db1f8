"""The parameters inside the terms, as further columns of a round's least-squares problem.

A `Selection` holds them fixed. Here each support is solved with the parameters of its own terms.
"""

import dataclasses
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linalg.boxes import active_set
from ..._linalg.derivatives import ratio
from ..._linalg.inverses import inverse_root
from ..unknowns import Unknowns
from .selection import RANKED, Effort, Ranking, Selection
from .term_shapes import Shapes

# In roundings of unit columns. It is far above what eliminating the coefficients leaves of a column
# that they can imitate, so such a parameter stays where it is.
_RIDGE_ROUNDINGS = 5e4

# The data do not determine a parameter if the ridge decides this share of its variance.
_UNDETERMINED = 1e-2


class Solution(NamedTuple):
    """A support's coefficients and the `shift` of its parameters, on the scale of unit columns."""

    values: Float[Array, " column"]
    shift: Float[Array, " parameter"]
    score: Float[Array, ""]


@final
class Joint(eqx.Module):
    """The parameters' part of χ², with unit columns.

    Attributes:
        cross: The products of the coefficients' columns with the parameters'.
        lengths: What the columns were divided by.
        box: The least and the most that each parameter may shift in this round.
        pinned: The parameters that are on one of their bounds.
    """

    cross: Float[Array, "column parameter"]
    gram: Float[Array, "parameter parameter"]
    slope: Float[Array, " parameter"]
    lengths: Float[Array, " parameter"]
    box: Float[Array, "2 parameter"]
    pinned: Bool[Array, " parameter"]
    shapes: Shapes

    def active(self, selection: Selection, support: Array) -> Bool[Array, " parameter"]:
        """The parameters of a model's terms."""
        fixed = selection.restrictions.fixed
        return (support.reshape(fixed.shape) | (fixed != 0)).any(axis=0) @ self.shapes.involved

    def fee(self, selection: Selection, support: Array) -> Float[Array, ""]:
        """BIC's, for those parameters."""
        return jnp.log(selection.subsets.count) * self.active(selection, support).sum()

    def whole(self, selection: Selection) -> Float[Array, "unknown unknown"]:
        """The Gram matrix of the coefficients and then the parameters."""
        return jnp.block([[selection.subsets.gram, self.cross], [self.cross.T, self.gram]])

    def with_slope(self, slope: Float[Array, " parameter"]) -> "Joint":
        """As `Selection.with_slope`."""
        cross, gram = jax.lax.stop_gradient((self.cross, self.gram))
        return dataclasses.replace(self, cross=cross, gram=gram, slope=slope / self.lengths)

    def moved(self, parameters: Any, shift: Array, unknowns: Any) -> Float[Array, " parameter"]:
        """The parameters after `shift`. Scaling there and back would miss a bound by a rounding."""
        lower, upper = unknowns.lower, unknowns.upper
        below, above = jax.lax.stop_gradient(jnp.stack([lower, upper]) - parameters) * self.lengths
        inside = jnp.where(shift >= above, upper, parameters + shift / self.lengths)
        return jnp.where(shift <= below, lower, inside)

    def _reduced(self, selection: Selection, support: Array) -> tuple[Array, ...]:
        """With the coefficients eliminated: the Hessian, the slope, and how they would follow."""
        values, root = selection.solve(support)
        half = root @ self.cross
        slope = self.slope + (values - selection.subsets.centre) @ self.cross
        return self.gram - half.T @ half, slope, root, half.T @ root

    def solve(self, selection: Selection, support: Bool[Array, " column"]) -> Solution:
        """The best step within the box."""
        hessian, slope, _, _ = self._reduced(selection, support)
        moving = self.active(selection, support) & (jnp.diagonal(self.gram) > 0)
        root = _masked_root(hessian, moving)
        sides = active_set(-root.T @ (root @ slope), root, self.box).sides
        edges = jnp.where(sides > 0, self.box[1], self.box[0]) * (sides != 0)
        root = _masked_root(hessian, moving & (sides == 0))
        shift = edges - root.T @ (root @ (slope + hessian @ edges))

        subsets = selection.subsets
        misfit = subsets.misfit + shift @ (2 * self.slope + self.gram @ shift)
        shifted = _with(selection, slope=subsets.slope + self.cross @ shift, misfit=misfit)
        model = shifted.model(support)
        return Solution(model.values, shift, model.scores + self.fee(selection, support))

    def covariance_root(
        self, selection: Selection, support: Bool[Array, " column"]
    ) -> tuple[Float[Array, "unknown unknown"], Bool[Array, " parameter"]]:
        """`R` with RᵀR the covariance of `whole`'s unknowns, and the parameters it determines."""
        hessian, _, root, following = self._reduced(selection, support)
        moving = self.active(selection, support) & (jnp.diagonal(self.gram) > 0)
        own = _masked_root(hessian, moving)
        determined = moving & (jnp.sum(own**2, axis=0) * _ridge(own) < _UNDETERMINED)
        return jnp.block([[root, jnp.zeros_like(self.cross)], [-own @ following, own]]), determined

    def _freed(self, selection: Selection, support: Array) -> Selection:
        """The problem in the coefficients when the parameters of `support` follow them.

        Their columns exist only while their terms do, so each term keeps its largest coefficient.
        """
        subsets, involved = selection.subsets, self.shapes.involved
        active = self.active(selection, support)
        # A step across the whole box costs one unit of χ², which keeps a flat direction in it.
        damped = self.gram + jnp.diag(ratio(1.0, self.box[1] - self.box[0]) ** 2)
        root = _masked_root(damped, active & ~self.pinned & (jnp.diagonal(self.gram) > 0))
        half, own = root @ self.cross.T, root @ self.slope
        sizes = jnp.where(support, jnp.abs(subsets.centre), 0).reshape(-1, len(involved))
        largest = (sizes == sizes.max(axis=0)) & (sizes > 0) & involved.any(axis=1)
        unpaid = jnp.sum(involved & ~active, axis=1)
        return _with(
            selection,
            gram=subsets.gram - half.T @ half,
            slope=subsets.slope - own @ half,
            misfit=subsets.misfit - own @ own,
            required=subsets.required | largest.ravel(),
            entry_fees=subsets.entry_fees + jnp.log(subsets.count) * unpaid,
        )

    def search(
        self, selection: Selection, support: Bool[Array, " column"], effort: Int[Array, ""]
    ) -> tuple[Ranking, Float[Array, ""]]:
        """As `Selection.search`: with all the terms that hold parameters, then without each.

        The scores are with each model's own parameters, but the values with the present ones.
        """
        subsets, involved = selection.subsets, self.shapes.involved.any(axis=1)
        optional = (support & ~subsets.required).reshape(-1, len(involved)).any(axis=0) & involved
        turns = jnp.tile(
            jnp.where(optional, jnp.cumsum(optional), -1), len(support) // len(involved)
        )

        def one_search(turn: Array, carry: tuple[Ranking, Array]) -> tuple[Ranking, Array]:
            banned = (turns == turn) & ~subsets.required
            freed = _with(self._freed(selection, support & ~banned), free=subsets.free & ~banned)
            lighter = jnp.where((turn > 0) & (effort > Effort.LOCAL), effort - 1, effort)
            found, _ = freed.search(support & ~banned, lighter)
            supports = jnp.concatenate([support[None], found.supports])

            def enter(row: Array, carry: tuple[Ranking, Array]) -> tuple[Ranking, Array]:
                score = self.solve(selection, supports[row]).score
                model = Ranking(supports[row], selection.solve(supports[row])[0], score)
                return carry[0].including(model), jnp.where(row == 0, score, carry[1])

            count = jnp.sum((found.scores < jnp.inf) & (effort > Effort.NONE))
            return jax.lax.fori_loop(jnp.minimum(turn, 1), count + 1, enter, carry)

        unused = jnp.full(RANKED, jnp.inf, self.slope.dtype)
        blank = jnp.full((RANKED, support.size), jnp.nan, self.slope.dtype)
        empty = Ranking(jnp.tile(support, (RANKED, 1)), blank, unused)
        searches = 1 + jnp.sum(optional & (effort > Effort.NONE))
        return jax.lax.fori_loop(0, searches, one_search, (empty, unused[0]))


def as_joint(
    gram: Float[Array, "extended extended"],
    selection: Selection,
    parameters: Float[Array, " parameter"],
    unknowns: Unknowns,
    shapes: Shapes,
) -> Joint:
    """The parameters' part of `gram`, of whose other columns `selection` was made."""
    own = slice(selection.lengths.size, -1)
    squares = jax.lax.stop_gradient(jnp.diagonal(gram)[own])
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    scale = selection.subsets.free / selection.lengths
    # A step may change a parameter by a factor of e, or by more while the terms keep up with it.
    values = jax.lax.stop_gradient(parameters)
    steps = jnp.stack([values / math.e, values * math.e]) - values
    least, most = jnp.minimum(steps.min(0), -shapes.reach), jnp.maximum(steps.max(0), shapes.reach)
    below, above = unknowns.lower - parameters, unknowns.upper - parameters
    box = jnp.stack([jnp.where(below > least, below, least), jnp.where(above < most, above, most)])
    return Joint(
        gram[: own.start, own] * scale[:, None] / lengths,
        gram[own, own] / lengths[:, None] / lengths,
        gram[-1, own] / lengths,
        lengths,
        box * lengths,
        (below >= 0) | (above <= 0),
        shapes,
    )


def _with(selection: Selection, **parts: Any) -> Selection:
    return dataclasses.replace(selection, subsets=dataclasses.replace(selection.subsets, **parts))


def _ridge(like: Array) -> float:
    return _RIDGE_ROUNDINGS * float(jnp.finfo(like.dtype).eps)


def _masked_root(matrix: Array, kept: Bool[Array, " parameter"]) -> Array:
    """The inverse root of the `kept` rows and columns, and zero in the others."""
    both, identity = kept[:, None] & kept, jnp.eye(len(kept), dtype=matrix.dtype)
    root = inverse_root(jnp.where(both, matrix + _ridge(matrix) * identity, identity))
    return jnp.where(both, root, 0)
