"""A textbook law with noisy data, and SciPy's fit of it, which shares no code with the package."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import isindy_jax as ij

NOISE = 0.05

# A fit has reached an optimum if its χ² is no more than this above it: within a standard error.
SAME_OPTIMUM = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """`start` has every state, and the fit is told those in `known`. The rest are estimated."""

    name: str
    text: str
    parameters: dict[str, float]
    start: dict[str, float]
    end: float
    samples: int = 60
    hidden: tuple[str, ...] = ()
    known: tuple[str, ...] = ()

    @property
    def t(self) -> np.ndarray:
        return np.linspace(0, self.end, self.samples)

    @property
    def measured(self) -> list[str]:
        return [name for name in self.start if name not in self.hidden and "'" not in name]

    @property
    def truth(self) -> np.ndarray:
        """The parameters, then the starts that are estimated."""
        starts = [value for name, value in self.start.items() if name not in self.known]
        return np.array([*self.parameters.values(), *starts], float)

    @functools.cached_property
    def field(self) -> Callable:
        names = [name.replace("'", "_dot") for name in (*self.start, *self.parameters, "t")]
        symbols = {name: sympy.Symbol(name) for name in names}
        sides = dict(line.replace(" ", "").split("=") for line in self.text.split(";"))
        rates = [
            sympy.sympify(sides.get(f"{name}'", f"{name}'").replace("'", "_dot"), symbols)
            for name in self.start
        ]
        *variables, t = symbols.values()
        size = len(self.start)
        return sympy.lambdify([t, variables[:size], *variables[size:]], rates, "numpy")

    def simulate(self, values: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        """The measured states, for values like `truth`. NaN if the solver fails or crawls."""
        parameters, free = np.split(values, [len(self.parameters)])
        starts = iter(free)
        start = [x if name in self.known else next(starts) for name, x in self.start.items()]
        calls = iter(range(50_000))

        def field(t: float, x: np.ndarray) -> list[float]:
            next(calls)
            return self.field(t, x, *parameters)

        states = np.full((self.samples, len(start)), np.nan)
        with warnings.catch_warnings(action="ignore"):
            try:
                options = {"rtol": tolerance, "atol": tolerance * self.smallest, "t_eval": self.t}
                found = solve_ivp(field, (0, self.end), start, "LSODA", **options).y
                states[: np.shape(found)[-1]] = np.transpose(found)
            except (StopIteration, ValueError):
                pass
        return states[:, [list(self.start).index(name) for name in self.measured]]

    @property
    def smallest(self) -> float:
        return 0.01 * min((abs(value) for value in self.start.values() if value), default=1)

    @functools.cached_property
    def clean(self) -> np.ndarray:
        return self.simulate(self.truth, 1e-11)

    def observe(self, seed: int) -> np.ndarray:
        noise = np.random.default_rng(seed).normal(size=self.clean.shape)
        return self.clean + NOISE * self.clean.std(axis=0) * noise

    def errors(self, values: np.ndarray, y: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        """In units of the true noise."""
        misses = (self.simulate(values, tolerance) - y) / (NOISE * self.clean.std(axis=0))
        return np.clip(np.nan_to_num(misses.ravel(), nan=1e4), -1e4, 1e4)

    def misfit(self, values: np.ndarray, y: np.ndarray) -> float:
        return float(np.sum(self.errors(values, y) ** 2))

    def least_squares(
        self, first: np.ndarray, y: np.ndarray, tolerance: float = 1e-8
    ) -> np.ndarray:
        """SciPy's fit from `first`. It is told the true noise."""
        options = {"x_scale": "jac", "diff_step": tolerance**0.5, "max_nfev": 60, "ftol": 1e-5}
        return least_squares(self.errors, first, args=(y, tolerance), **options).x

    def all_ones(self, y: np.ndarray) -> np.ndarray:
        """One for every unknown but a measured start, which is its first sample."""
        firsts = dict(zip(self.measured, y[0], strict=True))
        starts = [firsts.get(name, 1.0) for name in self.start if name not in self.known]
        return np.array([*np.ones(len(self.parameters)), *starts])

    def calibrate(self, y: Any) -> ij.Fit:
        start = {name: self.start[name] for name in self.known}
        return ij.calibrate(self.text, self.t, y, names=self.measured, start=start)

    def values(self, fit: ij.Fit) -> np.ndarray:
        """Like `truth`, along the last axis."""
        starts = np.asarray(fit.initial_condition)
        free = [starts[..., fit.names.index(n)] for n in self.start if n not in self.known]
        return np.stack([*(fit.parameters[name] for name in self.parameters), *free], axis=-1)


class Trial(NamedTuple):
    """How far above SciPy's optimum from the truth each χ² is, and which intervals cover."""

    ours: float
    ones: float | None
    covered: list[bool]


def trial(law: Law, seed: int, from_ones: bool) -> Trial:
    y = law.observe(seed)
    best, fit = law.misfit(law.least_squares(law.truth, y), y), law.calibrate(y)
    ends = fit.intervals().parameters
    return Trial(
        law.misfit(law.values(fit), y) - best,
        law.misfit(law.least_squares(law.all_ones(y), y), y) - best if from_ones else None,
        [bool(ends[name][0] <= value <= ends[name][1]) for name, value in law.parameters.items()],
    )
