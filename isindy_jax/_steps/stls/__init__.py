"""Sequentially thresholded least squares, and what other sparse regressions share with it."""

from .gram import Products, select_from_gram
from .orthogonal import Reduced, Rules, solve
from .regression import (
    STLS,
    AbstractRegression,
    Regression,
    as_threshold,
    as_weight,
    check_threshold,
    regress,
    select,
)

__all__ = [
    "STLS",
    "AbstractRegression",
    "Products",
    "Reduced",
    "Regression",
    "Rules",
    "as_threshold",
    "as_weight",
    "check_threshold",
    "regress",
    "select",
    "select_from_gram",
    "solve",
]
