"""Where to look for the parameters inside terms: about their guesses, or their likely sizes."""

import dataclasses
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import held_fixed, is_concrete, namespace, to_device
from .._compile.programs import call_compiled
from .._libraries.expressions import Number
from .._libraries.written import written_parts
from .._linalg.derivatives import ratio
from .magnitudes import RATE, Balance
from .problem import Problem
from .unknowns import Unknowns

# The guesses, and the first nine kinds of drawn start.
STARTS = 10

# A guess may be off by this factor, and a size from dimensional analysis by this many deviations.
_GUESS_RANGE = 30.0
_DEVIATIONS = 4.0

# Enough to tell those deviations to a tenth.
_SIZES_DRAWN = 64


@final
class Sought(Unknowns):
    """Unknowns to be sought from many starts, of which the library's own values are the first.

    Attributes:
        centres: What the other starts scatter about. None is zero.
        ranges: How far they scatter, in logarithms.
        offsets: Random shares, which choose the sizes and the signs.
    """

    starts: Int[Array, ""]
    centres: Float[Array, " parameter"]
    ranges: Float[Array, " parameter"]
    offsets: Float[Array, "2 parameter"]

    def settled(self) -> Unknowns:
        """The same unknowns, to be estimated from the library's values alone."""
        return Unknowns(**_fields(self))

    def draw(self, number: Array, any_sign: Bool[Array, ""]) -> Float[Array, " parameter"]:
        """Values within the bounds. Any run of successive draws covers the ranges evenly."""
        strides = _strides(self.offsets.size).reshape(self.offsets.shape)
        size, sign = (self.offsets + number * strides.astype(self.offsets.dtype)) % 1
        # They crowd about the centre, for a threshold on a variable that is far from zero.
        values = self.centres * jnp.exp(self.ranges * (2 * size - 1) * jnp.abs(2 * size - 1))
        values = jnp.where(any_sign & (sign < 0.5), -values, values)
        return within_bounds(values, self.lower, self.upper, size)


def _fields(unknowns: Unknowns) -> dict[str, Any]:
    return {field.name: getattr(unknowns, field.name) for field in dataclasses.fields(Unknowns)}


def _strides(count: int) -> np.ndarray:
    """Powers of the generalised golden ratio, whose multiples modulo one leave no gaps."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (count + 1))
    return root ** -np.arange(1.0, count + 1)


def within_bounds(values: Array, lower: Array, upper: Array, share: Any) -> Array:
    """`values`, and for those out of bounds something inside: `share` of the way, if both exist."""
    beyond = jnp.where(jnp.isfinite(lower), lower + jnp.abs(values), upper - jnp.abs(values))
    inside = jnp.where(jnp.isfinite(upper - lower), lower + share * (upper - lower), beyond)
    return jnp.where((lower < values) & (values < upper), values, inside)


def sought(problem: Problem, starts: int = STARTS, key: PRNGKeyArray | None = None) -> Problem:
    """`problem` with its unknowns `Sought`, and a likely value for each that has no guess."""
    unknowns: Any = problem.unknowns
    if own := [name for name, flag in zip(unknowns.names, unknowns.per_run, strict=False) if flag]:
        raise ValueError(
            f"The parameters {own} differ by run, which only calibrate can estimate. Write the "
            "terms again."
        )
    # Known values are padded, so that other lengths share the program.
    padded = problem.padded() if is_concrete(problem) else held_fixed(problem)
    first, centres, ranges = call_compiled(_first_guesses, padded, brief=True)
    shape = 2, len(unknowns.names)
    offsets = np.full(shape, 0.5) if key is None else jax.random.uniform(key, shape)
    found = Sought(
        **_fields(unknowns),
        starts=to_device(starts),
        centres=centres,
        ranges=ranges,
        offsets=to_device(offsets),
    )
    library = jax.device_put(problem.at(namespace(first).asarray(first)).library)
    return dataclasses.replace(problem, library=library, unknowns=found)


def _first_guesses(problem: Problem) -> tuple[Array, Array, Array]:
    unknowns: Any = problem.unknowns
    given = unknowns.table(problem.library)[0]
    sizes, ranges = jnp.ones_like(given), jnp.full_like(given, np.log(_GUESS_RANGE))
    if parts := [part for part in written_parts(problem.library) if part.parameters]:
        balance, names = Balance(), [name for part in parts for name in part.parameters]
        for node in (node for part in parts for node in part.nodes):
            # A coefficient takes up any size, so only what holds inside the term counts.
            balance.equate(node, Number(0.0))
        variables, rate = _sizes(problem)
        known = dict(zip(parts[0].variables or (), variables, strict=True)) | {RATE.name: rate}
        drawn = balance.draws(names, known, _SIZES_DRAWN).astype(given.dtype)
        places = np.array([unknowns.names.index(name) for name in names])
        sizes = sizes.at[places].set(drawn[0])
        ranges = ranges.at[places].set(_DEVIATIONS * jnp.log(drawn).std(axis=0))
    sizes = jnp.where(unknowns.upper <= 0, -sizes, sizes)
    first = jnp.where(
        unknowns.guessed, given, within_bounds(sizes, unknowns.lower, unknowns.upper, 0.5)
    )
    scaled = unknowns.guessed & (given != 0)
    centres = jnp.where(first == 0, sizes, first)
    return first[None], centres, jnp.where(scaled, np.log(_GUESS_RANGE), ranges)


def _sizes(problem: Problem) -> tuple[Float[Array, " variable"], Float[Array, ""]]:
    """Each variable's root mean square, and the inverse of the time in which the data change."""
    timeline, y = problem.timeline, problem.y
    spread, run, index = jnp.nanstd(y, axis=0), jnp.asarray(timeline.run), jnp.arange(len(y))

    def rate(lag: Array) -> Array:
        later = jnp.minimum(index + lag, len(y) - 1)
        moves = jnp.where(((run[later] == run) & (later > index))[:, None], y[later] - y, jnp.nan)
        waits = jnp.where(jnp.isnan(moves), jnp.nan, (problem.t[later] - problem.t)[:, None])
        moved = jnp.nanmean(moves**2, axis=0) > spread**2
        return jnp.where(moved, ratio(1.0, jnp.nanmean(waits, axis=0)), 0).max()

    rates = jax.lax.map(rate, 2 ** jnp.arange(len(y).bit_length()))
    fastest = jnp.maximum(rates.max(), timeline.n_runs / problem.steps.sum())
    sizes = [
        spread[channel] * fastest**depth if depth else jnp.sqrt(jnp.nanmean(y[:, channel] ** 2))
        for channel in range(y.shape[1])
        for depth in range(problem.order)
    ]
    inputs = jnp.sqrt(timeline.mean(problem.inputs_at(problem.input_times) ** 2))
    every = jnp.concatenate([jnp.stack(sizes), jnp.ones(problem.hidden, y.dtype), inputs])
    return jnp.where((every > 0) & (every < jnp.inf), every, 1), fastest
