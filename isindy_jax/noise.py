"""Noise models for `sweep`. Each is called as `model(key, states, level)`, and they add up."""

from ._systems.noise_models.base import Custom
from ._systems.noise_models.measurement import (
    Autocorrelated,
    Counts,
    HeavyTailed,
    Missing,
    Outliers,
    Proportional,
    Rounding,
    White,
)
from ._systems.noise_models.process import Process

__all__ = [
    "Autocorrelated",
    "Counts",
    "Custom",
    "HeavyTailed",
    "Missing",
    "Outliers",
    "Process",
    "Proportional",
    "Rounding",
    "White",
]
