"""Simulation through diffrax, with failure reported as a status."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import as_floats, is_concrete, take, to_device
from .._base.types import Inputs, Integer, Scalar, State, Vector, VectorField
from .._compile.devices import on_cpu
from .._compile.programs import call_compiled, compiled
from .._compile.sizes import ROOMY, pad, padded_size
from .given_field import GivenField
from .inputs import as_inputs
from .labels import check_indexes, state_in_order
from .ode import SparseODE
from .padded_inputs import with_padded_inputs
from .run_inputs import input_names, inputs_of, with_inputs

if TYPE_CHECKING:
    import diffrax

# Far below the error of any fitted coefficient, and cheap for a fifth-order solver.
DEFAULT_RTOL = 1e-8
# In float32 a tighter tolerance than this many rounding errors only wastes steps.
TIGHTEST_RTOL = 100
# The differentiable loop nests in powers of 16; one step more would add a level.
DEFAULT_MAX_STEPS = 16**4
# Each sample of an input is a slight kink, which can take this many steps to pass.
STEPS_PER_INPUT_SAMPLE = 32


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
    posed = _pose(model, initial_condition, t, t0, inputs, solver, adjoint, **options)
    if not is_concrete(posed):
        return Simulation(posed.t, *call_compiled(_solve, posed))
    ys, status, stop_time = call_compiled(_solve, _padded(posed))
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
    first = _padded(_pose(model, np.zeros_like(starts[0]), t[0], t0[0], **options))
    coefficients = np.asarray(model.coefficients)[None] if coefficients is None else coefficients
    rows = starts, t, t0, coefficients
    rows = [
        np.broadcast_to(row, (len(starts), *row.shape[1:])).astype(first.t.dtype) for row in rows
    ]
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


class _Posed(NamedTuple):
    """The arguments of `solve`."""

    field: Any
    x0: Array
    t0: Array
    t: Array
    atol: Array | None
    step_size: Array | None
    solver: Any
    adjoint: Any
    settings: Any


def _solve(posed: _Posed) -> tuple[Array, Array, Array]:
    from .solve import solve

    return solve(*posed)


def _varied(posed: _Posed, x0: Array, t: Array, t0: Array, coefficients: Array) -> _Posed:
    model = eqx.tree_at(lambda m: m.coefficients, posed.field, coefficients)
    return posed._replace(field=model, x0=x0, t=t, t0=t0)


def _solve_batch(posed: _Posed, *rows: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda *row: _solve(_varied(posed, *row)))(*rows)


def _padded(posed: _Posed) -> _Posed:
    t = to_device(pad(posed.t, padded_size(len(posed.t), ROOMY)))
    return posed._replace(field=with_padded_inputs(posed.field), t=t)


def _pose(
    model: Any,
    initial_condition: Any,
    t: Any,
    t0: Any,
    inputs: Any = None,
    solver: Any = None,
    adjoint: Any = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = None,
    step_size: Any = None,
) -> _Posed:
    """Check `simulate`'s arguments, and fill in its defaults."""
    import diffrax

    from .solve import Settings

    if isinstance(model, SparseODE):
        initial_condition = state_in_order(initial_condition, model.names)
    x0 = _as_vector(initial_condition, "The initial condition")
    if isinstance(model, SparseODE) and len(x0) != len(model.names):
        raise ValueError(
            f"The initial condition has shape {x0.shape}, but needs shape ({len(model.names)},): "
            f"one number for each of {list(model.names)}."
        )
    t = cast(np.ndarray, _as_vector(t, "The times"))
    t0 = t[0] if t0 is None else _as_vector(t0, "t0")[0]
    _check_values(x0, t, t0)
    if not callable(model):
        raise ValueError("The model must be a SparseODE, such as fit.model, or f(t, x, args).")
    if inputs is not None:
        check_indexes(inputs, t)
        model = with_inputs(model, as_inputs(inputs, t, input_names(model)))

    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise ValueError(f"The solver must be one such as diffrax.Kvaerno5(), not {solver!r}.")
    if step_size is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"{type(solver).__name__} takes fixed steps. Give it a step_size.")
    _check_positive(rtol=rtol, atol=atol, max_steps=max_steps, step_size=step_size)
    if atol is not None and np.shape(cast(Any, atol)) not in ((), x0.shape):
        raise ValueError(f"atol must be one number, or one for each of the {len(x0)} states.")

    samples = [0]
    for signals in inputs_of(model):
        signals.check_covers(t0, t[-1])
        samples += [padded_size(len(record.t)) for record in signals.records]
    limit = max(DEFAULT_MAX_STEPS, STEPS_PER_INPUT_SAMPLE * max(samples))
    x0, t0, t = map(_on_device, (x0, t0, t))
    atol, step_size = (None if v is None else _on_device(v) for v in (atol, step_size))
    tightest = TIGHTEST_RTOL * float(np.finfo(x0.dtype).eps)
    settings = Settings(float(rtol or max(DEFAULT_RTOL, tightest)), int(max_steps or limit))
    field = model if isinstance(model, SparseODE) else GivenField(model, len(x0))
    return _Posed(field, x0, t0, t, atol, step_size, solver, adjoint, settings)


def _on_device(values: Any) -> Array:
    return to_device(as_floats(values, "An argument"))


def _as_vector(values: Any, what: str) -> Any:
    """Known values stay in NumPy, so that they can be checked even inside `jit`."""
    try:
        array = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
        if array.dtype.kind in "mMc":
            raise TypeError(f"got {array.dtype}")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be real numbers: {error}.") from None
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{what} must be a number or a vector, not of shape {array.shape}. Use jax.vmap for "
            "many simulations."
        )
    return array.reshape(-1)


def _check_values(x0: Any, t: Any, t0: Any) -> None:
    if is_concrete(x0) and not np.all(np.isfinite(x0)):
        raise ValueError(f"The initial condition must be finite, but is {np.asarray(x0)}.")
    if is_concrete((t, t0)):
        times = np.append(t0, t)
        if not np.all(np.isfinite(times)):
            raise ValueError("The times must be finite.")
        if np.any(np.diff(times) < 0) and np.any(np.diff(times) > 0):
            raise ValueError(
                f"The times must be sorted and lead away from the initial time, {times[0]:g}, but "
                f"run from {times[1]:g} to {times[-1]:g}. Sort them, and simulate the past and "
                "the future separately."
            )


def _check_positive(**options: Any) -> None:
    for name, value in options.items():
        if value is None or not is_concrete(value):
            continue
        least = 1 if name == "max_steps" else 0
        array = np.asarray(value)
        if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array > 0)):
            raise ValueError(f"{name} must be a finite, positive number, not {value!r}.")
        if np.any(array < least):
            raise ValueError(f"{name} must be at least {least}, not {value!r}.")
