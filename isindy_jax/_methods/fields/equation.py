"""One field's equation, by the generalised method of moments.

The moments are the products of each candidate term with the residual, less what the noise is
expected to add to them. They are linear in the coefficients and zero on average at the true ones,
so their χ² is the quadratic that the subset search takes. Their covariance depends on the model,
so a model is scored under its own, and what the search proposes there is tried next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._libraries.derivatives import Derivatives
from ..._linalg.derivatives import ratio
from ..._linalg.inverses import inverse_root
from ..likelihood.contest import EQUAL_FIT, RIVAL_SCORE
from ..likelihood.plan import where
from ..likelihood.prior import PER_DEGREE, Prior
from ..likelihood.selection import Effort, Ranking, Selection, as_selection
from ..problem import Restrictions
from .integrals import Integrals, moment_covariance

# Most fits try two or three models.
_MOST_MODELS = 10

# In roundings of a matrix with a unit diagonal: what keeps it positive definite.
_RIDGE_ROUNDINGS = 1e6

# The noise level counts as this many more moments. Where the moments show more than noise, a term
# must explain a fair share of that.
_PRIOR_MOMENTS = 64

# Clean data still carry the errors of their solver. A term must explain this share of the rate.
_NEGLIGIBLE_EFFECT = 2e-3

# Each derivative makes a term a little rarer, as each degree does.
_PER_ORDER = 1.0

# A high derivative can cancel the noise of the other terms, and so make itself look needed. Unless
# it takes off this share of the rate's χ², the model is tried without it too.
_BEYOND_DOUBT = 0.25

# Another's covariance can wrong a model by this many prices of a term, so such a one gets its own.
_NEAR = 3.0


class Equation(NamedTuple):
    """
    Attributes:
        others: The runners-up, best first.
        scores: Theirs, less the selected model's.
        explained: A share of the sum of squares of the rate's integrals.
        unexplained: The share that is neither explained nor noise.
        excess: The residuals' sum of squares, over what the noise would give.
        strain: By how many standard deviations the moments' χ² exceeds what chance gives.
    """

    coefficients: Float[Array, " term"]
    errors: Float[Array, " term"]
    others: Float[Array, "model term"]
    scores: Float[Array, " model"]
    rivals: Bool[Array, " model"]
    explained: Float[Array, ""]
    unexplained: Float[Array, ""]
    excess: Float[Array, ""]
    strain: Float[Array, ""]
    converged: Bool[Array, ""]


class _Trial(NamedTuple):
    """A model under its own covariance, which was multiplied by `allowance`.

    Attributes:
        ranking: What the search found there.
        simpler: The coefficients without the highest derivatives, if those are in doubt.
        twin: Those of the best other model with as many terms, if it comes near.
    """

    own: Ranking
    ranking: Ranking
    selection: Selection
    allowance: Float[Array, ""]
    simpler: Float[Array, " term"]
    twin: Float[Array, " term"]


class _Contest(NamedTuple):
    number: Int[Array, ""]
    going: Bool[Array, ""]
    coefficients: Float[Array, " term"]
    tried: Bool[Array, "model term"]
    scores: Float[Array, " model"]
    best: _Trial


def least_residuals(library: Derivatives, found: Integrals, gram: Array) -> tuple[Array, Array]:
    """Each equation's sum of squares with all the terms, and what the noise would give of it."""
    size = len(library.bases)
    root = _whitener(gram[:size, :size])
    weights = jnp.hstack([-gram[size:, :size] @ root.T @ root, jnp.eye(library.n_fields)])
    residuals = weights @ found.values.reshape(len(gram), -1)
    return jnp.sum(residuals**2, axis=1), jnp.sum(weights @ found.noise * weights, axis=1)


