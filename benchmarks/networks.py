"""Sparse systems of many states, drawn at random, with noisy records of them. JAX is not imported.

Each is a matrix of coefficients over the terms of `ij.Polynomial(degree)`.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class Network(NamedTuple):
    """`t`, `y` and `inputs` have an entry for each run."""

    t: list[np.ndarray]
    y: list[np.ndarray]
    inputs: list[np.ndarray] | None
    degree: int
    coefficients: np.ndarray
    order: int = 1

    def fit(self, **options: Any) -> Any:
        import isindy_jax as ij

        given = {"library": ij.Polynomial(self.degree), "inputs": self.inputs, "order": self.order}
        return ij.fit(self.t, self.y, **given | options)

    def errors(self, coefficients: Any) -> tuple[int, int]:
        """How many terms are missing, and how many are false."""
        found, true = np.asarray(coefficients) != 0, self.coefficients != 0
        return int(np.sum(true & ~found)), int(np.sum(found & ~true))


def _observed(
    equations: list[dict[tuple[int, ...], float]],
    degree: int,
    starts: np.ndarray,
    t: np.ndarray,
    noise: float,
    rng: np.random.Generator,
    drive: Callable | None = None,
) -> Network:
    """An equation maps each term, as the positions of its factors, to its coefficient."""
    count = len(equations) + (drive is not None)
    terms = [
        each
        for power in range(degree + 1)
        for each in itertools.combinations_with_replacement(range(count), power)
    ]
    coefficients = np.zeros((len(equations), len(terms)))
    for row, equation in zip(coefficients, equations, strict=True):
        for term, value in equation.items():
            row[terms.index(tuple(sorted(term)))] += value
    factors = np.array([(*term, *[count] * (degree - len(term))) for term in terms])

    def field(time: float, x: np.ndarray) -> np.ndarray:
        variables = np.concatenate([x, [drive(time)] if drive else [], [1]])
        return coefficients @ variables[factors].prod(axis=1)

    runs = [
        solve_ivp(field, t[[0, -1]], x, "DOP853", t, rtol=1e-10, atol=1e-10).y.T for x in starts
    ]
    std = noise * np.concatenate(runs).std(axis=0)
    y = [run + std * rng.normal(size=run.shape) for run in runs]
    return Network([t] * len(y), y, drive and [drive(t)] * len(y), degree, coefficients)


def food_web(n: int, seed: int, noise: float = 0.02, runs: int = 8) -> Network:
    """Lotka and Volterra's equations on a ring with a few chords, from several starts."""
    rng = np.random.default_rng(seed)
    links = np.diag(-rng.uniform(0.1, 0.3, n))
    for i, j in [(i, (i + 1) % n) for i in range(n)] + rng.permutation(n)[:8].reshape(
        4, 2
    ).tolist():
        links[i, j] = rng.choice([-1, 1]) * rng.uniform(0.4, 1.2)
        links[j, i] = -links[i, j]
    growth = -links @ rng.uniform(0.7, 1.5, n)
    equations = [
        {(i,): growth[i]} | {(i, int(j)): links[i, j] for j in np.flatnonzero(links[i])}
        for i in range(n)
    ]
    t = np.linspace(0, 10, 1000 // runs)
    return _observed(equations, 2, rng.uniform(0.3, 2.5, (runs, n)), t, noise, rng)


def springs(n: int, seed: int, noise: float = 0.02) -> Network:
    """A chain of n / 2 damped masses and hardening springs, of which only positions are seen."""
    rng, equations = np.random.default_rng(seed), []
    stiffness = rng.uniform(0.5, 1.5, (n // 2, 2))
    for own in range(0, n, 2):
        force: Any = Counter({(own,): -1.0, (own + 1,): -rng.uniform(0.03, 0.1)})
        for other in {own - 2, own + 2} & set(range(n)):
            soft, hard = stiffness[min(own, other) // 2]
            force.update({(other,): soft, (own,): -soft})
            for term in itertools.product((own, other), repeat=3):
                force[tuple(sorted(term))] += hard * (-1) ** term.count(own)
        equations += [{(own + 1,): 1.0}, force]
    found = _observed(equations, 3, rng.normal(0, 0.7, (2, n)), np.linspace(0, 25, 500), noise, rng)
    return found._replace(y=[run[:, ::2] for run in found.y], order=2)


def driven(n: int, seed: int, noise: float = 0.02, gaps: float = 0.1) -> Network:
    """Damped modes in energy-conserving triads, forced by one input, with values missing."""
    rng = np.random.default_rng(seed)
    equations: list[Any] = [Counter({(i,): -rng.uniform(0.1, 0.4)}) for i in range(n)]
    for i, equation in enumerate(equations):
        j, k = (i + 1 + rng.permutation(n - 1)[:2]) % n
        a, b = rng.uniform(0.3, 1, 2) * rng.choice([-1, 1])
        for row, term, value in ((i, (j, k), a), (j, (i, k), b), (k, (i, j), -a - b)):
            equations[row][tuple(sorted(term))] += value
        if i % 3 == 0:
            equation[(n,)] = rng.uniform(1, 2)

    def drive(t: Any) -> Any:
        return np.sin(0.7 * t) + np.cos(1.9 * t)

    t = np.linspace(0, 15, 500)
    found = _observed(equations, 2, rng.normal(size=(2, n)), t, noise, rng, drive)
    return found._replace(y=[np.where(rng.random(y.shape) < gaps, np.nan, y) for y in found.y])


def linear(n: int, seed: int, noise: float = 0.02, density: float = 1.0) -> Network:
    """Lightly damped rotations, in which each pair of states is coupled with this probability."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(0.2, 0.6, (n, n)) * rng.choice([-1, 1], (n, n)), 1)
    upper *= rng.random((n, n)) < density
    rates = upper - upper.T - 0.1 * np.eye(n)
    equations = [{(j,): rate for j, rate in enumerate(row)} for row in rates]
    return _observed(equations, 2, rng.normal(size=(8, n)), np.linspace(0, 8, 125), noise, rng)


def lorenz96(n: int, seed: int, noise: float = 0.02, samples: int = 2000) -> Network:
    """With the start and the step of `ij.systems.lorenz96`."""
    equations = [
        {(): 8.0, (i,): -1.0, ((i + 1) % n, (i - 1) % n): 1.0, ((i - 2) % n, (i - 1) % n): -1.0}
        for i in range(n)
    ]
    start, t = 8 + 0.01 * np.eye(1, n), 0.01 * np.arange(samples)
    return _observed(equations, 2, start, t, noise, np.random.default_rng(seed))
