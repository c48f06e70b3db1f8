"""Where a fit stands between two rounds, and what that asks of the next. `schedule` moves it on."""

import enum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .contest import Entrants, handicap
from .gauss_newton import Candidate, Point, Setting
from .prior import Prior
from .record import least_noise
from .selection import Effort
from .shifts import redundant
from .verdict import Verdict

WIDE_ROUNDS = 2  # the first ones of an annealing search from several starts
REFIT_ROUNDS = 5  # for one support, before it is judged as it is

# Each fit with a better form of noise shows the form better still. A third adds next to nothing.
RESHAPINGS = 3

# Early rounds know little, so their penalties begin at this share and reach full strength later.
_FIRST_STRENGTH = 0.25
_FULL_STRENGTH_ROUND = 3

# Squared steps on the scale of χ². Below the first, one linearisation compares nearby models
# well. Below the second the estimate is within a tenth of a standard error.
SETTLED_STEP = 10.0
CONVERGED_STEP = 1e-2

_PROHIBITIVE = 100.0  # an observation: more than any term can gain

_Tree = TypeVar("_Tree")


class Phase(enum.IntEnum):
    ANNEAL = 0
    SETTLE = 1
    SHORTEN = 2
    POLISH = 3
    DONE = 4


class Standing(NamedTuple):
    """How the contest at one slack stands: the best refit, and every model met."""

    incumbent: Candidate
    verdict: Verdict
    entrants: Entrants

    def vacated(self) -> "Standing":
        nobody = self.incumbent._replace(score=jnp.full_like(self.incumbent.score, jnp.inf))
        return self._replace(incumbent=nobody, entrants=Entrants.none(nobody.point.coefficients))


class Plan(NamedTuple):
    """Where the fit stands.

    Attributes:
        rounds: Done in this phase. It counts up to zero while the equations are being extended.
        total: Rounds done in all, counted likewise.
        coasting: Whether the next round of annealing keeps the support without a search.
        refits: Rounds done since the last search.
        reshapings: How many more times the noise may change its form.
        first_slack: Where this annealing began.
        ceiling: The degree that this annealing is held to, or zero for none.
        fallback: The best that annealing saw.
        shelved: The exact standing while one with slack is settled, and then the reverse.
        following: Whether the second annealing has begun, and slack is still on the shelf.
        exact_score: With `loose_score`, what settling gave without slack and with it.
        bare_score: Of the model with no terms.
        inflation: The factor on the noise variance.
        least_penalties: For the terms that are in doubt while a model is shortened.
        misfit: Whether the residuals have structure.
    """

    phase: Int[Array, ""]
    rounds: Int[Array, ""]
    total: Int[Array, ""]
    coasting: Bool[Array, ""]
    refits: Int[Array, ""]
    reshapings: Int[Array, ""]
    first_slack: Float[Array, ""]
    ceiling: Int[Array, ""]
    current: Candidate
    fallback: Candidate
    standing: Standing
    shelved: Standing
    following: Bool[Array, ""]
    exact_score: Float[Array, ""]
    loose_score: Float[Array, ""]
    bare_score: Float[Array, ""]
    inflation: Float[Array, " channel"]
    least_penalties: Float[Array, " column"]
    misfit: Bool[Array, ""]

    @property
    def judging(self) -> Bool[Array, ""]:
        """Whether the next round gives the current support its score."""
        ready = (self.current.step < SETTLED_STEP) | (self.refits >= REFIT_ROUNDS)
        return ready & (self.phase > Phase.ANNEAL) & (self.phase < Phase.POLISH)

    def effort(self, setting: Setting) -> Int[Array, ""]:
        """How hard the next round searches."""
        early = jnp.where(self.rounds < WIDE_ROUNDS, int(Effort.WIDE), int(Effort.LOCAL))
        behind = lead(setting, self.current, self.standing.incumbent) < -SETTLED_STEP / 10
        late = self.judging * jnp.where(behind, int(Effort.LOCAL), int(Effort.THOROUGH))
        return jnp.where(self.phase == Phase.ANNEAL, early * ~self.coasting, late)

    def prior(self, setting: Setting) -> Prior:
        """What the next round's search pays for each term."""
        progress = jnp.clip(
            self.total / _FULL_STRENGTH_ROUND, setting.record.sampling.extensions > 0, 1
        )
        strength = _FIRST_STRENGTH + (1 - _FIRST_STRENGTH) * progress
        penalties, fees = (strength * part for part in setting.prior)
        penalties = jnp.maximum(penalties, self.least_penalties)
        ceiling = jnp.where((self.rounds < 0) & (self.total > 0), 1, self.ceiling)
        barred = (
            (self.phase == Phase.ANNEAL) & (ceiling > 0) & (setting.degrees[: len(fees)] > ceiling)
        )
        if setting.problem.hidden:
            # Far from the answer, a step along a flat direction only throws the states off.
            flat = (self.phase == Phase.ANNEAL) & redundant(setting.problem, setting.restrictions)
            penalties = jnp.where(flat, _PROHIBITIVE * setting.record.observed.sum(), penalties)
        return Prior(penalties, fees * jnp.where(barred, setting.record.observed.sum(), 1))

    def enter(self, phase: Phase, start: Candidate) -> "Plan":
        zero = jnp.zeros_like(self.rounds)
        fresh = self._replace(phase=zero + int(phase), rounds=zero, refits=zero, coasting=zero > 0)
        return fresh._replace(current=start)

    def polishing(self) -> "Plan":
        return self.enter(Phase.POLISH, self.standing.incumbent.unsettled())

    @property
    def converged(self) -> Bool[Array, ""]:
        return (self.phase == Phase.DONE) & (self.current.step < CONVERGED_STEP)


