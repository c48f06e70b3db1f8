"""The models that lost, and whether the data can tell them from the one that won."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base import Alternatives
from .gauss_newton import Point, Setting
from .selection import RANKED, Ranking, Selection

# A model is a rival while the odds against it are below three to one.
_RIVAL_SCORE = 2 * math.log(3)

# A difference in χ² that chance gives, for the few coefficients that two models differ in.
_EQUAL_FIT = 9.0

# Fitted states break an exact linear relation by a χ² of about the number of coefficients. Up
# to this much more, the relation is taken to hold.
_RELATION_MARGIN = 25.0

# A state takes part in a relation if it has this share of the largest weight in it.
_LEAST_WEIGHT = 0.05


class RunnersUp(NamedTuple):
    """Other models, with their scores and χ² less those of the one they were compared with."""

    coefficients: Float[Array, "model state term"]
    scores: Float[Array, " model"]
    misfits: Float[Array, " model"]


def no_runners_up(coefficients: Float[Array, "state term"]) -> RunnersUp:
    unused = jnp.full(RANKED - 1, jnp.inf, coefficients.dtype)
    return RunnersUp(jnp.zeros((RANKED - 1, *coefficients.shape)), unused, unused)


def runners_up(
    selection: Selection, ranking: Ranking, support: Bool[Array, " column"], score: Array
) -> RunnersUp:
    """The ranked models other than `support`, whose own score is `score`."""
    own = (ranking.supports == support).all(axis=1) & (ranking.scores < jnp.inf)
    rows = jnp.arange(RANKED - 1) + jnp.cumsum(own)[:-1]
    misfit = jnp.sum(jnp.where(own, ranking.misfits, 0))
    used = ranking.scores[rows] < jnp.inf
    return RunnersUp(
        jnp.where(used[:, None, None], selection.coefficients(ranking.values[rows]), 0),
        ranking.scores[rows] - score,
        (ranking.misfits[rows] - misfit) / selection.subsets.variance(misfit),
    )


def related_states(setting: Setting, point: Point) -> Bool[Array, " channel"]:
    """The states in a linear relation that holds to within the noise: conserved, or at rest.

    Any multiple of such a relation can be added to any equation without changing the fit.
    """
    record, noise = setting.record, setting.noise
    scaled = noise.channels(point.states) / (point.level * noise.typical(record, point.states))
    scaled = record.timeline.masked(scaled - record.timeline.mean(scaled))
    share = record.observed.sum() / (record.timeline.n_samples * scaled.shape[1])
    misfits, directions = jnp.linalg.eigh(share * scaled.T @ scaled)
    holds = misfits < _RELATION_MARGIN + jnp.sum(point.coefficients != 0)
    weights = jnp.abs(directions)
    return (holds & (weights > _LEAST_WEIGHT * weights.max(axis=0))).any(axis=1)


def alternatives(
    others: RunnersUp, coefficients: Float[Array, "state term"], related: Bool[Array, ""]
) -> Alternatives:
    """Rank the runners-up and mark the rivals. `related` says that states are in a relation."""
    replaces = ((coefficients != 0) & (others.coefficients == 0)).any(axis=(1, 2))
    rivals = (others.scores < _RIVAL_SCORE) | (related & replaces & (others.misfits < _EQUAL_FIT))
    order = jnp.argsort(others.scores)
    return Alternatives(others.coefficients[order], others.scores[order], rivals[order])
