"""The default estimator for a known law: its rounds with no terms to select, from many starts."""

from .estimate import calibrated

__all__ = ["calibrated"]
