"""The few lengths that records are padded to, so that one program serves many."""

from typing import Any

import numpy as np

# From one to the next a fit's time less than doubles: in a short record, most of it does not depend
# on the length. Rows of a power of two would compete for the processor's cache. Methods change
# their ways above 20,000 and 50,000 samples, so no record is padded across those.
SIZES = (104, 408, 1040, 1560, 2320, 3480, 5200, 7200, 10_000, 14_000, 20_000, 32_000, 50_000)

# Longer records run for about as long as they compile, and so are padded by a quarter at most.
_BINARY_DIGITS = 3

# For work that costs next to nothing per sample, all short records share this size.
ROOMY = 1040


def padded_size(count: int, least: int = 0) -> int:
    """The first size that holds `count` samples, and `least`."""
    count = max(count, least)
    if count <= SIZES[-1]:
        return next(size for size in SIZES if size >= count)
    unit = 1 << (count.bit_length() - _BINARY_DIGITS)
    return -(-count // unit) * unit


def pad(values: Any, size: int, fill: float | None = None, axis: int = 0) -> np.ndarray:
    """`values` lengthened to `size` with `fill`, or by repeating the last."""
    values = np.asarray(values)
    last = values.take([-1], axis)
    more = last if fill is None else np.full_like(last, fill)
    return np.concatenate([values, more.repeat(size - values.shape[axis], axis)], axis)
