"""How likely a law's errors are, if they may be white noise plus a smooth discrepancy.

No law of measured data is exact. Taken for independent, the errors of a good simple law would be
overwhelming evidence for any elaborate one that happens to trace them.
"""

from typing import Any

import numpy as np
from scipy.fft import dct

from .record import Record

# The spectrum is summed in bands, each this many times as high as the last.
_BAND = 1.25
# What a discrepancy costs more if it is as large as the signal, which no law then explains.
_NO_LAW = 10.0


class Spectra:
    """Whittle's likelihood, on the cosine transform of each channel in each run."""

    def __init__(self, record: Record) -> None:
        node, channel, _ = record.seen
        self._channels = []
        for own in range(len(record.spread)):
            places = np.flatnonzero(channel == own)
            runs = np.split(places, np.flatnonzero(np.diff(record.run[node[places]])) + 1)
            lengths = sorted({len(run) for run in runs})
            groups = [np.array([run for run in runs if len(run) == n]) for n in lengths]
            cycles = [
                np.tile(np.arange(0.5, n) / n, len(g)) for n, g in zip(lengths, groups, strict=True)
            ]
            bands = np.log(np.concatenate(cycles) * 2 * lengths[-1]) // np.log(_BAND)
            bands, which, counts = np.unique(bands, return_inverse=True, return_counts=True)
            shapes = _shapes(_BAND ** (bands + 0.5) / 2)
            self._channels.append((groups, which, 1 / shapes, np.log(shapes) @ counts))

    def variances(self, errors: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, bool]:
        """For each channel, the variance of the white noise that is as likely as its `errors`.

        Also whether a discrepancy earned its two parameters. `shares` are those of the channels'
        variances that the errors make up.
        """
        found, smooth = [], False
        for (groups, which, inverses, logs), share in zip(self._channels, shares, strict=True):
            waves: list[Any] = [dct(errors[group], norm="ortho") for group in groups]
            power = np.concatenate([each.ravel() for each in waves]) ** 2
            count = len(power)
            costs = np.log(inverses @ np.bincount(which, power) / count) + logs / count
            costs[1:] += (2 * np.log(count) + _NO_LAW * share) / count
            found.append(costs.min())
            smooth |= bool(costs.argmin())
        return np.exp(found), smooth


def _shapes(cycles: np.ndarray) -> np.ndarray:
    """Spectra `(shape, band)`: the flat one, and then with a Matérn process of each size added."""
    corners, heights = 2.0 ** np.arange(np.log2(cycles[-1])), 3.0 ** np.arange(20)
    falls = [(1 + (cycles / corner) ** 2) ** -power for corner in corners for power in (1, 2, 3)]
    added = np.multiply.outer(heights, np.reshape(falls, (-1, len(cycles))))
    return 1 + np.vstack([0 * cycles, added.reshape(-1, len(cycles))])
