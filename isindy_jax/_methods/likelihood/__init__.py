"""The default estimator: the most likely states and sparse coefficients, found together."""

from .method import MaximumLikelihood

__all__ = ["MaximumLikelihood"]