def solve_equation(
    library: Derivatives, found: Integrals, gram: Array, field: Array, samples: int
) -> Equation:
    """`gram` holds the products of the columns of `found`."""
    size, dtype = len(library.bases), gram.dtype
    columns = found.values.reshape(len(gram), -1)
    rate = jax.nn.one_hot(size + field, len(gram), dtype=dtype)
    signal, orders = (gram - found.noise)[:size], library.orders.sum(axis=1)
    fees = PER_DEGREE * np.maximum(library.degrees - 1, 0) + _PER_ORDER * orders
    price = float(np.log(samples * size))
    prior = Prior(jnp.full(size, price, dtype), jnp.asarray(fees, dtype))

    def weights(coefficients: Array) -> Array:
        return rate.at[:size].set(-coefficients)

    def squares(coefficients: Array) -> tuple[Array, Array]:
        """Of the residuals, and of the noise in them."""
        each = weights(coefficients)
        return jnp.sum((each @ columns) ** 2), each @ found.noise @ each

    # What even all the terms leave is noise, if of a kind that differences do not show.
    left = least_residuals(library, found, gram)[0][field]

    def trial(coefficients: Array) -> _Trial:
        each, support = weights(coefficients), coefficients != 0
        inflation = jnp.maximum(ratio(left, each @ found.noise @ each), 1)
        root = _whitener(inflation * moment_covariance(library, found, each))
        whole = jnp.sum((root @ (signal @ rate)) ** 2)
        allowance = jnp.maximum(_NEGLIGIBLE_EFFECT**2 * whole / price, 1)
        moments = columns[:size] @ (each @ columns) - found.noise[:size] @ each
        whitened = root @ jnp.column_stack([signal[:, :size], -moments])
        selection = as_selection(
            (whitened.T @ whitened / allowance).at[-1, -1].add(_PRIOR_MOMENTS),
            coefficients[None],
            Restrictions.none(1, size),
            jnp.asarray(library.degrees),
            prior,
            jnp.asarray(size + _PRIOR_MOMENTS, dtype),
            jnp.ones((), dtype),
        )
        ranking, _ = selection.search(support, jnp.asarray(int(Effort.THOROUGH)))
        own = selection.model(support)
        lower = selection.subsets.fitted(support & (orders < jnp.max(orders * support)))
        loss = selection.subsets.chi_squared(lower) - selection.subsets.chi_squared(own.values)
        simpler = jnp.where(loss < _BEYOND_DOUBT * whole / allowance, lower, own.values)
        near = (ranking.supports.sum(axis=1) == support.sum()) & (ranking.supports != support).any(
            1
        )
        near &= ranking.scores < own.scores + _NEAR * price
        twin = jnp.where(near.any(), ranking.values[near.argmax()], own.values)
        return _Trial(
            own,
            ranking,
            selection,
            allowance,
            *selection.coefficients(jnp.stack([simpler, twin]))[:, 0],
        )

    def next_model(contest: _Contest) -> _Contest:
        new = trial(contest.coefficients)
        better = (contest.number == 0) | (new.own.scores < contest.best.own.scores)
        best = where(better, new, contest.best)
        tried = contest.tried.at[contest.number].set(new.own.supports)
        scores = contest.scores.at[contest.number].set(new.own.scores)
        proposed = new.selection.coefficients(new.ranking.values[0])[0]
        options = jnp.stack([proposed, best.simpler, best.twin])
        fresh = ~((options != 0)[:, None] == tried).all(axis=2).any(axis=1)
        return _Contest(
            contest.number + 1, fresh.any(), options[fresh.argmax()], tried, scores, best
        )

    # The first model is the empty one, which the unused rows of `tried` repeat.
    empty = jnp.zeros(size, dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(trial, empty))
    start = jnp.zeros((), int), jnp.ones((), bool), empty, jnp.zeros((_MOST_MODELS, size), bool)
    unused = jnp.full(_MOST_MODELS, jnp.inf, dtype)
    last = jax.lax.while_loop(
        lambda last: last.going & (last.number < _MOST_MODELS),
        next_model,
        _Contest(*start, unused, blank),
    )

    own, ranking, selection, allowance, *_ = last.best
    coefficients, subsets = selection.coefficients(own.values)[0], selection.subsets
    misfit, freedom = subsets.chi_squared(own.values) - _PRIOR_MOMENTS, size - own.supports.sum()
    variance = jnp.maximum((misfit * allowance + _PRIOR_MOMENTS) / subsets.count, 1) / allowance
    errors = jnp.sqrt(variance * jnp.sum(selection.solve(own.supports)[1] ** 2, axis=0))
    met = jnp.where((ranking.supports[:, None] == last.tried).all(axis=2), last.scores, jnp.inf)
    scores = jnp.where(met.min(axis=1) < jnp.inf, met.min(axis=1), ranking.scores)
    scores = jnp.where((ranking.supports == own.supports).all(axis=1), jnp.inf, scores)
    rows = jnp.argsort(scores)[:-1]
    scores, total = scores[rows] - own.scores, rate @ gram @ rate
    # One with as many terms is a rival if it fits as well, however much less simple it is.
    dearer = jax.vmap(subsets.penalty)(ranking.supports[rows]) - subsets.penalty(own.supports)
    alike = ranking.supports[rows].sum(axis=1) == own.supports.sum()
    residual, noise = squares(coefficients)
    return Equation(
        coefficients=coefficients,
        errors=errors / selection.lengths,
        others=jnp.where(
            scores[:, None] < jnp.inf, selection.coefficients(ranking.values[rows])[:, 0], 0
        ),
        scores=scores,
        rivals=(scores < RIVAL_SCORE) | (alike & (scores - dearer < EQUAL_FIT)),
        explained=ratio(total - residual, total),
        unexplained=ratio(jnp.maximum(residual - noise, 0), total),
        excess=ratio(residual, noise),
        strain=ratio(misfit - freedom, jnp.sqrt(2.0 * freedom)),
        converged=~last.going,
    )


def _whitener(matrix: Float[Array, "term term"]) -> Float[Array, "term term"]:
    """`R` with `RᵀR` the inverse of `matrix`, in the directions that rounding has left."""
    scale = ratio(1.0, jnp.sqrt(jnp.diagonal(matrix)))
    ridge = _RIDGE_ROUNDINGS * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=scale.dtype)
    return inverse_root(scale[:, None] * matrix * scale + ridge) * scale
