"""The experiments that the default estimator was developed on."""

import numpy as np

import isindy_jax as ij

from ..lab_data import Case, noisy
from .building import Draw, case, experiment, from_rest, runs_from, sliding, trajectory


@experiment("Step from rest", rest=[100, 250])
def mass_on_a_spring(rest: int) -> Draw:
    """A mass on a spring, at rest for {} of 501 samples, 2%"""
    equations = {"x": {"v": 1}, "v": {"x": -4, "v": -0.5, "u": 4}}
    t = np.linspace(0, 10, 501)
    x, u = from_rest(equations, t, rest)
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), inputs={"u": u})


@experiment("Step from rest")
def motor() -> Draw:
    """A motor's current, speed and filtered speed, 2%"""
    equations = {"i": {"i": -2, "w": -3, "u": 5}, "w": {"i": 2, "w": -0.3}, "f": {"w": 1, "f": -1}}
    t = np.linspace(0, 10, 501)
    x, u = from_rest(equations, t, 100)
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), inputs={"u": u})


@experiment("Step from rest")
def lags() -> Draw:
    """Three lags in series, 2%"""
    equations = {"a": {"a": -2, "u": 2}, "b": {"a": 1, "b": -1}, "c": {"b": 0.5, "c": -0.5}}
    t = np.linspace(0, 15, 501)
    x, u = from_rest(equations, t, 100)
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), inputs={"u": u})


@experiment("A state that follows", level=[0.005, 0.02])
def wake(level: float) -> Draw:
    """The mean field of a cylinder's wake, {:.1%}"""
    equations = {
        "a": {"a": 0.1, "b": -1, "a c": -0.1},
        "b": {"a": 1, "b": 0.1, "b c": -0.1},
        "c": {"c": -1, "a^2": 1, "b^2": 1},
    }
    t = 0.3 * np.arange(400)
    x = trajectory(equations, (0.05, 0, 0), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("A state that follows", level=[0.005, 0.02])
def slow_manifold(level: float) -> Draw:
    """A parabolic slow manifold, {:.1%}"""
    equations = {"x": {"x": -0.05}, "y": {"y": -1, "x^2": 1}}
    t = np.linspace(0, 50, 400)
    x = trajectory(equations, (1.5, 1), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Stiff kinetics", level=[0, 0.01])
def robertson(level: float) -> Draw:
    """Robertson's, offered its three terms, {:.0%}"""
    equations = {
        "A": {"A": -0.04, "B C": 1e4},
        "B": {"A": 0.04, "B C": -1e4, "B^2": -3e7},
        "C": {"B^2": 3e7},
    }
    t = np.append(0, np.geomspace(1e-5, 1e5, 199))
    x = trajectory(equations, (1, 0, 0), t, method="Radau", atol=1e-18)
    terms = {"A": lambda x: x[0], "B C": lambda x: x[1] * x[2], "B^2": lambda x: x[1] ** 2}
    library = ij.Custom(terms)
    return lambda rng: case(equations, t, noisy(rng, x, level), library=library)


@experiment("Stiff kinetics", level=[0, 0.01])
def fast_equilibrium(level: float) -> Draw:
    """A fast dimerisation with a slow loss, {:.0%}"""
    equations = {"A": {"A^2": -200, "B": 40}, "B": {"A^2": 100, "B": -20.1}}
    t = np.append(0, np.geomspace(1e-4, 100, 99))
    x = trajectory(equations, (1, 0), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Log-spaced times", cell=[(k, s) for k in (1e-2, 1e-3, 1e-4) for s in (0, 0.01)])
def chain(rate: float, level: float) -> Draw:
    """A fast and a slow decay, at rates 1 and {:g}, {:.0%}"""
    equations = {"A": {"A": -1}, "B": {"A": 1, "B": -rate}}
    t = np.geomspace(0.01, 10 / rate, 60)
    x = np.column_stack([np.exp(-t), (np.exp(-rate * t) - np.exp(-t)) / (1 - rate)])
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Many short runs")
def community() -> Draw:
    """Three species, 100 runs of 20 samples, absolute noise 0.1"""
    equations = {
        "x": {"x": 1, "x^2": -1, "x z": -1},
        "y": {"y": 1, "y^2": -1, "y z": 0.1},
        "z": {"z": 1, "z^2": -1},
    }
    t = np.linspace(0, 24, 20)
    starts = np.random.default_rng(0).dirichlet(np.ones(3), 400)
    runs = runs_from(equations, starts, t)

    def draw(rng: np.random.Generator) -> Case:
        x = rng.choice(runs, 100, replace=False)
        return case(equations, [t] * len(x), list(x + 0.1 * rng.normal(size=x.shape)))

    return draw


@experiment("Many short runs")
def fragments() -> Draw:
    """Predation, 500 runs of 5 to 10 samples, 30% missing, 2%"""
    equations = {"x": {"x": 2 / 3, "x y": -4 / 3}, "y": {"y": -1, "x y": 1}}
    t = 0.2 * np.arange(10)
    starts = np.random.default_rng(0).uniform(0.3, 2, (500, 2))
    runs = runs_from(equations, starts, t)

    def draw(rng: np.random.Generator) -> Case:
        y = noisy(rng, runs.reshape(-1, 2), 0.02).reshape(runs.shape)
        y[rng.random(y.shape) < 0.3] = np.nan
        counts = rng.integers(5, 11, len(y))
        pieces = [run[:count] for run, count in zip(y, counts, strict=True)]
        return case(equations, [t[:count] for count in counts], pieces)

    return draw


@experiment("Friction")
def dry_friction() -> Draw:
    """Dry friction and drag under two sines, 2%"""
    equations = {"v": {"u": 10, "v": -1, "sign(v)": -2, "v abs(v)": -0.2}}
    t = np.linspace(0, 20, 2001)

    def u(t: np.ndarray) -> np.ndarray:
        return np.sin(t) + 0.5 * np.sin(2.7 * t)

    x, library = sliding(equations, [0], t, u)
    options = {"inputs": {"u": u(t)}, "library": library}
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), **options)


@experiment("Friction")
def sliding_spring() -> Draw:
    """A spring with dry friction that comes to rest, 2%"""
    equations = {"x": {"v": 1}, "v": {"x": -4, "sign(v)": -0.3}}
    t = np.linspace(0, 14, 700)
    x, library = sliding(equations, [1, 0], t)
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), library=library)


