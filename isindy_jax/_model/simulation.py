"""Simulation through diffrax, with failure reported as a status."""

from typing import TYPE_CHECKING, Any, TypedDict, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import is_concrete, take, to_device
from .._base.types import Inputs, Integer, Scalar, State, Vector, VectorField
from .._compile.devices import on_cpu
from .._compile.programs import call_compiled, compiled
from .._compile.sizes import pad, padded_size
from .initial_value import InitialValueProblem, pose
from .ode import SparseODE

if TYPE_CHECKING:
    import diffrax


@final
class Simulation(eqx.Module):
    """A simulated trajectory.

    Attributes:
        ts: The times asked for.
        ys: The states at those times, NaN after `stop_time`.
        status: Zero, or one of `Status.DIVERGED`, `STEP_LIMIT` and `INVALID_DATA`.
        stop_time: The last time reached, which for a blow-up is when it happens.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state"]
    status: Int[Array, ""]
    stop_time: Float[Array, ""]


class SolverOptions(TypedDict, total=False):
    """The arguments of `simulate` that say how to solve, for the functions that hand them on."""

    solver: "diffrax.AbstractSolver | None"
    rtol: Scalar | None
    atol: Vector | None
    max_steps: Integer | None
    step_size: Scalar | None
    adjoint: "diffrax.AbstractAdjoint | None"


class SimulationOptions(SolverOptions, total=False):
    """The same, and the initial time."""

    t0: Scalar | None


def simulate(
    model: VectorField,
    initial_condition: State,
    t: Vector,
    *,
    t0: Scalar | None = None,
    inputs: Inputs | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    rtol: Scalar | None = None,
    atol: Vector | None = None,
    max_steps: Integer | None = None,
    step_size: Scalar | None = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
) -> Simulation:
    """Solve an initial value problem. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        model: A `SparseODE`, or any vector field `f(t, x, args)`.
        initial_condition: The state at `t0`.
        t: Times at which to report the state, leading away from `t0`, forward or backward.
        t0: The initial time, by default `t[0]`.
        inputs: Replace a `SparseODE`'s inputs: samples at `t`, a function of time, or a
            dictionary of those.
        solver: A diffrax solver, by default `Tsit5()`. `Kvaerno5()` suits stiff models.
        rtol: The relative tolerance of a step, by default 1e-8.
        atol: The absolute tolerance, one or one per state. The default follows each state's scale.
        max_steps: The step limit, by default 65,536, or more for a long sampled input.
        step_size: The longest step allowed, and the step of a solver that is not adaptive.
        adjoint: A diffrax adjoint. The default supports both modes of differentiation;
            `RecursiveCheckpointAdjoint()` is faster and supports only the reverse mode.
    """
    options = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "step_size": step_size}
    posed = pose(model, initial_condition, t, t0, inputs, solver, adjoint, **options)
    if not is_concrete(posed):
        return Simulation(posed.t, *call_compiled(_solve, posed))
    ys, status, stop_time = call_compiled(_solve, posed.padded())
    return Simulation(posed.t, take(ys, slice(len(posed.t))), status, stop_time)


def simulate_each(
    model: SparseODE,
    starts: Float[np.ndarray, "path state"],
    t: Float[np.ndarray, "#path time"],
    t0: Float[np.ndarray, " #path"],
    coefficients: Float[np.ndarray, "path state term"] | None = None,
    **options: Any,
) -> tuple[Float[np.ndarray, "path time state"], Int[np.ndarray, " path"]]:
    """The states and statuses of many simulations. `coefficients` replace the model's own."""
    first = pose(model, np.zeros_like(starts[0]), t[0], t0[0], **options).padded()
    coefficients = np.asarray(model.coefficients)[None] if coefficients is None else coefficients
    rows = starts, t, t0, coefficients
    rows = [
        np.broadcast_to(row, (len(starts), *row.shape[1:])).astype(first.t.dtype) for row in rows
    ]
    first = _varied(first, first.x0, first.t, first.t0, to_device(rows[3][0]))
    size, time = len(first.t), t.shape[1]
    if not on_cpu():
        rows[1] = pad(rows[1], size, axis=1)
        rows = [pad(row, padded_size(len(starts))) for row in rows]
        ys, status, _ = call_compiled(_solve_batch, first, *rows)
        return np.asarray(ys)[: len(starts), :time], np.asarray(status)[: len(starts)]
    # A batched solve rewrites every member's whole output at each step, which is quadratic in the
    # number of times. Only an accelerator makes up for that.
    solve, paths, statuses = compiled(_solve, first), [], []
    for start, times, origin, values in zip(*rows, strict=True):
        arrays = map(to_device, (start, pad(times, size), origin, values))
        ys, status, _ = solve(_varied(first, *arrays))
        paths.append(np.array(np.asarray(ys)[:time]))
        statuses.append(np.asarray(status))
    return np.stack(paths), np.stack(statuses)


def _solve(posed: InitialValueProblem) -> tuple[Array, Array, Array]:
    from .solve import solve

    return solve(*posed)


def _varied(
    posed: InitialValueProblem, x0: Array, t: Array, t0: Array, coefficients: Array
) -> InitialValueProblem:
    model = eqx.tree_at(lambda m: m.coefficients, posed.field, coefficients)
    return posed._replace(field=model, x0=x0, t=t, t0=t0)


def _solve_batch(posed: InitialValueProblem, *rows: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda *row: _solve(_varied(posed, *row)))(*rows)
