"""One step of an explicit or a stiff Runge-Kutta rule, with its error and its dense output.

The stages are a loop over a table, so that the vector field is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Stages are kept this share of a step off its ends, where an input may jump.
_INSIDE = 1e-10


class _Table(NamedTuple):
    """A rule in the form of Hairer and Wanner. The last four entries weigh the stages.

    Attributes:
        times: Of each stage, as a share of the step.
        states: The earlier stages in each stage's state.
        curve: The coefficients of the dense output, after the first, which is `change`.
        order: The power of the step in the error.
    """

    times: np.ndarray
    states: np.ndarray
    change: np.ndarray
    error: np.ndarray
    curve: np.ndarray
    order: int


def _lower(*rows: list[float]) -> np.ndarray:
    """A strictly lower triangle from its rows, less the first, which is empty."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in ([], *rows)])


def _dormand_prince() -> _Table:
    states = _lower(
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
    error = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
    quartic = [-12715105075 / 11282082432, 0, 87487479700 / 32700410799]
    quartic += [-10690763975 / 1880347072, 701980252875 / 199316789632]
    quartic += [-1453857185 / 822651844, 69997945 / 29380423]
    change, (first, *_, last) = states[-1], np.eye(7)
    curve = np.array([first - change, 2 * change - first - last, quartic])
    return _Table(states.sum(axis=1), states, change, np.array(error), curve, 5)


def _rodas() -> _Table:
    fifth = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
    states = _lower(
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        fifth,
        [*fifth, 1],
    )
    curve = np.zeros((3, 6))
    curve[0, :3] = 10.12623508344586, -7.487995877610167, -34.80091861555747
    curve[0, 3:5] = -7.992771707568823, 1.025137723295662
    curve[1, :3] = -0.6762803392801253, 6.087714651680015, 16.43084320892478
    curve[1, 3:5] = 24.76722511418386, -6.594389125716872
    times = np.array([0, 0.386, 0.21, 0.63, 1, 1])
    return _Table(times, states, np.array([*fifth, 1, 1]), np.eye(6)[-1], curve, 4)


_EXPLICIT, _STIFF = _dormand_prince(), _rodas()
# The rest of RODAS, which is a Rosenbrock rule: its diagonal, and the weights in each stage of the
# earlier stages and of the field's derivative in time.
_DIAGONAL = 0.25
_COUPLING = _lower(
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
)
_DRIFT = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])


class Step(NamedTuple):
    """`curve` is for `along`, and its first row is the change. `order` is that of `error`."""

    curve: Float[Array, "4 state"]
    error: Float[Array, " state"]
    order: int


def step(
    field: Callable[[Array, Array], Array],
    t: Float[Array, ""],
    x: Float[Array, " state"],
    length: Float[Array, ""],
    stiff: bool,
) -> Step:
    """A step by Dormand and Prince's fifth-order rule or, if `stiff`, by fourth-order RODAS."""
    table = _STIFF if stiff else _EXPLICIT

    def constant(values: np.ndarray) -> Array:
        return jnp.asarray(values, x.dtype)

    times = t + length * constant(table.times.clip(_INSIDE, 1 - _INSIDE))
    finish = _rosenbrock(field, times[0], x, length) if stiff else None

    def stage(i: Array, stages: Array) -> Array:
        value = length * field(times[i], x + _combine(constant(table.states)[i], stages))
        if finish is not None:
            value = finish(value + _combine(constant(_COUPLING)[i], stages), constant(_DRIFT)[i])
        return stages.at[i].set(value)

    stages = jax.lax.fori_loop(0, len(times), stage, jnp.zeros((len(times), len(x)), x.dtype))
    sums = _combine(constant(np.vstack([table.change, table.curve, table.error])), stages)
    return Step(sums[:-1], sums[-1], table.order)


def along(curve: Float[Array, "4 state"], share: Float[Array, ""]) -> Float[Array, " state"]:
    """The change of the state over that share of a step."""
    return share * (
        curve[0] + (1 - share) * (curve[1] + share * (curve[2] + (1 - share) * curve[3]))
    )


def _combine(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, as arithmetic that fuses with its neighbours."""
    return jnp.sum(weights[..., None] * rows, axis=-2)


def _rosenbrock(
    field: Callable[[Array, Array], Array], t: Array, x: Array, length: Array
) -> Callable[[Array, Array], Array]:
    """The linear solve that ends each stage."""
    slopes = jax.jacfwd(lambda point: field(point[0], point[1:]))(jnp.append(t, x))
    # As of a square root at zero. Error control makes up for the loss.
    slopes = length * jnp.where(jnp.isfinite(slopes), slopes, 0)
    inverse = jnp.linalg.inv(jnp.eye(len(x), dtype=x.dtype) / _DIAGONAL - slopes[:, 1:])
    return lambda value, drift: _combine(value + drift * length * slopes[:, 0], inverse.T)