def where(condition: Any, yes: _Tree, no: _Tree) -> _Tree:
    """Choose between two pytrees. A branch compiles to copies, `jnp.where` to a kernel a leaf."""
    (ours, shape), theirs = jax.tree.flatten(yes), jax.tree.leaves(no)
    places = [i for i, leaf in enumerate(ours) if leaf is not theirs[i]]
    chosen = jax.lax.cond(
        condition, lambda: [ours[i] for i in places], lambda: [theirs[i] for i in places]
    )
    changed = dict(zip(places, chosen, strict=True))
    return shape.unflatten(changed.get(i, leaf) for i, leaf in enumerate(ours))


def lead(setting: Setting, challenger: Candidate, incumbent: Candidate) -> Float[Array, ""]:
    """By how much `challenger` is the better."""
    score = challenger.score + handicap(setting.prior, challenger.support, incumbent.support)
    return jnp.where(incumbent.score == jnp.inf, jnp.inf, incumbent.score - score)


def first_plan(setting: Setting, point: Point) -> Plan:
    one, zero, no = jnp.ones(()), jnp.zeros((), int), jnp.zeros((), bool)
    first = Candidate(point, setting.restrictions.required.ravel(), one, *[one * jnp.inf] * 2)
    ones = jnp.ones_like(point.noise.level)
    nobody = Standing(first, Verdict.none(setting, point), Entrants.none(point.coefficients))
    start = -setting.record.sampling.extensions
    return Plan(
        phase=zero,
        rounds=start,
        total=start,
        coasting=no,
        refits=zero,
        reshapings=zero + RESHAPINGS,
        first_slack=one,
        ceiling=zero,
        current=first,
        fallback=first,
        standing=nobody,
        shelved=nobody,
        following=no,
        exact_score=one,
        loose_score=one,
        bare_score=one,
        inflation=ones,
        least_penalties=jnp.zeros_like(setting.prior.penalties),
        misfit=no,
    )


def is_exact(setting: Setting, candidate: Candidate) -> Bool[Array, ""]:
    return candidate.slack < 2 * setting.record.last_slack


def loosened(setting: Setting, candidate: Candidate) -> Candidate:
    """A start for settling with slack. Where measurements are as good as exact, all is slack."""
    lowered = candidate.with_floor(least_noise(candidate.slack.dtype))
    loose = lowered._replace(slack=jnp.ones_like(candidate.slack))
    return where(setting.precise, loose, candidate).unsettled()
