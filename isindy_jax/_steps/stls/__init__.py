"""Sequentially thresholded least squares."""

from .gram import Products, select_from_gram
from .orthogonal import Rules
from .regression import STLS, Regression, as_threshold, check_threshold, regress

__all__ = [
    "STLS",
    "Products",
    "Regression",
    "Rules",
    "as_threshold",
    "check_threshold",
    "regress",
    "select_from_gram",
]
