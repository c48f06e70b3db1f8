"""Backward elimination, after Boninsegna, Nüske and Clementi's stepwise sparse regressor (2018)."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.types import Vector
from .._linalg.derivatives import ratio
from .._linalg.least_squares import Factor, dependence_tolerance
from .stls import AbstractRegression, Reduced, Rules, as_threshold, select, solve


@final
class Stepwise(AbstractRegression):
    """Drops the term that is missed least, one at a time. It needs no threshold.

    Each step raises the residual by some share. It stops before the step whose share is the most
    times those of all the earlier ones, and what chance would give. Each target has its own model.
    It takes no `Equality` or `Conserve`.

    Args:
        threshold: Of the terms that are left, those of this magnitude or less are dropped too.
        intercept: Whether to estimate a constant too. It is never dropped.
    """

    threshold: Float[Array, "..."]
    intercept: bool = eqx.field(static=True)

    def __init__(self, threshold: Vector = 0.0, *, intercept: bool = True) -> None:
        self.threshold = as_threshold(threshold)
        self.intercept = intercept

    def _choose(
        self, reduced: Reduced, threshold: Array, rules: Rules
    ) -> Bool[Array, "state term"]:
        if rules.has_equalities:
            raise ValueError("Stepwise takes each equation alone, and so no Equality or Conserve.")
        full = solve(reduced, rules.free, rules)
        rows = jnp.arange(len(full.order))[:, None]
        # The share of the residual that the best of so many useless terms may take off.
        chance = 2 * jnp.log(reduced.rows * len(reduced.scale)) / reduced.rows
        kept = jax.vmap(_eliminate, (0, 0, 0, None))(
            full.factor, rules.required[rows, full.order], reduced.totals, chance
        )
        kept = jnp.zeros_like(kept).at[rows, full.order].set(kept)
        return select(reduced, threshold, rules._replace(free=kept))[0].support


def _eliminate(
    factor: Factor, required: Array, total: Array, chance: Array
) -> Bool[Array, " term"]:
    """A coefficient is a row of `R⁻¹` times the projection. Dropping it removes that direction."""

    def drop(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        inverse, kept, residual = carry
        directions = ratio(inverse, jnp.linalg.norm(inverse, axis=1, keepdims=True))
        costs = jnp.where(kept & ~required, (directions @ factor.projection) ** 2, jnp.inf)
        term, cost = jnp.argmin(costs), jnp.where(costs.min() < jnp.inf, costs.min(), 0)
        inverse -= jnp.outer(inverse @ directions[term], directions[term])
        left = kept.at[term].set(required[term] & kept[term])
        return (inverse, left, residual + cost), (kept, ratio(cost, residual))

    inverse = jax.vmap(factor.solve, out_axes=1)(jnp.eye(len(required), dtype=total.dtype))
    residual = total - factor.projection @ factor.projection
    start = inverse, factor.kept, jnp.maximum(residual, dependence_tolerance(total) * total)
    _, (models, rises) = jax.lax.scan(drop, start, length=len(required))
    earlier = jax.lax.cummax(jnp.concatenate([chance[None], rises[:-1]]))
    jumps = rises / earlier
    return jnp.where(jumps.max() > 1, models[jnp.argmax(jumps)], required & factor.kept)
