"""The default estimator on measured files, beside SciPy's least squares on the accepted law.

The files are read from `../shared/data`, whose README gives their sources.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import isindy_jax as ij

from .timing import machine, print_table, quick

DATA = Path(__file__).parents[2] / "shared" / "data"

# Janot, Gautier and Brunot's model of their positioning stage, in the units of `emps-200hz.csv`.
PUBLISHED = {"1": 0.266, "q_meas'": -2.14, "u_in": 2.957, "sign": -1.715}


def logistic(t: np.ndarray, first: float, rate: float, limit: float) -> np.ndarray:
    return limit / (1 + (limit / first - 1) * np.exp(-rate * t))


def _cooling(t: np.ndarray, excess: float, rate: float, limit: float) -> np.ndarray:
    return limit + excess * np.exp(-rate * t)


def _two_rates(t: np.ndarray, a: float, b: float, fast: float, slow: float) -> np.ndarray:
    return a * np.exp(-fast * t) + b * np.exp(-slow * t)


def _ratio(fit: ij.Fit, law: Callable, guess: Sequence[float]) -> float:
    t, y = np.asarray(fit.problem.t), np.asarray(fit.problem.y)[:, 0]
    best = least_squares(lambda p: law(t - t[0], *p) - y, guess, x_scale="jac")
    return float(
        np.linalg.norm(np.asarray(fit.simulate(t).ys)[:, 0] - y) / np.linalg.norm(best.fun)
    )


def error_ratios() -> Iterator[tuple[str, float]]:
    """The RMS error of each fit's own simulation, over that of SciPy's fit of the law."""
    census = ij.fit(ij.read(DATA / "uspop.csv"), library=ij.Polynomial(2, bias=False))
    yield "US census, two terms offered", _ratio(census, logistic, (4, 0.03, 300))
    barrel = ij.fit(ij.read(DATA / "Rumford.rda"), library=ij.Polynomial(1))
    yield "Rumford's cannon, degree 1", _ratio(barrel, _cooling, (20, 0.05, 100))
    for subject in range(1, 13):
        data = ij.read(DATA / "Theoph.csv", states=["conc"], where={"Subject": subject})
        drug = ij.fit(data, library=ij.Polynomial(1), order=2)
        yield f"Theophylline, subject {subject}", _ratio(drug, _two_rates, (-10, 10, 2, 0.1))


def stage_force() -> dict[str, float]:
    """The terms of the positioning stage's acceleration, from its position and force."""
    data = ij.read(DATA / "emps-200hz.csv", time="time_exp", states=["q_meas"], inputs=["u_in"])
    library = ij.Polynomial(1) + ij.Custom({"sign": lambda x: jnp.sign(x[1])})
    fit = ij.fit(data, library=library, order=2)
    pairs = zip(fit.terms, np.asarray(fit.coefficients)[1].tolist(), strict=True)
    return {term: value for term, value in pairs if value}


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    if not DATA.exists():
        print("The measured files are absent.")
    elif smoke:
        print_table(("File", "RMS error over SciPy's"), [next(error_ratios())])
    else:
        print_table(("File", "RMS error over SciPy's"), error_ratios())
        found = stage_force()
        rows = [(term, found.get(term, 0), PUBLISHED.get(term, 0)) for term in PUBLISHED | found]
        print_table(("Term", "Found", "Published"), rows)
