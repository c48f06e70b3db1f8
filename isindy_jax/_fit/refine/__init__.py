"""Training a model against data through a differential-equation solver."""

from .entry import Refinement, refine

__all__ = ["Refinement", "refine"]
