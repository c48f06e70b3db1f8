"""Penalised cubic spline smoothing, with the penalty chosen by generalised cross-validation."""

from .penalized import PenalizedSpline
from .runs import smooth_runs
from .spline import Spline

__all__ = ["PenalizedSpline", "Spline", "smooth_runs"]
