"""Which estimates the data cannot determine, and which combinations of them it can.

Along a valley of the likelihood the covariance is huge, and across it small. In logarithmic
coordinates the direction across is a product of powers, and in plain ones a weighted sum.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

# A direction with this standard deviation in the logarithms leaves a factor of e open.
_OPEN = 1.0
# A value with less relative error than this is known, whatever direction it takes part in.
_KNOWN = 0.5
# A combination counts if its error is below this share of what each of its parts would give it.
_TIGHTER = 0.1
_LARGEST_WEIGHT, _MOST_PARTS, _MOST_SUBSETS = 3, 5, 3000
# Weights that are this near to whole numbers are those numbers, and what is left over comes from
# the five good digits of the derivatives.
_EXACT = 1e-3
# Otherwise whole weights will do if they give no more than this many times the least error.
_NEARLY = 2.0


class Combination(NamedTuple):
    """The estimates at `members` to the powers `weights`, or if `summed` their weighted sum."""

    members: tuple[int, ...]
    weights: tuple[int, ...]
    summed: bool
    value: float
    error: float

    def text(self, names: Sequence[str]) -> str:
        pairs = [(names[i], weight) for i, weight in zip(self.members, self.weights, strict=True)]
        if self.summed:
            parts = (f"{'+-'[w < 0]} {f'{abs(w)}*' * (abs(w) > 1)}{name}" for name, w in pairs)
            return " ".join(parts).removeprefix("+ ")
        above, below = (
            [name + f"^{abs(w)}" * (abs(w) > 1) for name, w in pairs if sign * w > 0]
            for sign in (1, -1)
        )
        divisor = f"/({'*'.join(below)})" if len(below) > 1 else "".join(f"/{n}" for n in below)
        return "*".join(above) + divisor


def undetermined(
    values: np.ndarray,
    errors: np.ndarray,
    covariance: np.ndarray,
    adds: Callable[[Combination], bool] = lambda _: False,
) -> tuple[np.ndarray, list[Combination]]:
    """Which values are not determined, and independent combinations of them that are.

    A value that is merely consistent with zero is determined. Where the values are equal, the
    covariance cannot tell a sum from a product, and `adds` says whether the sum is the one.
    """
    lost = np.isinf(errors)
    spread = np.sqrt(np.abs(np.diagonal(covariance)))
    vague = np.flatnonzero((lost | (spread > _KNOWN * np.abs(values))) & (spread > 0))
    vague = vague[np.isfinite(covariance[np.ix_(vague, vague)]).all(axis=1)]
    circuits, found, slopes = list[set[int]](), [], np.zeros((0, len(values)))
    for members in itertools.islice(_subsets(vague), _MOST_SUBSETS):
        if any(circuit <= set(members) for circuit in circuits):
            continue
        block, scale = covariance[np.ix_(members, members)], spread[members]
        variances, directions = np.linalg.eigh(block / scale / scale[:, None])
        across = directions[:, 0]
        with np.errstate(divide="ignore", over="ignore"):
            wide = np.sum((scale / values[members]) ** 2)
        least = math.sqrt(max(variances[0], 0))
        if least > _TIGHTER * np.abs(across).min() or not (wide > _OPEN**2 or lost[members].any()):
            continue
        circuits.append(set(members))
        lost[members] = True
        slope = np.zeros(len(values))
        slope[members] = across
        if np.linalg.matrix_rank(np.vstack([slopes, slope]), _TIGHTER / 10) > len(slopes):
            forms = [
                _whole(members, values[members], block, across / scale, least, summed)
                for summed in (False, True)
            ]
            exact = [form for miss, form in forms if form and miss < _EXACT]
            best = exact[adds(exact[1])] if len(exact) > 1 else min(forms, key=lambda f: f[0])[1]
            if best is not None:
                found.append(best)
                slopes = np.vstack([slopes, slope])
    return lost, found


def _subsets(indices: np.ndarray) -> Iterator[list[int]]:
    for size in range(2, _MOST_PARTS + 1):
        yield from map(list, itertools.combinations(indices.tolist(), size))


def _whole(
    members: list[int],
    values: np.ndarray,
    covariance: np.ndarray,
    slope: np.ndarray,
    least: float,
    summed: bool,
) -> tuple[float, Combination | None]:
    """The combination with whole weights that is nearest to `slope`, and by how much it misses.

    `least` is the standard deviation of `slope` times the values.
    """
    units = np.ones_like(values) if summed else values
    if not (wanted := slope * units).all():
        return math.inf, None
    for smallest in range(1, _LARGEST_WEIGHT + 1):
        factor = smallest / np.abs(wanted).min() * np.sign(wanted[0])
        weights = np.round(factor * wanted)
        if np.abs(weights).max() > _LARGEST_WEIGHT:
            break
        miss, error = np.abs(factor * wanted / weights - 1).max(), abs(factor) * least
        own = math.sqrt(abs((weights / units) @ covariance @ (weights / units)))
        if miss >= _EXACT and own > _NEARLY * error:
            continue
        error = error if miss < _EXACT else own
        value = weights @ values if summed else np.prod(values**weights)
        if summed or error < _KNOWN:
            error *= 1 if summed else abs(value)
            whole = tuple(map(int, weights))
            return miss, Combination(tuple(members), whole, summed, float(value), float(error))
    return math.inf, None
