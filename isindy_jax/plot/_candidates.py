"""A search's candidates over the record and beyond it, where they part."""

import dataclasses
import datetime
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from .._base.types import Integer, Scalar
from .._data.runs import read_times
from .._model.inputs import SampledInputs
from .._model.run_inputs import driven
from .._results.candidates import Candidates, odds
from .._results.fit import Fit
from .._results.integrator import BOUNDLESS, Integrator
from .._results.resimulation import Resimulator
from . import _style as style
from ._trajectories import MIN_CURVE_POINTS, Panels, Run, time_label

# Two laws have parted when they are this many standard deviations of the noise apart, so that one
# measurement would tell them apart.
_APART = 3.0
# A forecast may stretch an axis by this many times the data's range on each side.
_HEADROOM = 2.0
_MARGIN = 0.05
# A law whose score is this far behind, at odds of a thousand to one, is no longer in question.
_RULED_OUT = 2 * np.log(1000)
_FAINT = 0.35
# Characters of a law that fit across the figure.
_LABEL_WIDTH = 64
# In inches.
_LEGEND_ROW, _FOOTER = 0.2, 1.0
_RING: dict[str, Any] = {"marker": "o", "markersize": 8, "fillstyle": "none", "linestyle": "none"}
_SMALL: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": "small", "color": "#555555"}


class _Curve(NamedTuple):
    """A candidate's channels at the times `t`. Each of `firsts` starts from a denoised state."""

    t: np.ndarray
    values: np.ndarray
    firsts: np.ndarray

    @property
    def beyond(self) -> slice:
        return slice(self.firsts[-1], None)


def candidates(
    fit: Fit | Candidates[Fit],
    until: Scalar | np.datetime64 | datetime.date | None = None,
    *,
    run: Integer = 0,
    ax: Panels | None = None,
) -> np.ndarray:
    """The data and each candidate of `discover` over the record and beyond, an axes per channel.

    A ring marks where a candidate's forecast parts from the first's by three times the noise: a
    measurement there would tell them apart. A cross marks where one that blows up is last
    seen. A law that the data rule out is faint. Sampled inputs keep their last values beyond the
    record.

    Args:
        fit: A fit, or a slice of its `candidates`.
        until: The last time or date to draw. By default the forecast is as long as the record.
        run: Which run to draw.
        ax: One axes per measured channel.
    """
    if not isinstance(fit, Fit | Candidates):
        raise ValueError(f"This plot takes a fit or its candidates, not {type(fit).__name__}.")
    listed = fit if isinstance(fit, Candidates) else fit.candidates
    if not listed:
        raise ValueError("There is no candidate to draw: the slice is empty.")
    best: Fit = listed[0]
    data = Run.of(best, run)
    end = data.t[-1]
    future = _future(best, data, until)
    curves = [_follow(each, run, future) for each in listed]
    band = _APART * _noise(best, curves[0].values[curves[0].beyond])
    labels, leads = _labels(listed), np.array(listed.leads())
    open_ = ~(leads < leads[0] - _RULED_OUT)
    axes = style.stacked_axes(ax, len(best.channels), _LEGEND_ROW * len(labels) + _FOOTER)
    entries, parted = {}, False
    for channel, (one, name) in enumerate(zip(axes, best.channels, strict=True)):
        observed = data.observed[:, data.measured[channel]]
        lines = [each.values[:, channel] for each, kept in zip(curves, open_, strict=True) if kept]
        style.dots(one, data.t, observed)
        one.set_ylim(_limits(observed, lines))
        for number, (curve, label) in enumerate(zip(curves, labels, strict=True)):
            entries[label] = _draw(one, curve, channel, number)
            if not open_[number]:
                entries[label].set_alpha(_FAINT)
                continue
            ours, theirs = (each.values[each.beyond, channel] for each in (curve, curves[0]))
            for at in np.flatnonzero(np.abs(ours - theirs) > band[:, channel])[:1]:
                one.plot(future[at], ours[at], **_RING, color=entries[label].get_color())
                parted = True
        one.axvspan(end, future[-1], color=style.GREY, alpha=0.12, linewidth=0)
        one.axvline(end, color=style.GREY, linewidth=0.8)
        data.scale_time(one)
        one.set_xlim(right=future[-1])
        style.label(one, ylabel=name)
    style.legend(axes[0], entries, above=True, columns=1)
    style.label(axes[-1], xlabel=time_label(best))
    footnote = _footnote(best, run, parted)
    axes[-1].annotate(footnote, (0.5, 0), (0, -4), axes[-1].xaxis.label, "offset points", **_SMALL)
    return axes


def _footnote(fit: Fit, run: Any, parted: bool) -> str:
    runs, held = len(fit.problem.runs), any(inputs.records for inputs in fit.problem.inputs)
    return (
        f"Run {run % runs} of {runs}. " * (runs > 1)
        + f"The shade is beyond the record{', with inputs at their last values' * held}."
        + "\nFrom a ring on, one measurement can tell that law from the first." * parted
    )


