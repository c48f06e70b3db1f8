"""Exact recovery by the default estimator on systems that it was not developed on.

It was developed on the even-numbered systems of the textbook catalogue, counting from zero, and
on random systems with seeds below 16. Each has 500 samples and gets the default library.
"""

from typing import Any

import jax
import numpy as np

import isindy_jax as ij

from . import peers
from .recovery import draws, exact
from .timing import machine, print_table, quick

LEVELS = (0.0, 0.01, 0.05)
FIRST_SEED = 1000

# PySINDy gets the best of these for each data set, which no user could know.
THRESHOLDS = (0.001, 0.01, 0.03, 0.1, 0.3)


def rates(system: Any, number: int, level: float, count: int) -> tuple[float, float]:
    t, states = np.asarray(system.t), np.asarray(system.states)
    ours, theirs = [], []
    for y in draws(states, level * states.std(axis=0), count if level else 1, number):
        fit = ij.fit(t, y)
        library = fit.model.library
        truth = np.asarray(system.coefficients(library))
        ours.append(exact([fit.coefficients], truth)[0])
        options = {"degree": library.degree, "bias": True}
        found = [peers.plain(t, y, threshold, **options) for threshold in THRESHOLDS]
        theirs.append(exact(found, truth).any())
    return float(np.mean(ours)), float(np.mean(theirs))


def pure_noise(count: int) -> None:
    rows = []
    for states in (1, 2, 3):
        data = draws(np.zeros((500, states)), 1.0, count, states)
        empty = [not np.any(ij.fit(np.arange(500.0), y).coefficients) for y in data]
        rows.append((states, float(np.mean(empty))))
    print_table(("States of pure noise", f"Share of {count} draws fitted as x' = 0"), rows)


def main(smoke: bool) -> None:
    textbook = [
        ij.systems.get(name) for name in ij.systems.textbook()[1::2][: 1 if smoke else None]
    ]
    random = [
        ij.systems.random_system(jax.random.key(FIRST_SEED + i), 1 + i % 5)
        for i in range(1 if smoke else 25)
    ]
    count = 1 if smoke else 5
    rows = []
    for kind, systems in (("textbook", textbook), ("random", random)):
        for level in LEVELS:
            table = np.array([rates(s, i, level, count) for i, s in enumerate(systems)])
            missed = [s.name for s, (rate, _) in zip(systems, table, strict=True) if rate < 0.5]
            named = ", ".join(missed) if kind == "textbook" else len(missed)
            rows.append((f"{len(systems)} {kind}", f"{level:.0%}", *table.mean(axis=0), named))
    print(f"{count} draws for each system and noise level above zero.\n")
    print_table(("Systems", "Noise", "Default", "PySINDy, best threshold", "Mostly missed"), rows)
    if not smoke:
        pure_noise(200)


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    main(smoke)
