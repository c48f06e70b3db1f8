"""Fields as images: the data, the model, and what is left."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .._base.arrays import to_device
from .._base.types import Scalar
from .._compile.programs import call_compiled
from .._data.grid import AXES
from .._methods.fields import smoothed_rates
from .._results.fields.fit import FieldFit
from .._results.fields.periodic import periods
from . import _style as style
from ._trajectories import Panels

_PANEL = 2.7  # inches
# Of the values lie within the colours' range, so that noise does not wash the picture out.
_SHOWN = 0.998


def fields(
    fit: FieldFit,
    *,
    time: Scalar | None = None,
    simulate: bool | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Data, model and residual as images, on axes of shape `(row, 3)`.

    Each field has a row for its smoothed rate of change, which is what the equation was fitted to.
    If the model is simulated, a row for the field itself comes before that.

    Args:
        fit: From `fit_pde`.
        time: With two dimensions of space, the moment to show. By default the middle of the record.
        simulate: By default, if the domain is periodic.
        ax: Three axes for each row.
    """
    if not isinstance(fit, FieldFit):
        raise ValueError(f"This plot takes what fit_pde returns, not a {type(fit).__name__}.")
    model, grid = fit._readable("plot"), fit._grid
    axes, data = [np.asarray(axis) for axis in grid.axes], np.asarray(grid.values)
    if time is not None and not (len(axes) == 3 and axes[0][0] <= time <= axes[0][-1]):
        raise ValueError("time picks a moment within the record, of a field in two dimensions.")
    given = model.library, to_device(grid.steps), grid.values, model.coefficients
    centres, measured, predicted = call_compiled(smoothed_rates, *given)
    centres = [
        np.interp(at, np.arange(len(axis)), axis) for at, axis in zip(centres, axes, strict=True)
    ]
    rates = zip(model.rates, np.asarray(measured), np.asarray(predicted), strict=True)
    rows = [[(centres, f"{name}, smoothed", "model", *pair)] for name, *pair in rates]
    if None not in periods(grid) if simulate is None else simulate:
        ys = np.asarray(fit.simulate(periodic=True).ys).reshape(*data.shape[1:], -1)
        for number, name in enumerate(fit.names):
            rows[number].insert(0, (axes, name, "simulation", data[number], ys[..., number]))
    rows = [row for pair in rows for row in pair]

    if ax is None:
        size = (3.9 * _PANEL, len(rows) * _PANEL)
        _, ax = plt.subplots(len(rows), 3, figsize=size, layout="constrained")
    panels = style.stacked_axes(ax, 3 * len(rows)).reshape(-1, 3)
    moment = axes[0][[0, -1]].mean() if time is None else time
    for three, row in zip(panels, rows, strict=True):
        _draw_row(three, moment, *row)
    return panels


def _draw_row(
    panels: np.ndarray, time: Any, axes: list, name: str, kind: str, data: Any, model: Any
) -> None:
    labels = AXES[1::-1]
    if len(axes) == 3:
        frame = np.abs(axes[0] - time).argmin()
        name, labels = f"{name}, at t = {axes[0][frame]:.3g}", AXES[1:]
        axes, data, model = axes[:0:-1], data[frame].T, model[frame].T
    low, high = np.quantile(data, [(1 - _SHOWN) / 2, (1 + _SHOWN) / 2])
    residual = data - model
    reach = np.quantile(np.abs(np.nan_to_num(residual)), _SHOWN)
    same = {"cmap": style.COLOUR_MAP, "vmin": low, "vmax": high}
    looks = same, same, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    extent = (*axes[1][[0, -1]], *axes[0][[0, -1]])
    for panel, title, values, look in zip(
        panels, (name, kind, "residual"), (data, model, residual), looks, strict=True
    ):
        image = panel.imshow(values, origin="lower", aspect="auto", extent=extent, **look)
        style.label(panel, title=title, xlabel=labels[0], ylabel=labels[1] * (panel is panels[0]))
        if panel is not panels[0]:
            panel.figure.colorbar(image, ax=panel)
