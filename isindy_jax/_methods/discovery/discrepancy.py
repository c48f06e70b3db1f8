"""How likely a law's errors are, if they may be white noise plus a smooth discrepancy.

No law of measured data is exact. Taken for independent, the errors of a good simple law would be
overwhelming evidence for any elaborate one that happens to trace them.
"""

import numpy as np
from scipy.fft import dct

from .record import Record

# The spectrum is summed in bands, each this many times as high as the last.
_BAND = 1.25
# A channel's variance is drawn towards the assumed one as if by so many observations.
POOLING = 2.0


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

    def cost(self, errors: np.ndarray, least: float) -> tuple[float, bool]:
        """Minus twice the log likelihood, and whether a discrepancy earned its two parameters.

        The errors are over the assumed noise, and no variance is taken to be below `least`.
        """
        total, found = 0.0, False
        for groups, which, inverses, determinants in self._channels:
            power = np.concatenate([dct(errors[g], norm="ortho").ravel() ** 2 for g in groups])
            squares = inverses @ np.bincount(which, power)
            variances = np.maximum((squares + POOLING) / (len(power) + POOLING), least)
            costs = len(power) * np.log(variances) + determinants
            costs += (squares + POOLING) / variances - POOLING + POOLING * np.log(variances)
            costs[1:] += 2 * np.log(len(power))
            total, found = total + costs.min(), found or bool(costs.argmin())
        return float(total), found


def _shapes(cycles: np.ndarray) -> np.ndarray:
    """Spectra `(shape, band)`: the flat one, and then with a Matérn process of each size added."""
    corners, heights = 2.0 ** np.arange(np.log2(cycles[-1])), 3.0 ** np.arange(20)
    falls = [(1 + (cycles / corner) ** 2) ** -power for corner in corners for power in (1, 2, 3)]
    added = np.multiply.outer(heights, np.reshape(falls, (-1, len(cycles))))
    return 1 + np.vstack([0 * cycles, added.reshape(-1, len(cycles))])
