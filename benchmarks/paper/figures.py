"""The paper's figures."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import BSpline

import isindy_jax as ij

from . import published
from .experiments import FORECASTS, METHODS, Comparison, observations, sine_solution
from .published import LIBRARY

# Okabe and Ito's colours, with a dash each, so that colour is never the only cue.
STYLES: dict[str, dict[str, Any]] = {
    "observed": {"color": "#B0B0B0", "marker": ".", "markersize": 2, "linestyle": ""},
    "true": {"color": "black", "linewidth": 1.0},
    "SINDy": {"color": "#E69F00", "linestyle": ":", "linewidth": 1.3},
    "InSINDy": {"color": "#0072B2", "linestyle": "-.", "linewidth": 1.1},
    "ISINDy": {"color": "#D55E00", "linestyle": "--", "linewidth": 1.5},
}
# Every curve has this many points, so that one compiled simulation serves a system.
POINTS = 3001
NOISE_FREE_END = 20.0


def _grid(rows: int, columns: int, title: str, height: float = 2.1, **options: Any) -> Any:
    size = (11, 0.9 + height * rows)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    figure.suptitle(title)
    return figure, axes


def _legend(figure: Figure, ax: Any) -> Figure:
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=3
    )
    return figure


def _curves(system: ij.systems.System, end: float, models: dict, data: np.ndarray) -> dict:
    """By label, the times and states of the data, the truth and each (coefficients, start)."""
    t = np.linspace(system.t[0], end, POINTS)
    curves = {"observed": (system.t, data), "true": (t, system.replace(t=t).states)}
    for label, (coefficients, start) in models.items():
        curves[label] = t, np.asarray(ij.simulate(ij.SparseODE(LIBRARY, coefficients), start, t).ys)
    return curves


def _series(axes: Any, curves: dict) -> None:
    """One state per axes. The limits are the data's, as a wrong model may run far off."""
    for state, ax in enumerate(axes):
        for label, (t, states) in curves.items():
            ax.plot(t, states[:, state], label=label, **STYLES[label])
        shown = np.concatenate([curves[label][1][:, state] for label in ("observed", "true")])
        margin = 0.08 * np.ptp(shown)
        ax.set(ylim=(shown.min() - margin, shown.max() + margin), ylabel=f"x{state}")
    axes[-1].set_xlabel("t")


def _attractor(ax: Any, curves: dict) -> None:
    for label, (_, states) in curves.items():
        ax.plot(states[:, 0], states[:, 2], label=label, **STYLES[label] | {"linewidth": 0.9})
    ax.set(xlim=(-22, 22), ylim=(0, 50), xlabel="x0", ylabel="x2")


def comparison(result: Comparison) -> Figure:
    """Figures 2, 3 and 5: the first draw at each noise level, re-simulated by each method."""
    system, study, table = result.system, result.study, published.EXPERIMENTS[result.system.name]
    figure, axes = _grid(len(system.names), 3, f"{table.title}, first noise draw", sharex=True)
    figure.set_figheight(max(figure.get_figheight(), 4))
    for place, level in enumerate(table.levels):
        found = zip(
            study.coefficients[:, place, 0], study.initial_condition[:, place, 0], strict=True
        )
        models = dict(zip(METHODS, found, strict=True))
        _series(axes[:, place], _curves(system, system.t[-1], models, observations(system, level)))
        right = ", ".join(np.array(METHODS)[study.recovered[:, place, 0]]) or "no method"
        axes[0, place].set_title(f"{level:.0%} noise. True terms: {right}", fontsize="medium")
    return _legend(figure, axes[0, 0])


def forecast(name: str, study: ij.Study) -> Figure:
    """Figures 4 and 6, for the first draw that gives the true terms, as the paper's does."""
    system, (level, end) = ij.systems.get(name), FORECASTS[name]
    draw = int(np.argmax(study.recovered[0]))
    terms = "the first with the true terms" if study.recovered[0, draw] else "with wrong terms"
    title = f"{published.EXPERIMENTS[name].title} at {level:.0%} noise: draw {draw}, {terms}"
    figure, axes = _grid(len(system.names), 1, title, 1.7, sharex=True)
    model = {"ISINDy": (study.coefficients[0, draw], study.initial_condition[0, draw])}
    _series(axes[:, 0], _curves(system, end, model, observations(system, level, draw)))
    return _legend(figure, axes[0, 0])


