"""Find the differential equations behind noisy time series."""

from ._base import precision as _precision
from ._base.status import Status

_precision.enable_float64()

__all__ = ["Status"]
