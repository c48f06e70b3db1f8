"""Simulated measurements with the faults of real ones. SciPy makes the trajectories."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import isindy_jax as ij

NOISE = 0.1
TIMES = np.linspace(0, 10, 1001)
START = (1.8, 1.8)
PREDATION = ({"x0", "x0 x1"}, {"x1", "x0 x1"})


@dataclasses.dataclass(frozen=True)
class Case:
    """One data set, the options to fit it with, and the true terms of each equation."""

    t: Any
    y: Any
    terms: tuple[set[str], ...] = PREDATION
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def fit(self) -> ij.Fit:
        return ij.fit(self.t, self.y, **self.options)


def selected(fit: ij.Fit) -> tuple[set[str], ...]:
    """The terms of each fitted equation."""
    rows = np.asarray(fit.coefficients)
    return tuple({fit.terms[j] for j in np.flatnonzero(row)} for row in rows)


def predation(t: float, x: Any, force: Callable[[float], float] = lambda t: 0.0) -> np.ndarray:
    """The paper's Lotka-Volterra system, with a force on the prey."""
    return np.array([2 / 3 * x[0] - 4 / 3 * x[0] * x[1] + force(t), x[0] * x[1] - x[1]])


def solve(field: Callable, start: Any, t: np.ndarray) -> np.ndarray:
    return solve_ivp(field, (0, t[-1]), start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T


def noisy(rng: np.random.Generator, x: np.ndarray, level: float = NOISE) -> np.ndarray:
    return x + level * x.std(axis=0) * rng.normal(size=x.shape)


@functools.cache
def _orbit() -> np.ndarray:
    return solve(predation, START, TIMES)


def missing(rng: np.random.Generator) -> Case:
    """30% of values missing"""
    y = noisy(rng, _orbit())
    return Case(TIMES, np.where(rng.random(y.shape) < 0.3, np.nan, y))


def long_gap(rng: np.random.Generator) -> Case:
    """A third of the record missing in one piece"""
    y = noisy(rng, _orbit())
    first = rng.integers(100, 550)
    y[first : first + 333] = np.nan
    return Case(TIMES, y)


def alternating(rng: np.random.Generator) -> Case:
    """Channels sampled at different times"""
    y = noisy(rng, _orbit())
    y[::2, 0] = y[1::2, 1] = np.nan
    return Case(TIMES, y)


def random_times(rng: np.random.Generator) -> Case:
    """Random sample times"""
    t = np.sort(rng.uniform(0, TIMES[-1], len(TIMES)))
    return Case(t, noisy(rng, solve(predation, START, t)))


def outliers(rng: np.random.Generator) -> Case:
    """2% gross outliers, `outliers=True`"""
    x = _orbit()
    gross = rng.choice([-1, 1], x.shape) * rng.uniform(2, 10, x.shape) * x.std(axis=0)
    y = noisy(rng, x) + gross * (rng.random(x.shape) < 0.02)
    return Case(TIMES, y, options={"method": ij.MaximumLikelihood(outliers=True)})


def proportional(rng: np.random.Generator) -> Case:
    """Noise of 10% of the signal, `noise="proportional"`"""
    y = _orbit() * (1 + NOISE * rng.normal(size=_orbit().shape))
    return Case(TIMES, y, options={"method": ij.MaximumLikelihood(noise="proportional")})


def short_runs(rng: np.random.Generator) -> Case:
    """Five short runs, of 60 to 100 samples over a quarter to a half of a period"""
    times = [0.04 * np.arange(count) for count in (60, 70, 80, 90, 100)]
    return Case(times, [noisy(rng, solve(predation, rng.uniform(0.4, 2, 2), t)) for t in times])


def driven(rng: np.random.Generator) -> Case:
    """A driving input"""
    phase = rng.uniform(0, 2 * np.pi)

    def u(t: Any) -> Any:
        return 1 + np.sin(2 * t + phase)

    x = solve(functools.partial(predation, force=lambda t: 0.2 * u(t)), START, TIMES)
    terms = (PREDATION[0] | {"u0"}, PREDATION[1])
    return Case(TIMES, noisy(rng, x), terms, {"inputs": u(TIMES)})


def switched(rng: np.random.Generator) -> Case:
    """A logged on/off input that switches between samples, and 2% noise"""
    t = 2.0 * np.arange(120)
    switches = np.cumsum(rng.uniform(20, 60, 12))
    # T' = 1.05 - 0.05 T + 0.2 P, from rest at 21, where each switch changes P by 10.
    signs, since = (-1) ** np.arange(len(switches)), t[:, None] - switches
    x = 21 - 40 * np.expm1(-0.05 * np.maximum(since, 0)) @ signs
    terms = ({"1", "x0", "u0"},)
    return Case(t, noisy(rng, x, 0.02), terms, {"inputs": 10.0 * (since >= 0) @ signs})


def autocorrelated(rng: np.random.Generator) -> Case:
    """Autocorrelated noise, lag-one 0.7"""
    x = _orbit()
    noise = lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], rng.normal(size=x.shape), axis=0)
    return Case(TIMES, x + NOISE * x.std(axis=0) * noise)


