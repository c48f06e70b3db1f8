"""Trajectories against time and against each other, and a whole fit on one page."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.status import Status
from .._base.types import Inputs, Integer, Names, Times
from .._data.names import channel_names, position
from .._model.simulation import Simulation
from .._results.agreement import later_restarts
from .._results.bootstrap import Bootstrap
from .._results.fields.fit import FieldFit
from .._results.fit import Fit
from .._results.forecast import Forecaster, run_slice
from . import _style as style

Panels: TypeAlias = Axes | np.ndarray | Sequence[Axes | np.ndarray | Sequence[Axes]]
"""One axes per panel, as `plt.subplots` returns them or in lists."""

# Enough points for a simulated curve to look smooth.
MIN_CURVE_POINTS = 1000
# Half the samples within this share of an axis cannot be told apart.
_SQUEEZED = 0.01
# A runaway trajectory may stretch an axis by this many times the data's range on each side.
_HEADROOM = 1.0
_LINE: dict[str, Any] = {"color": style.BLUE, "linewidth": 1.4}
# Pale and wide, so that a simulation that coincides with it shows on top.
_DENOISED: dict[str, Any] = {"color": style.SKY, "linewidth": 2.6}
_SIMULATED: dict[str, Any] = {"color": style.VERMILION, "linewidth": 1.2, "linestyle": "--"}
# Nothing lies between a map's states.
_POINTS: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 3}

# The columns share their ticks, which must fit under the narrower one.
_TIME_TICKS = 6


@dataclasses.dataclass(frozen=True)
class Run:
    """One run's times, and the observations and denoised values of each panel.

    The panels are the states, then the channels that are expressions of them. `measured` holds
    the panel of each channel.
    """

    names: tuple[str, ...]
    measured: np.ndarray
    t: np.ndarray
    observed: np.ndarray
    states: np.ndarray
    restarts: np.ndarray
    step: float | None

    @staticmethod
    def of(fit: Any, run: Any) -> "Run":
        check_series(fit)
        fit._check_readable("plot")
        rows = run_slice(fit.problem, run)
        names, measured = panels(fit)
        states = np.asarray(fit.estimate.states)
        derived = np.asarray(fit.problem.observe(states))[:, fit.problem.measured < 0]
        states = np.hstack([states, derived])[rows]
        observed = np.full_like(states, np.nan)
        observed[:, measured] = np.asarray(fit.problem.y)[rows]
        restarts = later_restarts(fit.estimate, fit.problem)
        restarts = restarts[(rows.start < restarts) & (restarts < rows.stop)] - rows.start
        t = np.asarray(fit.problem.t)[rows]
        return Run(names, measured, t, observed, states, restarts, fit.problem.step)

    def curve(self, *coordinates: np.ndarray) -> list[np.ndarray]:
        """A line through the samples, broken where the fit starts afresh."""
        return [style.thin(np.insert(values, self.restarts, np.nan)) for values in coordinates]

    def fine_times(self) -> np.ndarray:
        """Times as dense as the samples, which may be log-spaced, and even times in any gap."""
        t = np.unique(self.t)
        if self.step:
            return np.linspace(t[0], t[-1], round((t[-1] - t[0]) / self.step) + 1)
        count = np.clip(len(t), MIN_CURVE_POINTS, style.MAX_POINTS)
        dense = np.interp(np.linspace(0, len(t) - 1, count), np.arange(len(t)), t)
        even, step = np.linspace(t[0], t[-1], count, retstep=True)
        gaps = np.diff(dense, prepend=t[0]) > 2 * step
        return np.union1d(dense, even[gaps[np.searchsorted(dense, even).clip(max=count - 1)]])

    def scale_time(self, ax: Axes) -> None:
        """Logarithmic, if a linear axis would squeeze most of the samples against zero."""
        t = np.unique(self.t)
        if t[0] < 0 or not 0 < np.median(t) < _SQUEEZED * t[-1]:
            return
        if t[0] > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(t[1])))
        cast(Any, ax.xaxis.get_major_locator()).set_params(numticks=_TIME_TICKS)

    def limits(self, state: int) -> tuple[float, float]:
        """The data's range with room around it."""
        values = np.append(self.observed[:, state], self.states[:, state])
        low, high = np.nanmin(values), np.nanmax(values)
        room = _HEADROOM * (high - low or abs(high) or 1)
        return low - room, high + room


