"""Relations that the fitted states obey to within the noise, and the models that they hide.

Where `r(x) = 0` along the record, any multiple of `r` can be added to any equation. A linearised
fit cannot see that: it takes the denoised states as exact, and they break the relation slightly.
So it is blind to a model that differs from its own across the trajectory, and not along it: one
in which a state follows the others quickly, or rests until an input steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linalg.derivatives import ratio
from ..._linalg.inverses import inverse_root
from .contest import EQUAL_FIT, Entrants, handicap
from .gauss_newton import Point, Setting
from .prior import linear_terms

# Fitted states break an exact linear relation by a χ² of about the number of coefficients. Up
# to this much more, the relation is taken to hold.
_RELATION_MARGIN = 25.0

# A state takes part in a relation if it has this share of the largest weight in it.
_LEAST_WEIGHT = 0.05

# A relation holds all along a record, so this many of its samples show it.
_MOST_SAMPLES = 1024

# Every subset of this many terms of an equation, its least likely, is offered for exchange.
_MOST_GIVEN_UP = 5

# Each costs a refit.
_MOST_PROPOSED = 6

# A linearisation judges well enough a model whose Jacobian is within a tenth of its own.
_LEAST_CHANGE = 0.1**2

# In roundings of a Gram matrix with a unit diagonal: what keeps it positive definite.
_RIDGE_ROUNDINGS = 1e4


def related_states(setting: Setting, point: Point) -> Bool[Array, " channel"]:
    """The states that are terms of the library and in a linear relation: conserved, or at rest."""
    record, noise = setting.record, setting.noise
    scaled = noise.channels(point.states) / noise.typical(record, point.states, point.noise)
    scaled = record.timeline.masked(scaled - record.timeline.mean(scaled))
    share = record.observed.sum() / (record.timeline.n_samples * scaled.shape[1])
    bar = _RELATION_MARGIN + jnp.sum(point.coefficients != 0)
    offered = noise.channels(
        (setting.restrictions.free.any(0) & linear_terms(setting.problem)).any(1)
    )
    gram = jnp.where(
        offered[:, None] & offered, share * scaled.T @ scaled, jnp.diag(bar * ~offered)
    )
    misfits, directions = jnp.linalg.eigh(gram)
    weights = jnp.abs(directions) * offered[:, None]
    return ((misfits < bar) & (weights > _LEAST_WEIGHT * weights.max(axis=0))).any(axis=1)


class _Moments(NamedTuple):
    """Means along the states, of terms that were multiplied by `scale` to have unit size.

    If each equation is offered its own terms, each has its own means, along a first axis.

    Attributes:
        signal: Of the terms' products.
        jitter: Of the products of the changes that the noise would make to them.
    """

    signal: Float[Array, "*state term term"]
    jitter: Float[Array, "*state term term"]
    scale: Float[Array, "*state term"]


def _moments(
    setting: Setting, point: Point, errors: Float[Array, " state"], offered: Array | None
) -> _Moments:
    problem, count = setting.at(point), setting.record.timeline.n_samples
    rows = jnp.arange(min(len(problem.t), _MOST_SAMPLES))
    rows = jnp.where(count > len(rows), rows * (count / len(rows)), rows).astype(int)
    variables, real = problem.variables(problem.t, point.states.T)[:, rows], rows < count

    def products(columns: Array) -> Array:
        columns = jnp.where(real & jnp.isfinite(columns), columns, 0)
        columns = columns if offered is None else columns[offered]
        return columns @ columns.mT / real.sum()

    def add(total: Array, move: Array) -> tuple[Array, None]:
        tangent = jnp.broadcast_to(move[:, None], variables.shape)
        return total + products(jax.jvp(problem.library.columns, (variables,), (tangent,))[1]), None

    signal = products(problem.library.columns(variables))
    moves = jnp.eye(len(errors), len(variables), dtype=errors.dtype) * errors[:, None]
    jitter, _ = jax.lax.scan(add, jnp.zeros_like(signal), moves)
    squares = jnp.diagonal(signal, axis1=-2, axis2=-1)
    scale = jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
    left, right = scale[..., None], scale[..., None, :]
    return _Moments(left * signal * right, left * jitter * right, scale)


def no_exchanges(point: Point) -> Entrants:
    return jax.tree.map(lambda part: part[:_MOST_PROPOSED], Entrants.none(point.coefficients))


def exchanges(
    setting: Setting,
    point: Point,
    support: Bool[Array, " column"],
    score: Array,
    offered: Int[Array, "state slot"] | None = None,
) -> Entrants:
    """Models that give up terms of one equation for at most two others, with hopeful scores.

    Each is charged the χ² of moving the states until its field agrees with this model's, which has
    `score`. That is the square of the difference over that of its own gradient, as in total least
    squares. Each equation may be `offered` only some of the terms.
    """
    record, prior, rules = setting.record, setting.prior, setting.restrictions
    whole, shape = support, point.coefficients.shape
    terms = shape[1] if offered is None else offered.shape[1]

    def own_terms(array: Array) -> Array:
        array = jnp.broadcast_to(array, shape)
        return array if offered is None else jnp.take_along_axis(array, offered, axis=1)

    relative = setting.noise.relative_errors(record, point.states, point.noise)
    moments = _moments(setting, point, relative * record.spread, offered)
    count = record.observed.sum() / len(setting.noise.measured)
    rows = whole.reshape(shape)
    costs = own_terms(
        prior.penalties.reshape(shape) + prior.entry_fees * (rows.sum(axis=0) == rows)
    )
    support, free, fixed, present = map(
        own_terms, (rows, rules.free, rules.fixed, point.coefficients)
    )
    movable, index = support & free & ~own_terms(rules.required), jnp.arange(terms)
    ridge = _RIDGE_ROUNDINGS * jnp.finfo(costs.dtype).eps
    identity = jnp.eye(terms, dtype=costs.dtype)

    def exchange(row: Array, dropped: Array) -> tuple[Array, ...]:
        signal, jitter, scale = moments if offered is None else (part[row] for part in moments)
        place = row if offered is None else (row, offered[row])
        own, kept = present[row] / scale, support[row] & ~dropped
        both = kept[:, None] & kept
        root = jnp.where(
            both, inverse_root(jnp.where(both, signal, 0) + (ridge + ~kept) * identity), 0
        )
        # Column j is term j less what the kept terms can make of it.
        parts = identity - root.T @ (root @ signal)
        loss = parts @ (own * dropped)
        newcomers = free[row] & ~support[row]
        gram, pull = parts.T @ signal @ parts, parts.T @ (signal @ loss)
        # Entry (i, j) takes on terms i and j: on the diagonal, one.
        sizes, single = jnp.diagonal(gram), index[:, None] == index
        determinant = jnp.where(single, sizes, sizes[:, None] * sizes - gram**2)
        first = jnp.where(single, pull / 2, pull[:, None] * sizes - pull * gram) / determinant

        def square(matrix: Array, base: Array) -> Array:
            """Of `base` plus each pair's new parts."""
            inner = parts.T @ matrix @ parts
            half = first * (
                2 * (parts.T @ (matrix @ base))[:, None] + first * jnp.diagonal(inner)[:, None]
            )
            return base @ matrix @ base + half + half.T + 2 * first * first.T * inner

        # A state's own error counts too, at the rate at which the state moves.
        drift = relative[row] ** 2 * (own @ signal @ own)
        misfit = count * ratio(
            jnp.maximum(square(signal, -loss), 0), square(jitter, own - loss) + drift
        )
        prices = costs[row]
        change = jnp.where(single, prices, prices[:, None] + prices) - prices @ dropped
        usable = (
            newcomers[:, None]
            & newcomers
            & (determinant > ridge * jnp.where(single, 1, sizes[:, None] + sizes))
        )
        usable &= square(jitter, -loss) > _LEAST_CHANGE * (own @ jitter @ own + drift)
        scores = jnp.where(
            usable & (index[:, None] <= index) & ~jnp.isnan(misfit), misfit + change, jnp.inf
        )

        def best(among: Array) -> tuple[Array, ...]:
            i, j = jnp.divmod(jnp.argmin(jnp.where(among, scores, jnp.inf)), terms)
            values = own - loss + parts[:, i] * first[i, j] + parts[:, j] * first[j, i]
            chosen = kept | (index == i) | (index == j)
            values = jnp.where(chosen, values * scale, fixed[row])
            chosen = rows.at[place].set(chosen).ravel()
            found = jnp.where(among[i, j], scores[i, j], jnp.inf)
            return chosen, point.coefficients.at[place].set(values), found

        return jax.vmap(best)(jnp.stack([single, ~single]))

    # The terms of highest degree are the first suspects.
    ranks = jnp.argsort(
        jnp.argsort(jnp.where(movable, -own_terms(prior.entry_fees), jnp.inf), axis=1), axis=1
    )
    ends = jnp.cumsum(2 ** jnp.minimum(movable.sum(axis=1), _MOST_GIVEN_UP) - 1)

    def consider(number: Array, leaders: tuple[Array, ...]) -> tuple[Array, ...]:
        row = jnp.sum(ends <= number)
        dropped = movable[row] & (
            (ends[row] - number) >> jnp.minimum(ranks[row], _MOST_GIVEN_UP) & 1 > 0
        )
        every = jax.tree.map(lambda *parts: jnp.concatenate(parts), leaders, exchange(row, dropped))
        places = jnp.argsort(every[2] + handicap(prior, every[0], whole))
        return jax.tree.map(lambda part: part[places[:_MOST_PROPOSED]], every)

    none = no_exchanges(point)
    supports, coefficients, changes = jax.lax.fori_loop(0, ends[-1], consider, none[:3])
    return none._replace(
        supports=supports, coefficients=coefficients, scores=score + changes - EQUAL_FIT
    )
