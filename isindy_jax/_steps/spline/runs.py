"""Smoothing runs that lie end to end, by one program whatever their number and lengths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg.derivatives import ratio, root, with_derivatives
from ..._linalg.loops import scan_first
from ..timeline import Timeline
from . import gcv, natural
from .penalized import PenalizedSpline, in_unit, smooth

_Smoothed = tuple[Array, Array, Array, Array]


def smooth_runs(
    smoother: PenalizedSpline,
    t: Float[Array, " time"],
    y: Float[Array, "time channel"],
    timeline: Timeline,
    prepared: Any = None,
) -> tuple[Float[Array, "time channel"], Float[Array, "time channel"], Float[Array, " channel"]]:
    """Smooth each run with penalties of its own.

    Returns:
        The splines' values and slopes at the samples, and the noise level pooled over the runs.
    """
    if timeline.is_one_whole_run:
        return _one_run(smoother, t, y, prepared)[:3]
    smoothed = _in_one_pass if smoother.knots is None else _in_turn
    values, slopes, squares, freedom = smoothed(smoother, t, y, timeline)
    return values, slopes, root(ratio(squares, freedom))


def _one_run(smoother: PenalizedSpline, t: Array, y: Array, prepared: Any = None) -> _Smoothed:
    spline = smooth(smoother, t, y, prepared)
    slopes = spline.derivatives[1] if spline.knots.shape == t.shape else spline(t, 1)
    freedom = jnp.sum(~jnp.isnan(y), axis=0) - spline.degrees_of_freedom
    return spline.values, slopes, spline.noise_std, freedom


def _in_one_pass(smoother: PenalizedSpline, t: Array, y: Array, timeline: Timeline) -> _Smoothed:
    """With a knot at every sample, one filter crosses all the runs and forgets between them."""
    edges, run = jnp.asarray(timeline.edges), timeline.run
    follows = jnp.roll(timeline.continues, 1)
    first = timeline.masked(~follows, False)
    steps = jnp.where(follows, t - jnp.roll(t, 1), 0)
    # Each run counts time in its own typical step. A spare run has none.
    sums = jax.ops.segment_sum(jnp.stack([gcv.fourth_roots(steps), steps], 1), run, len(edges) - 1)
    intervals = jnp.maximum(jnp.diff(edges) - 1, 1).astype(t.dtype)
    roots, spans = jnp.where(sums > 0, sums, 1).T
    units = (roots / intervals) ** 4
    if smoother.penalty is None:
        penalties = gcv.penalty_grid(intervals + 1, spans / units)
    else:
        penalties = in_unit(smoother.penalty, units[:, None])
    steps = steps / units[run]
    origin = jax.lax.stop_gradient(y[jnp.argmax(~jnp.isnan(y), axis=0), jnp.arange(y.shape[1])])
    y = y - origin

    choices, *totals = _choose(
        *jax.lax.stop_gradient((steps, y, penalties)), edges, timeline.n_runs
    )
    chosen = penalties[run[:, None], choices[run]]
    totals = with_derivatives(natural.pooled_residuals, tuple(totals), (steps, y, chosen, first))
    values, slopes = natural.solve_runs(steps, y, chosen, first)[:2]
    return values + origin, slopes / units[run, None], *totals


def _choose(steps: Array, y: Array, penalties: Array, edges: Array, n_runs: Any) -> tuple:
    """Each run's best penalties, and the sums over the runs of the residuals that they leave."""

    def search(run: Array, carry: tuple) -> tuple:
        choices, total_squares, total_traces = carry
        squares, traces = natural.residuals_between(
            steps, y, penalties[run], edges[run], edges[run + 1]
        )
        # The number of samples scales the whole curve, and does not move its least point.
        choice = gcv.best(gcv.gcv(squares, traces, 1))
        at = jnp.arange(y.shape[1]), choice
        choices = jax.lax.dynamic_update_index_in_dim(choices, choice, run, 0)
        return choices, total_squares + squares[at], total_traces + traces[at]

    zero = jnp.zeros_like(y[0])
    return jax.lax.fori_loop(
        0, n_runs, search, (jnp.zeros((len(penalties), len(zero)), int), zero, zero)
    )


def _in_turn(smoother: PenalizedSpline, t: Array, y: Array, timeline: Timeline) -> _Smoothed:
    """With fewer knots, each run is copied out into a window that any run fits."""
    exact = timeline.real is None and isinstance(timeline.edges, np.ndarray)
    place = jnp.arange(np.diff(timeline.edges).max() if exact else len(t))
    edges, every_sample = jnp.asarray(timeline.edges), PenalizedSpline(smoother.penalty)

    def add(total: _Smoothed, run: Array) -> tuple[_Smoothed, None]:
        start, length = edges[run], edges[run + 1] - edges[run]
        index = start + jnp.minimum(place, length - 1)
        window = t[index], jnp.where((place < length)[:, None], y[index], jnp.nan)
        *curves, noise, freedom = jax.lax.cond(
            length <= (smoother.knots or length),
            lambda: _one_run(every_sample, *window),
            lambda: _one_run(smoother, *window),
        )
        back, here = jnp.clip(jnp.arange(len(t)) - start, 0, length - 1), timeline.run == run
        values, slopes = (jnp.where(here[:, None], curves[i][back], total[i]) for i in range(2))
        return (values, slopes, total[2] + freedom * noise**2, total[3] + freedom), None

    blank = jnp.zeros_like(y)
    start, runs = (blank, blank, blank[0], blank[0]), jnp.arange(len(edges) - 1)
    count = jnp.asarray(timeline.n_runs)
    return scan_first(count, add, start, runs, reversible=timeline.real is None)[0]
