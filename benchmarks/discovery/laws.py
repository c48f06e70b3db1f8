"""`discover` on the textbook laws that are not polynomials.

From three runs at 2% noise: how often the first candidate has the true form, and how often any
has. "Or freer" also counts a form with a number free that the law fixes, such as an exponent.
From one run at 1%: how often a forecast from another start has R² over 0.9, beside `fit` and
PySINDy. PySINDy gets a cubic library and the threshold that forecasts best, which no user knows.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import isindy_jax as ij
from isindy_jax._systems.laws import LAWS, Law

from .. import peers
from ..breadth import THRESHOLDS
from ..timing import print_means
from .judging import FORECAST, SETS, Form, form, names, runs, trajectory
from .options import options

DRAWS = 2
GOOD_FORECAST = 0.9

# A forecast that needs more evaluations than this has met a pole or chatters.
_MOST_CALLS = 30_000


def r_squared(field: Callable, start: Any, columns: Any, law: Law) -> float:
    """The mean over the states, whose places in `start` are `columns`. -inf if the solver fails."""
    (t, truth), calls = trajectory(law, FORECAST), itertools.count()

    def counted(time: float, x: np.ndarray) -> np.ndarray:
        slope = field(time, x)
        if next(calls) > _MOST_CALLS or not np.isfinite(slope).all():
            raise FloatingPointError
        return slope

    start = np.array(start, float)
    start[columns] = truth[0]
    small = 1e-9 * (np.abs(start) + np.abs(truth).max(axis=0).min())
    with warnings.catch_warnings(action="ignore"):
        try:
            found = solve_ivp(counted, (0, law.end), start, "LSODA", t, rtol=1e-6, atol=small)
        except FloatingPointError:
            return -np.inf
        if not found.success:
            return -np.inf
        return float(1 - np.mean((found.y[columns].T - truth) ** 2 / truth.var(axis=0)))


def of_fit(fit: ij.Fit, law: Law) -> float:
    """A state that the law does not have starts where it did in the data."""
    columns = [fit.names.index(name) for name in names(law)]
    return r_squared(fit.to_numpy(), fit.initial_condition, columns, law)


def of_pysindy(t: np.ndarray, y: np.ndarray, threshold: float, law: Law) -> float:
    model = peers.fitted(t, y, threshold, bias=True)
    weights, powers = model.coefficients(), model.feature_library.powers_
    return r_squared(lambda _, x: weights @ np.prod(x**powers, axis=1), y[0], slice(None), law)


def trial(law: Law, seed: int) -> list[bool]:
    fit = ij.discover(*runs(law, 3, 0.02, seed), names=names(law), progress=False)
    forms = [form(candidate, law) for candidate in fit.candidates]
    (t,), (y,) = runs(law, 1, 0.01, seed)
    forecasts = (
        of_fit(ij.discover(t, y, names=names(law), progress=False), law),
        of_fit(ij.fit(t, y, names=names(law)), law),
        max(of_pysindy(t, y, threshold, law) for threshold in THRESHOLDS),
    )
    found = [best >= least for best in (forms[0], max(forms)) for least in (Form.TRUE, Form.FREER)]
    return found + [forecast > GOOD_FORECAST for forecast in forecasts]


if __name__ == "__main__":
    sets = {key: [law.name for law in laws] for key, laws in SETS.items()}
    chosen, seeds = options(__doc__, sets, DRAWS)
    print(f"{len(seeds)} draws of each law.\n")
    header = "Law", "True form first", "Or freer", "Among the candidates", "Or freer"
    print_means(
        (*header, "Forecast: `discover`", "`fit`", "PySINDy"),
        ((name, [trial(LAWS[name], seed) for seed in seeds]) for name in chosen),
    )
