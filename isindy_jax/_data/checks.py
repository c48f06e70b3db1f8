"""What `fit` refuses: bad values, too few samples, and sizes beyond memory.

Sizes are checked before anything is allocated. `run_method` screens traced values likewise.
"""

from collections.abc import Sequence

import numpy as np

from .._methods.likelihood.pool import MOST_COLUMNS
from .._methods.problem import MIN_CHANGES

MAX_SAMPLES = 10_000_000
MAX_STATES = 50
MAX_TERMS = 2_000
# Samples times terms: the library evaluated on the whole record then fills 1.6 GB.
MAX_LIBRARY_VALUES = 200_000_000
# Samples times states times (terms + 4 states): the default estimator's filter keeps about 35
# bytes for each. A million samples of three states with a cubic library just fit.
MAX_FILTER_VALUES = 100_000_000

_SMALLER_LIBRARY = "Lower the library's degree, or fit fewer states."


def check_times(t: np.ndarray, where: str = "") -> None:
    """Refuse times that are not finite and sorted. They may repeat."""
    if not np.isfinite(t).all():
        row = np.argmin(np.isfinite(t))
        kind = "NaN" if np.isnan(t[row]) else "infinite"
        raise ValueError(f"Times{where} must be finite, but t[{row}] is {kind}: drop that sample.")
    steps = np.diff(t)
    if (steps < 0).any():
        row = np.argmax(steps < 0)
        raise ValueError(
            f"Times{where} are unsorted: t[{row + 1}] = {t[row + 1]:.12g} follows "
            f"{t[row]:.12g}, but they must be increasing, though they may repeat. If the rows are "
            "readings of one trajectory, sort them by np.argsort(t, kind='stable'). If they are "
            "separate experiments, do not sort: pass a list with an entry per run."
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
            f"Too few samples: {what} has {count}, and a fit needs at least {least} of each "
            "state, over all runs. NaN counts as missing."
        )


def check_changes(count: int, what: str) -> None:
    """Refuse a record with too few steps from one time of a run to a later one."""
    if count < MIN_CHANGES:
        raise ValueError(
            f"Too few samples at different times: {what} has {count} after the first in its run, "
            f"and a fit needs at least {MIN_CHANGES}, over all runs, to see how a state changes. "
            "Replicates count once. If each sample was passed as a run, pass them as one."
        )


def check_data_size(n_samples: int, n_states: int) -> None:
    """Refuse a record that is too long or too wide."""
    if n_samples > MAX_SAMPLES:
        raise ValueError(
            f"Too many samples: {n_samples:,}, and the limit is {MAX_SAMPLES:,}. "
            "Average neighbouring samples, or fit part of the record."
        )
    if n_states > MAX_STATES:
        raise ValueError(
            f"Too many states: {n_states:,}, and the limit is {MAX_STATES}. "
            "Choose some of the columns, or project them on a few modes."
        )


def check_library_size(n_samples: int, n_states: int, n_terms: int, *, joint: bool) -> None:
    """Refuse a library too large for memory. A `joint` method solves all equations at once."""
    if n_terms == 0:
        raise ValueError("The library has no terms: raise its degree or add a function.")
    start = f"The library is too large for memory: {n_terms:,} terms"
    if n_terms > MAX_TERMS:
        raise ValueError(f"{start}, and the limit is {MAX_TERMS:,}. {_SMALLER_LIBRARY}")
    if n_samples * n_terms > MAX_LIBRARY_VALUES:
        raise ValueError(
            f"{start} at {n_samples:,} samples, and the limit on their product is "
            f"{MAX_LIBRARY_VALUES:,}. Lower the library's degree, or use fewer samples."
        )
    if joint and n_samples > (most := _most_samples(n_states, n_terms)):
        raise ValueError(
            f"{start} for {n_states} states at {n_samples:,} samples, where the default method's "
            f"limit is {most:,} samples. Average neighbouring samples, or lower the library's "
            "degree. ISINDy takes larger problems."
        )


def beyond_default_method(n_samples: int, n_states: int, n_terms: int) -> bool:
    """Whether `MaximumLikelihood` could not take this size with hidden states or parameters too."""
    return n_states * n_terms > MOST_COLUMNS or n_samples > _most_samples(n_states, n_terms)


def _most_samples(n_states: int, n_terms: int) -> int:
    return MAX_FILTER_VALUES // (n_states * (n_terms + 4 * n_states))
