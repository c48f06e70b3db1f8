"""Simulation through diffrax, with failure reported as a status."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypedDict, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import is_concrete, to_device
from .._base.status import Status
from .._base.types import Inputs, Integer, Scalar, State, Vector, VectorField
from .._compile.devices import on_cpu
from .._compile.programs import call_compiled, compiled
from .._compile.sizes import pad, padded_size
from .initial_value import InitialValueProblem, pose
from .iteration import iterate, step_of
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
    ys: Float[Array, "time *state"]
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
        model: A `SparseODE`, or any vector field `f(t, x, args)`. A map is iterated, and takes
            none of the solver's options but `max_steps`.
        initial_condition: The state at `t0`.
        t: Times at which to report the state, leading away from `t0`, forward or backward.
        t0: The initial time, by default `t[0]`.
        inputs: Replace a `SparseODE`'s inputs: samples at `t`, a function of time, or a
            dictionary of those.
        solver: A diffrax solver. The default is `Tsit5()`, and `KenCarp5()` if that meets the step
            limit, as it does on a stiff model. Under a transform it is `Tsit5()` alone.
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
    automatic = solver is None and not step_of(model)
    ys, status, stop_time = _Solver(_solve, automatic)(posed.padded())
    return Simulation(posed.t, *map(to_device, (ys[: len(posed.t)], status, stop_time)))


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
    automatic = options.get("solver") is None
    if not on_cpu():
        rows[1] = pad(rows[1], size, axis=1)
        rows = [pad(row, padded_size(len(starts))) for row in rows]
        ys, status, _ = _Solver(_solve_batch, automatic)(first, *rows)
        return ys[: len(starts), :time], status[: len(starts)]
    # A batched solve rewrites every member's whole output at each step, which is quadratic in the
    # number of times. Only an accelerator makes up for that.
    solve, paths, statuses = _Solver(_solve, automatic), [], []
    for start, times, origin, values in zip(*rows, strict=True):
        arrays = map(to_device, (start, pad(times, size), origin, values))
        ys, status, _ = solve(_varied(first, *arrays))
        paths.append(np.array(ys[:time]))
        statuses.append(status)
    return np.stack(paths), np.stack(statuses)


class _Solver:
    """Runs `function`. If `automatic`, the step limit brings in a stiff solver.

    That is compiled only when it is needed. Once it has succeeded it is tried first, since the
    models of one call are alike.
    """

    def __init__(self, function: Callable, automatic: bool) -> None:
        self.function = function
        self.stiff = [False, True] if automatic else [False]
        self.programs: dict[bool, Callable] = {}

    def __call__(self, posed: InitialValueProblem, *rows: np.ndarray) -> list[Any]:
        result = self._attempt(self.stiff[0], posed, rows)
        # A function may close over traced values, which only its result shows.
        if len(self.stiff) == 1 or not is_concrete(result):
            return result
        if not (limited := result[1] == int(Status.STEP_LIMIT)).any():
            return result
        other = self._attempt(self.stiff[1], posed, rows)
        if (limited & (other[1] == 0)).any():
            self.stiff.reverse()
        first, second = (np.isfinite(each[0]).sum(axis=(-2, -1)) for each in (result, other))
        better = limited & (second >= first)
        return [np.where(better, new.T, old.T).T for new, old in zip(other, result, strict=True)]

    def _attempt(self, stiff: bool, posed: InitialValueProblem, rows: tuple) -> list[Any]:
        import diffrax

        posed = posed._replace(solver=diffrax.KenCarp5()) if stiff else posed
        if stiff not in self.programs:
            self.programs[stiff] = compiled(self.function, posed, *rows)
        result = self.programs[stiff](posed, *rows)
        return list(map(np.asarray, result) if is_concrete(result) else result)


def _solve(posed: InitialValueProblem) -> tuple[Array, Array, Array]:
    from .solve import solve

    if step := step_of(posed.field):
        return iterate(posed.field, step, posed.x0, posed.t0, posed.t, posed.settings.max_steps)
    return solve(*posed)


def _varied(
    posed: InitialValueProblem, x0: Array, t: Array, t0: Array, coefficients: Array
) -> InitialValueProblem:
    model = eqx.tree_at(lambda m: m.coefficients, posed.field, coefficients)
    return posed._replace(field=model, x0=x0, t=t, t0=t0)


def _solve_batch(posed: InitialValueProblem, *rows: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda *row: _solve(_varied(posed, *row)))(*rows)
