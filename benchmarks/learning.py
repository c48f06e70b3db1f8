"""Accuracy of parameters inside terms, of `refine`, and of errors propagated through a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp

import isindy_jax as ij

from .timing import machine, print_table, quick

CUBIC = ij.Polynomial(3, bias=False)


def learning_rate(
    truth: ij.SparseODE,
    library: Any,
    starts: list[float],
    noise: float,
    tolerance: float,
    draws: int,
    method: Any = None,
) -> float:
    """The share of draws with exactly the true term, and its parameter within `tolerance`.

    `library` is some polynomial terms plus those of `truth`, whose one parameter it guesses.
    """
    t = np.linspace(0, 5, 101)
    runs = np.stack([ij.systems.System(truth, t, [start]).states for start in starts])
    support = np.asarray(truth.coefficients[0]) != 0
    support = np.pad(support, (library.size(1) - len(support), 0))
    (parameter,) = jax.tree.leaves(truth.library)
    rng, right = np.random.default_rng(777), 0
    for _ in range(draws):
        y = runs + noise * runs.std() * rng.standard_normal(runs.shape)
        fit = ij.learn([t] * len(y), list(y), library=library, method=method)
        (learned,) = jax.tree.leaves(fit.model.library)
        near = abs(learned.item() / parameter.item() - 1) <= tolerance
        right += near and np.array_equal(np.asarray(fit.coefficients[0]) != 0, support)
    return right / draws


def frequency_rate(draws: int, method: Any = None) -> float:
    """x' = -sin(1.7 x) from four initial conditions at 5% noise, guessing 1."""
    truth = ij.SparseODE(ij.Trigonometric([1.7], trainable=True), [[-1.0, 0.0]])
    library = ij.Polynomial(3) + ij.Trigonometric([1.0], trainable=True)
    return learning_rate(truth, library, [-1.7, -0.9, 1.6, 2.1], 0.05, 0.02, draws, method)


def saturation_rate(draws: int, method: Any = None) -> float:
    """x' = -x/(0.5 + x) from x = 2 at 2% noise, guessing 2."""
    truth = ij.SparseODE(ij.Saturation([0.5], trainable=True), [[-1.0]])
    library = ij.Polynomial(2) + ij.Saturation([2.0], trainable=True)
    return learning_rate(truth, library, [2.0], 0.02, 0.1, draws, method)


class Written(NamedTuple):
    """x' = `field(x)`, whose true terms are the `support` of a polynomial's and then `text`."""

    field: Any
    text: str
    degree: int
    support: list[int]
    parameters: Mapping[str, float]
    starts: Sequence[float]
    duration: float
    noise: float


WRITTEN = {
    "Michaelis-Menten, K = 3e-6": Written(
        lambda x: -2e-7 * x / (3e-6 + x), "x/(K + x)", 2, [3], {"K": 3e-6}, [1e-5], 100, 0.02
    ),
    "Hill with decay, K = 400, n = 4": Written(
        lambda x: 90 * x**4 / (400**4 + x**4) - 0.1 * x,
        "x^n/(K^n + x^n)",
        2,
        [1, 3],
        {"K": 400, "n": 4},
        [250, 450, 1500],
        40,
        0.02,
    ),
    "Sine, w = 0.023": Written(
        lambda x: -5 * np.sin(0.023 * x),
        "sin(w*x)",
        3,
        [4],
        {"w": 0.023},
        [-125, 60, 130],
        50,
        0.05,
    ),
    "Arrhenius with cooling, E = 9000": Written(
        lambda x: 2 * np.exp(9000 / 500 - 9000 / x) - 0.05 * (x - 440),
        "exp(-E/x)",
        1,
        [0, 1, 2],
        {"E": 9000},
        [465, 500, 513],
        40,
        0.005,
    ),
    "Power, n = 1.3": Written(lambda x: -0.02 * x**1.3, "x^n", 2, [3], {"n": 1.3}, [3e4], 10, 0.01),
    "Logistic, offered a saturation": Written(
        lambda x: 0.3 * x - 0.001 * x**2, "x/(K + x)", 2, [1, 2], {}, [20], 25, 0.02
    ),
}


def written_rates(case: Written, draws: int) -> tuple[float, float]:
    """With no guess: the share of draws with the true terms, and of their intervals that cover."""
    t, rng = np.linspace(0, case.duration, 101), np.random.default_rng(21)
    runs = solve_ivp(
        lambda t, x: case.field(x), t[[0, -1]], case.starts, t_eval=t, rtol=1e-10, atol=0
    ).y
    library, right, covered = ij.Polynomial(case.degree) + ij.Terms(case.text), 0, []
    for _ in range(draws):
        y = runs + case.noise * runs.std() * rng.standard_normal(runs.shape)
        fit = ij.fit([t] * len(y), list(y), names=["x"], library=library)
        if np.flatnonzero(np.asarray(fit.coefficients)).tolist() == case.support:
            right, ends = right + 1, fit.intervals().parameters
            covered += [ends[k][0] <= v <= ends[k][1] for k, v in case.parameters.items()]
    return right / draws, float(np.mean(covered)) if covered else np.nan


