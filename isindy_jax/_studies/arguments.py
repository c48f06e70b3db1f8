"""Checks of the arguments that systems and sweeps share."""

from typing import Any

import numpy as np
from jaxtyping import Float


def as_numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    """`values` as a new array of finite floats."""
    try:
        if np.asarray(values).dtype.kind not in "iufO":
            raise TypeError
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers, in rows of equal length, not {values!r}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def as_times(t: Any) -> Float[np.ndarray, " time"]:
    """`t` as at least two increasing times."""
    times = as_numbers("t", t)
    if times.ndim != 1 or times.size < 2:
        raise ValueError(f"t must be a vector of at least two times, not shape {times.shape}.")
    if not (np.diff(times) > 0).all():
        raise ValueError("t must be strictly increasing. Sort it and remove repeated times.")
    return times
