"""Step-size control that tells a blow-up from a hard step, and gives up on it early."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

# Steps shorter than this many rounding errors of the time cannot be refined further.
SHORTEST_STEP = 8
# A jump in an input may take a few shortest steps to cross. A singularity takes them for ever.
MOST_SHORTEST_STEPS = 32
# Progress is reviewed after each stretch of this many steps.
STRETCH = 1024
# A solution this many times its initial scale, growing and ever slower to solve, has run away.
RUNAWAY_GROWTH = 10.0
# Growth within one stretch that a bounded oscillation does not show by chance.
STILL_GROWING = 1.05
# Steps that follow a motion move a state by dozens of times its size in a stretch. Steps that are
# short only for stability's sake, as in a stiff model, move it by less than its size.
LEAST_TRAVEL = 4.0
# An implicit stage has converged when its last correction is this share of the tolerance.
NEGLIGIBLE_CORRECTION = 1e-3


class _Progress(NamedTuple):
    inner: Any
    steps: Array
    shortest_steps: Array
    peak: Array
    travel: Array
    # As they stood at the last review.
    reviewed_time: Array
    reviewed_peak: Array
    reviewed_advance: Array


@final
class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """diffrax's PID control, or fixed steps, for times in [0, 1] and states of order one.

    It reports a blow-up as `RESULTS.dt_min_reached`. Under `vmap` all members step until the last
    has finished, so a member that cannot finish must not use up its step limit. An `implicit`
    solver is given all its steps, since the jump of a relaxation oscillator looks like a runaway.
    """

    pid: diffrax.PIDController
    longest: Array
    adaptive: bool
    implicit: bool
    max_steps: int

    @property
    def rtol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pid.rtol

    @property
    def atol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pid.atol

    @property
    def norm(self) -> Callable[..., Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.pid.norm

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple[Any, _Progress]:
        end, inner = self.pid.init(terms, t0, t1, y0, dt0, args, func, error_order)
        end = jnp.minimum(end, t0 + self.longest) if self.adaptive else t0 + self.longest
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), y0.dtype)
        return end, _Progress(inner, count, count, zero, zero, zero, zero, zero)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: _Progress,
    ) -> tuple[Any, Any, Any, Any, _Progress, Any]:
        state = controller_state
        y0, y1, y_error = jax.lax.stop_gradient((y0, y1_candidate, y_error))
        finite = jnp.all(jnp.isfinite(y1))
        if self.adaptive:
            y_error = jnp.where(finite, y_error, jnp.inf)
            accurate, start, end, _, inner, _ = self.pid.adapt_step_size(
                t0, t1, y0, jnp.where(finite, y1, y0), args, y_error, error_order, state.inner
            )
            eps = jnp.finfo(y1.dtype).eps
            shortest = SHORTEST_STEP * eps * jnp.maximum(t0, eps)
            at_limit = t1 - t0 < 2 * shortest
            keep = accurate | (at_limit & finite & jnp.all(jnp.isfinite(y_error)))
            step = jnp.clip(end - start, shortest, self.longest)
            state = state._replace(inner=inner, shortest_steps=state.shortest_steps + at_limit)
            singular = state.shortest_steps > MOST_SHORTEST_STEPS
        else:
            keep, step, singular = finite, self.longest, ~finite

        start = jnp.where(keep, t1, t0)
        state, runaway, moving = self._review(state, start, y0, jnp.where(keep, y1, y0))
        results = diffrax.RESULTS
        cause = results.where(singular | moving, results.dt_min_reached, results.max_steps_reached)
        result = results.where((singular | runaway) & (start < 1), cause, results.successful)
        return keep, start, start + jax.lax.stop_gradient(step), False, state, result

    def _review(
        self, state: _Progress, time: Array, y0: Array, y1: Array
    ) -> tuple[_Progress, Array, Array]:
        """Catch growth that never overflows, and say if it spins faster or only gets stiffer."""
        steps, peak = state.steps + 1, jnp.maximum(state.peak, jnp.max(jnp.abs(y1)))
        size = jnp.abs(y0) + jnp.abs(y1) + self.atol / self.rtol
        travel = state.travel + jnp.max(jnp.abs(y1 - y0) / size)
        due = steps % STRETCH == 0
        advance = time - state.reviewed_time
        growing = (peak > RUNAWAY_GROWTH) & (peak > STILL_GROWING * state.reviewed_peak)
        slowing = advance < state.reviewed_advance
        hopeless = advance * (self.max_steps - steps) / STRETCH < 1 - time
        state = state._replace(
            steps=steps,
            peak=peak,
            travel=jnp.where(due, 0, travel),
            reviewed_time=jnp.where(due, time, state.reviewed_time),
            reviewed_peak=jnp.where(due, peak, state.reviewed_peak),
            reviewed_advance=jnp.where(due, advance, state.reviewed_advance),
        )
        watched = self.adaptive and not self.implicit
        return state, due & growing & slowing & hopeless & watched, travel > LEAST_TRAVEL


class _PatientChord(diffrax.VeryChord):
    """diffrax's root finder, which accepts corrections that are far below its tolerance.

    `VeryChord` takes two corrections of mere rounding error for a failure to converge. The step
    then shrinks, which makes the corrections smaller still, and the solve never recovers.
    """

    def __init__(self, original: diffrax.VeryChord) -> None:
        for field in dataclasses.fields(original):
            setattr(self, field.name, getattr(original, field.name))

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any
    ) -> tuple[Any, Any]:
        done = state.diffsize < NEGLIGIBLE_CORRECTION
        settled = eqx.tree_at(lambda s: s.diffsize, state, jnp.where(done, 0, state.diffsize))
        return super().terminate(fn, y, args, options, settled, tags)


def with_patient_root_finder(solver: Any) -> Any:
    """`solver`, with `_PatientChord` if it has diffrax's default root finder."""
    finder = getattr(solver, "root_finder", None)
    if type(finder) is not diffrax.VeryChord:
        return solver
    return eqx.tree_at(lambda s: s.root_finder, solver, _PatientChord(finder))
