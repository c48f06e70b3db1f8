"""Simulating a model over a whole record in one call, each segment from a start of its own.

Every printed fit does this, so it has a small integrator of its own: importing diffrax and
compiling a solve would take several times as long as all the rest of printing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.status import Status
from .._compile.programs import compiled
from .._compile.sizes import ROOMY, pad, padded_size
from .._methods.problem import Problem
from .._model.inputs import AbstractInputs, FunctionInputs
from .._model.ode import SparseODE
from .._model.padded_inputs import pool
from .._model.run_inputs import driven, with_inputs
from .runge_kutta import along, step

# A state this many times its observed range away from the data has diverged. Only the sample
# times count, since the data may have missed a spike between them.
FAR = 100.0
# No exponential law that a record can show grows by this much.
BOUNDLESS = 1e30
# Steps that vanish this many ranges away mark a blow-up, like that of x' = exp(x). Nearer to the
# data they mark the end of a term's domain.
_OUTSIDE = 2.0
# The first step, as a share of its segment.
_FIRST_STEP = 1e-4
# Pulses of an input function are noticed if they last about this share of the segment.
_LONGEST_STEP = 1 / 256
# A jump in an input takes a few steps of this many rounding errors. A singularity takes them for
# ever.
_SHORTEST_STEP = 8
_MOST_SHORTEST_STEPS = 32
# The steps allowed: a fraction of a second's worth, and more for each sample and each segment.
_STEPS, _STEPS_PER_SAMPLE, _STEPS_PER_SEGMENT = 30_000, 32, 1000
# A rule that takes this many steps from one sample to the next is getting nowhere.
_MOST_STEPS_BETWEEN = 5000
# With more samples or coefficients, optimising the program saves more time than it takes.
_LONG_RECORD = 20_000
_LARGE_MODEL = 500
# In float32 a tighter tolerance than this many rounding errors only wastes steps.
_TIGHTEST = 100


class _Rule(NamedTuple):
    """Errors are `tolerance` of a state's size, down to the share `floor` of its range."""

    stiff: bool
    tolerance: float
    floor: float


# Each is tried if the one before gets stuck. The last is for a field that jumps, as dry friction's
# does, where a state that sticks at zero crosses the jump in every step.
_RULES = _Rule(False, 1e-8, 1e-6), _Rule(True, 1e-7, 1e-6), _Rule(False, 1e-4, 1.0)


class Paths(NamedTuple):
    """A simulation of each segment.

    Attributes:
        states: At every sample; NaN from where a segment stopped to its end.
        firsts: The position of each segment's first sample.
        status: Zero, `Status.DIVERGED` or `Status.STEP_LIMIT`.
        stop_times: The last time that each reached.
        escaped: Whether it stopped because it had left the data behind.
    """

    states: Float[np.ndarray, "time state"]
    firsts: Int[np.ndarray, " segment"]
    status: Int[np.ndarray, " segment"]
    stop_times: Float[np.ndarray, " segment"]
    escaped: np.ndarray

    @property
    def stuck(self) -> int:
        """How many segments stopped for a cause that another rule might overcome."""
        return int(
            np.count_nonzero(self.status[~self.escaped | (self.status == Status.STEP_LIMIT)])
        )

    def replacing(self, chosen: np.ndarray, other: "Paths") -> "Paths":
        """With the `chosen` segments taken from `other`."""
        rows = np.repeat(chosen, np.diff(self.firsts, append=len(self.states)))[:, None]
        rest = (np.where(chosen, new, old) for new, old in zip(other[1:], self[1:], strict=True))
        return Paths(np.where(rows, other.states, self.states), *rest)


