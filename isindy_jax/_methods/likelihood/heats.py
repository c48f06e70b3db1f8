"""Many starts for the parameters. Each is annealed in a heat, and the best few go to the end."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..guesses import Sought
from .gauss_newton import Candidate, Point, Setting
from .plan import Phase, Plan, first_plan, where
from .prior import Prior
from .screening import best_draws
from .term_shapes import involvement

_FINALISTS = 3

# The first heat starts from the guesses, and the others come in threes. Those of a three take the
# best of the same draws: beside no other terms, beside those up to linear, and beside all.
_COMPANIONS = np.array([-1, 1, np.iinfo(np.int32).max])

# For each three in turn: how many draws, and whether they may change sign. Few draws give variety,
# where the screening misleads.
_DRAWS, _ANY_SIGN = np.array([(1024, 0), (256, 1), (16, 0), (4, 0), (16, 1), (4, 1)]).T

# At poor parameters a search would drop the very terms that hold them, and they would never move.
_FAVOURED_ROUNDS = 3

# The odds are three to one that a parameter has its guess's sign, or is positive. That decides
# between `sin(w x)` and `-sin(-w x)`.
_SIGN_FEE = 2 * math.log(3)


class Leg(NamedTuple):
    """One passage through the loop. A `heat` ends with its annealing, and favours some terms."""

    heat: Bool[Array, ""]
    favoured: Bool[Array, " term"]

    @staticmethod
    def plain(setting: Setting) -> "Leg":
        return Leg(jnp.zeros((), bool), jnp.zeros(setting.problem.n_terms, bool))

    def prior(self, usual: Prior, plan: Plan) -> Prior:
        """One equation gets each favoured term for less than nothing."""
        favoured = self.favoured & (plan.total < _FAVOURED_ROUNDS)
        fees = jnp.where(favoured, -_FAVOURED_ROUNDS * usual.penalties.max(), usual.entry_fees)
        return usual._replace(entry_fees=fees)

    def goes_on(self, plan: Plan) -> Bool[Array, ""]:
        return ~self.heat | (plan.phase == Phase.ANNEAL)


class _Finalist(NamedTuple):
    """Where a heat ended, and with which parameters of the other sign."""

    current: Candidate
    fallback: Candidate
    total: Int[Array, ""]
    flipped: Bool[Array, " parameter"]
    score: Float[Array, ""]


class Heats(NamedTuple):
    """`number` counts the legs that are over. The `finalists` differ in their terms or signs."""

    number: Int[Array, ""]
    drawn: Float[Array, "kind parameter"]
    finalists: _Finalist
    going: Bool[Array, ""]


def _flipped(setting: Setting, sought: Sought, point: Any) -> Bool[Array, " parameter"]:
    involved = involvement(setting.problem, point.states, point.parameters)
    return (point.coefficients != 0).any(axis=0) @ involved & (
        point.parameters * sought.centres < 0
    )


def sign_fees(setting: Setting, sought: Sought, point: Point) -> Float[Array, ""]:
    return _SIGN_FEE * _flipped(setting, sought, point).sum()


def no_heats(plan: Plan) -> Heats:
    guesses: Any = plan.current.point.parameters
    none = jnp.zeros_like(guesses, bool)
    nobody = _Finalist(plan.current, plan.current, plan.total, none, plan.current.score)
    finalists = jax.tree.map(lambda part: jnp.stack([part] * _FINALISTS), nobody)
    return Heats(
        jnp.zeros((), int), jnp.tile(guesses, (len(_COMPANIONS), 1)), finalists, jnp.ones((), bool)
    )


def next_leg(
    setting: Setting, sought: Sought, heats: Heats, first: Point
) -> tuple[Heats, Plan, Leg]:
    """A heat from the `first` point with other parameters, or else the rest of a finalist's fit."""
    heat = heats.number < sought.starts
    holders = involvement(setting.problem, first.states, first.parameters).any(axis=1)
    three, kind = jnp.divmod(heats.number - 1, len(_COMPANIONS))
    count, any_sign = (jnp.asarray(part)[three % len(part)] for part in (_DRAWS, _ANY_SIGN))
    used = holders | (setting.degrees[: len(holders)] <= _COMPANIONS[:, None])
    numbers = three * _DRAWS.max(), three * _DRAWS.max() + count
    drawn = jax.lax.cond(
        heat & (kind == 0),
        lambda: best_draws(setting, sought, first.states, used, numbers, any_sign > 0),
        lambda: heats.drawn,
    )
    plan = first_plan(setting, first._replace(parameters=drawn[kind]))

    best = jax.tree.map(lambda part: part[jnp.argmin(heats.finalists.score)], heats.finalists)
    final = plan.enter(Phase.SETTLE, best.current)._replace(
        fallback=best.fallback, total=best.total
    )
    # If every heat failed, an ordinary fit shows why.
    plan = where(heat | (best.score == jnp.inf), plan, final)
    return heats._replace(drawn=drawn), plan, Leg(heat, holders & heat)


def after_leg(setting: Setting, sought: Sought, heats: Heats, plan: Plan) -> Heats:
    """Enter a heat's end among the finalists, or strike off the finalist that has been run."""
    old, heat = heats.finalists, heats.number < sought.starts
    flipped = _flipped(setting, sought, plan.current.point)
    score = plan.fallback.score + _SIGN_FEE * flipped.sum()
    same = (old.current.support == plan.current.support).all(1) & (old.flipped == flipped).all(1)
    row = jnp.argmax(jnp.where(same & (old.score < jnp.inf), jnp.inf, jnp.nan_to_num(old.score)))
    new = _Finalist(plan.current, plan.fallback, plan.total, flipped, score)
    entered = jax.tree.map(lambda rows, one: rows.at[row].set(one), old, new)
    struck = jnp.where(heat, old.score, old.score.at[jnp.argmin(old.score)].set(jnp.inf))
    finalists = where(heat & (score < old.score[row]), entered, old._replace(score=struck))
    return Heats(heats.number + 1, heats.drawn, finalists, heat | (struck < jnp.inf).any())
