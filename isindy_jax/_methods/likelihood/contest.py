"""The models that a fit has met: which to refit next, and which the data cannot rule out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base import Alternatives
from .prior import PER_DEGREE, Prior
from .selection import RANKED, Ranking, Selection

# Room for every model that a fit has the rounds to refit, and for one search's proposals.
_ROOM = 24

# A model is a rival while the odds against it are below three to one.
RIVAL_SCORE = 2 * math.log(3)

# A difference in χ² that chance gives, for the few coefficients that two models differ in.
EQUAL_FIT = 9.0


class Entrants(NamedTuple):
    """Models, each once. Unused rows have an infinite score.

    Attributes:
        scores: What a model scored if it was `tried`, or else what a search predicts for it.
        penalties: The part of each score that is not its fit.
        tried: Whether it was refitted, and so scored under a linearisation of its own.
    """

    supports: Bool[Array, "model column"]
    coefficients: Float[Array, "model state term"]
    scores: Float[Array, " model"]
    penalties: Float[Array, " model"]
    tried: Bool[Array, " model"]

    @staticmethod
    def none(like: Float[Array, "state term"]) -> "Entrants":
        unused, untried = jnp.full(_ROOM, jnp.inf, like.dtype), jnp.zeros(_ROOM, bool)
        supports = jnp.zeros((_ROOM, like.size), bool)
        blank = jnp.zeros((_ROOM, *like.shape), like.dtype)
        return Entrants(supports, blank, unused, jnp.zeros_like(unused), untried)

    @staticmethod
    def proposed(selection: Selection, ranking: Ranking, offset: Array) -> "Entrants":
        """A search's models. `offset` completes their scores."""
        scores = ranking.scores + offset
        used = scores < jnp.inf
        return Entrants(
            selection.pool.widened(ranking.supports),
            jnp.where(used[:, None, None], selection.coefficients(ranking.values), 0),
            jnp.where(used, scores, jnp.inf),
            jax.vmap(selection.subsets.penalty)(ranking.supports),
            jnp.zeros_like(used),
        )

    def only(self, kept: Bool[Array, " model"]) -> "Entrants":
        return self._replace(scores=jnp.where(kept, self.scores, jnp.inf), tried=self.tried & kept)

    def joined(self, *others: "Entrants") -> "Entrants":
        """All of these. Of two with the same terms, a refit is kept, or else the better."""
        every = jax.tree.map(lambda *parts: jnp.concatenate(parts), self, *others)
        index = jnp.arange(len(every.scores))

        def ahead(tried: Array, scores: Array) -> Bool[Array, "model model"]:
            earlier = (scores < scores[:, None]) | (
                (scores == scores[:, None]) & (index < index[:, None])
            )
            return jnp.where(tried == tried[:, None], earlier, tried)

        same = (every.supports[:, None] == every.supports).all(axis=2)
        every = every.only(~(same & ahead(every.tried, every.scores)).any(axis=1))
        places = ahead(every.tried, every.scores).sum(axis=1)
        rows = jnp.argmax(places == jnp.arange(_ROOM)[:, None], axis=1)
        return jax.tree.map(lambda part: part[rows], every)

    def hopes(self, prior: Prior, support: Bool[Array, " column"]) -> Float[Array, " model"]:
        """The scores by which each could replace `support`, or at least rival it.

        One with as many terms is a rival if it fits as well, however much less simple it is.
        """
        dearer = _dearer(prior, self.supports, support)
        return self.scores + jnp.minimum(handicap(prior, self.supports, support), -dearer)

    def challenger(self, prior: Prior, support: Bool[Array, " column"]) -> tuple[Array, ...]:
        """The support, coefficients and hope of the best that is yet to be tried."""
        scores = jnp.where(self.tried, jnp.inf, self.hopes(prior, support))
        row = jnp.argmin(scores)
        return self.supports[row], self.coefficients[row], scores[row]


def handicap(
    prior: Prior, others: Bool[Array, "*model column"], support: Bool[Array, " column"]
) -> Float[Array, "*model"]:
    """What is added to other models' scores when they are compared with that of `support`.

    Of two with as many terms, the less simple one must fit better than chance would explain.
    """
    return _dearer(prior, others, support) * (EQUAL_FIT / PER_DEGREE - 1)


def _dearer(prior: Prior, others: Array, support: Array) -> Float[Array, "*model"]:
    """How much more their terms cost, for those that have as many as `support`."""
    prices = prior.penalties + jnp.tile(prior.entry_fees, support.size // prior.entry_fees.size)
    return (others @ prices - support @ prices) * (others.sum(axis=-1) == support.sum())


def alternatives(
    entrants: Entrants, prior: Prior, support: Bool[Array, " column"], related: Bool[Array, ""]
) -> Alternatives:
    """The runners-up to `support`, and its rivals. `related` says that states are in a relation."""
    own = (entrants.supports == support).all(axis=1) & entrants.tried
    scores, penalties = (
        part - jnp.where(own, part, 0).sum() for part in (entrants.scores, entrants.penalties)
    )
    scores = jnp.where(own | ~own.any() | jnp.isnan(scores), jnp.inf, scores)
    replaces = (support & ~entrants.supports).any(axis=1)
    near = entrants._replace(scores=scores).hopes(prior, support) < RIVAL_SCORE
    rivals = near | (related & replaces & (scores - penalties < EQUAL_FIT))
    rows = jnp.argsort(scores)[: RANKED - 1]
    used = scores[rows, None, None] < jnp.inf
    return Alternatives(jnp.where(used, entrants.coefficients[rows], 0), scores[rows], rivals[rows])
