"""Trajectories accurate enough to count as exact."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._compile.devices import double_precision
from .._compile.fingerprint import afresh
from .._libraries import Polynomial
from .._model.iteration import check_steps, counted, step_of
from .._model.ode import SparseODE
from .polynomial import exponents, polynomial_field

# SciPy accepts nothing below 100 machine epsilons. This leaves errors near 1e-12 of a state's
# size, which chaos then amplifies.
_TOLERANCE = 3e-14
# A field evaluated in single precision is too rough for a tighter tolerance.
_SINGLE_TOLERANCE = 1e-6
# States this far below the largest initial value are followed in absolute terms, so that one
# that starts at zero or decays to it does not stall the steps.
_NEGLIGIBLE = 1e-3
# Steps allowed between two samples. More means the explicit method has met stiffness, or that
# the implicit one has met a singularity. Either way the call ends.
_STEPS_PER_SAMPLE = 20
_SPARE_STEPS = 5_000
# No step that a float can hold crosses a jump in the field, as of dry friction, more exactly.
_JUMP_TOLERANCE = 1e-10

Field = Callable[[float, np.ndarray], np.ndarray]


def _numpy_field(model: Any) -> tuple[Field, float]:
    """The model as SciPy calls it, and the tolerance that its precision supports."""
    if isinstance(model, SparseODE) and type(model.library) is Polynomial and model.inputs is None:
        coefficients = np.asarray(model.coefficients, float)
        powers = exponents(model.library, len(coefficients))
        return polynomial_field(coefficients, powers), _TOLERANCE
    compiled = jax.jit(lambda t, x: afresh(model, t, x, None))
    tolerance = _TOLERANCE if double_precision() else _SINGLE_TOLERANCE
    return lambda t, x: np.asarray(compiled(np.float64(t), x), float), tolerance


def reference_states(
    model: Any, start: float, state: Float[np.ndarray, " state"], t: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"]:
    """The solution at times `t`, from `state` at time `start <= t[0]`."""
    import scipy.integrate

    if isinstance(model, SparseODE) and model.inputs is not None:
        model.inputs.check_covers(start, float(t[-1]))
    field, tolerance = _numpy_field(model)
    if step := step_of(model):
        return _iterated(field, step, start, state, t)
    # Counting time from the start keeps a late origin from limiting the smallest step.
    elapsed = t - start
    samples = elapsed[-1] / (t[-1] - t[0]) * len(t)
    small = _NEGLIGIBLE * (np.abs(state).max() or 1.0)
    reached = 0.0
    attempts = [("DOP853", tolerance)]
    for name, relative in attempts:
        with np.errstate(all="ignore"):
            if not np.isfinite(field(start, state)).all():
                break
            solver = getattr(scipy.integrate, name)(
                lambda s, x: field(start + s, x),
                0.0,
                state,
                elapsed[-1],
                rtol=relative,
                atol=relative * small,
            )
            states = sample(solver, elapsed, _SPARE_STEPS + int(_STEPS_PER_SAMPLE * samples))
        if states is not None:
            states[elapsed == 0] = state
            return states
        reached = max(reached, solver.t)
        if len(attempts) == 1:
            looser = name, max(relative, _JUMP_TOLERANCE)
            attempts.append(looser if solver.status == "failed" else ("LSODA", relative))
    raise ValueError(
        f"The system could not be integrated beyond t = {start + reached:.6g}: it blows up, is "
        "not finite, or moves far faster than its sampling. Shorten t, sample more densely or "
        "change the initial condition."
    )


def _iterated(
    field: Field, step: float, start: float, state: np.ndarray, t: np.ndarray
) -> Float[np.ndarray, "time state"]:
    states, last = [state], check_steps(t, start, step, "Sample it at whole steps.")
    times, counts = start + step * np.arange(last + 1), counted(t - start, step)[0].astype(int)
    times[counts] = t
    with np.errstate(all="ignore"):
        for k in range(last):
            states.append(field(times[k], states[-1]))
            if not np.isfinite(states[-1]).all():
                raise ValueError(f"The map diverges after {k} steps. Change the initial condition.")
    return np.array(states)[counts]


def sample(
    solver: Any, t: Float[np.ndarray, " time"], max_steps: int, bound: float = np.inf
) -> Float[np.ndarray, "time state"] | None:
    """Step a SciPy solver through `t`. None if it fails, runs out of steps or passes `bound`."""
    states, done = np.empty((len(t), solver.n)), 0
    for _ in range(max_steps):
        if solver.status == "running":
            solver.step()
        if solver.status == "failed" or not np.abs(solver.y).max() < bound:
            return None
        passed = np.searchsorted(t, solver.t, side="right")
        if passed > done:
            states[done:passed] = solver.dense_output()(t[done:passed]).T
            done = passed
        if done == len(t):
            return states
    return None
