"""Partial differential equations, from their integral form."""

from .equation import Equation
from .method import FieldEstimate, WeakForm, estimate_fields, misfits, smoothed_rates

__all__ = ["Equation", "FieldEstimate", "WeakForm", "estimate_fields", "misfits", "smoothed_rates"]
