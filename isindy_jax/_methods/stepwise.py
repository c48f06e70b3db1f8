"""Stepwise regression of several targets on one large library, in models of a few terms.

A move costs time linear in the library, where one of `subset_search` costs its square.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.inverses import inverse_root

# In roundings of a Gram matrix with a unit diagonal: what keeps it positive definite. A column or a
# target with less of its own than a hundred times this has nothing.
_RIDGE_ROUNDINGS = 500
_LEAST_PART = 100

# Terms that help only together are taken on at this share of their price, and then pay in full.
_FIRST_SHARE = 0.2

# A move must gain this much, so that rounding cannot swap equal models back and forth.
_LEAST_GAIN = 1e-2

# For each slot, in one descent: enough to fill it and to change it once.
_MOVES = 2


class _Model(NamedTuple):
    terms: Int[Array, " slot"]
    used: Bool[Array, " slot"]


def merits(
    gram: Float[Array, "term term"],
    products: Float[Array, "target term"],
    count: Float[Array, ""],
    prices: Float[Array, "target term"],
    masks: tuple[Array, Array, Array],
    slots: int,
) -> Float[Array, "target term"]:
    """By how much each term could lower `count log χ² + prices`, near a good model of each target.

    Those models are the given one, and where descents from it and from the least one end. A term
    outside a model may be added or swapped in, and one inside has what dropping it would cost.

    Args:
        gram: With `products`, of columns and targets that have unit length or none.
        masks: The terms that are free, those that are required, and the given models'.
        slots: The most terms in a model.
    """
    ridge = _RIDGE_ROUNDINGS * jnp.finfo(gram.dtype).eps
    least, identity = _LEAST_PART * ridge, jnp.eye(slots, dtype=gram.dtype)

    squares, bar = jnp.diagonal(gram), jnp.exp(-_LEAST_GAIN / count)

    def one_target(row: tuple[Array, ...]) -> Array:
        product, price, free, required, start = row

        def factors(model: _Model, share: Array) -> tuple[Array, Array]:
            """On χ², prices included, of putting each term in each slot and of emptying each."""
            terms, used = model
            rows, both = gram[terms] * used[:, None], used[:, None] & used
            root = inverse_root(jnp.where(both, rows[:, terms] + ridge * identity, identity))
            half, fitted = root @ rows, root @ (product[terms] * used)
            left = jnp.maximum(1 - fitted @ fitted, least)
            # What the model loses with a slot's term lies along this unit vector.
            apart = root / jnp.linalg.norm(root, axis=0)
            lost, freed = (fitted @ apart)[:, None], apart.T @ half
            pivots = squares - jnp.ones_like(fitted) @ half**2 + freed**2
            won = (product - fitted @ half + lost * freed) ** 2 / pivots
            without, fees = left + lost**2, jnp.exp(share * price / count)
            scale = jnp.where(used & required[terms], jnp.inf, 1 / left / fees[terms] ** used)
            outside = free & ~jnp.zeros_like(free).at[terms].max(used)
            puts = jnp.maximum(without - won, least) * fees * scale[:, None]
            return (
                jnp.where(outside & (pivots > least), puts, jnp.inf),
                jnp.where(used, without[:, 0] * scale, jnp.inf),
            )

        def move(carry: tuple) -> tuple:
            """The phases: look at the start, descend at a share of the prices, and in full."""
            phase, moves, model, found = carry
            puts, drops = factors(model, jnp.where(phase == 1, _FIRST_SHARE, 1))
            best = puts.min(axis=0)
            term, dropping = jnp.argmin(best), drops.min() < bar
            pays = (dropping | (best[term] < bar)) & (phase > 0) & (moves < _MOVES * slots)
            slot = jnp.argmin(jnp.where(dropping, drops, puts[:, term]))
            here = pays & (jnp.arange(slots) == slot)
            own = best.at[model.terms].min(jnp.where(model.used, 1 / drops, jnp.inf))
            return (
                phase + ~pays,
                (moves + 1) * pays,
                _Model(jnp.where(here, term, model.terms), jnp.where(here, ~dropping, model.used)),
                jnp.where(~pays & (phase != 1), jnp.fmin(found, own), found),
            )

        terms = jnp.argsort(-(start.astype(int) + required))[:slots]
        # The least model says nothing of terms until a descent has left it.
        phase = (start == required).all().astype(int)
        first = phase, 0 * phase, _Model(terms, start[terms]), jnp.full_like(price, jnp.inf)
        return jax.lax.while_loop(lambda carry: carry[0] < 3, move, first)[-1]

    free, required, given = masks
    rows = [jnp.concatenate([part, part]) for part in (products, prices, free, required)]
    found = jax.lax.map(one_target, (*rows, jnp.concatenate([required, given | required])))
    return -count * jnp.log(found.reshape(2, *prices.shape).min(axis=0))