def _future(fit: Fit, data: Run, until: Any) -> np.ndarray:
    """The times from the run's end on."""
    end = data.t[-1]
    # A run of one sample has no length of its own.
    last = end + (np.ptp(data.t) or np.ptp(np.asarray(fit.problem.t)))
    if until is not None:
        last = np.nan if np.ndim(until) else np.asarray(read_times([until], fit.clock))[0]
        if not end < last < np.inf:
            raise ValueError(f"until must be one time after the record, which ends at t = {end:g}.")
    return np.linspace(end, last, min(max(len(data.t), MIN_CURVE_POINTS), style.MAX_POINTS))


def _follow(fit: Fit, run: Any, future: np.ndarray) -> _Curve:
    """The simulation, started afresh where the fit was, and at the record's end."""
    data, problem = Run.of(fit, run), fit.problem
    run %= len(problem.runs)
    within = np.union1d(data.fine_times(), data.t[data.restarts])
    samples = np.array([0, *data.restarts, len(data.t) - 1])
    firsts, once = np.unique(np.searchsorted(within, data.t[samples[:-1]]), return_index=True)
    samples, firsts = samples[[*once, -1]], np.append(firsts, len(within))
    t, states = np.append(within, future), data.states[:, : len(fit.names)]
    inputs = tuple(_held(each, future[-1]) for each in problem.inputs[run : run + 1])
    model = driven(fit.model, inputs, run)
    times, unseen = jax.device_put((t, np.full((len(t), len(fit.channels)), np.nan)))
    along = dataclasses.replace(
        problem, t=times, y=unseen, library=model.library, run_lengths=(len(t),), inputs=inputs
    )
    record = Resimulator(fit.model, problem, np.asarray(fit.estimate.states), BOUNDLESS)
    paths = Integrator(model, along, record.middle, record.scale)(
        firsts, states[samples], BOUNDLESS
    )
    return _Curve(t, np.asarray(along.observe(paths.states)), firsts)


def _held(inputs: Any, until: float) -> Any:
    """With each sampled input continued at its last value."""

    def continued(part: Any) -> Any:
        if not isinstance(part, SampledInputs):
            return part
        t, values = np.asarray(part.t), np.asarray(part.values)
        last = [column[np.isfinite(column)][-1] for column in values.T]
        # A few near samples keep the interpolant from swinging on its way to the far one.
        step = np.ptp(t) / len(t) or until - t[-1]
        later = np.append(t[-1] + step * np.arange(1, 4), max(until, t[-1]) + 4 * step)
        return SampledInputs(np.append(t, later), np.vstack([values, [last] * 4]), part.names)

    return jax.tree.map(continued, inputs, is_leaf=lambda part: isinstance(part, SampledInputs))


def _noise(fit: Fit, signal: np.ndarray) -> np.ndarray:
    """The standard deviation of a measurement of `signal`."""
    if fit.estimate.noise_parts is None:
        return np.broadcast_to(np.asarray(fit.noise_std), signal.shape)
    constant, share = np.asarray(fit.estimate.noise_parts).T
    return np.hypot(constant, share * signal)


def _labels(listed: Candidates) -> list[str]:
    """Each one's number and odds, as in the table, and its name or its equations."""
    labels = []
    for place, fit, lead in zip(listed.places, listed, listed.leads(), strict=True):
        common = fit.standing and fit.standing.common_name
        rows = [fit.equations(3)[row] for row in fit.problem.dynamic]
        law = textwrap.shorten(
            common.name if common else "; ".join(rows), _LABEL_WIDTH, placeholder=" ..."
        )
        labels.append(f"{place}: {law}" + f" ({odds(lead)})" * bool(place))
    return labels


def _limits(observed: np.ndarray, lines: list[np.ndarray]) -> tuple[float, float]:
    """Room for the data and the forecasts, as far as `_HEADROOM` goes."""
    known = observed[np.isfinite(observed)]
    known = known if known.size else lines[0][:1]
    low, high = known.min(), known.max()
    room = _HEADROOM * (high - low or abs(high) or 1)
    # One that stops early would take all the room, and gets none.
    values = np.concatenate([known, *(line for line in lines if np.isfinite(line).all())])
    low, high = max(values.min(), low - room), min(values.max(), high + room)
    margin = _MARGIN * (high - low or room)
    return low - margin, high + margin


def _draw(ax: Axes, curve: _Curve, channel: int, number: int) -> Any:
    low, high = ax.get_ylim()
    # Matplotlib cannot draw dashes along a line that is very much longer than the axes.
    values = curve.values[:, channel].clip(2 * low - high, 2 * high - low)
    look: dict[str, Any] = style.series_style(number) | {"linewidth": 1.3 if number else 2.2}
    line = ax.plot(
        *(np.insert(each, curve.firsts[1:], np.nan) for each in (curve.t, values)), **look
    )
    if np.isnan(values[-1]) and (inside := np.flatnonzero((low <= values) & (values <= high))).size:
        last = inside[-1]
        ax.plot(curve.t[last], values[last], "X", color=look["color"], markersize=8, clip_on=False)
    return line[0]
