"""How often each method finds exactly the true terms of the paper's systems, on the same draws.

For the default estimator it also gives the coefficient error beside that of the same fit told the
true terms, and how often its 95% intervals cover the truth.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import isindy_jax as ij

from . import peers
from .timing import machine, print_table, quick

SEED = 2026  # not one that the estimator was developed on
KEY = jax.random.key(SEED)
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


def external(peer: Callable[..., np.ndarray], threshold: float) -> ij.External:
    return ij.External(lambda t, y, library: peer(t, y, threshold))


def told(fit: ij.Fit | ij.Study, truth: np.ndarray) -> list[Any]:
    """Constraints that leave a fit the true terms and no choice."""
    return [
        (ij.Require if value else ij.Forbid)(name, term)
        for name, row in zip(fit.names, truth, strict=True)
        for term, value in zip(fit.terms, row, strict=True)
    ]


def told_the_terms(system: ij.systems.System, study: ij.Study, place: int) -> float:
    """The default's median error when it is `told` them."""
    truth, level = study.truth, study.axes["noise"][place]
    constraints = told(study, truth)
    errors = np.array(study.coefficient_error[0, place])
    # A fit that found the true terms is already the fit told them: it ends on that optimum.
    for trial in np.flatnonzero(~study.recovered[0, place]):
        y = system.observe(jax.random.fold_in(KEY, trial), level)
        fit = ij.fit(system.t, y, names=study.names, library=LIBRARY, constraints=constraints)
        errors[trial] = np.linalg.norm(fit.coefficients - truth) / np.linalg.norm(truth)
    return float(np.median(errors))


def paper_systems(count: int, peer_count: int, levels: dict[str, tuple[float, ...]]) -> None:
    rates, errors = [], []
    for name, noise in levels.items():
        system, threshold = ij.systems.get(name), peers.THRESHOLDS[name]
        sweep = functools.partial(ij.sweep, system, noise, key=KEY, library=LIBRARY)
        quick_ones = [
            ij.MaximumLikelihood(),
            ij.ISINDy(threshold),
            external(peers.plain, threshold),
        ]
        study = sweep(trials=count, method=quick_ones)
        slow = {"ensemble": peers.ensemble, **peers.WEAK_SETTINGS}
        slow_ones = {label: external(peer, threshold) for label, peer in slow.items()}
        ensemble, *weak = sweep(trials=peer_count, method=slow_ones).recovery_rate
        table, weak = study.summary(), np.max(weak, axis=0)
        for place, level in enumerate(noise):
            cell = name, f"{level:.0%}"
            rates.append((*cell, *study.recovery_rate[:, place], ensemble[place], weak[place]))
            error, least = table["median_error"][place], told_the_terms(system, study, place)
            errors.append((*cell, error, least, error / least, table["coverage"][place]))
    print(f"{count} draws a cell; the first {peer_count} for PySINDy's ensemble and weak form.\n")
    header = ("Default", "ISINDy", "PySINDy", "PySINDy ensemble", "PySINDy weak, best of 4")
    print_table(("System", "Noise", *header), rates)
    header = ("Median relative error", "Told the true terms", "Ratio", "95% intervals cover")
    print_table(("System", "Noise", *header), errors)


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
