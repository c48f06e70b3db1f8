"""From the bytes of a file to labelled columns. The content decides the format."""

from .detection import read_sheet

__all__ = ["read_sheet"]
