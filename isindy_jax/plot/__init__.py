"""Plots of fits and studies. Each takes `ax=`, or makes a figure, and returns the axes."""

from ._candidates import candidates
from ._fields import fields
from ._studies import heatmap, recovery, terms
from ._terms import coefficients, gcv, inclusion
from ._trajectories import overview, phase, residuals, simulation, trajectories

__all__ = [
    "candidates",
    "coefficients",
    "fields",
    "gcv",
    "heatmap",
    "inclusion",
    "overview",
    "phase",
    "recovery",
    "residuals",
    "simulation",
    "terms",
    "trajectories",
]
