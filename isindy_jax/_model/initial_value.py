"""From the arguments of `simulate` to a checked initial value problem."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import as_floats, is_concrete, to_device
from .._compile.sizes import ROOMY, pad, padded_size
from .given_field import GivenField
from .inputs import as_inputs
from .iteration import check_steps, step_of
from .labels import check_indexes, state_in_order
from .ode import SparseODE
from .padded_inputs import with_padded_inputs
from .run_inputs import input_names, inputs_of, with_inputs

# Far below the error of any fitted coefficient, and cheap for a fifth-order solver.
DEFAULT_RTOL = 1e-8
# In float32 a tighter tolerance than this many rounding errors only wastes steps.
TIGHTEST_RTOL = 100
# The differentiable loop nests in powers of 16; one step more would add a level.
DEFAULT_MAX_STEPS = 16**4
# Each sample of an input is a slight kink, which can take this many steps to pass.
STEPS_PER_INPUT_SAMPLE = 32


class InitialValueProblem(NamedTuple):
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

    def padded(self) -> "InitialValueProblem":
        """With the last time repeated, in `t` and in the inputs. The values must be known."""
        t = to_device(pad(self.t, padded_size(len(self.t), ROOMY)))
        return self._replace(field=with_padded_inputs(self.field), t=t)


def pose(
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
) -> InitialValueProblem:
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

    if step := step_of(model):
        given = {"solver": solver, "adjoint": adjoint, "rtol": rtol, "atol": atol}
        for name in (k for k, v in (given | {"step_size": step_size}).items() if v is not None):
            raise ValueError(f"A map is iterated, and takes no {name}.")
        if is_concrete((t, t0)):
            needed = check_steps(t, t0, step, "Ask for later times, in whole steps.")
            max_steps = max_steps or padded_size(max(needed, 1), ROOMY)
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
    field = model._unnamed() if isinstance(model, SparseODE) else GivenField(model, len(x0), step)
    return InitialValueProblem(field, x0, t0, t, atol, step_size, solver, adjoint, settings)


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
