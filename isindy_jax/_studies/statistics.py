"""Per-cell statistics, gathered a block at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.status import has_failed
from .keeping.records import AbstractRecords

# What a two-sided 95% interval leaves on each side, and the standard normal quantile there.
TAIL = 0.025
Z95 = 1.959963984540054


class Tally(NamedTuple):
    """Counts and moments, with leading shape `(case, threshold, level)`."""

    recovered: np.ndarray
    failed: np.ndarray
    flagged: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    selected: np.ndarray


def tally(records: AbstractRecords, name: str) -> Tally:
    """Count every trial. The moments of the field `name` are over those with an estimate."""
    outline = records.outline
    recovered, failed, flagged = np.zeros((3, *outline.grid), int)
    shape = outline.fields[name].shape
    mean, squares = np.zeros((2, *outline.grid, *shape))
    spare = (..., *[None] * len(shape))
    selected = np.zeros(mean.shape, int)
    for case, level in outline.groups:
        cell, seen = np.s_[case, :, level], 0
        for block in records.blocks(case, level, [name, "status", "recovered"]):
            lost = has_failed(block["status"])
            recovered[cell] += block["recovered"].sum(axis=1)
            failed[cell] += lost.sum(axis=1)
            flagged[cell] += (block["status"] != 0).sum(axis=1)
            selected[cell] += (np.abs(block[name]) > 0).sum(axis=1)
            # Welford's update for a block: raw sums of squares would lose a small spread.
            kept, values = ~lost[spare], block[name]
            earlier, seen = seen, seen + kept.sum(axis=1)
            offsets = np.where(kept, values - mean[cell][:, None], 0)
            shift = offsets.sum(axis=1) / np.maximum(seen, 1)
            mean[cell] += shift
            deviations = np.where(kept, offsets - shift[:, None], 0)
            squares[cell] += (deviations**2).sum(axis=1) + earlier * shift**2
    count = (outline.trials - failed)[spare]
    spread = np.where(count > 1, np.sqrt(squares / np.maximum(count - 1, 1)), np.nan)
    return Tally(recovered, failed, flagged, np.where(count > 0, mean, np.nan), spread, selected)


def covering(
    records: AbstractRecords, name: str, errors: str, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each value in a field: how many trials gave it an interval, and how many held `truth`."""
    from scipy.special import stdtrit

    outline = records.outline
    given, held = np.zeros((2, *outline.grid, *truth.shape), int)
    if errors not in outline.fields:
        return given, held
    freedom = [field for field in outline.fields if field == "degrees_of_freedom"]
    for case, level in outline.groups:
        for block in records.blocks(case, level, [name, errors, *freedom]):
            values, quantile = block[name], Z95
            if freedom:
                count = block[freedom[0]]
                quantile = np.where(np.isfinite(count), stdtrit(count, 1 - TAIL), Z95)
                quantile = quantile.reshape(count.shape + (1,) * truth.ndim)
            stated = np.isfinite(values) & ~np.isnan(block[errors]) & np.isfinite(truth)
            if name == "coefficients":  # A term that was left out has no interval.
                stated &= values != 0
            given[case, :, level] += stated.sum(axis=1)
            inside = np.abs(values - truth) <= quantile * block[errors]
            held[case, :, level] += (stated & inside).sum(axis=1)
    return given, held


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to take a share of."""
    return np.where(whole > 0, part / np.maximum(whole, 1), np.nan)


def medians(records: AbstractRecords, name: str, worst: float) -> np.ndarray:
    """A field's median in each cell, with `worst` standing for a failed trial."""
    result = np.empty(records.outline.grid)
    for case, level in records.outline.groups:
        blocks = records.blocks(case, level, [name, "status"])
        values = [np.where(has_failed(block["status"]), worst, block[name]) for block in blocks]
        result[case, :, level] = np.median(np.concatenate(values, axis=1), axis=1)
    return result


def wilson_interval(
    successes: Int[np.ndarray, "*cell"], trials: int
) -> Float[np.ndarray, "*cell 2"]:
    """The 95% score interval of a rate, which stays sensible at rates of zero and one."""
    centre = successes + Z95**2 / 2
    half = Z95 * np.sqrt(successes * (1 - successes / trials) + Z95**2 / 4)
    low, high = (centre - half) / (trials + Z95**2), (centre + half) / (trials + Z95**2)
    # Rounding must not leave a rate of zero or one outside its own interval.
    return np.stack([np.where(successes == 0, 0, low), np.where(successes == trials, 1, high)], -1)
