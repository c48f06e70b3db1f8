"""Checks of values, for data that can be read. `run_method` screens traced data likewise."""

from collections.abc import Sequence

import numpy as np

# A cubic spline needs four samples, and a fifth leaves something to estimate the noise from.
MIN_SAMPLES_PER_RUN = 4
MIN_SAMPLES = 5


def check_times(t: np.ndarray, where: str = "") -> None:
    """Refuse times that are not finite and strictly increasing."""
    if not np.isfinite(t).all():
        row = np.argmin(np.isfinite(t))
        kind = "NaN" if np.isnan(t[row]) else "infinite"
        raise ValueError(f"Times{where} must be finite, but t[{row}] is {kind}: drop that sample.")
    steps = np.diff(t)
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        raise ValueError(
            f"Times{where} are unsorted: t[{row + 1}] = {t[row + 1]:.12g} follows "
            f"{t[row]:.12g}, but they must be increasing. Sort the samples by time, or pass "
            "separate runs as lists."
        )
    if (steps == 0).any():
        row = np.argmax(steps == 0)
        raise ValueError(
            f"Times{where} are repeated: t[{row}] = t[{row + 1}] = {t[row]:.12g}, but they must "
            "be strictly increasing. Average the duplicates, or pass them as separate runs."
        )


def check_finite(y: np.ndarray, names: Sequence[str], where: str = "") -> None:
    """Refuse infinite observations."""
    if np.isinf(y).any():
        row, channel = np.argwhere(np.isinf(y))[0]
        raise ValueError(
            f"{names[channel]!r} is infinite at sample {row}{where}. Values must be finite: "
            "mark a missing one with NaN."
        )


def check_count(count: int, least: int, what: str) -> None:
    """Refuse a record with too few samples."""
    if count < least:
        raise ValueError(
            f"Too few samples: {what} has {count}, and a fit needs at least {MIN_SAMPLES} of each "
            f"state, {MIN_SAMPLES_PER_RUN} or more in every run. NaN counts as missing."
        )
