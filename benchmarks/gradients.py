"""Derivatives through `fit` and `simulate`: agreement with finite differences, and cost."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import isindy_jax as ij

from .timing import in_turns, machine, print_table, quick, seconds, summary

# Central differences at this step and at half of it are extrapolated to fourth order.
STEP = 1e-3
FREQUENCY = 1.3
ROUNDS = 7


def pendulum(samples: int) -> dict[str, np.ndarray]:
    """A noisy damped pendulum with some values missing, and all that its fit depends on."""
    library = ij.Polynomial(1) + ij.Trigonometric([FREQUENCY], variables=[0])
    model = ij.SparseODE(library, [[0, 0, 1, 0, 0], [0, 0, -0.3, -2, 0]])
    t = np.linspace(0, 10, samples)
    states = ij.systems.System(model, t, [2.0, 0.0]).states
    y = states + 0.01 * np.random.default_rng(0).standard_normal(states.shape)
    y[5::17, 0] = np.nan
    return {"y": y, "t": t, "frequency": np.array(FREQUENCY), "penalty": np.array(1e-3)}


def outcome(method: str, *, forecast: bool) -> Callable[[dict[str, Any]], Any]:
    """A number that depends on all the coefficients and the initial condition."""

    def function(point: dict[str, Any]) -> Any:
        fit = ij.fit(
            point["t"],
            point["y"],
            library=ij.Polynomial(1) + ij.Trigonometric([point["frequency"]], variables=[0]),
            method=ij.ISINDy(0.1, smoother=ij.PenalizedSpline(point["penalty"]))
            if method == "ISINDy"
            else None,
        )
        if forecast:
            times = np.array([0.0, 12.0])
            return ij.simulate(fit.model, fit.initial_condition, times, rtol=1e-11).ys[-1].sum()
        return jax.numpy.sin(fit.coefficients).sum() + fit.initial_condition.sum()

    return function


def disagreement(function: Callable[..., Any], point: dict[str, Any]) -> dict[str, list[float]]:
    """Per argument, the relative error of reverse and of forward mode along a random direction."""
    gradient = jax.jit(jax.grad(function))(point)
    along = jax.jit(lambda point, direction: jax.jvp(function, (point,), (direction,)))
    sizes = {"y": 0.01, "t": 0.01, "frequency": 0.01, "penalty": point["penalty"]}
    rng, errors = np.random.default_rng(1), {}
    for name, size in sizes.items():
        change = size * rng.standard_normal(point[name].shape)
        direction = {key: np.zeros_like(value) for key, value in point.items()}
        direction[name] = np.asarray(change)
        low, half_low, half_high, high = (
            float(along(point | {name: np.asarray(point[name] + k * STEP * change)}, direction)[0])
            for k in (-1, -0.5, 0.5, 1)
        )
        difference = (8 * (half_high - half_low) - (high - low)) / (6 * STEP)
        if difference != 0:  # The default method has no penalty.
            derivatives = np.sum(np.asarray(gradient[name]) * change), along(point, direction)[1]
            errors[name] = [abs(float(value) / difference - 1) for value in derivatives]
    return errors


def cost(method: Any, samples: int) -> list[str]:
    """Warm milliseconds for a Lorenz fit and for its gradient in the data, and their ratio."""
    lorenz, library = ij.systems.lorenz(), ij.Polynomial(3, bias=False)
    t, y = np.asarray(lorenz.t)[:samples], lorenz.observe(jax.random.key(0), 0.05)[:samples]

    def size(y: Any) -> Any:
        return (ij.fit(t, y, library=library, method=method).coefficients ** 2).sum()

    def milliseconds(function: Callable[..., Any]) -> Callable[[], float]:
        compiled = jax.jit(function).lower(y).compile()
        return lambda: 1e3 * seconds(lambda: compiled(y), repeats=3)

    turns = {"fit": milliseconds(size), "gradient": milliseconds(jax.grad(size))}
    fit, gradient = in_turns(turns, ROUNDS).values()
    return [summary(figures) for figures in (fit, gradient, gradient / fit)]


def main() -> None:
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    methods = {"ISINDy": ij.ISINDy(0.8)} | ({} if smoke else {"MaximumLikelihood": None})
    point = pendulum(60 if smoke else 200)
    print("Relative error against finite differences, through fit and simulate (target: 1e-5).\n")
    print_table(
        ["Method", "With respect to", "jax.grad", "jax.jvp"],
        [
            (method, name, *errors)
            for method in methods
            for name, errors in disagreement(outcome(method, forecast=not smoke), point).items()
        ],
    )
    print("Lorenz, 19 terms, compiled and warm (target: at most 4 fits).\n")
    print_table(
        ["Method", "Fit (ms)", "Gradient (ms)", "Fits per gradient"],
        [(name, *cost(method, 100 if smoke else 1001)) for name, method in methods.items()],
    )


if __name__ == "__main__":
    main()
