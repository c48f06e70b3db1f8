"""How often each method finds exactly the true terms of the paper's systems, on the same draws.

For the default estimator it also gives the coefficient error beside that of the same fit told the
true terms, and how often its 95% intervals cover the truth.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import isindy_jax as ij

from . import peers
from .timing import machine, print_table, quick

SEED = 2026  # not one that the estimator was developed on
LIBRARY = ij.Polynomial(3, bias=False)
LEVELS = {
    "logistic": (0.1, 0.3, 0.5),
    "lotka_volterra": (0.05, 0.15, 0.3),
    "lorenz": (0.05, 0.15, 0.3, 0.5),
}


def draws(states: np.ndarray, std: Any, count: int, *cell: int) -> np.ndarray:
    noise = np.random.default_rng([SEED, *cell]).normal(size=(count, *states.shape))
    return states + std * noise


def exact(coefficients: Any, truth: np.ndarray) -> np.ndarray:
    return ((np.asarray(coefficients) != 0) == (truth != 0)).all(axis=(1, 2))


def median_error(fits: list[ij.Fit], truth: np.ndarray) -> float:
    errors = [np.linalg.norm(np.asarray(fit.coefficients) - truth) for fit in fits]
    return float(np.median(errors) / np.linalg.norm(truth))


def told(fit: ij.Fit, truth: np.ndarray) -> list[Any]:
    """Constraints that leave a fit the true terms and no choice."""
    return [
        (ij.Require if value else ij.Forbid)(name, term)
        for name, row in zip(fit.names, truth, strict=True)
        for term, value in zip(fit.terms, row, strict=True)
    ]


def coverage(fits: list[ij.Fit], truth: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Whether each interval holds the truth, for the fits that have the true terms."""
    covered = []
    for fit, right in zip(fits, exact([f.coefficients for f in fits], truth), strict=True):
        if right:
            low, high = np.asarray(fit.intervals().coefficients)
            covered += list(((low <= truth) & (truth <= high))[truth != 0])
            low, high = np.asarray(fit.intervals().initial_condition)
            covered += list((low <= start) & (start <= high))
    return np.array(covered)


def paper_systems(count: int, peer_count: int, levels: dict[str, tuple[float, ...]]) -> None:
    rates, errors = [], []
    for number, name in enumerate(levels):
        system, threshold = ij.systems.get(name), peers.THRESHOLDS[name]
        t, states = np.asarray(system.t), np.asarray(system.states)
        truth = np.asarray(system.coefficients(LIBRARY))
        for place, level in enumerate(levels[name]):
            data = draws(states, level * states.std(axis=0), count, number, place)
            fits = [ij.fit(t, y, library=LIBRARY) for y in data]
            constraints = told(fits[0], truth)
            # A fit that found the true terms is already the fit told them: it ends on that optimum.
            right = exact([fit.coefficients for fit in fits], truth)
            oracle = [
                fit if same else ij.fit(t, y, library=LIBRARY, constraints=constraints)
                for fit, same, y in zip(fits, right, data, strict=True)
            ]
            paper = [ij.fit(t, y, library=LIBRARY, method=ij.ISINDy(threshold)) for y in data]
            ours = [exact([f.coefficients for f in some], truth).mean() for some in (fits, paper)]
            theirs = [
                peer_rate(peer, t, data[:limit], threshold, truth)
                for peer, limit in ((peers.plain, count), (peers.ensemble, peer_count))
            ]
            weak = max(
                peer_rate(peer, t, data[:peer_count], threshold, truth)
                for peer in peers.WEAK_SETTINGS.values()
            )
            rates.append((name, f"{level:.0%}", *ours, *theirs, weak))
            error, least = median_error(fits, truth), median_error(oracle, truth)
            covered = coverage(fits, truth, states[0]).mean()
            errors.append((name, f"{level:.0%}", error, least, error / least, covered))
    print(f"{count} draws a cell; the first {peer_count} for PySINDy's ensemble and weak form.\n")
    header = ("Default", "ISINDy", "PySINDy", "PySINDy ensemble", "PySINDy weak, best of 4")
    print_table(("System", "Noise", *header), rates)
    header = ("Median relative error", "Told the true terms", "Ratio", "95% intervals cover")
    print_table(("System", "Noise", *header), errors)


def peer_rate(peer: Callable, t: Any, data: Any, threshold: float, truth: np.ndarray) -> float:
    return float(exact([peer(t, y, threshold) for y in data], truth).mean())


def odr_bindy(count: int) -> None:
    """The set-up of arXiv:2507.23426, but without telling the fit the noise level."""
    t, library = 0.01 * np.arange(1001), ij.Polynomial(2)
    system = ij.systems.lorenz().replace(t=t, initial_condition=np.array([-8.0, 8.0, 27.0]))
    states, truth = np.asarray(system.states), np.asarray(system.coefficients(library))
    rows = []
    for place, level in enumerate((0.2, 0.3, 0.4)):
        data = draws(states, level * states.std(), count, len(LEVELS), place)
        found = [ij.fit(t, y, library=library).coefficients for y in data]
        rows.append((f"{level:.0%}", exact(found, truth).mean()))
    print_table(("Lorenz, ODR-BINDy's set-up: noise", "Default"), rows)


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    if smoke:
        paper_systems(3, 1, {"logistic": (0.1,)})
    else:
        odr_bindy(400)
        paper_systems(400, 25, LEVELS)
