"""Each command's --plot. Matplotlib is slow to import, so this is imported only for one."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt

from isindy_jax._base.files import atomic_write
from isindy_jax._data.files.table import Table
from isindy_jax._model.simulation import Simulation
from isindy_jax._results.fields.fit import FieldFit
from isindy_jax._results.fit import Fit
from isindy_jax.plot import _candidates as candidates
from isindy_jax.plot import _fields as images
from isindy_jax.plot import _studies as studies
from isindy_jax.plot import _style as style
from isindy_jax.plot import _trajectories as overview
from isindy_jax.plot import _trajectories as series

_DPI = 150

# A file needs no display, and looking for one can fail or stall over ssh.
matplotlib.use("agg")


def draw_fit(path: str, fit: Fit, table: Table) -> None:
    """The first run's data, simulation and residuals."""
    axes = overview.overview(fit)
    _add_units(axes[overview.panels(fit)[1], 0], fit, table)
    if len(table.runs) > 1:
        axes[0, 0].figure.suptitle(f"The first of {len(table.runs)} runs")
    _save(path, axes[0, 0].figure)


def draw_candidates(path: str, fit: Fit, table: Table) -> None:
    """The first run's data, and each candidate over it and beyond."""
    axes = candidates.candidates(fit)
    _add_units(axes, fit, table)
    _save(path, axes[0].figure)


def _add_units(by_channel: Any, fit: Fit, table: Table) -> None:
    for ax in by_channel[0].figure.axes:
        if ax.get_xlabel() and table.time_unit:
            style.label(ax, xlabel=f"time ({table.time_unit})")
    for ax, name in zip(by_channel, fit.channels, strict=True):
        if name in table.units:
            style.label(ax, ylabel=f"{name} ({table.units[name]})")


def draw_simulation(path: str, fit: Fit, simulation: Simulation) -> None:
    axes = series.simulation(simulation, names=fit.names)
    style.label(axes[-1], xlabel=series.time_label(fit))
    _save(path, axes[0].figure)


def draw_fields(path: str, fit: FieldFit) -> None:
    _save(path, images.fields(fit)[0, 0].figure)


def draw_study(path: str, study: Any) -> None:
    _save(path, studies.recovery(study).figure)


def _save(path: str, figure: Any) -> None:
    figure.savefig(image := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=_DPI)
    plt.close(figure)
    with atomic_write(path) as file:
        file.write(image.getvalue())
