"""Choosing among many starts of a search: a few rounds for each, and a whole fit for the best.

A good start shows itself while it is annealed, and a bad one would take ten times the rounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._compile.stages import repeat, stage
from ..problem import LITTLE_OF_A_FIT
from .gauss_newton import Point, Setting
from .iteration import Outcome, blank_outcome, iterate
from .plan import where
from .shifts import paid_for_ties

_HEAT_ROUNDS = 12  # an annealing, and some rounds more at its first slack

_MOST_FINALS = 4

# A start is given up if it trails a fit that has white residuals by this much an observation.
_OUT_OF_REACH = 0.1

# Several starts can give one model in different units. This much a start keeps the first of them.
_TIE = 0.05

# From a start's number to its setting, its first point and what completes its scores.
Start = Callable[[Array], tuple[Setting, Point, Array]]


class _Table(NamedTuple):
    """
    Attributes:
        number: With `rounds`, the start that is next and how long it may go on.
        hopes: Each start's best score in its heat, until it has had its final.
    """

    going: Bool[Array, ""]
    turn: Int[Array, ""]
    number: Int[Array, ""]
    rounds: Int[Array, ""]
    hopes: Float[Array, " start"]
    least: Float[Array, ""]


def best_start(entered: Bool[Array, " start"], start: Start) -> tuple[Array, Outcome]:
    """The number of the best of the `entered` starts, and its fit. This is a driver of stages."""

    def play(carry: tuple[_Table, tuple]) -> tuple[_Table, tuple]:
        setting, point, cost = start(carry[0].number)
        return _record(*carry, entered, setting, iterate(setting, point, carry[0].rounds), cost)

    table = _first_table(entered)
    blank = table.number, blank_outcome(*start(table.number)[:2])
    return repeat(lambda carry: carry[0].going, play, (table, blank))[1]


@stage(optimised_from=LITTLE_OF_A_FIT)
def _first_table(entered: Array) -> _Table:
    zero, hopes = jnp.zeros((), int), jnp.full(entered.shape, jnp.inf, float)
    return _Table(entered.any(), zero, zero, zero + _HEAT_ROUNDS, hopes, hopes[0])


@stage(optimised_from=LITTLE_OF_A_FIT)
def _record(
    table: _Table, best: tuple, entered: Array, setting: Setting, outcome: Outcome, cost: Array
) -> tuple[_Table, tuple]:
    heats, turn = entered.sum(), table.turn + 1
    final, cost = turn > heats, cost + _TIE * table.number
    cost -= paid_for_ties(setting, outcome.choices.support)
    hope, score = (
        jnp.nan_to_num(part + cost, nan=jnp.inf, posinf=jnp.inf)
        for part in (outcome.hope, outcome.summary.score)
    )
    hopes = table.hopes.at[table.number].set(jnp.where(final, jnp.inf, hope))
    # Short of convergence, a score is only what a linearisation promises.
    same = outcome.converged == best[1].converged
    better = final & (jnp.where(same, score < table.least, outcome.converged) | (turn == heats + 1))
    least, best = where(better, (score, (table.number, outcome)), (table.least, best))
    reach = jnp.where(
        best[1].misfit | ~best[1].converged, jnp.inf, _OUT_OF_REACH * setting.record.observed.sum()
    )
    going = ~final | ((turn < heats + _MOST_FINALS) & (hopes.min() < least + reach))
    number = jnp.where(turn < heats, turn, jnp.argmin(hopes))
    rounds = jnp.where(turn < heats, _HEAT_ROUNDS, jnp.iinfo(jnp.int32).max).astype(turn.dtype)
    return _Table(going, turn, number, rounds, hopes, least), best