def panels(fit: Any) -> tuple[tuple[str, ...], np.ndarray]:
    """The panels' names, and the panel of each channel. One that is no state has its own."""
    check_series(fit)
    measured, channels = fit.problem.measured, fit.problem.channels(fit.names)
    own = [name for name, state in zip(channels, measured, strict=True) if state < 0]
    places = len(fit.names) + np.cumsum(measured < 0) - 1
    return (*fit.names, *own), np.where(measured < 0, places, measured)


def check_series(fit: Any) -> None:
    if isinstance(fit, FieldFit):
        raise ValueError("This plot is for time series. Draw a fit of fields with ij.plot.fields.")


def _hidden(fit: Fit) -> list[int]:
    """The functions that no channel is, not even by one of their derivatives."""
    problem = fit.problem
    spans = (
        range(end + 1 - n, end + 1) for end, n in zip(problem.dynamic, problem.orders, strict=True)
    )
    return [span[0] for span in spans if not np.isin(span, problem.measured).any()]


def trajectories(
    fit: Fit,
    t: Times | None = None,
    *,
    bootstrap: Bootstrap | None = None,
    level: float = 0.95,
    run: Integer = 0,
    inputs: Inputs | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """The data, the denoised states and the re-simulation, on one axes per state.

    A measured expression of the states has one more. `t`, `run` and `inputs` are
    `Fit.simulate`'s: later times give a forecast. A `bootstrap` adds a band to each state that
    holds the share `level` of its draws.
    """
    data = Run.of(fit, run)
    if t is None:
        t = data.fine_times() if inputs is None else data.t
    simulated = fit.simulate(t, run=run, inputs=inputs)
    ts, ys = np.asarray(simulated.ts), np.asarray(simulated.ys)
    if (derived := fit.problem.measured < 0).any():
        forecaster = Forecaster.of(fit.model, fit.problem, fit.clock, t, run, inputs)
        ys = np.hstack([ys, forecaster.observe(fit.problem, simulated)[:, derived]])
    band = bootstrap and bootstrap.forecast(t, level=level, run=run, inputs=inputs)
    axes, hidden = style.stacked_axes(ax, len(data.names)), _hidden(fit)
    for state, (one, name) in enumerate(zip(axes, data.names, strict=True)):
        entries = {
            "data": style.dots(one, data.t, data.observed[:, state]),
            "denoised": one.plot(*data.curve(data.t, data.states[:, state]), **_DENOISED)[0],
            "simulated": one.plot(ts, ys[:, state], **_SIMULATED)[0],
        }
        # A forecast may rightly leave the data's range; only a failed one is cut off.
        if int(simulated.status) or (band and band.diverged):
            one.set_ylim(data.limits(state))
        if band and state < len(fit.names):
            ends = np.array([band.low, band.high])[..., state]
            if band.diverged:
                # An unbounded band fills the axes; matplotlib would leave it out.
                ends = ends.clip(*one.get_ylim())
            entries[f"{100 * level:g}% band"] = one.fill_between(
                ts, *ends, color=style.VERMILION, alpha=0.25, linewidth=0
            )
        data.scale_time(one)
        style.label(one, ylabel=name + " (hidden)" * (state in hidden))
        if state == 0:
            style.legend(one, entries, above=True)
    style.label(axes[-1], xlabel=time_label(fit))
    return axes


def residuals(fit: Fit, *, run: Integer = 0, ax: Panels | None = None) -> np.ndarray:
    """Observations less denoised states, on one axes per channel."""
    data = Run.of(fit, run)
    errors = (data.observed - data.states)[:, data.measured]
    axes = style.stacked_axes(ax, errors.shape[1])
    for one, name, error in zip(axes, fit.problem.channels(fit.names), errors.T, strict=True):
        # A short run may hold no value of a channel.
        spread = 2 * np.sqrt(np.nansum(error**2) / max(np.isfinite(error).sum(), 1))
        one.axhline(0, **_LINE)
        band = one.axhspan(-spread, spread, color=style.BLUE, alpha=0.12, linewidth=0)
        entries = {"residual": style.dots(one, data.t, error), "± 2 RMS": band}
        one.use_sticky_edges = False
        data.scale_time(one)
        style.label(one, ylabel=name)
        if one is axes[0]:
            style.legend(one, entries, above=True)
    style.label(axes[-1], xlabel=time_label(fit))
    return axes


def phase(
    fit: Fit, states: Sequence[str] | None = None, *, run: Integer = 0, ax: Axes | None = None
) -> Axes:
    """The phase portrait of two or three states, by default the first ones.

    For a map of one state it is the next value against the present one.
    """
    data = Run.of(fit, run)
    if data.step and len(fit.names) == 1 and states is None:
        return _return_map(fit, data, run, style.one_axes(ax, height=4.8))
    if states is None:
        states = fit.names[: 2 if ax is not None and ax.name != "3d" else 3]
    chosen = [position(name, fit.names, "state") for name in states]
    if len(chosen) not in (2, 3):
        raise ValueError(f"A phase portrait needs two or three states, not {tuple(states)}.")
    ax = style.one_axes(ax, height=4.8, projection="3d" if len(chosen) == 3 else None)
    if (ax.name == "3d") != (len(chosen) == 3):
        raise ValueError("Three states need axes made with projection='3d', and two plain axes.")
    simulated = fit.simulate(data.fine_times(), run=run)
    path = np.array(simulated.ys)[:, chosen]
    if int(simulated.status):
        low, high = np.array([data.limits(state) for state in chosen]).T
        path[((path < low) | (path > high)).any(axis=1)] = np.nan
    entries = {}
    if np.isfinite(data.observed[:, chosen]).all(axis=1).any():
        entries["data"] = style.dots(ax, *data.observed[:, chosen].T)
    look = _POINTS if data.step else {}
    entries["denoised"] = ax.plot(*data.curve(*data.states[:, chosen].T), **_DENOISED | look)[0]
    entries["simulated"] = ax.plot(*path.T, **_SIMULATED | look)[0]
    style.label(ax, **dict(zip(("xlabel", "ylabel", "zlabel"), states, strict=False)))
    style.legend(ax, entries, above=True)
    return ax


def _return_map(fit: Fit, data: Run, run: Any, ax: Axes) -> Axes:
    rows = np.flatnonzero(np.round(np.diff(data.t) / (data.step or 1)) == 1)
    rows = style.thin(rows[np.argsort(data.states[rows, 0])])
    field = fit.to_numpy(run)
    following = [field(data.t[row], data.states[row]) for row in rows]
    look: dict[str, Any] = _SIMULATED | (_POINTS if fit.problem.inputs else {"linestyle": "-"})
    entries = {
        "data": style.dots(ax, data.observed[rows, 0], data.observed[rows + 1, 0]),
        "model": ax.plot(data.states[rows, 0], following, **look)[0],
    }
    left, right = fit.model._sides()
    style.label(ax, xlabel=right[0], ylabel=left[0])
    style.legend(ax, entries, above=True)
    return ax


def simulation(
    result: Simulation, *, names: Names | None = None, ax: Panels | None = None
) -> np.ndarray:
    """A simulation alone, on one axes per state. A line marks where it stopped early."""
    ts, ys = np.asarray(result.ts), np.asarray(result.ys)
    if ys.ndim != 2:
        raise ValueError("This is a batch of simulations: pick one with jax.tree.map.")
    labels = channel_names(names, None, ys.shape[1])
    axes = style.stacked_axes(ax, len(labels))
    for one, name, values in zip(axes, labels, ys.T, strict=True):
        one.plot(ts, values, **_LINE)
        style.label(one, ylabel=name)
    if status := Status(int(result.status)):
        stop = float(result.stop_time)
        marks = [one.axvline(stop, color=style.VERMILION, linestyle=":") for one in axes]
        cause = str(status.name).lower().replace("_", " ")
        style.legend(axes[0], {f"stopped at t = {stop:.4g}: {cause}": marks[0]}, above=True)
    style.label(axes[-1], xlabel="time")
    return axes


def time_label(fit: Fit) -> str:
    if fit.clock is None and fit.problem.step == 1:
        return "step"
    return "time" if fit.clock is None else f"time ({fit.clock})"


def overview(fit: Fit, *, run: Integer = 0, ax: Panels | None = None) -> np.ndarray:
    """`trajectories` beside `residuals`, on axes of shape `(panel, 2)`."""
    names, measured = panels(fit)
    count = len(names)
    if ax is None:
        size = (1.5 * style.WIDTH, 1.2 + style.PANEL_HEIGHT * count)
        _, ax = plt.subplots(
            count, 2, sharex=True, figsize=size, layout="constrained", width_ratios=(3, 2)
        )
    axes = style.stacked_axes(ax, 2 * count).reshape(count, 2)
    trajectories(fit, run=run, ax=axes[:, 0])
    residuals(fit, run=run, ax=axes[measured, 1])
    if axes[-1, 1].get_xscale() == "linear":
        axes[-1, 1].locator_params(axis="x", nbins=_TIME_TICKS)
    # What is not measured has no residuals.
    for unused in np.delete(axes[:, 1], measured):
        unused.set_visible(False)
    axes[measured.max(), 1].tick_params(labelbottom=True)
    return axes
