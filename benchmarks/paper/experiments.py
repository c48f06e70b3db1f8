"""Running the paper's experiments, each over many noise draws."""

from typing import NamedTuple

import jax
import numpy as np

import isindy_jax as ij

from . import published
from .published import LIBRARY

METHODS = ("SINDy", "InSINDy", "ISINDy")
# The paper's long forecasts: the noise level, and the time they run to.
FORECASTS = {"lotka_volterra": (0.15, 30.0), "lorenz": (0.15, 10.0)}
# Each is a simulation, and a median needs fewer draws than a rate does.
MOST_FORECASTS = 300


class Comparison(NamedTuple):
    """The three methods on one system.

    Attributes:
        clean: Each method's coefficients and initial condition without noise or smoothing.
        study: Axes method and noise. The levels are the table's, then any further reference ones.
    """

    system: ij.systems.System
    clean: list[tuple[np.ndarray, np.ndarray]]
    study: ij.Study


def key() -> jax.Array:
    return jax.random.key(0)


def observations(system: ij.systems.System, level: float, draw: int = 0) -> np.ndarray:
    """The data of one of a sweep's trials."""
    return np.asarray(system.observe(jax.random.fold_in(key(), draw), level))


def compare(name: str, draws: int) -> Comparison:
    system, table = ij.systems.get(name), published.EXPERIMENTS[name]
    methods = {label: getattr(ij, label)(table.threshold) for label in METHODS}
    levels = list(dict.fromkeys([*table.levels, *published.REFERENCE_RATES[name]]))
    study = ij.sweep(system, levels, draws, key(), library=LIBRARY, method=methods)

    del methods["ISINDy"]
    baselines = ij.sweep(system, [0.0], 1, key(), library=LIBRARY, method=methods)
    pairs = zip(baselines.coefficients[:, 0, 0], baselines.initial_condition[:, 0, 0], strict=True)
    unsmoothed = ij.ISINDy(table.threshold, smoother=None)
    fit = ij.fit(system.t, system.states, library=LIBRARY, method=unsmoothed)
    clean = [*pairs, (np.asarray(fit.coefficients), np.asarray(fit.initial_condition))]
    return Comparison(system, clean, study)


def forecast(name: str, draws: int) -> ij.Study:
    """ISINDy's fits, re-simulated beyond the data."""
    system, (level, end) = ij.systems.get(name), FORECASTS[name]
    return ij.sweep(
        system,
        [level],
        min(draws, MOST_FORECASTS),
        key(),
        library=LIBRARY,
        method=ij.ISINDy(published.EXPERIMENTS[name].threshold),
        simulate=True,
        horizon=end - system.t[-1],
    )


def windows(draws: int) -> ij.Study:
    """ISINDy on three parts of the Lorenz trajectory. Axes window and noise, from none upward."""
    return ij.sweep(
        ij.systems.lorenz(),
        [0.0, *published.WINDOWS.values()],
        draws,
        key(),
        library=LIBRARY,
        method=ij.ISINDy(published.EXPERIMENTS["lorenz"].threshold),
        window=list(published.WINDOWS),
    )


def sine_solution(start: float, t: np.ndarray) -> np.ndarray:
    """The solution of `x' = -sin(x)`."""
    return 2 * np.arctan(np.tan(start / 2) * np.exp(-t))


def sine_fits(name: str) -> list[ij.Fit]:
    """One noise-free fit for each initial condition, with the named library."""
    study, t = published.SINE_STUDIES[name], ij.systems.sine().t
    method = ij.ISINDy(study.threshold, smoother=None)
    return [
        ij.fit(t, sine_solution(start, t), library=study.library, method=method)
        for start in published.SINE_STARTS
    ]
