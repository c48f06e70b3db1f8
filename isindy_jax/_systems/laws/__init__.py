"""Textbook laws that are not polynomials.

The laws of each kind, in alphabetical order, go in turn to `development` and to `held_out`.
"""

from . import development, held_out
from .law import Law

LAWS = {law.name: law for law in (*development.LAWS, *held_out.LAWS)}

__all__ = ["LAWS", "Law", "development", "held_out"]
