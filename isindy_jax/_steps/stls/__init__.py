"""Sequentially thresholded least squares."""

from .gram import select_from_gram
from .regression import Regression, regress
from .rules import Rules
from .step import STLS, as_threshold, check_threshold

__all__ = [
    "STLS",
    "Regression",
    "Rules",
    "as_threshold",
    "check_threshold",
    "regress",
    "select_from_gram",
]