def noise_free_forecast(lorenz: Comparison) -> Figure:
    """Figure 7: chaos ends even a noise-free forecast."""
    figure, axes = plt.subplot_mosaic("axx;ayy;azz", figsize=(11, 4.8), layout="constrained")
    figure.suptitle("Lorenz system without noise")
    system = lorenz.system
    curves = _curves(system, NOISE_FREE_END, {"ISINDy": lorenz.clean[-1]}, system.states)
    _attractor(axes["a"], curves)
    _series([axes[name] for name in "xyz"], curves)
    return _legend(figure, axes["a"])


def windows(study: ij.Study, *, noisy: bool) -> Figure:
    """Figures 9 and 10: three windows of the Lorenz trajectory, and the equations found in each."""
    title = "Lorenz windows, first noise draw" if noisy else "Lorenz windows without noise"
    figure, axes = _grid(2, 3, title, 2.4, height_ratios=[3, 1.3])
    lorenz = ij.systems.lorenz()
    step = lorenz.t[1] - lorenz.t[0]
    for index, (start, end) in enumerate(published.WINDOWS):
        place = index + 1 if noisy else 0
        level, cell = study.axes["noise"][place], (index, place, 0)
        system = lorenz.replace(t=np.linspace(start, end, round((end - start) / step) + 1))
        model = {"ISINDy": (study.coefficients[cell], study.initial_condition[cell])}
        _attractor(axes[0, index], _curves(system, end, model, observations(system, level)))
        rate = study.recovery_rate[index, place]
        heading = f", {level:.0%} noise: right in {rate:.0%} of draws" if noisy else ""
        axes[0, index].set_title(f"[{start:g}, {end:g}]{heading}", fontsize="medium")

        wrong = np.any(study.support[cell] != (study.truth != 0), axis=1)
        equations = ij.SparseODE(LIBRARY, study.coefficients[cell]).equations()
        lines = [
            textwrap.fill(line + " (wrong terms)" * bool(bad), 46, subsequent_indent=" " * 6)
            for line, bad in zip(equations, wrong, strict=True)
        ]
        axes[1, index].text(0, 1, "\n".join(lines), va="top", family="monospace", fontsize=8)
        axes[1, index].set_axis_off()
    return _legend(figure, axes[0, 0])


def sine(cubic_fits: list[ij.Fit]) -> Figure:
    """Figure 11: where Taylor's series holds, and the cubic models' trajectories."""
    figure, ((series, runs),) = _grid(1, 2, "x' = -sin(x)", 3.0, width_ratios=[1, 2])
    x = np.linspace(-np.pi, np.pi, POINTS)
    series.plot(x, -np.sin(x), label="-sin(x)", **STYLES["true"])
    sums = np.cumsum([-x, x**3 / 6, -(x**5) / 120], axis=0)
    for order, values, style in zip((1, 3, 5), sums, METHODS, strict=True):
        series.plot(x, values, label=f"order {order}", **STYLES[style])
    series.set(xlabel="x", ylabel="x'", ylim=(-2, 2))
    series.legend(loc="lower center")

    t = ij.systems.sine().t
    for index, (start, fit) in enumerate(zip(published.SINE_STARTS, cubic_fits, strict=True)):
        runs.plot(t + index * t[-1], sine_solution(start, t), **STYLES["true"])
        runs.plot(t + index * t[-1], fit.simulate(t).ys, **STYLES["ISINDy"])
    runs.set(xlabel="t, with a new initial condition every 5 units", ylabel="x")
    runs.legend(["true", "ISINDy, cubic library"])
    return figure


def basis() -> Figure:
    """Figure 8: the cubic B-splines that span `PenalizedSpline(knots=11)` on [0, 1]."""
    figure, (axes,) = _grid(1, 3, "The 13 cubic B-splines on the knots 0, 0.1, ..., 1", 2.6)
    knots, t = np.linspace(0, 1, 11), np.linspace(0, 1, POINTS)
    splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)
    for order, title in enumerate(["Value", "First derivative", "Second derivative"]):
        axes[order].set_prop_cycle(color=[STYLES[label]["color"] for label in METHODS])
        axes[order].plot(t, splines(t, order), linewidth=1)
        axes[order].set(title=title, xlabel="t")
    return figure
