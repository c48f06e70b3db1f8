"""Choosing a wide problem's pool of candidates, anew for each search.

Two screens look at the whole library. A regression for each equation finds strong terms, and those
that could stand in for them. A score test, under the joint fit's own weights, finds weak ones.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.status import Status
from ..._compile.stages import stage
from ..._linalg.derivatives import ratio
from ..problem import MOST_OF_A_FIT, Problem
from ..smoothed import as_states
from ..stepwise import merits
from .gauss_newton import Point, Round, Setting
from .plan import Plan
from .pool import MOST_COLUMNS, Pool, pool_size
from .selection import Effort

# A search within one equation holds this many times that equation's share of the pool, up to where
# its cubic cost would rival the joint fit's. Further terms come from the score test.
_UNEVEN = 2
_MOST_SLOTS = 36

# A model that takes more of the pool than this leaves too little room for its challengers. One
# with a misfit has been shortened, and the misfit may come of what found no room.
_CROWDED = 0.8
_CROWDED_MISFIT = 0.5

# Each larger pool has this many times the columns, and so takes about ten times as long.
_GROWTH = 4
_DOUBTS = Status.NOT_CONVERGED | Status.AMBIGUOUS | Status.MISFIT

# Each variance of the score test is then known to 40%, and a term worth its price gains three
# times what it takes to enter the pool.
_PROBES = 12


class Screen(NamedTuple):
    """
    Attributes:
        merits: What the regression says that each coefficient could take off the score.
        gains: What the score test says, or minus infinity before there is one.
        crowded: Whether the model leaves too little room.
    """

    pool: Pool
    merits: Float[Array, "state term"]
    gains: Float[Array, "state term"]
    crowded: Bool[Array, ""]

    @property
    def size(self) -> int:
        return len(self.pool.narrowed(self.merits.ravel()))

    @property
    def slots(self) -> int:
        return min(_UNEVEN * self.size // len(self.merits), self.merits.shape[1], _MOST_SLOTS)

    def offered(self, support: Bool[Array, " column"]) -> Int[Array, "state slot"]:
        """Each equation's own terms, and then the likeliest others."""
        ranked = jnp.where(support.reshape(self.merits.shape), jnp.inf, self.merits)
        return jax.lax.top_k(ranked, self.slots)[1]


def columns_of(problem: Problem) -> int | None:
    """The size of the problem's pool, if it has one."""
    if problem.hidden or problem.step or problem.unknowns is not None or problem.law is not None:
        return None
    return pool_size(problem.n_states, problem.n_terms, problem.room)


def roomier(problem: Problem, status: Status) -> Problem | None:
    """The problem with a larger pool, if a fit that ended in `status` calls for one.

    Terms that cancel one another can all escape the screens, and the stand-ins that take their
    place leave a doubtful fit. That is tried again once, unless the library is huge.
    """
    larger = dataclasses.replace(problem, room=_GROWTH * problem.room)
    affordable = problem.room == 1 and problem.n_states * problem.n_terms <= MOST_COLUMNS
    wanted = Status.CROWDED in status or (affordable and status & _DOUBTS)
    return larger if wanted and columns_of(larger) != columns_of(problem) else None


def first_screen(setting: Setting) -> Screen | None:
    if (size := columns_of(setting.problem)) is None:
        return None
    nothing = jnp.full_like(setting.restrictions.fixed, -jnp.inf)
    return Screen(Pool(jnp.arange(size), nothing.shape), nothing, nothing, jnp.zeros((), bool))


@stage(optimised_from=MOST_OF_A_FIT)
def screened(setting: Setting, plan: Plan, screen: Screen) -> Screen:
    """The pool for the plan's next round: its model's terms, then each screen's best in turn."""
    rules, (point, support) = setting.restrictions, plan.current[:2]
    size = screen.size
    found = jax.lax.cond(
        plan.effort(setting) > Effort.NONE,
        lambda: _regression(setting, point, support, screen.slots),
        lambda: screen.merits,
    )
    # Zeros meet every other equality.
    owed = rules.values != jnp.sum(rules.matrix * rules.fixed, axis=(1, 2))
    needed = (rules.required | (owed[:, None, None] & (rules.matrix != 0)).any(axis=0)).ravel()
    free, used = rules.free.ravel(), support | (point.coefficients != 0).ravel()

    def ranks(scores: Array) -> Array:
        scores = jnp.where(free & ~used & ~needed, scores.ravel(), -jnp.inf)
        best, places = jax.lax.top_k(jnp.where(jnp.isnan(scores), -jnp.inf, scores), size)
        order = jnp.where(best > -jnp.inf, jnp.arange(size), size)
        return jnp.full(free.size, size).at[places].set(order)

    turns = jax.lax.map(ranks, jnp.stack([found, screen.gains])).min(axis=0)
    turns = jnp.select([~free, needed, support, used], [size + 1, -3, -2, -1], turns)
    places = jnp.sort(jax.lax.top_k(-turns, size)[1]).astype(int)
    most = size * jnp.where(plan.misfit, _CROWDED_MISFIT, _CROWDED)
    crowded = (jnp.sum(free & (needed | support)) > most) & (free.sum() > size)
    return Screen(dataclasses.replace(screen.pool, places=places), found, screen.gains, crowded)


