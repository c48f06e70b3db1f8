"""The compiled solve behind `simulate`, in units where the times and the states are near one."""

import dataclasses
from collections.abc import Callable
from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.arrays import held_fixed
from .._base.status import Status, flag
from .inputs import SampledInputs
from .run_inputs import inputs_of
from .step_size import Controller, with_patient_root_finder

# Errors are relative to a state's current size, down to this share of its initial scale.
NEGLIGIBLE = 1e-6
# The first step, as a share of the fastest time scale. Control corrects it within a few steps.
FIRST_STEP = 1e-2
# Pulses of an input function are noticed if they last about this share of the span.
LONGEST_STEP = 1 / 256
# A solution at rest has no error to control, so its derivatives get steps of this share.
RESTING_STEP = 0.1
# A state that starts at zero takes its scale from what drives it, through this many links.
PROBE_ROUNDS = 3
# The drive is probed at this many times, since an input may start at zero too.
PROBE_TIMES = 17


@dataclasses.dataclass(frozen=True)
class Settings:
    """The choices that are fixed at compile time."""

    rtol: float
    max_steps: int


def solve(
    field: Callable[..., Any],
    x0: Float[Array, " state"],
    t0: Float[Array, ""],
    t: Float[Array, " time"],
    atol: Array | None,
    step_size: Array | None,
    solver: Any,
    adjoint: Any,
    settings: Settings,
) -> tuple[Float[Array, "time state"], Int[Array, ""], Float[Array, ""]]:
    """The states at `t`, the status and the time reached. Invalid arguments cost a single step."""
    records = [record for inputs in inputs_of(field) for record in inputs.records]
    span = t[-1] - t0
    s = jnp.where(span == 0, 1, (t - t0) / jnp.where(span == 0, 1, span))
    # Compared, not subtracted: a fused multiply-add can leave equal times a negative difference.
    valid = jnp.all(jnp.isfinite(x0)) & (s[0] >= 0) & jnp.all(s[1:] >= s[:-1])
    valid &= jnp.isfinite(span) & ((span != 0) | jnp.all(t == t0))
    for record in records:
        valid &= jnp.all(jnp.isfinite(record(t0) + record(t[-1])))
    # Division may round the last time to just above one.
    s = jnp.where(valid, s - jax.lax.stop_gradient(jnp.maximum(s - 1, 0)), 1)
    x0 = jnp.where(valid, x0, 0)

    def in_unit_time(s: Array, x: Array) -> Array:
        return jnp.where(valid, span * _derivative(field, t0 + s * span, x), 0)

    # Closed-over values become leaves, which the derivative rule below can see.
    closed = eqx.filter_closure_convert(in_unit_time, s[0], x0)
    scale, time_scale, resting = _scales(*held_fixed((closed, x0, _probes(t0, span, records))))
    if atol is not None:
        scale = jnp.broadcast_to(atol / (NEGLIGIBLE * settings.rtol), x0.shape)
    longest = jnp.where(valid, _longest_step(span, records, step_size, settings), 1)
    at_rest = jnp.maximum(RESTING_STEP * time_scale, 2 / settings.max_steps)
    for_derivatives = jnp.where(resting, jnp.minimum(longest, at_rest), longest)
    steps = held_fixed((FIRST_STEP * time_scale, longest, for_derivatives))

    inputs = (_Scaled(closed, scale), x0 / scale, s)
    if adjoint is None:
        z, (reached, diverged, limited) = _either_mode(inputs, steps, solver, settings)
    else:
        z, (reached, diverged, limited) = _integrate(
            inputs, steps[0], steps[1], solver, settings, adjoint
        )
    solved = jnp.isfinite(z) & valid
    ys = jnp.where(solved, jnp.where(solved, z, 0) * scale, jnp.nan)
    status = flag(diverged, Status.DIVERGED) | flag(limited, Status.STEP_LIMIT)
    stop_time = jnp.where(reached >= 1, t[-1], t0 + jax.lax.stop_gradient(reached) * span)
    return ys, status | flag(~valid, Status.INVALID_DATA), jnp.where(valid, stop_time, t0)


class _Scaled(eqx.Module):
    field: Any
    scale: Array

    def __call__(self, s: Any, z: Array, args: Any) -> Array:
        time = jax.lax.convert_element_type(s, z.dtype)
        return self.field(time, z * self.scale) / self.scale


def _derivative(field: Callable[..., Any], t: Array, x: Array) -> Array:
    value = jnp.asarray(field(t, x, None), x.dtype)
    if value.size != x.size:
        raise ValueError(
            f"The vector field returns shape {value.shape} for a state of shape {x.shape}. "
            "It must return one derivative per state."
        )
    return value.reshape(x.shape)


