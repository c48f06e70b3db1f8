"""The systems that come with the package."""

import difflib

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_count
from .._libraries import Trigonometric, default_names
from .._model.ode import SparseODE
from .laws import LAWS
from .polynomial import polynomial_model
from .system import System
from .textbook import SAMPLES, TEXTBOOK


def logistic() -> System:
    """The paper's `x' = 1.6 x - x²`, from 0.1, on [0, 6] with step 0.01."""
    model = polynomial_model({"x0": {"x0": 1.6, "x0^2": -1}})
    return System(model, np.linspace(0, 6, 601), [0.1], name="logistic")


def lotka_volterra() -> System:
    """The paper's predator and prey, from (1.8, 1.8), on [0, 10] with step 0.01."""
    model = polynomial_model({"x0": {"x0": 2 / 3, "x0 x1": -4 / 3}, "x1": {"x1": -1, "x0 x1": 1}})
    return System(model, np.linspace(0, 10, 1001), [1.8, 1.8], name="lotka_volterra")


def lorenz() -> System:
    """The paper's Lorenz system, from (-5, 10, 30), on [0, 5] with step 0.005."""
    model = polynomial_model(
        {
            "x0": {"x0": -10, "x1": 10},
            "x1": {"x0": 28, "x1": -1, "x0 x2": -1},
            "x2": {"x2": -8 / 3, "x0 x1": 1},
        }
    )
    return System(model, np.linspace(0, 5, 1001), [-5, 10, 30], name="lorenz")


def sine() -> System:
    """The paper's `x' = -sin(x)`, from 1, on [0, 5] with step 0.01."""
    model = SparseODE(Trigonometric([1]), np.array([[-1.0, 0.0]]))
    return System(model, np.linspace(0, 5, 501), [1.0], name="sine")


def lorenz96(n_states: int = 10) -> System:
    """Lorenz-96 with forcing 8, from a nudged equilibrium: 2,000 samples with step 0.01."""
    # With fewer states a site's neighbours coincide, and the advection cancels.
    x = default_names(as_count("n_states", n_states, least=4))
    forcing, nudge = 8.0, 0.01
    equations = {}
    for i, name in enumerate(x):
        ahead, behind, further = x[(i + 1) % len(x)], x[i - 1], x[i - 2]
        equations[name] = {
            "1": forcing,
            name: -1,
            f"{ahead} {behind}": 1,
            f"{further} {behind}": -1,
        }
    model = polynomial_model(equations)
    start = np.full(len(x), forcing)
    start[0] += nudge
    return System(model, 0.01 * np.arange(2000), start, name="lorenz96")


def logistic_map() -> System:
    """The chaotic `x[k+1] = 3.9 x[k] (1 - x[k])`, from 0.3, for 400 steps."""
    model = polynomial_model({"x0": {"x0": 3.9, "x0^2": -3.9}}, step=1.0)
    return System(model, np.arange(400), [0.3], name="logistic_map")


def henon() -> System:
    """Hénon's map with `a = 1.4` and `b = 0.3`, from (0.6, 0.2), for 400 steps."""
    model = polynomial_model({"x0": {"1": 1, "x1": 1, "x0^2": -1.4}, "x1": {"x0": 0.3}}, step=1.0)
    return System(model, np.arange(400), [0.6, 0.2], name="henon")


_MAPS = {build.__name__: build for build in (logistic_map, henon)}
_BUILDERS = {build.__name__: build for build in (logistic, lotka_volterra, lorenz, sine, lorenz96)}


def textbook() -> tuple[str, ...]:
    """The names of the textbook systems: polynomial, 1 to 5 states, 500 samples each."""
    return tuple(TEXTBOOK)


def laws() -> tuple[str, ...]:
    """The names of the textbook laws that are not polynomials: 1 to 4 states, 150 samples each."""
    return tuple(LAWS)


def names() -> tuple[str, ...]:
    """Every name that `get` takes, besides those of `laws` and of the two maps."""
    return (*_BUILDERS, *TEXTBOOK)


def get(name: str) -> System:
    """The system or law called `name`. Letter case is ignored, and `-` stands for `_`."""
    spelt = _spelt(name, (*names(), *_MAPS, *LAWS), "system")
    if build := (_BUILDERS | _MAPS).get(spelt):
        return build()
    if spelt in LAWS:
        return LAWS[spelt].system()
    end, start, equations = TEXTBOOK[spelt]
    return System(polynomial_model(equations), np.linspace(0, end, SAMPLES), start, name=spelt)


def starts(name: str) -> Float[np.ndarray, "run state"]:
    """Four initial conditions for one of `laws`, to pass to `System.replace`.

    The first is the system's own. The first three explore the law, and the last lies within their
    region, for testing a forecast.
    """
    return np.array(LAWS[_spelt(name, laws(), "non-polynomial law")].starts, float)


def _spelt(name: str, known: tuple[str, ...], what: str) -> str:
    spelt = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    if spelt in known:
        return spelt
    close = difflib.get_close_matches(spelt, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."
    raise ValueError(f"There is no {what} called {name!r}. {hint}")
