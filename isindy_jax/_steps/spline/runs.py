"""Smoothing runs that lie end to end, by one program whatever their number and lengths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg.derivatives import ratio, root, with_derivatives
from ..._linalg.loops import scan_first
from ..replicates import Replicates
from ..timeline import Timeline
from . import gcv, natural
from .penalized import PenalizedSpline, in_unit, smooth

# With values at fewer times than this, a run's GCV curve is flat and cannot choose a penalty.
SHORT_RUN = 4

_Smoothed = tuple[Array, Array, Array, Array]


def smooth_runs(
    smoother: PenalizedSpline,
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    timeline: Timeline,
    prepared: Any = None,
) -> tuple[Float[Array, "time channel"], Float[Array, "time channel"], Float[Array, " channel"]]:
    """Smooth each run with penalties of its own, or if it is short with the best for all runs.

    A channel with values at only one time of a run is constant there, and with none it is at its
    mean over the other runs.

    Returns:
        The splines' values and slopes at the samples, and the noise level pooled over the runs.
    """
    if timeline.is_one_whole_run:
        return _one_run(smoother, t, y, prepared)[:3]
    smoothed = _in_one_pass if smoother.knots is None else _in_turn
    values, slopes, squares, freedom = smoothed(smoother, t, y, timeline)
    seen = timeline.per_run((~jnp.isnan(y)).astype(int))[timeline.run] > 0
    return jnp.where(seen, values, jnp.nanmean(y, axis=0)), slopes, root(ratio(squares, freedom))


def _one_run(smoother: PenalizedSpline, t: Array, y: Array, prepared: Any = None) -> _Smoothed:
    spline = smooth(smoother, t, y, prepared)
    slopes = spline.derivatives[1] if spline.knots.shape == t.shape else spline(t, 1)
    freedom = jnp.sum(~jnp.isnan(y), axis=0) - spline.degrees_of_freedom
    return spline.values, slopes, spline.noise_std, freedom


def _in_one_pass(smoother: PenalizedSpline, t: Array, y: Array, timeline: Timeline) -> _Smoothed:
    """With a knot at every sample, one filter crosses all the runs and forgets between them."""
    run, follows = timeline.run, jnp.roll(timeline.continues, 1)
    first = timeline.masked(~follows, False)
    steps = jnp.where(follows, t - jnp.roll(t, 1), 0)
    # Each run counts time in its own typical step. A spare run has none, nor has one of one time.
    sums = timeline.per_run(jnp.stack([gcv.fourth_roots(steps), steps, steps > 0], 1))
    roots, spans, intervals = jnp.where(sums > 0, sums, 1).T
    units = (roots / intervals) ** 4
    if smoother.penalty is None:
        own = gcv.penalty_grid(intervals + 1, spans / units)
        unit = gcv.typical_step(steps)
        common = gcv.penalty_grid(intervals.max() + 1, sums[:, 1].max() / unit) * unit**3
    else:
        own, common = in_unit(smoother.penalty, units[:, None]), smoother.penalty
    grids = jnp.stack([own, in_unit(common, units[:, None])])
    steps = steps / units[run]

    replicates, seen = Replicates.of(t, timeline.continues), ~jnp.isnan(y)
    origin = jax.lax.stop_gradient(y[jnp.argmax(seen, axis=0), jnp.arange(y.shape[1])])
    origin = jnp.nan_to_num(origin)
    means, _, scatter = replicates.average(y - origin)
    y, times = jnp.where(seen, means, jnp.nan), timeline.per_run(replicates.times_seen(seen))
    repeats = timeline.per_run(seen.astype(int)) - times
    short = times < SHORT_RUN

    choices, *totals = _choose(*jax.lax.stop_gradient((steps, y, grids)), timeline, short, repeats)
    chosen = grids[short[run].astype(int), run[:, None], choices[run]]
    squares, freedom = with_derivatives(
        natural.pooled_residuals, tuple(totals), (steps, y, chosen, first)
    )
    values, slopes = natural.solve_runs(steps, y, chosen, first)[:2]
    return values + origin, slopes / units[run, None], squares + scatter, freedom


class _Search(NamedTuple):
    """The runs' own choices, and the two sums of `natural.residuals` over the runs so far.

    Attributes:
        own: Of the runs that are not short, each at its choice.
        every: Of all runs, at each common penalty.
        short: Of the short runs, at each common penalty.
    """

    choices: Array
    own: Array
    every: Array
    short: Array


def _choose(
    steps: Array,
    y: Array,
    grids: Float[Array, "2 run penalty"],
    timeline: Timeline,
    short: Array,
    repeats: Array,
) -> tuple:
    """Each run's best penalties, and the sums over the runs of the residuals that they leave.

    A first lap searches each run's own grid. If any run is short, a second searches the common one.
    """
    edges, n_runs, channels = jnp.asarray(timeline.edges), timeline.n_runs, jnp.arange(y.shape[1])

    def best(sums: Array, repeats: Array) -> Array:
        # The number of samples scales the whole curve, and does not move its least point.
        return gcv.best(gcv.gcv(sums[0], sums[1], repeats[:, None] + 1, repeats[:, None]))

    def search(index: Array, found: _Search) -> _Search:
        lap, run = jnp.divmod(index, n_runs)
        sums = natural.residuals_between(steps, y, grids[lap, run], edges[run], edges[run + 1])
        sums, common = jnp.stack(sums), lap > 0
        choice = jnp.where(common, found.choices[run], best(sums, repeats[run]))
        return _Search(
            jax.lax.dynamic_update_index_in_dim(found.choices, choice, run, 0),
            found.own + jnp.where(common | short[run], 0, sums[:, channels, choice]),
            found.every + jnp.where(common, sums, 0),
            found.short + jnp.where(common & short[run, :, None], sums, 0),
        )

    blank = jnp.zeros((2, len(channels), grids.shape[-1]), y.dtype)
    start = _Search(jnp.zeros(short.shape, int), blank[..., 0], blank, blank)
    laps = 1 + jnp.any(short & (jnp.arange(len(short)) < n_runs)[:, None])
    found = jax.lax.fori_loop(0, laps * n_runs, search, start)
    shared = best(found.every, repeats.sum(axis=0))
    return jnp.where(short, shared, found.choices), *(found.own + found.short[:, channels, shared])


def _in_turn(smoother: PenalizedSpline, t: Array, y: Array, timeline: Timeline) -> _Smoothed:
    """With fewer knots, each run that has more times is copied out into a window that any fits."""
    exact = timeline.real is None and isinstance(timeline.edges, np.ndarray)
    place = jnp.arange(max(np.diff(timeline.edges).max(), 2) if exact else len(t))
    edges, replicates = jnp.asarray(timeline.edges), Replicates.of(t, timeline.continues)
    times = timeline.per_run(timeline.masked(replicates.leads, False).astype(int))
    long = times > (smoother.knots or len(t))
    reduced = long[:, None] & (timeline.per_run(replicates.times_seen(~jnp.isnan(y))) >= SHORT_RUN)

    def add(total: _Smoothed, run: Array) -> _Smoothed:
        start, length = edges[run], edges[run + 1] - edges[run]
        index, taken = start + jnp.minimum(place, length - 1), reduced[run]
        window = jnp.where((place < length)[:, None], jnp.where(taken, y[index], 0), jnp.nan)
        *curves, noise, freedom = _one_run(smoother, t[index], window)
        back, freedom = jnp.clip(jnp.arange(len(t)) - start, 0, length - 1), freedom * taken
        here = (timeline.run == run)[:, None] & taken
        values, slopes = (jnp.where(here, curves[i][back], total[i]) for i in range(2))
        return values, slopes, total[2] + freedom * noise**2, total[3] + freedom

    def visit(total: _Smoothed, run: Array) -> tuple[_Smoothed, None]:
        return jax.lax.cond(long[run], add, lambda total, _: total, total, run), None

    others = jnp.where(reduced[timeline.run], jnp.nan, y)
    start = _in_one_pass(smoother, t, others, timeline)
    count, runs = jnp.asarray(timeline.n_runs), jnp.arange(len(edges) - 1)
    return scan_first(count, visit, start, runs, reversible=timeline.real is None)[0]
