"""A system's trajectory inside a compiled program, from any start and at any times."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compile.programs import call_compiled
from .._compile.user_code import Function
from .._model.given_field import GivenField
from .._model.iteration import step_of
from .._model.ode import SparseODE
from .._results.runge_kutta import step
from .system import System

# Of each step, relative to the state: far below any noise. Single precision gets what it can hold.
_TOLERANCE, _LEAST_ROUNDING_ERRORS = 1e-11, 100
# Errors are relative to a state's size, down to this share of its largest value.
_NEGLIGIBLE = 1e-3
# A trajectory that needs more steps has met a singularity or stiffness, and is given up.
_STEPS_PER_TIME, _SPARE_STEPS = 32, 20_000
# The usual step control: a margin, and the most that one step may shrink or grow.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 5.0


@final
class Dynamics(eqx.Module):
    """A vector field, each state's usual size, and whether it needs a stiff rule."""

    field: SparseODE | GivenField
    sizes: Float[ArrayLike, " state"]
    stiff: bool = eqx.field(static=True)

    @staticmethod
    def of(system: System) -> "Dynamics":
        """With the first rule that gets through the system's own trajectory."""
        model, sizes = system.model, np.abs(system.states).max(axis=0)
        if not isinstance(model, SparseODE):
            model = GivenField(Function(model), len(sizes), step_of(model))
        explicit = Dynamics(model, np.where(sizes > 0, sizes, sizes.max() or 1.0), stiff=False)
        for each in (explicit, dataclasses.replace(explicit, stiff=True)):
            found = call_compiled(path, each, system.t, system.initial_condition, brief=True)
            if np.isfinite(found).all():
                return each
        raise ValueError(
            "Random starts, random times and process noise integrate the system in each trial, and "
            "it needs too many steps for that. Shorten t, or smooth any jump in the equations."
        )


def path(
    dynamics: Dynamics,
    t: Float[ArrayLike, " time"],
    start: Float[ArrayLike, " state"],
    kicks: Float[Array, "interval state"] | None = None,
) -> Float[Array, "time state"]:
    """The states at `t`, which are NaN from where the trajectory diverges.

    `kicks` are added to the state on reaching each time after the first.
    """
    t, start = jnp.asarray(t, float), jnp.asarray(start, float)
    tolerance = max(_TOLERANCE, _LEAST_ROUNDING_ERRORS * float(jnp.finfo(t.dtype).eps))
    floor = _NEGLIGIBLE * jnp.asarray(dynamics.sizes)

    def cross(carry: tuple, interval: tuple) -> tuple[tuple, Array]:
        # Time is counted from the interval's start, so a late origin limits no step.
        origin, span, kick = interval

        def going(now: tuple) -> Array:
            elapsed, x, length, left = now
            moving = (elapsed + length > elapsed) & jnp.isfinite(x).all()
            return (elapsed < span) & (left > 0) & moving

        def attempt(now: tuple) -> tuple:
            elapsed, x, length, left = now
            last = length >= span - elapsed
            tried = jnp.where(last, span - elapsed, length)
            taken = step(dynamics.field, origin + elapsed, x, tried, dynamics.stiff)
            after = x + taken.curve[0]
            error = jnp.max(jnp.abs(taken.error) / (tolerance * jnp.maximum(jnp.abs(x), floor)))
            error = jnp.where(jnp.isfinite(error + after.sum()), error, jnp.inf)
            proposed = tried * jnp.clip(_SAFETY * error ** (-1 / taken.order), _SHRINK, _GROW)
            good = error <= 1
            return (
                jnp.where(good, jnp.where(last, span, elapsed + tried), elapsed),
                jnp.where(good, after, x),
                jnp.where(good & last, jnp.maximum(length, proposed), proposed),
                left - 1,
            )

        def iterate(now: tuple) -> tuple:
            (elapsed, x, _, left), size = now, dynamics.field.step or 1
            after = dynamics.field(origin + elapsed, x).astype(x.dtype)
            elapsed = jnp.where(elapsed + 1.5 * size > span, span, elapsed + size)
            return elapsed, jnp.where(jnp.isfinite(after), after, jnp.nan), now[2], left - 1

        advance = iterate if dynamics.field.step else attempt
        elapsed, x, length, left = jax.lax.while_loop(going, advance, (0 * span, *carry))
        x = jnp.where(elapsed >= span, x if kick is None else x + kick, jnp.nan)
        return (x, length, left), x

    steps: Any = jnp.asarray(_SPARE_STEPS + _STEPS_PER_TIME * len(t))
    first = start, (t[-1] - t[0]) / len(t), steps
    return jnp.concatenate(
        [start[None], jax.lax.scan(cross, first, (t[:-1], jnp.diff(t), kicks))[1]]
    )