def quantised(rng: np.random.Generator) -> Case:
    """Readings rounded to a tenth of the spread, and no other noise"""
    x = _orbit()
    step, offset = x.std(axis=0) / 10, rng.random(2)
    return Case(TIMES, step * (np.round(x / step + offset) - offset))


def process_noise(rng: np.random.Generator) -> Case:
    """Process noise of 2% of the state per unit of root time, and 2% noise"""
    h = TIMES[1]
    x = [np.array(START)]
    for kick in rng.normal(size=(len(TIMES) - 1, 2)):
        middle = x[-1] + h / 2 * predation(0, x[-1])
        x.append((x[-1] + h * predation(0, middle)) * (1 + 0.02 * np.sqrt(h) * kick))
    return Case(TIMES, noisy(rng, np.array(x), 0.02))


def weak_force(rng: np.random.Generator) -> Case:
    """An unmodelled periodic force of 2% of the prey's rate, and 1% noise"""
    frequency, phase = rng.uniform(1.5, 4), rng.uniform(0, 2 * np.pi)
    size = 0.02 * np.sqrt(2) * np.gradient(_orbit()[:, 0], TIMES).std()
    field = functools.partial(predation, force=lambda t: size * np.sin(frequency * t + phase))
    return Case(TIMES, noisy(rng, solve(field, START, TIMES), 0.01))


def sparse(rng: np.random.Generator) -> Case:
    """Eight samples a period over four periods, and 0.1% noise"""
    t = 1.15 * np.arange(33)
    return Case(t, noisy(rng, solve(predation, rng.uniform(1.2, 1.8, 2), t), 0.001))


def ten_samples(rng: np.random.Generator) -> Case:
    """Logistic growth from ten samples, and 1% noise"""
    t = np.linspace(0, 6, 10)
    x = 1.6 / (1 + 15 * np.exp(-1.6 * t))
    return Case(t, noisy(rng, x, 0.01), ({"x0", "x0^2"},))


def _from_position(rng: np.random.Generator, force: Callable, start: Any, terms: set[str]) -> Case:
    t = 2.5 * TIMES
    x = solve(lambda t, x: (x[1], force(*x)), start, t)
    return Case(t, noisy(rng, x[:, 0], 0.05), ({"x0'"}, terms), {"order": 2})


def duffing(rng: np.random.Generator) -> Case:
    """Duffing from position alone, and 5% noise"""
    return _from_position(rng, lambda x, v: -x - 0.2 * v - x**3, (2, 0), {"x0", "x0'", "x0^3"})


def van_der_pol(rng: np.random.Generator) -> Case:
    """Van der Pol from position alone, and 5% noise"""
    terms = {"x0", "x0'", "x0^2 x0'"}
    return _from_position(rng, lambda x, v: 2 * (1 - x**2) * v - x, (2, 0), terms)


CASES = (
    missing,
    long_gap,
    alternating,
    random_times,
    outliers,
    proportional,
    short_runs,
    driven,
    switched,
    autocorrelated,
    quantised,
    process_noise,
    weak_force,
    sparse,
    ten_samples,
    duffing,
    van_der_pol,
)
