"""What was selected, and how surely."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._base.types import Names
from .._data.names import channel_names
from .._results.bootstrap import Bootstrap
from .._results.estimates import NOT_DETERMINED, Estimates
from .._results.fit import Fit
from .._steps.spline import Spline
from . import _style as style
from ._trajectories import check_series

# Inches per row of terms.
_ROW_HEIGHT = 0.3
# Coefficients whose sizes differ by more than this factor go on a logarithmic axis.
_LINEAR_RANGE = 30.0
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}


def coefficients(
    fit: Fit, *, bootstrap: Bootstrap | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The coefficients and parameters, with intervals from `bootstrap` or from standard errors."""
    check_series(fit)
    table = fit.summary(level)
    if bootstrap is not None:
        table = bootstrap.summary(level).loc[table.index]
    kind, values = table.columns[0], table.iloc[:, 0].to_numpy()
    lost = Estimates(fit.model, fit.estimate, fit.problem).lost_rows()
    lost = np.concatenate([np.zeros(len(table) - len(lost), bool), lost])
    values = np.where(lost, np.nan, values)
    ax = _rows(ax, table, "[k+1]" if fit.model.step else "'")
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    rows = np.arange(len(table))
    ax.plot(values, rows, "o", color=style.BLUE, markersize=4)
    if "low" in table:
        ends = np.where(lost[:, None], np.nan, table[["low", "high"]].to_numpy())
        half = (ends[:, 1] - ends[:, 0]) / 2
        ax.errorbar(ends.mean(axis=1), rows, xerr=half, fmt="none", color=style.BLUE, capsize=4)
    sizes = np.abs(values[~lost & (values != 0)])
    if len(sizes) and sizes.max() > _LINEAR_RANGE * sizes.min():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        cast(Any, ax.xaxis.get_major_locator()).set_params(numticks=7)
    ax.margins(x=0.12)
    for row, value in enumerate(values):
        if lost[row]:
            ax.text(0.5, row, NOT_DETERMINED, transform=ax.get_yaxis_transform(), **_CENTRED)
            continue
        offset: dict[str, Any] = {"xytext": (0, 5), "textcoords": "offset points"}
        ax.annotate(f"{value:.3g}", (value, row), ha="center", fontsize="x-small", **offset)
    interval = f", with its {100 * level:g}% interval" if "low" in table else ""
    style.label(ax, xlabel=f"{kind}{interval}")
    return ax


def inclusion(bootstrap: Bootstrap, *, ax: Axes | None = None) -> Axes:
    """The share of bootstrap draws that select each term."""
    table = bootstrap.summary()
    if "inclusion" not in table:
        raise ValueError("A known law has no terms to select. Plot its coefficients instead.")
    table = table.iloc[: len(table) - len(bootstrap.parameters)]
    selected = table["coefficient"].to_numpy() != 0
    ax = _rows(ax, table, "[k+1]" if bootstrap._model.step else "'")
    looks: dict[str, dict[str, Any]] = {
        "in the fit": {"facecolor": style.BLUE},
        "not in the fit": {"facecolor": "white", "edgecolor": style.VERMILION, "hatch": "////"},
    }
    for look, rows in zip(looks.values(), (selected, ~selected), strict=True):
        ax.barh(np.flatnonzero(rows), table["inclusion"].to_numpy()[rows], height=0.6, **look)
    ax.set_xlim(0, 1)
    style.legend(ax, {text: Patch(**look) for text, look in looks.items()}, above=True)
    failed = f" ({bootstrap.failed} failed)" if bootstrap.failed else ""
    style.label(ax, xlabel=f"share of {len(bootstrap.status)} draws{failed} that select the term")
    return ax


def gcv(spline: Spline, *, names: Names | None = None, ax: Axes | None = None) -> Axes:
    """The cross-validation error against the penalty, with each channel's choice marked."""
    penalties = np.asarray(spline.penalties)
    if penalties.ndim != 1 or len(penalties) < 2:
        raise ValueError("A GCV curve needs one spline whose penalty was searched, not given.")
    order = np.argsort(penalties)
    curves = np.asarray(spline.gcv).reshape(len(penalties), -1)[order]
    penalties = penalties[order]
    ax, entries = style.one_axes(ax), {}
    for number, (name, curve, chosen) in enumerate(
        zip(
            channel_names(names, None, curves.shape[1]),
            curves.T,
            np.ravel(spline.penalty),
            strict=True,
        )
    ):
        entries[name] = ax.plot(
            penalties,
            curve,
            marker=style.MARKERS[number % len(style.MARKERS)],
            markevery=[int(np.argmin(np.abs(penalties - chosen)))],
            **style.series_style(number),
        )[0]
    ax.set(xscale="log", yscale="log" if (curves > 0).any() else "linear")
    style.label(ax, xlabel="penalty (the marker is the choice)", ylabel="GCV error")
    style.legend(ax, entries)
    return ax


def _rows(ax: Any, table: Any, mark: str) -> Axes:
    """Axes with a labelled row for each term of `table`, the first on top.

    `mark` turns a state's name into the left side of its equation.
    """
    ax = style.one_axes(ax, height=1.4 + _ROW_HEIGHT * len(table))
    labels = [
        row if isinstance(row, str) else row[1] if row[0] == "parameter" else f"{mark}:  ".join(row)
        for row in table.index
    ]
    style.label_ticks(ax.yaxis, labels)
    ax.set_ylim(max(len(table), 1) - 0.5, -0.8)
    return ax