def _prices(setting: Setting, support: Array) -> Float[Array, "state term"]:
    """What each coefficient costs, beside the terms that the other equations have."""
    rows = support.reshape(setting.restrictions.free.shape)
    alone = rows.sum(axis=0) == rows
    return setting.prior.penalties.reshape(rows.shape) + setting.prior.entry_fees * alone


def _regression(setting: Setting, point: Point, support: Array, slots: int) -> Array:
    """Each equation by itself, on leaky integrals of the library along the point's states."""
    problem, record, rules = setting.at(point), setting.record, setting.restrictions
    states, linked = point.states, record.sampling.linked[:, None]
    terms = problem.library.columns(problem.variables(problem.input_times, states.T)).T
    areas = (terms + jnp.roll(terms, -1, axis=0)) / 2 * record.steps[:, None]
    areas = jnp.where(linked & jnp.isfinite(areas), areas, 0)
    # The states follow the model, so what it lacks is in the residuals and their derivatives.
    errors = setting.noise.channels(record.values - states)
    errors *= setting.noise.trust(record, states, point.noise)
    values = states + as_states(problem.t, record.timeline, [errors], problem.order)
    rises, moves = (linked * (jnp.roll(x, -1, axis=0) - x) for x in (values, states))
    # An integral forgets in the time that a state takes to move by its spread. For longer, the
    # errors of the states would add up to more than those of the measurements.
    leak = jnp.sqrt(jnp.sum((moves / record.spread) ** 2) / (linked.sum() * len(record.spread)))

    def integrate(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = row[0] * total + row[1]
        return total, total

    sums = jnp.concatenate([areas, rises - areas @ rules.fixed.T], axis=1)
    for _ in range(problem.order):
        _, sums = jax.lax.scan(integrate, jnp.zeros_like(sums[0]), (linked * jnp.exp(-leak), sums))
    units = ratio(sums, jnp.linalg.norm(sums, axis=0))
    gram, count = units.T @ units, terms.shape[1]
    samples = record.observed.sum().astype(gram.dtype) / len(setting.noise.measured)
    return merits(
        gram[:count, :count],
        gram[count:, :count],
        samples,
        _prices(setting, support),
        (rules.free, rules.required, support.reshape(rules.free.shape)),
        slots,
    )


@stage(optimised_from=MOST_OF_A_FIT)
def tested(setting: Setting, plan: Plan, this: Round, chosen: Array, screen: Screen) -> Screen:
    """With new `gains` if the next round needs them. `this` one ranked the `chosen` models."""
    # Where the states are all measured, the regression is enough until a model is to be judged.
    blind = setting.record.patchy | (setting.problem.order > 1)
    gains = jax.lax.cond(
        plan.judging | (blind & (plan.effort(setting) > Effort.NONE)),
        lambda: _score_test(setting, this, chosen[0]),
        lambda: screen.gains,
    )
    return screen._replace(gains=gains)


def _score_test(setting: Setting, this: Round, support: Array) -> Float[Array, "state term"]:
    """Rao's test of every coefficient, less its price.

    One adjoint pass gives all the slopes of χ². Their variances would take the whole Gram matrix,
    and are estimated from the slopes that random residuals give, once the model is fitted to them.
    """
    selection, pool, shape = this.selection, this.selection.pool, this.point.coefficients.shape
    values, root = selection.solve(support)
    root /= selection.lengths
    change = selection.coefficients(values) - this.point.coefficients
    library = setting.library(this.point)
    residuals, forward = jax.linearize(
        lambda flat: this.linearised.after(library, flat.reshape(shape), None)[1], change.ravel()
    )
    backward = jax.linear_transpose(forward, change.ravel())
    signs = jax.random.rademacher(jax.random.key(0), (_PROBES, *residuals.shape), root.dtype)

    def slopes(probe: Array, refitted: Array) -> Array:
        (first,) = backward(probe)
        fitted = forward(pool.widened(root.T @ (root @ pool.narrowed(first))))
        return first - refitted * backward(fitted)[0]

    found = jax.vmap(slopes)(jnp.concatenate([residuals[None], signs]), jnp.arange(_PROBES + 1) > 0)
    gains = ratio(found[0] ** 2, jnp.mean(found[1:] ** 2, axis=0)).reshape(shape)
    return gains / selection.subsets.variance(jnp.sum(residuals**2)) - _prices(
        setting, pool.widened(support)
    )
