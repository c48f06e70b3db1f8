"""Learning the parameters inside a library's terms together with the sparse model."""

from .entry import learn

__all__ = ["learn"]
