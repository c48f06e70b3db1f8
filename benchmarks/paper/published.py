"""The settings of Wei's experiments, and the figures printed in arXiv:2204.10472."""

from typing import NamedTuple

import isindy_jax as ij

LIBRARY = ij.Polynomial(3, bias=False)


class Experiment(NamedTuple):
    """One of the first three tables.

    Attributes:
        levels: The noise levels of its noisy columns.
        isindy: The noise-free ISINDy column's nonzero coefficients, in this package's term order.
        start: That column's initial condition.
        insindy: The noise-free InSINDy column's nonzero coefficients.
    """

    title: str
    threshold: float
    levels: tuple[float, ...]
    isindy: tuple[float, ...]
    start: tuple[float, ...]
    insindy: tuple[float, ...]


EXPERIMENTS = {
    "logistic": Experiment(
        "Logistic equation", 0.1, (0.1, 0.3, 0.5), (1.6, -1.0), (0.1,), (1.5975, -0.998)
    ),
    "lotka_volterra": Experiment(
        "Lotka-Volterra system",
        0.3,
        (0.05, 0.1, 0.15),
        (0.6667, -1.3333, -1.0, 1.0),
        (1.8, 1.8),
        (0.6692, -1.343, -0.9968, 0.9978),
    ),
    "lorenz": Experiment(
        "Lorenz system",
        0.8,
        (0.05, 0.1, 0.15),
        (-10.0013, 10.0013, 28.0061, -1.0002, -1.0002, -2.6672, 1.0002),
        (-5.0046, 9.9983, 30.0043),
        (-10.2411, 10.2435, 27.9406, -0.9683, -0.999, -2.6934, 1.0088),
    ),
}

# Each Lorenz window, with the noise level at which the paper reports a wrong model.
WINDOWS = {(0.0, 3.0): 0.02, (3.0, 7.0): 0.05, (7.0, 12.0): 0.1}

SINE_STARTS = (-1.0, -0.8, -0.6, -0.4, -0.2, 0.2, 0.4, 0.6, 0.8, 1.0)


class SineStudy(NamedTuple):
    """One block of the fourth table, which is symmetric in the initial condition.

    Attributes:
        threshold: Not stated in the paper. These values give its terms.
        start: The estimated initial condition for the true ones 0.2, 0.4, ..., 1.
        coefficients: The nonzero rows, for the same five.
    """

    library: ij.AbstractLibrary
    threshold: float
    start: tuple[float, ...]
    coefficients: dict[str, tuple[float, ...]]


_EXACT, _MINUS_ONE = SINE_STARTS[5:], (-1.0,) * 5
_WAVES = ij.Trigonometric([1, 2])
SINE_STUDIES = {
    "cubic": SineStudy(
        LIBRARY,
        0.01,
        (0.2, 0.4, 0.6, 0.7999, 0.9997),
        {
            "x0": (-1.0, -1.0, -0.9999, -0.9998, -0.9996),
            "x0^3": (0.1664, 0.1658, 0.1647, 0.1632, 0.1612),
        },
    ),
    "quintic": SineStudy(
        ij.Polynomial(5, bias=False),
        0.005,
        _EXACT,
        {
            "x0": _MINUS_ONE,
            "x0^3": (0.1666,) * 5,
            "x0^5": (-0.0083, -0.0083, -0.0082, -0.0082, -0.0081),
        },
    ),
    "trigonometric": SineStudy(_WAVES, 0.01, _EXACT, {"sin(x0)": _MINUS_ONE}),
    "cubic and trigonometric": SineStudy(LIBRARY + _WAVES, 0.1, _EXACT, {"sin(x0)": _MINUS_ONE}),
}

# Not from the paper: the recovery rates of an independent NumPy implementation of ISINDy.
REFERENCE_DRAWS = 1000
REFERENCE_RATES = {
    "logistic": {0.1: 0.98, 0.3: 0.60, 0.5: 0.39},
    "lotka_volterra": {0.05: 0.69, 0.15: 0.67, 0.3: 0.55},
    "lorenz": {0.05: 0.35, 0.15: 0.09, 0.3: 0.02},
}
