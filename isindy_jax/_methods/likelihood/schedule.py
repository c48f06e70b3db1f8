"""What each round should do, as a state machine, so that one round is all there is to compile.

1. ANNEAL takes the slack from where the equations bind neighbouring samples only, which has few
   local optima, to where they bind the whole record. If the pace of sampling varies, it first
   extends the equations from the shortest intervals to the longest.
2. SETTLE refits the support, searches thoroughly, and refits whatever promises to be better.
   If the data is better explained with slack, it settles there too.
3. SHORTEN, only where the residuals have structure, settles again with an allowance for it:
   an inflated noise variance. A model with slack is then annealed once more, in search of an
   exact trajectory that follows the record.
4. POLISH converges on the chosen support.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .contest import RIVAL_SCORE, Entrants
from .gauss_newton import Candidate, Setting
from .plan import (
    CONVERGED_STEP,
    SETTLED_STEP,
    WIDE_ROUNDS,
    Phase,
    Plan,
    Standing,
    is_exact,
    lead,
    loosened,
    where,
)
from .shifts import shifted
from .turns import Reasons, reasons

_ANNEALING_ROUNDS = 5
_SETTLING_ROUNDS = 40
_POLISHING_ROUNDS = 40

# Annealing is abandoned once a score is above the best so far by half a unit an observation,
# counting a hundred more observations than there are so that short records get some patience.
_HOPELESS_SCORE = 0.5
_PATIENCE = 100

# The first slack is repeated between so many times, while a round gains this much an observation.
_DWELLING_ROUNDS = (4, 20)
_DWELLING_GAIN = 0.02

# A first guess that proves worse than no dynamics is made again, after this many linear fits.
_LINEAR_ROUNDS = 2

# A shift of a hidden state is worth a refit if its terms cost this much less.
_LEAST_SAVING = 1.0

# Once the next squared step is expected below this, the estimate agrees with its own derivative.
_POLISHED_STEP = 1e-13


def next_plan(setting: Setting, plan: Plan, after: Candidate) -> Plan:
    """Go on from a round that led from `plan.current` to `after`, short of any judging."""
    before = plan.current
    moved = plan._replace(
        rounds=plan.rounds + 1, total=plan.total + 1, refits=plan.refits + 1, current=after
    )
    # A step that has stopped shrinking, though tiny, is rounding.
    stalled = (after.step < CONVERGED_STEP**2) & (after.step >= before.step)
    expected = after.step * jnp.where(before.step < jnp.inf, after.step / before.step, 1)
    polished = (expected < _POLISHED_STEP) | stalled | (moved.rounds >= _POLISHING_ROUNDS)
    done = (plan.phase == Phase.POLISH) & polished
    refitted = moved._replace(phase=jnp.where(done, int(Phase.DONE), plan.phase))
    # A model that scores better with less slack needs no search until it is judged. If it does
    # not, the round is done again with one.
    gains = after.score < plan.fallback.score
    coasts = gains & (after.support == before.support).all() & (moved.rounds >= WIDE_ROUNDS)
    coasts &= setting.problem.unknowns is None and not setting.problem.hidden
    annealed = _after_annealing(setting, moved._replace(coasting=coasts))
    annealed = where(plan.coasting & ~gains, plan._replace(coasting=gains), annealed)
    return where(plan.phase == Phase.ANNEAL, annealed, refitted)


def _dwells(setting: Setting, plan: Plan) -> Array:
    """Whether to repeat the first slack. States that no spline could guess take rounds to find."""
    gain, (least, most) = plan.fallback.score - plan.current.score, _DWELLING_ROUNDS
    gaining = (gain > _DWELLING_GAIN * setting.record.observed.sum()) & (plan.total < most)
    blind = setting.record.patchy | (setting.problem.hidden > 0)
    return blind & ~plan.following & (plan.rounds == 1) & (gaining | (plan.total <= least))


def _after_annealing(setting: Setting, plan: Plan) -> Plan:
    current = plan.current
    # Scores do not compare while some intervals are left out.
    best = where((current.score < plan.fallback.score) | (plan.total <= 1), current, plan.fallback)
    margin = _HOPELESS_SCORE * (setting.record.observed.sum() + _PATIENCE)
    hopeful = (current.score < best.score + margin) | plan.following | (plan.rounds <= 0)
    plan = plan._replace(rounds=plan.rounds - _dwells(setting, plan))
    progress = jnp.maximum(plan.rounds / (_ANNEALING_ROUNDS - 1), 0)
    slack = plan.first_slack ** (1 - progress) * setting.record.last_slack**progress
    plan = plan._replace(fallback=best)
    onward = plan._replace(current=current._replace(slack=slack))
    settle = plan.enter(Phase.SETTLE, where(hopeful, current, loosened(setting, best)))
    # Settling refits under the last slack too, so a fit that has come to rest needs no round there.
    rested = (progress == 1) & (current.step < SETTLED_STEP) & hopeful
    settle = where(rested, plan.enter(Phase.SETTLE, onward.current), settle)
    chosen = where(hopeful & (progress <= 1) & ~rested, onward, settle)

    # The shelf is still bare, and holds the first point.
    first = plan.shelved.incumbent
    lost = (plan.total == 2) & ~(current.score < plan.bare_score)
    lost &= setting.record.sampling.extensions == 0
    afresh = plan.enter(Phase.ANNEAL, first)._replace(fallback=first)
    return where(lost, afresh._replace(rounds=afresh.rounds - _LINEAR_ROUNDS), chosen)


def leading(setting: Setting, plan: Plan, judged: Standing) -> tuple[Array, Standing]:
    """Whether the `judged` model beats the incumbent, and the standing with the better of them.

    `plan.current` is the step that the round took, to the best support that it found.
    """
    better = lead(setting, judged.incumbent, plan.standing.incumbent) > 0
    # Where the support stays, the step just taken is progress worth keeping.
    stays = (plan.current.support == judged.incumbent.support).all()
    winner = where(stays, plan.current, judged.incumbent), judged.verdict
    return better, Standing(*where(better, winner, plan.standing[:2]), plan.standing.entrants)


def after_judging(
    setting: Setting, plan: Plan, better: Array, new: Entrants, hidden: Entrants
) -> tuple[Plan, Reasons, Array]:
    """Choose the next challenger, or polish. The last result says that the plan must `turn`.

    `new` holds the judged model and what its search proposed, and `hidden` what that cannot see.
    """
    (best, verdict, old), stepped = plan.standing, plan.current

    def promising(entrants: Entrants) -> Array:
        return entrants.hopes(setting.prior, best.support) < best.score

    # Predictions are trusted from the best model's own search, and from any other if they beat it.
    entrants = old.only(old.tried | ~better).joined(
        new.only(better | new.tried | promising(new)), hidden.only(promising(hidden))
    )
    support, coefficients, score = entrants.challenger(setting.prior, best.support)
    point = best.point._replace(coefficients=coefficients)
    challenger = best._replace(point=point, support=support).unsettled()
    challenger = where((stepped.support == support).all(), stepped, challenger)
    if setting.problem.hidden:
        other = shifted(setting, best)
        simpler = better & (other.score < best.score - _LEAST_SAVING)
        challenger, score = where(simpler, (other, other.score), (challenger, score))
    plan = plan._replace(
        refits=jnp.zeros_like(plan.refits),
        current=challenger,
        standing=Standing(best, verdict, entrants),
    )
    over = ~(score < best.score + RIVAL_SCORE) | (plan.rounds >= _SETTLING_ROUNDS)
    why = reasons(setting, plan, better, over)
    clean = is_exact(setting, best) & ~verdict.structure.found & ~plan.following
    clean &= (plan.phase == Phase.SETTLE) & ~why.any()
    # The step that led here tells how fast polishing converges.
    polishing = plan.enter(Phase.POLISH, best)
    return where(over & clean, polishing, plan), why, why.any() | (over & ~clean)