@experiment("Coarse sampling", step=[0.8, 1.2])
def coarse_van_der_pol(step: float) -> Draw:
    """Van der Pol, 60 samples {} apart, 1%"""
    equations = {"x": {"v": 1}, "v": {"x": -1, "v": 1, "x^2 v": -1}}
    t = step * np.arange(60)
    x = trajectory(equations, (0.1, 0), t)
    return lambda rng: case(equations, t, noisy(rng, x, 0.01))


@experiment("Coarse sampling")
def coarse_lorenz() -> Draw:
    """Lorenz, 100 samples 0.1 apart, 1%"""
    equations = {
        "x": {"x": -10, "y": 10},
        "y": {"x": 28, "y": -1, "x z": -1},
        "z": {"z": -8 / 3, "x y": 1},
    }
    t = 0.1 * np.arange(100)
    x = trajectory(equations, (-8, 7, 27), t)
    return lambda rng: case(equations, t, noisy(rng, x, 0.01))


@experiment("Growing noise", level=[0.01, 0.05])
def cubic_decay(level: float) -> Draw:
    """Cubic decay, noise of {:.0%} of the signal"""
    t = np.linspace(0, 10, 150)
    x = (3.4**-2 + 2 * t) ** -0.5
    return lambda rng: case({"x": {"x^3": -1}}, t, x * (1 + level * rng.normal(size=x.shape)))


@experiment("Growing noise")
def growth() -> Draw:
    """Logistic growth over three decades, noise of 10% of the signal"""
    t = np.linspace(0, 15, 100)
    x = 1000 / (1 + 999 * np.exp(-t))
    equations = {"N": {"N": 1, "N^2": -1e-3}}
    return lambda rng: case(equations, t, x * (1 + 0.1 * rng.normal(size=x.shape)))


@experiment("Growing noise")
def epidemic() -> Draw:
    """An epidemic, noise of 5% of the signal"""
    equations = {"S": {"S I": -0.00218}, "I": {"I": -0.44, "S I": 0.00218}}
    t = np.linspace(0, 20, 200)
    x = trajectory(equations, (762, 1), t)
    return lambda rng: case(equations, t, x * (1 + 0.05 * rng.normal(size=x.shape)))


@experiment("Replicates")
def triplicates() -> Draw:
    """Logistic growth, three readings at each of 15 times, 3%"""
    t = np.repeat(np.linspace(0, 6, 15), 3)
    x = 1.6 / (1 + 15 * np.exp(-1.6 * t))
    return lambda rng: case({"x": {"x": 1.6, "x^2": -1}}, t, noisy(rng, x, 0.03))


EXPERIMENTS = [
    *mass_on_a_spring,
    *motor,
    *lags,
    *wake,
    *slow_manifold,
    *robertson,
    *fast_equilibrium,
    *chain,
    *community,
    *fragments,
    *dry_friction,
    *sliding_spring,
    *coarse_van_der_pol,
    *coarse_lorenz,
    *cubic_decay,
    *growth,
    *epidemic,
    *triplicates,
]
