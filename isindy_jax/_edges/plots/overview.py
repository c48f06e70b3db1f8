"""A whole fit on one page."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from ..._fit.result import Fit
from . import style
from .series import residuals, trajectories

# The columns share their ticks, which must fit under the narrower one.
_TIME_TICKS = 6


def overview(fit: Fit, *, run: Any = 0, ax: Any = None) -> np.ndarray:
    """`trajectories` beside `residuals`, on axes of shape `(state, 2)`."""
    count, order = len(fit.names), fit.problem.order
    if ax is None:
        size = (1.5 * style.WIDTH, 1.2 + style.PANEL_HEIGHT * count)
        _, ax = plt.subplots(
            count, 2, sharex=True, figsize=size, layout="constrained", width_ratios=(3, 2)
        )
    axes = style.stacked_axes(ax, 2 * count).reshape(count, 2)
    trajectories(fit, run=run, ax=axes[:, 0])
    residuals(fit, run=run, ax=axes[::order, 1])
    axes[-1, 1].locator_params(axis="x", nbins=_TIME_TICKS)
    if order == 2:
        # A velocity is not measured, so it has no residuals.
        for unused in axes[1::2, 1]:
            unused.set_visible(False)
        axes[-2, 1].tick_params(labelbottom=True)
    return axes
