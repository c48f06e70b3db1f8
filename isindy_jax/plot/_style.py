"""What the plots share: colours, axes, and text that stays text."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.terminal import printable

# Okabe and Ito's palette, which readers with any common colour deficiency can tell apart. Series
# differ in marker or dash as well, so that colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
DASHES = ("-", "--", "-.", ":")
BLUE, VERMILION, SKY = COLOURS[0], COLOURS[1], COLOURS[5]
GREY = "#8C8C8C"
COLOUR_MAP = "cividis"

# In inches.
WIDTH = 6.4
PANEL_HEIGHT = 1.7
# In points.
_SMALLEST_DOT, _LARGEST_DOT = 2.0, 5.0
# Drawing more points than this changes nothing that can be seen.
MAX_POINTS = 20_000

# A column named "cost in $ or $$" is not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def one_axes(ax: Any, *, height: float = 4.0, projection: str | None = None) -> Axes:
    """`ax`, or new axes if it is None."""
    if ax is None:
        figure = plt.figure(figsize=(WIDTH, height), layout="constrained")
        return figure.add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def stacked_axes(ax: Any, count: int, spare: float = 0.0) -> np.ndarray:
    """`count` axes: those given, or a new column of them that shares the time axis.

    A new figure is taller by `spare` inches.
    """
    if ax is None:
        size = (WIDTH, 1.2 + spare + PANEL_HEIGHT * count)
        _, ax = plt.subplots(count, sharex=True, figsize=size, layout="constrained")
    axes = np.array(ax, dtype=object).ravel()
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} axes, but got {len(axes)}.")
    return axes


def label(ax: Any, **texts: str) -> None:
    """Set any of `xlabel`, `ylabel`, `zlabel` and `title`."""
    for where, text in texts.items():
        getattr(ax, f"set_{where}")(printable(text), **PLAIN)


def label_ticks(axis: Any, labels: Sequence[str], **style: Any) -> None:
    """Name the positions 0, 1, 2, ... of an x or y axis."""
    axis.set_ticks(range(len(labels)), [printable(text) for text in labels], **PLAIN, **style)


def legend(ax: Axes, entries: dict[str, Any], *, above: bool = False, columns: int = 4) -> None:
    """A legend of artists by label. One `above` the axes covers no data."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns, "borderaxespad": 0.1}
    # Labels are filled in afterwards, as matplotlib drops those that start with an underscore.
    box = ax.legend(
        list(entries.values()),
        ["."] * len(entries),
        frameon=not above,
        fontsize="small",
        **(place if above else {}),
    )
    for line in box.get_lines():
        line.set_markersize(max(line.get_markersize(), _LARGEST_DOT))
    for text, words in zip(box.get_texts(), entries, strict=True):
        text.set(text=printable(words), **PLAIN)


def series_style(number: int) -> dict[str, Any]:
    """The colour and dash of one series among several."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def dots(ax: Axes, *coordinates: np.ndarray) -> Any:
    """Measurements as grey dots, smaller where there are many."""
    seen = np.isfinite(coordinates).all(axis=0)
    shown = [thin(values[seen]) for values in coordinates]
    size = float(np.clip(40 / np.sqrt(max(len(shown[0]), 1)), _SMALLEST_DOT, _LARGEST_DOT))
    return ax.plot(*shown, "o", color=GREY, markersize=size, markeredgewidth=0)[0]


def thin(values: np.ndarray) -> np.ndarray:
    """At most about `MAX_POINTS` of the rows."""
    return values[:: 1 + len(values) // MAX_POINTS]
