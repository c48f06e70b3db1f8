"""What the `isindy` commands do. Their arguments are declared in `isindy_cli`."""

from .execution import execute

__all__ = ["execute"]