def dead_time_errors(draws: int) -> np.ndarray:
    """A heater whose input steps three times and acts 15 s late. Infinite for other terms."""
    t, rng, errors = np.arange(600.0), np.random.default_rng(22), []
    library = ij.Polynomial(1) + ij.Terms("q(t - tau)")
    for _ in range(draws):
        moments = rng.integers([10, 200, 380], [100, 300, 500])
        sizes = np.diff(rng.permutation([30, 60, 100]), prepend=0)
        elapsed = np.maximum(t[:, None] - moments - 15, 0)
        y = (0.153 - 0.00467 * np.expm1(-0.00667 * elapsed) @ sizes) / 0.00667
        y, q = y + 0.1 * rng.standard_normal(t.shape), (t[:, None] >= moments) @ sizes
        fit = ij.fit(t, y, names=["T"], inputs={"q": q}, library=library)
        right = np.flatnonzero(np.asarray(fit.coefficients)).tolist() == [0, 1, 3]
        errors.append(float(fit.parameters["tau"]) - 15 if right else np.inf)
    return np.array(errors)


def lorenz_errors(count: int, *, told: bool = True) -> np.ndarray:
    """Per draw where `ISINDy` finds the terms: its error, refined, and the default method's."""
    lorenz = ij.systems.lorenz()
    truth = np.asarray(lorenz.coefficients(CUBIC))
    terms = np.array(CUBIC.terms(lorenz.names))
    known = [
        constraint
        for name, row in zip(lorenz.names, truth != 0, strict=True)
        for constraint in (ij.Require(name, *terms[row]), ij.Forbid(name, *terms[~row]))
    ]
    errors, rng, states = [], np.random.default_rng(0), lorenz.states
    while len(errors) < count:
        y = states + 0.1 * states.std(axis=0) * rng.standard_normal(states.shape)
        fits = [ij.fit(lorenz.t, y, library=CUBIC, method=ij.ISINDy(0.8))]
        if np.array_equal(np.asarray(fits[0].coefficients) != 0, truth != 0):
            fits.append(ij.refine(fits[0], progress=False).fit)
            if told:
                fits.append(
                    ij.fit(lorenz.t, y, library=CUBIC, names=lorenz.names, constraints=known)
                )
            errors.append([np.linalg.norm(np.asarray(fit.coefficients) - truth) for fit in fits])
    return np.array(errors) / np.linalg.norm(truth)


def spread_ratios(method: Any, library: Any, draws: int) -> np.ndarray:
    """Lotka-Volterra at 5%: each coefficient's propagated error over its Monte Carlo spread."""
    system = ij.systems.lotka_volterra()
    support = np.asarray(system.coefficients(library)) != 0
    noise = 0.05 * system.states.std(axis=0)
    ys = system.states + noise * np.random.default_rng(0).normal(size=(draws, *system.states.shape))

    def coefficients(y: Any) -> Any:
        return ij.fit(system.t, y, library=library, method=method).coefficients

    found = np.array([coefficients(y) for y in ys])
    right = np.all((found != 0) == support, axis=(1, 2))
    jacobian = jax.jit(jax.jacrev(lambda y: coefficients(y)[support]))(ys[right][0])
    propagated = np.linalg.norm(np.asarray(jacobian) * noise, axis=(1, 2))
    return propagated / found[right][:, support].std(axis=0, ddof=1)


def main() -> None:
    header = ["Measure", "Draws", "Result", "Target"]
    if quick(__doc__):
        rate = saturation_rate(2, ij.ISINDy(0.1))
        print_table(header, [("Michaelis-Menten with ISINDy: term, and K within 10%", 2, rate, "")])
        return
    print(machine(), end="\n\n")
    draws, written_draws, lorenz_draws, spread_draws = 100, 40, 20, 400
    rows = [
        (name, written_draws, *written_rates(case, written_draws)) for name, case in WRITTEN.items()
    ]
    print_table(["Law, with no guess", "Draws", "True terms", "Coverage"], rows)
    delayed = np.mean(np.abs(dead_time_errors(written_draws)) < 1)
    before, after, told = np.median(lorenz_errors(lorenz_draws), axis=0)
    ratios = spread_ratios(None, CUBIC, spread_draws)
    print_table(
        header,
        [
            ("sin(1.7 x): term, and frequency within 2%", draws, frequency_rate(draws), "0.9"),
            ("Michaelis-Menten: term, and K within 10%", draws, saturation_rate(draws), "0.9"),
            ("Heater: terms, and dead time within 1 s", written_draws, delayed, "0.9"),
            ("Lorenz, median error of ISINDy", lorenz_draws, before, ""),
            ("Lorenz, refined", lorenz_draws, after, ""),
            ("Lorenz, default method told the terms", lorenz_draws, told, ""),
            ("Lorenz, refined over told", lorenz_draws, after / told, "at most 1.15"),
            ("Propagated over true spread, least", spread_draws, ratios.min(), "at least 0.85"),
            ("Propagated over true spread, most", spread_draws, ratios.max(), "at most 1.15"),
        ],
    )


if __name__ == "__main__":
    main()
