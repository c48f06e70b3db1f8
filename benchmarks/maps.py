"""How often the default method and PySINDy find exactly the true terms of a map, on the same draws.

PySINDy gets the best of five thresholds in each cell, with its usual ridge or none.
The last two maps are held out.
"""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pysindy as ps

import isindy_jax as ij

from .timing import machine, print_table, quick

KEY = jax.random.key(2027)  # not one that the estimator was developed on
THRESHOLDS = (0.05, 0.1, 0.2, 0.28, 0.6)
STEPS = np.arange(400)
SYSTEMS = (
    ij.systems.logistic_map(),
    ij.systems.henon(),
    ij.systems.System(
        "x[k+1] = y[k]; y[k+1] = -0.2*x[k] + 2.75*y[k] - y[k]^3", STEPS, [0.5, 0.5], name="duffing"
    ),
    ij.systems.System(
        "x[k+1] = 3.3*x[k]*(1 - x[k]) - x[k]*y[k]; y[k+1] = 3.5*x[k]*y[k]",
        STEPS,
        [0.3, 0.2],
        name="predator and prey",
    ),
)


def stlsq(threshold: float, ridge: float, t: Any, y: Any, library: Any) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # An emptied equation shows in the rate.
        model = ps.DiscreteSINDy(ps.STLSQ(threshold, ridge), ps.PolynomialLibrary(library.degree))
        return model.fit(y, t=1).coefficients()


def rows(system: ij.systems.System, trials: int) -> Iterator[tuple]:
    settings = itertools.product(THRESHOLDS, (0.05, 0.0))
    peers = {str(x): ij.External(functools.partial(stlsq, *x), processes=1) for x in settings}
    levels = (0.01, 0.1, 0.2)
    ours = ij.sweep(system, levels, trials, KEY).summary()
    theirs = ij.sweep(system, levels, trials, KEY, method=peers).recovery_rate.max(axis=0)
    for cell, rate in zip(ours.itertuples(), theirs, strict=True):
        yield system.name, f"{cell.noise:.0%}", cell.recovery_rate, rate, cell.coverage


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    found = (
        row for each in SYSTEMS[: 1 if smoke else None] for row in rows(each, 3 if smoke else 200)
    )
    print_table(("Map", "Noise", "Default", "PySINDy", "95% intervals cover"), found)
