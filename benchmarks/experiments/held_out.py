"""Other systems of each kind. No choice in the estimator was made on these."""

import numpy as np

import isindy_jax as ij

from ..lab_data import Case, noisy
from .building import Draw, case, experiment, from_rest, runs_from, sliding, trajectory


@experiment("Step from rest")
def circuit() -> Draw:
    """An RLC circuit with a filter, at rest for 120 of 450 samples, 2%"""
    equations = {"q": {"i": 2}, "i": {"q": -3, "i": -0.7, "u": 1.5}, "f": {"q": 0.6, "f": -0.6}}
    t = np.linspace(0, 16, 450)
    x, u = from_rest(equations, t, 120)
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), inputs={"u": u})


@experiment("Step from rest")
def reactor() -> Draw:
    """A stirred reactor whose feed is switched on, 1%"""
    equations = {"A": {"u": 1, "A": -0.3, "A^2": -2}, "B": {"A^2": 1, "B": -0.3}}
    t = np.linspace(0, 16, 400)
    x, u = from_rest(equations, t, 100)
    return lambda rng: case(equations, t, noisy(rng, x, 0.01), inputs={"u": u})


@experiment("A state that follows", level=[0.005, 0.02])
def laser(level: float) -> Draw:
    """A laser's intensity and its fast gain, {:.1%}"""
    equations = {"I": {"I": -0.3, "I G": 0.3}, "G": {"1": 6, "G": -3, "I G": -3}}
    t = np.linspace(0, 40, 450)
    x = trajectory(equations, (0.01, 2), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("A state that follows", level=[0.005, 0.02])
def warming(level: float) -> Draw:
    """A spiral that decays and warms a fast state, {:.1%}"""
    equations = {
        "a": {"a": -0.04, "b": -0.8},
        "b": {"a": 0.8, "b": -0.04},
        "c": {"c": -2, "a^2": 2, "b^2": 2},
    }
    t = 0.15 * np.arange(400)
    x = trajectory(equations, (1, 0, 0.8), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Stiff kinetics")
def radical() -> Draw:
    """A short-lived radical, offered its three terms, clean"""
    equations = {
        "A": {"A": -0.2, "A R": -4e3},
        "R": {"A": 0.2, "A R": -4e3, "R^2": -2e6},
        "P": {"R^2": 1e6},
    }
    t = np.append(0, np.geomspace(1e-6, 200, 159))
    x = trajectory(equations, (1, 0, 0), t, method="Radau", atol=1e-18)
    terms = {"A": lambda x: x[0], "A R": lambda x: x[0] * x[1], "R^2": lambda x: x[1] ** 2}
    library = ij.Custom(terms)
    return lambda rng: case(equations, t, noisy(rng, x, 0), library=library)


@experiment("Stiff kinetics", level=[0, 0.01])
def binding(level: float) -> Draw:
    """Fast binding with a slow turnover, {:.0%}"""
    equations = {"L": {"L": -300, "L C": 400, "C": 90}, "C": {"L": 300, "L C": -400, "C": -90.4}}
    t = np.append(0, np.geomspace(2e-5, 40, 129))
    x = trajectory(equations, (1.2, 0), t, method="Radau")
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Log-spaced times", level=[0, 0.01])
def absorption(level: float) -> Draw:
    """A dose through gut, blood and tissue, {:.0%}"""
    equations = {"g": {"g": -20}, "b": {"g": 20, "b": -0.7}, "s": {"b": 0.5, "s": -0.01}}
    t = np.append(0, np.geomspace(1e-3, 600, 74))
    x = trajectory(equations, (1, 0, 0), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Log-spaced times", level=[0, 0.01])
def pairing(level: float) -> Draw:
    """A fast decay into a slow pairing, {:.0%}"""
    equations = {"A": {"A": -5}, "B": {"A": 5, "B^2": -0.02}}
    t = np.append(0, np.geomspace(2e-3, 3000, 69))
    x = trajectory(equations, (1, 0), t)
    return lambda rng: case(equations, t, noisy(rng, x, level))


@experiment("Many short runs")
def food_chain() -> Draw:
    """A food chain, 80 runs of 16 samples, absolute noise 0.05"""
    equations = {
        "x": {"x": 1, "x^2": -1, "x y": -0.8},
        "y": {"y": -0.2, "x y": 0.9, "y z": -0.7},
        "z": {"z": -0.3, "y z": 0.8},
    }
    t = np.linspace(0, 15, 16)
    x = runs_from(equations, np.random.default_rng(2).uniform(0.05, 1, (80, 3)), t)
    return lambda rng: case(equations, [t] * len(x), list(x + 0.05 * rng.normal(size=x.shape)))


@experiment("Many short runs")
def glimpses() -> Draw:
    """Van der Pol, 300 runs of 6 samples, 20% missing, 3%"""
    equations = {"x": {"v": 1}, "v": {"x": -1, "v": 0.8, "x^2 v": -0.8}}
    t = 0.25 * np.arange(6)
    x = runs_from(equations, np.random.default_rng(2).uniform(-2, 2, (300, 2)), t)

    def draw(rng: np.random.Generator) -> Case:
        y = noisy(rng, x.reshape(-1, 2), 0.03).reshape(x.shape)
        return case(equations, [t] * len(x), list(np.where(rng.random(y.shape) < 0.2, np.nan, y)))

    return draw


@experiment("Friction")
def trolley() -> Draw:
    """A trolley with dry friction and drag, 2%"""
    equations = {"v": {"u": 6, "sign(v)": -1.5, "v abs(v)": -0.5}}
    t = np.linspace(0, 25, 1500)

    def u(t: np.ndarray) -> np.ndarray:
        return np.cos(0.8 * t) + 0.7 * np.sin(2.1 * t)

    x, library = sliding(equations, [0], t, u)
    return lambda rng: case(equations, t, noisy(rng, x, 0.02), inputs={"u": u(t)}, library=library)


@experiment("Friction")
def shaker() -> Draw:
    """A shaken spring with dry and viscous friction, 1%"""
    equations = {"x": {"v": 1}, "v": {"u": 2, "x": -6, "v": -0.4, "sign(v)": -0.5}}
    t = np.linspace(0, 25, 1200)

    def u(t: np.ndarray) -> np.ndarray:
        return np.sin(1.3 * t) + 0.8 * np.sin(3.1 * t)

    x, library = sliding(equations, [0.5, 0], t, u)
    return lambda rng: case(equations, t, noisy(rng, x, 0.01), inputs={"u": u(t)}, library=library)


@experiment("Coarse sampling")
def coarse_brusselator() -> Draw:
    """The Brusselator, 70 samples 0.7 apart, 1%"""
    equations = {"x": {"1": 1, "x": -3.4, "x^2 y": 1}, "y": {"x": 2.4, "x^2 y": -1}}
    t = 0.7 * np.arange(70)
    x = trajectory(equations, (0.5, 1), t)
    return lambda rng: case(equations, t, noisy(rng, x, 0.01))


@experiment("Coarse sampling")
def coarse_rigid_body() -> Draw:
    """A damped rigid body, 60 samples 0.8 apart, 1%"""
    equations = {
        "p": {"p": -0.03, "q r": 1},
        "q": {"q": -0.05, "p r": -1.5},
        "r": {"r": -0.04, "p q": 0.6},
    }
    t = 0.8 * np.arange(60)
    x = trajectory(equations, (0.3, 1.4, 1), t)
    return lambda rng: case(equations, t, noisy(rng, x, 0.01))


@experiment("Growing noise")
def washout() -> Draw:
    """A drug and its metabolite, noise of 8% of the signal"""
    equations = {"D": {"D": -0.9}, "M": {"D": 0.6, "M": -0.3}}
    t = np.linspace(0, 12, 80)
    x = trajectory(equations, (10, 0.2), t)
    return lambda rng: case(equations, t, x * (1 + 0.08 * rng.normal(size=x.shape)))


@experiment("Growing noise")
def annihilation() -> Draw:
    """Decay with annihilation, noise of 2% of the signal"""
    equations = {"n": {"n": -0.3, "n^2": -0.5}}
    t = np.linspace(0, 12, 120)
    x = trajectory(equations, [8], t)
    return lambda rng: case(equations, t, x * (1 + 0.02 * rng.normal(size=x.shape)))


@experiment("Replicates")
def quadruplicates() -> Draw:
    """A damped spring, four readings at each of 20 times, 5%"""
    equations = {"x": {"v": 1}, "v": {"x": -1.5, "v": -0.3}}
    t = np.linspace(0, 12, 20)
    x = np.repeat(trajectory(equations, (1, 0), t), 4, axis=0)
    return lambda rng: case(equations, np.repeat(t, 4), noisy(rng, x, 0.05))


EXPERIMENTS = [
    *circuit,
    *reactor,
    *laser,
    *warming,
    *radical,
    *binding,
    *absorption,
    *pairing,
    *food_chain,
    *glimpses,
    *trolley,
    *shaker,
    *coarse_brusselator,
    *coarse_rigid_body,
    *washout,
    *annihilation,
    *quadruplicates,
]
