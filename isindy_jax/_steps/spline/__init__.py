"""Penalised cubic spline smoothing, with the penalty chosen by generalised cross-validation."""

from .curve import Spline
from .penalized import PenalizedSpline
from .runs import smooth_runs

__all__ = ["PenalizedSpline", "Spline", "smooth_runs"]
