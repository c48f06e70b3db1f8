"""What the loop ends with, and the better of two such ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio
from .contest import Entrants, handicap
from .gauss_newton import Choices, Point, Round, Setting
from .plan import where
from .summary import Summary
from .term_shapes import involvement, norms_at, scalable_terms


class Outcome(NamedTuple):
    """The converged fit.

    Attributes:
        inflation: The samples per independent observation.
        hope: The best score in sight, which is all there is of a fit that was stopped early.
        crowded: Whether a wide problem's pool was too small for its model.
    """

    point: Point
    choices: Choices
    summary: Summary
    entrants: Entrants
    inflation: Float[Array, ""]
    process_noise: Float[Array, ""]
    converged: Bool[Array, ""]
    misfit: Bool[Array, ""]
    hope: Float[Array, ""]
    crowded: Bool[Array, ""] | None


def restated(entrants: Entrants, last: Round) -> Entrants:
    """With the coefficients that suit the parameters of the `last` round. The scores stay."""
    selection, joint = last.selection, last.joint

    def coefficients(model: tuple[Array, Array]) -> Array:
        support, own = model
        return jax.lax.cond(
            joint.active(selection, support).any(),  # pyright: ignore[reportOptionalMemberAccess]
            lambda: selection.coefficients(selection.solve(support)[0]),
            lambda: own,
        )

    return entrants._replace(coefficients=jax.lax.map(coefficients, entrants[:2]))


def better_of(setting: Setting, old: Outcome, new: Outcome, fees: Float[Array, ""]) -> Outcome:
    """The better fit, with the other's models among its entrants. `new` pays `fees` more."""
    behind = new.summary.score - old.summary.score + fees
    behind += handicap(setting.prior, new.choices.support, old.choices.support)
    hopeful = (new.summary.score < jnp.inf) | ~(old.hope < new.hope)
    wins = jnp.where(old.summary.score < jnp.inf, behind < 0, hopeful)
    best, other = where(wins, (new, old), (old, new))

    def standing(outcome: Outcome) -> Entrants:
        """With scores that compare between fits."""
        entrants = outcome.entrants
        own = (entrants.supports == outcome.choices.support).all(axis=1) & entrants.tried
        scores = entrants.scores - jnp.where(own, entrants.scores, 0).sum() + outcome.summary.score
        return entrants._replace(scores=scores).only(own.any() & (scores < jnp.inf))

    ours, theirs = standing(best), standing(other)
    theirs = theirs.only(theirs.tried & (theirs.supports != best.choices.support).any(axis=1))
    problem, states = setting.problem, best.point.states
    values: Any = jnp.stack([best.point.parameters, other.point.parameters])  # pyright: ignore[reportArgumentType]
    involved = involvement(problem, states, values[0])

    # A parameter that the best model does not use takes its value from the best model that does.
    def least_score(entrants: Entrants) -> Float[Array, " parameter"]:
        uses = (entrants.coefficients != 0).any(axis=1) @ involved
        return jnp.where(uses, entrants.scores[:, None], jnp.inf).min(axis=0)

    spare = ~((best.point.coefficients != 0).any(axis=0) @ involved)
    parameters = jnp.where(spare & (least_score(theirs) < least_score(ours)), *values[::-1])
    norms = jax.lax.map(lambda p: norms_at(problem, states, p), jnp.vstack([values, parameters]))
    factors = ratio(norms[:2], norms[2])
    factors = jnp.where(scalable_terms(setting.restrictions) & jnp.isfinite(factors), factors, 1)
    ours, theirs = (
        entrants._replace(coefficients=entrants.coefficients * factor)
        for entrants, factor in zip((ours, theirs), factors, strict=True)
    )
    return best._replace(
        point=best.point._replace(parameters=parameters),
        summary=best.summary.with_parameters(parameters),
        entrants=ours.joined(theirs),
        hope=jnp.fmin(old.hope, new.hope),
    )