@final
class Integrator:
    """Simulates `model` at a problem's times. `middle` and `scale` are the states' `extent`."""

    def __init__(
        self, model: SparseODE, problem: Problem, middle: np.ndarray, scale: np.ndarray
    ) -> None:
        self.t, self.middle, self.scale = np.asarray(problem.t), middle, scale
        self._run = np.repeat(np.arange(len(problem.runs), dtype=np.int32), problem.run_lengths)
        self._size = padded_size(len(self.t), ROOMY)
        self._model, self._inputs = model._unnamed(), problem.inputs
        parts = jax.tree.leaves(problem.inputs, _is_function)
        self._longest = _LONGEST_STEP if any(map(_is_function, parts)) else 1.0
        room = padded_size(len(problem.runs), ROOMY)
        if self._inputs and (pooled := pool(self._inputs, self._size, room)) is not None:
            self._model, self._inputs = with_inputs(self._model, pooled), (pooled,)
        self._rules = list(_RULES[: 1 if model.step else None])
        self._programs: dict[bool, Callable] = {}

    def __call__(
        self, firsts: np.ndarray, starts: np.ndarray, far: float = FAR, delays: Any = 0.0
    ) -> Paths:
        """From `starts` at the samples `firsts`, which must include each run's first.

        A segment stops `far` ranges from the data. It takes place later by its entry in `delays`.
        """
        lengths = np.diff(firsts, append=len(self.t))
        lasts, segment = firsts + lengths - 1, np.repeat(np.arange(len(firsts)), lengths)
        elapsed = self.t - self.t[firsts][segment]
        span = elapsed[lasts][segment]
        origins = self.t[firsts] + delays
        # A step that passed over a sample might pass over a pulse of an input.
        limit = span if self._model.inputs is None else elapsed
        columns = origins[segment], elapsed, limit, span, starts[segment]
        fresh = np.isin(np.arange(self._size), firsts)
        floats = (pad(column, self._size).astype(self.t.dtype) for column in columns)
        rows = _Row(fresh, pad(self._run, self._size), *floats)
        steps = _STEPS + _STEPS_PER_SAMPLE * len(self.t) + _STEPS_PER_SEGMENT * len(firsts)

        def attempt(rule: _Rule) -> Paths:
            states, status, reached, distance = self._follow(rule, rows, far, steps)
            status, distance = status[lasts], distance[lasts]
            escaped = (status != 0) & (
                distance > np.where(status == Status.DIVERGED, _OUTSIDE, FAR)
            )
            return Paths(states, firsts, status, origins + reached[lasts], escaped)

        best = attempt(self._rules[0])
        for rule in self._rules[1:]:
            wanted = (best.status == Status.STEP_LIMIT).any() if rule.stiff else best.stuck
            if wanted and (other := attempt(rule)).stuck < best.stuck:
                best, self._rules = other, [rule, *(r for r in self._rules if r != rule)]
        # Growth that spins faster as it grows runs out of steps before it overflows.
        return best._replace(status=np.where(best.escaped, int(Status.DIVERGED), best.status))

    def _follow(self, rule: _Rule, rows: "_Row", far: float, steps: int) -> list[np.ndarray]:
        tolerance = max(rule.tolerance, _TIGHTEST * float(np.finfo(self.t.dtype).eps))
        numbers = self.middle, self.scale, tolerance, self._longest, far, steps
        limits = _Limits(*(np.asarray(number, self.t.dtype) for number in numbers))
        floor = np.broadcast_to(rule.floor * limits.scale, rows.start.shape)
        if rule.floor < 1:
            # Growth from a tiny seed depends on every digit of it.
            floor = np.where(rows.start == 0, floor, np.minimum(floor, np.abs(rows.start)))
        rows = rows._replace(floor=floor)
        arguments = self._model, self._inputs, *jax.device_put((rows, limits)), rule.stiff
        if rule.stiff not in self._programs:
            brief = self._size <= _LONG_RECORD and self._model.coefficients.size <= _LARGE_MODEL
            self._programs[rule.stiff] = compiled(_integrate, *arguments, brief=brief)
        return [np.asarray(part)[: len(self.t)] for part in self._programs[rule.stiff](*arguments)]


def _is_function(node: Any) -> bool:
    return isinstance(node, FunctionInputs)


class _Row(NamedTuple):
    """A sample. Its time, the `limit` of a step and the segment's `span` count from `origin`."""

    fresh: Any
    run: Any
    origin: Any
    elapsed: Any
    limit: Any
    span: Any
    start: Any
    floor: Any = None


class _Limits(NamedTuple):
    middle: Any
    scale: Any
    tolerance: Any
    longest: Any
    far: Any
    steps: Any


class _Progress(NamedTuple):
    """The last step led to `x` at `time` along `curve`, and had the length `taken`.

    A segment goes no further once it has `strayed` from the data, or `stalled` short of a sample.
    """

    time: Array
    x: Array
    curve: Array
    taken: Array
    proposed: Array
    shortest_steps: Array
    steps: Array
    strayed: Array
    stalled: Array


