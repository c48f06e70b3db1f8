"""Plots of fits and studies. Each takes `ax=`, or makes a figure, and returns the axes."""

from ._edges.plots.overview import overview
from ._edges.plots.series import phase, residuals, simulation, trajectories
from ._edges.plots.studies import heatmap, recovery
from ._edges.plots.terms import coefficients, gcv, inclusion

__all__ = [
    "coefficients",
    "gcv",
    "heatmap",
    "inclusion",
    "overview",
    "phase",
    "recovery",
    "residuals",
    "simulation",
    "trajectories",
]
