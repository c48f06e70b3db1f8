"""The difference between two cells, whose trials are pairs: each pair fitted the same draw."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base.status import has_failed
from .keeping.records import AbstractRecords
from .statistics import TAIL, Z95

# A cell as (case, threshold, level).
Cell = tuple[Any, ...]


def differences(records: AbstractRecords, first: Cell, second: Cell) -> dict[str, int | float]:
    """The first cell's scores less the second's, each with its 95% interval."""
    ours, theirs = (_column(records, cell, "recovered", False) for cell in (first, second))
    found = {"only_first": int(np.sum(ours & ~theirs)), "only_second": int(np.sum(theirs & ~ours))}
    columns = {"recovery": rate_difference(ours, theirs)}
    for label, name in (("error", "coefficient_error"), ("simulation", "simulation_error")):
        if name in records.outline.fields:
            worst = np.nan if label == "error" and records.outline.truth is None else np.inf
            pair = (_column(records, cell, name, worst) for cell in (first, second))
            columns[label] = median_difference(*pair)
    return found | {
        f"{label}_{part}": value
        for label, values in columns.items()
        for part, value in zip(("difference", "low", "high"), values, strict=True)
    }


def _column(records: AbstractRecords, cell: Cell, name: str, worst: Any) -> np.ndarray:
    """One number for each trial of a cell, with `worst` for those that failed."""
    case, threshold, level = map(int, cell)
    return np.concatenate(
        [
            np.where(has_failed(block["status"][threshold]), worst, block[name][threshold])
            for block in records.blocks(case, level, [name, "status"])
        ]
    )


def rate_difference(
    first: Bool[np.ndarray, " trial"], second: Bool[np.ndarray, " trial"]
) -> tuple[float, float, float]:
    """The difference of two paired rates, and the ends of Tango's score interval for it."""
    from scipy.optimize import bisect

    trials, wins, losses = len(first), int(np.sum(first & ~second)), int(np.sum(second & ~first))
    estimate = (wins - losses) / trials

    def side(difference: float) -> float:
        # The likeliest chance of a loss, given this difference, is the root of a quadratic.
        linear = (2 * trials - wins + losses) * difference - wins - losses
        constant = -losses * difference * (1 - difference)
        loss = (np.sqrt(max(linear**2 - 8 * trials * constant, 0)) - linear) / (4 * trials)
        variance = trials * (2 * loss + difference * (1 - difference))
        distance = trials * (estimate - difference)
        return -1.0 if distance**2 <= Z95**2 * max(variance, 0) else 1.0

    low, high = (end if end == estimate else bisect(side, estimate, end) for end in (-1.0, 1.0))
    return estimate, float(low), float(high)  # pyright: ignore[reportArgumentType]


def median_difference(
    first: Float[np.ndarray, " trial"], second: Float[np.ndarray, " trial"]
) -> tuple[float, float, float]:
    """The median of the pairs' differences, and the sign test's interval for it.

    It assumes nothing of their distribution, so an infinite error is only a large one.
    """
    from scipy.stats import binom

    with np.errstate(invalid="ignore"):
        gaps = np.sort(np.where(first == second, 0, first - second))
        median = float(np.median(gaps))
    if np.isnan(gaps).any():
        return np.nan, np.nan, np.nan
    # Under six trials no pair of them holds the median often enough.
    rank = int(binom.ppf(TAIL, len(gaps), 0.5))
    low, high = (gaps[rank - 1], gaps[-rank]) if rank else (-np.inf, np.inf)
    return median, float(low), float(high)