def _integrate(
    model: SparseODE, inputs: tuple[AbstractInputs, ...], rows: _Row, limits: _Limits, stiff: bool
) -> tuple[Array, Array, Array, Array]:
    """At each sample: the state, the status, the time reached, and the distance from the data."""

    def distance(x: Array) -> Array:
        return jnp.max(jnp.abs(x - limits.middle) / limits.scale)

    def lost(now: _Progress) -> Array:
        singular = now.shortest_steps > _MOST_SHORTEST_STEPS
        return now.strayed | singular | ~(distance(now.x) <= BOUNDLESS)

    def begin(row: _Row, steps: Array) -> _Progress:
        zero, curve = jnp.zeros_like(steps), jnp.zeros((4, len(row.start)), steps.dtype)
        first = _FIRST_STEP * row.span
        return _Progress(zero, row.start, curve, zero + 1, first, zero, steps, zero > 0, zero > 0)

    def reach(now: _Progress, row: _Row) -> tuple[_Progress, tuple[Array, ...]]:
        field = driven(model, inputs, row.run)
        now = jax.tree.map(lambda a, b: jnp.where(row.fresh, a, b), begin(row, now.steps), now)
        most = jnp.minimum(limits.steps, now.steps + _MOST_STEPS_BETWEEN)
        now = jax.lax.while_loop(
            lambda now: (now.time < row.elapsed) & ~lost(now) & (now.steps < most) & ~now.stalled,
            lambda now: _advance(field, now, row, limits, stiff),
            now,
        )
        share = 1 - (now.time - row.elapsed) / now.taken
        x = now.x + (along(now.curve, share) - now.curve[0])
        short = now.strayed | (now.time < row.elapsed)
        now = now._replace(
            strayed=now.strayed | (~short & (distance(x) > limits.far)), stalled=short
        )
        status = jnp.where(lost(now), int(Status.DIVERGED), short * int(Status.STEP_LIMIT))
        return now, (jnp.where(short, jnp.nan, x), status, now.time, distance(now.x))

    first = jax.tree.map(lambda column: column[0], rows)
    return jax.lax.scan(reach, begin(first, jnp.zeros_like(limits.steps)), rows)[1]  # pyright: ignore[reportReturnType]


def _advance(
    field: SparseODE, now: _Progress, row: _Row, limits: _Limits, stiff: bool
) -> _Progress:
    """Try one step, and choose the next one's length."""
    if field.step:
        time = now.time + field.step
        time = jnp.where(time > row.elapsed - field.step / 2, row.elapsed, time)
        return now._replace(time=time, x=field(row.origin + now.time, now.x), steps=now.steps + 1)
    end = jnp.minimum(now.time + now.proposed, row.limit)
    length = end - now.time
    curve, error, order = step(field, row.origin + now.time, now.x, length, stiff)
    x = now.x + curve[0]
    # A state far from zero is judged by its range, until it leaves that range.
    size = jnp.maximum(jnp.abs(x), jnp.abs(now.x))
    size = jnp.minimum(size, limits.scale + jnp.abs(now.x - limits.middle))
    error = jnp.abs(error) / (limits.tolerance * (size + row.floor))
    error = jnp.where(jnp.isfinite(error + x), error, jnp.inf).max()

    eps = jnp.finfo(x.dtype).eps
    shortest = _SHORTEST_STEP * eps * jnp.maximum(now.time, eps * row.span)
    at_limit = now.proposed < 2 * shortest
    keep = (error <= 1) | (at_limit & (error < jnp.inf))
    proposed = length * jnp.clip(0.9 * error ** (-1 / order), 0.2, 5.0)
    # A step that was cut short says nothing against a longer one.
    proposed = jnp.maximum(proposed, jnp.where(keep & (end == row.limit), now.proposed, shortest))
    moved = now._replace(time=end, x=x, curve=curve, taken=length)
    return jax.tree.map(lambda a, b: jnp.where(keep, a, b), moved, now)._replace(
        proposed=jnp.minimum(proposed, limits.longest * row.span),
        shortest_steps=(now.shortest_steps + 1) * at_limit,
        steps=now.steps + 1,
    )
