"""The cells of a sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.types import Label, Vector
from .._data.names import position
from .._studies.study import Study
from . import _style as style

# Beyond this many cells their numbers no longer fit inside them.
_MAX_CELLS_NUMBERED = 120
# Longer tick labels are slanted, so that they do not collide.
_MAX_UPRIGHT_LABEL = 6
_MOST_OTHER_TERMS = 12
# In inches.
_ROW_HEIGHT = 0.25


def recovery(study: Study, *, ax: Axes | None = None) -> Axes:
    """The recovery rate against noise, with 95% intervals: a line per cell of the other axes."""
    axes = study.axes
    noise = np.array(axes.pop("noise"))
    order = np.argsort(noise)
    ax, entries = style.one_axes(ax), {}
    for number, cell in enumerate(np.ndindex(study.recovery_rate.shape[:-1])):
        rate = study.recovery_rate[cell][order]
        below, above = np.abs(study.recovery_interval[cell][order].T - rate)
        words = [
            _text(labels[i]) if axis == "method" else f"{axis} {_text(labels[i])}"
            for (axis, labels), i in zip(axes.items(), cell, strict=True)
        ]
        entries[", ".join(words)] = ax.errorbar(
            noise[order],
            rate,
            [below, above],
            marker=style.MARKERS[number % len(style.MARKERS)],
            capsize=3,
            **style.series_style(number),
        )
    ax.set_ylim(-0.03, 1.03)
    ax.xaxis.set_major_formatter(lambda level, _: _percent(level))
    style.label(ax, title=study.name, xlabel="noise", ylabel="share with exactly the true terms")
    if axes:
        style.legend(ax, entries)
    return ax


def heatmap(
    study: Study,
    x: str | None = None,
    y: str | None = None,
    *,
    value: str = "recovery_rate",
    at: Mapping[str, Label | Vector] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A column of `study.summary()` over two of the study's axes, by default its last two.

    `at` gives a label for each further axis that has several, as in `{"method": "ISINDy"}`.
    """
    axes, at = study.axes, at or {}
    for name in (x, y, *at):
        if name is not None:
            position(name, list(axes), "swept axis")
    unused = [name for name in axes if name not in (x, y, *at)]
    unused.sort(key=lambda name: len(axes[name]) > 1)
    x, y = (name or (unused.pop() if unused else None) for name in (x, y))
    if x is None or y is None or x == y or x in at or y in at:
        raise ValueError(f"A heat map needs two different axes; this study has {list(axes)}.")
    table = study.summary()
    position(value, [name for name in table.columns if name not in axes], "statistic")
    grid = table[value].to_numpy(float).reshape(study.recovery_rate.shape)
    grid = grid[tuple(slice(None) if n in (x, y) else _pick(n, axes[n], at) for n in axes)]
    grid = grid.T if list(axes).index(x) < list(axes).index(y) else grid

    ax = style.one_axes(ax)
    is_share = value.startswith(("recovery", "precision", "recall", "coverage"))
    _colour(ax, grid, value.replace("_", " "), (0, 1) if is_share else (None, None))
    across = _tick_labels(x, axes[x])
    slant = {"rotation": 30, "ha": "right"} if max(map(len, across)) > _MAX_UPRIGHT_LABEL else {}
    style.label_ticks(ax.xaxis, across, **slant)
    style.label_ticks(ax.yaxis, _tick_labels(y, axes[y]))
    style.label(ax, title=_title(study, at), xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
    return ax


def terms(
    study: Study, *, at: Mapping[str, Label | Vector] | None = None, ax: Axes | None = None
) -> Axes:
    """How often each term is selected against noise: the true ones, then the commonest others.

    `at` gives a label for each other axis that has several, as for `heatmap`.
    """
    axes, at = study.axes, at or {}
    noise = axes.pop("noise")
    for name in at:
        position(name, list(axes), "swept axis other than noise")
    shares = study.inclusion[tuple(_pick(name, labels, at) for name, labels in axes.items())]
    shares, true = shares.reshape(len(noise), -1).T, np.abs(study.truth.ravel()) > 0
    most = np.where(true, 0, shares.max(axis=1))
    others = np.argsort(-most, kind="stable")[: min(_MOST_OTHER_TERMS, np.count_nonzero(most))]
    rows = np.concatenate([np.flatnonzero(true), others])
    if not len(rows):
        raise ValueError("No trial selected a term, and there is no true one to show.")
    labels = [f"{name}': {term}" for name in study.names for term in study.terms]

    ax = style.one_axes(ax, height=1.4 + _ROW_HEIGHT * len(rows))
    _colour(ax, shares[rows], "share of trials that select the term", (0, 1))
    ax.invert_yaxis()
    if true.any() and len(others):
        ax.axhline(true.sum() - 0.5, color=style.VERMILION, linewidth=2.5)
    style.label_ticks(ax.xaxis, _tick_labels("noise", noise))
    style.label_ticks(ax.yaxis, [labels[row] for row in rows])
    side = "true terms above the line" if true.any() and len(others) else ""
    if len(others) < (count := np.count_nonzero(most)):
        side += "\n" * bool(side) + f"the commonest {len(others)} of {count} others"
    style.label(ax, title=_title(study, at), xlabel="noise", ylabel=side)
    return ax


def _colour(ax: Axes, grid: np.ndarray, label: str, limits: tuple[Any, Any]) -> None:
    image: Any = ax.imshow(grid, style.COLOUR_MAP, aspect="auto", origin="lower", clim=limits)
    ax.figure.colorbar(image, ax=ax, label=label)
    for (row, column), number in np.ndenumerate(grid if grid.size <= _MAX_CELLS_NUMBERED else []):
        colour = "white" if np.isfinite(number) and image.norm(number) < 0.5 else "black"
        ax.text(column, row, f"{number:.3g}", ha="center", va="center", color=colour, size="small")


def _title(study: Study, at: Mapping[str, Any]) -> str:
    return ", ".join([study.name, *(f"{name} {_text(label)}" for name, label in at.items())])


def _pick(axis: str, labels: tuple[Any, ...], at: Mapping[str, Any]) -> int:
    if axis in at:
        return position(_text(at[axis]), [_text(label) for label in labels], f"{axis} label")
    if len(labels) > 1:
        raise ValueError(
            f"The study also sweeps {axis}: choose with at={{{axis!r}: {labels[0]!r}}}."
        )
    return 0


def _tick_labels(axis: str, labels: tuple[Any, ...]) -> list[str]:
    return [_percent(label) if axis == "noise" else _text(label) for label in labels]


def _percent(level: Any) -> str:
    return f"{100 * level:g}%"


def _text(label: Any) -> str:
    if isinstance(label, str):
        return label
    numbers = ", ".join(f"{number:g}" for number in np.ravel(label))
    return f"({numbers})" if np.ndim(label) else numbers