def _longest_step(
    span: Array, records: list[SampledInputs], step_size: Array | None, settings: Settings
) -> Array:
    """As a share of the span: short enough that a model at rest notices its inputs."""
    if step_size is not None:
        return jnp.minimum(step_size / jnp.abs(span), 1)
    longest = jnp.asarray(LONGEST_STEP, span.dtype)
    for record in records:
        # A pulse of one sample is two intervals wide. Padding repeats the last time.
        width = 2 * (record.t[-1] - record.t[0]) / jnp.sum(jnp.diff(record.t) > 0)
        # A record at a single time has no width.
        longest = jnp.fmin(longest, width / jnp.abs(span))
    # A small step limit must not be spent on this precaution.
    return jnp.maximum(longest, 4 / settings.max_steps)


def _probes(t0: Array, span: Array, records: list[SampledInputs]) -> Array:
    """Even times, and those of each sampled input's extremes, which may be short pulses."""
    times = [jnp.linspace(0, 1, PROBE_TIMES, dtype=span.dtype)]
    for record in records:
        rows = jnp.append(jnp.nanargmin(record.values, 0), jnp.nanargmax(record.values, 0))
        times.append(jnp.clip((record.t[rows] - t0) / span, 0, 1))
    return jnp.concatenate(times)


def _scales(field: Callable[..., Array], x0: Array, times: Array) -> tuple[Array, Array, Array]:
    """Each state's size early on, the fastest time scale, and whether the start is at rest.

    All three follow the user's units, which a fixed absolute tolerance would not.
    """

    def size(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)

    def probe(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        scale, _time_scale = carry
        x = x0 + NEGLIGIBLE * scale
        jacobian = size(jax.jacfwd(lambda x: field(times[0], x))(x))
        # Products of opposite entries are free of the states' units.
        time_scale = 1 / jnp.maximum(1, jnp.sqrt(jnp.max(jacobian * jacobian.T)))
        drive = time_scale * jnp.max(size(jax.vmap(lambda s: field(s, x))(times)), axis=0)
        # Terms that cancel in the drive still leave their rounding errors in it.
        scale = jnp.maximum(jnp.abs(x), drive + time_scale * jacobian @ jnp.abs(x))
        return (scale, time_scale), drive

    start = (jnp.zeros_like(x0), jnp.ones((), x0.dtype))
    (scale, time_scale), drives = jax.lax.scan(probe, start, length=PROBE_ROUNDS)
    known = (scale > 0) & jnp.isfinite(scale)
    smallest = jnp.where(jnp.any(known), jnp.min(jnp.where(known, scale, jnp.inf)), 1)
    scale = jnp.where(known, scale, smallest)
    resting = jnp.all(drives[0] <= jnp.sqrt(NEGLIGIBLE) * scale)
    return scale, jnp.maximum(time_scale, jnp.finfo(x0.dtype).eps), resting


def _no_field(s: Any, z: Array, args: Any) -> Array:
    return jnp.zeros_like(z)


def _integrate(
    inputs: Any, first: Array, longest: Array, solver: Any, settings: Settings, adjoint: Any
) -> tuple[Array, tuple[Array, Array, Array]]:
    field, z0, s = inputs
    terms: Any = diffrax.ODETerm(field)
    if get_origin(solver.term_structure) is diffrax.MultiTerm:
        # An implicit-explicit solver gets the whole field as its implicit part.
        terms = diffrax.MultiTerm(diffrax.ODETerm(_no_field), terms)
    # pyright takes the base class's abstract tolerances for fields.
    controller = Controller(  # pyright: ignore[reportCallIssue]
        pid=diffrax.PIDController(rtol=settings.rtol, atol=NEGLIGIBLE * settings.rtol),
        longest=longest,
        adaptive=isinstance(solver, diffrax.AbstractAdaptiveSolver),
        implicit=isinstance(solver, diffrax.AbstractImplicitSolver),
        max_steps=settings.max_steps,
    )
    solution: Any = diffrax.diffeqsolve(
        terms,
        with_patient_root_finder(solver),
        jnp.zeros((), z0.dtype),
        jnp.ones((), z0.dtype),
        first,
        z0,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=s), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=settings.max_steps,
        throw=False,
    )
    limited = solution.result == diffrax.RESULTS.max_steps_reached
    diverged = (solution.result != diffrax.RESULTS.successful) & ~limited
    # The start is known even if no step succeeds. Its derivative in time comes from the solver.
    z = jnp.where((s == 0)[:, None] & ~jnp.isfinite(solution.ys[0]), z0, solution.ys[0])
    return z, (solution.ts[1][0], diverged, limited)


@eqx.filter_custom_jvp
def _either_mode(inputs: Any, steps: Any, solver: Any, settings: Settings) -> Any:
    """A plain loop, unless it is differentiated: the loop that takes both modes is slower."""
    return _integrate(inputs, steps[0], steps[1], solver, settings, diffrax.ForwardMode())


@_either_mode.def_jvp
def _either_mode_jvp(primals: Any, tangents: Any) -> Any:
    inputs, (first, _, longest), solver, settings = primals

    def run(inputs: Any) -> Any:
        return _integrate(inputs, first, longest, solver, settings, diffrax.DirectAdjoint())

    return eqx.filter_jvp(run, (inputs,), (tangents[0],))
