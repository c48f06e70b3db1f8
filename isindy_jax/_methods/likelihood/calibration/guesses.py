"""Tables to start from: measured starts from the data, and the rest by dimensional analysis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._libraries.expressions import Call, Name, Node, Number
from ...._linalg.derivatives import ratio
from ...guesses import within_bounds
from ...magnitudes import NARROW, RATE, USUAL, Balance
from ...problem import Problem
from ..layout import depths
from ..record import scales_of
from .quadratic import conditional_errors, covariance
from .table import Columns, law_of

# The kinds of guess, in turn. Most values in a law are written to be positive, and stay so if they
# move in logarithms. Some guesses may cross zero, and some begin with random signs.
_CROSSES = np.array([0, 0, 0, 0, 1, 0, 1, 1], bool)
_SIGNED = np.array([0, 0, 0, 0, 0, 0, 1, 1], bool)

# A value that moves in logarithms does so down to this share of its first size.
_FAR_BELOW = 1e-4

# A valley is followed this far, in powers of e, if a parameter's relative error is above that.
_HOPS, _LOOSE = np.array([1.0, -1.0, 2.0, -2.0]), 0.05


class Outline(NamedTuple):
    """What a smoother shows of each channel. `rate` is in spreads over time, `pace` per sample."""

    values: Float[Array, "time channel"]
    noise: Float[Array, " channel"]
    spread: Float[Array, " channel"]
    rate: Float[Array, " channel"]
    pace: Float[Array, " channel"]

    @staticmethod
    def of(problem: Problem, values: Array, noise: Array) -> "Outline":
        seen = ~jnp.isnan(problem.y)
        spread = scales_of(jnp.nan_to_num(problem.y), seen, jnp.ones_like(noise[0]))[1]
        changes = jnp.abs(jnp.roll(values, -1, axis=0) - values) * (problem.steps > 0)[:, None]
        # A channel that hardly moves is still given the time of one crossing.
        travel = jnp.maximum(changes.sum(axis=0) / spread, len(problem.timeline.starts))
        rate, pace = travel / problem.steps.sum(), travel / seen.sum(axis=0)
        return Outline(values, noise, spread, rate, pace)


class Guesses(NamedTuple):
    """The first is the user's, as far as there is one. `scales` are as `quadratic.step` takes."""

    tables: Float[Array, "guess run column"]
    scales: Float[Array, "guess run column"]


def users_guess(problem: Problem) -> Float[Array, "run column"]:
    """The table as far as the user has guessed it, and NaN elsewhere."""
    starts, named = law_of(problem).starts[:, Columns.of(problem).free], problem.unknowns
    if named is None:
        return starts
    values = jnp.where(named.guessed, named.table(problem.library, len(starts)), jnp.nan)
    return jnp.concatenate([values, starts], axis=1)


def guesses(problem: Problem, outline: Outline, count: int) -> Guesses:
    columns, named, given = Columns.of(problem), problem.unknowns, users_guess(problem)
    names = [*(named.names if named else ()), *(_variables(problem)[i] for i in columns.free)]
    random, number = np.random.default_rng(0), np.arange(count)[:, None, None]
    shape = count, 1, len(names)
    normal, uniform = random.normal(size=shape) * (number > 0), random.uniform(size=shape)
    flips = _SIGNED[number % len(_SIGNED)] & (random.uniform(size=shape) < 0.5)
    sizes = _sizes(problem, outline, names, count)[:, None]
    tables = sizes * np.where(flips, -1, 1)
    steps = sizes * np.where(_CROSSES[number % len(_CROSSES)], 1, _FAR_BELOW)

    # A guess may be poor. Every other attempt stays near it, and the rest forget it.
    near = ~jnp.isnan(given) & (number % 2 == 0)
    tables = jnp.where(near, given * np.exp(NARROW * normal), tables)
    steps = jnp.where(near & (given != 0), jnp.abs(given) * steps / sizes, steps)
    for column, state in enumerate(columns.free.tolist(), columns.named):
        if (seen := _seen_start(problem, outline, state, normal[..., column])) is not None:
            chosen = near[..., column] & (number[..., 0] == 0)
            tables = tables.at[..., column].set(jnp.where(chosen, tables[..., column], seen[0]))
            steps = steps.at[..., column].set(seen[1])

    return Guesses(within_bounds(tables, columns.lower, columns.upper, uniform), steps)


def hops_from(problem: Problem, table: Array, gram: Array, count: int) -> tuple[Guesses, Array]:
    """Starts from which another optimum may be found beside this one, and whether to try them.

    They lie far along its loosest valleys. Rates behind a hidden state may also change places.
    """
    columns = Columns.of(problem)
    scale = conditional_errors(columns, gram)
    size = jnp.hypot(table, scale)
    relative = covariance(columns, gram) / (size[:, None] * size[..., None])
    variances = jnp.diagonal(relative, axis1=1, axis2=2) * (np.arange(len(size[0])) < columns.named)
    # Column j of a covariance is how the others follow when value j is moved.
    ranks = np.arange(count) // len(_HOPS) % table.shape[1]
    loosest = jnp.argsort(-columns.tied(variances), axis=1)[:, ranks]
    valleys = jnp.take_along_axis(relative, loosest[..., None], axis=1).swapaxes(0, 1)
    moves = ratio(valleys, jnp.abs(valleys).max(axis=-1, keepdims=True))
    moves *= np.resize(_HOPS, count)[:, None, None]
    tables = table * jnp.cosh(moves) + size * jnp.sinh(moves)
    worthwhile = (variances > _LOOSE**2).any()
    if problem.n_states > np.sum(problem.measured >= 0) and columns.named > 1:
        swapped = _swapped(table, columns.named, count // 2)
        tables, worthwhile = tables.at[-len(swapped) :].set(swapped), jnp.ones((), bool)
    tables = jax.vmap(columns.tied)(tables).clip(columns.lower, columns.upper)
    return Guesses(tables, jnp.broadcast_to(scale, tables.shape)), worthwhile


def _swapped(table: Array, named: int, count: int) -> Array:
    """`table` with two parameters exchanged, for the pairs that are most alike in size."""
    pairs = np.transpose(np.triu_indices(named, 1))
    orders = np.tile(np.arange(table.shape[1]), (len(pairs), 1))
    np.put_along_axis(orders, pairs, pairs[:, ::-1], axis=1)
    sizes = jnp.log(jnp.abs(table[0]))[pairs]
    nearest = jnp.argsort(jnp.abs(sizes[:, 0] - sizes[:, 1]))[:count]
    return table[:, jnp.asarray(orders)[nearest]].swapaxes(0, 1)


def _variables(problem: Any) -> tuple[str, ...]:
    return problem.library.variables


def _seen_start(
    problem: Problem, outline: Outline, state: int, normal: np.ndarray
) -> tuple[Array, Array] | None:
    """The start and scale of a state that is measured, or is the slope of one."""
    measured, first = problem.measured.tolist(), problem.timeline.starts
    if state in measured:
        channel = measured.index(state)
        values, noise = outline.values[:, channel], outline.noise[channel]
        noise = jnp.maximum(noise, _FAR_BELOW**2 * outline.spread[channel])
        # Growth from within the noise needs a start of the right sign, and of any small size.
        seed = jnp.where(values.mean() < 0, -noise, noise) * np.exp(USUAL * normal - 1)
        start = jnp.where(jnp.abs(values[first]) < 2 * noise, seed, values[first])
        return start, jnp.abs(start)
    if depths(problem.orders)[state] == 0 or state - 1 not in measured:
        return None
    channel = measured.index(state - 1)
    values = outline.values[:, channel]
    rise, size = jnp.roll(values, -1) - values, outline.spread[channel] * outline.rate[channel]
    return ratio(rise, problem.steps)[first], size


def _sizes(problem: Any, outline: Outline, names: list[str], count: int) -> Array:
    """Draws of the sizes of the `names`. That of a hidden state stands for its start."""
    law, terms, balance = law_of(problem), problem.library, Balance()
    states, rate = terms.variables[: terms.n_states], jnp.exp(jnp.log(outline.rate).mean())
    known: dict[str, Any] = {RATE.name: rate}

    def fact(value: Any) -> Name:
        """A name that no text can hold, for a size that is known."""
        known[name := f"\0{len(known)}"] = jnp.where(value > 0, value, 1)
        return Name(name)

    def typical(values: Array) -> Array:
        return jnp.sqrt(jnp.nanmean(values**2, axis=0))

    levels = jnp.where(typical(problem.y) > 0, typical(problem.y), 1)
    for name, values in zip(
        terms.variables[len(states) :], problem.inputs_at(problem.t).T, strict=True
    ):
        size = jnp.where((values == problem.t).all(), 1 / rate, typical(values))
        known[name] = jnp.where(size > 0, size, 1)
    for name, value in zip(terms.parameters, terms.values, strict=True):
        if name not in names:
            known[name] = jnp.where(value.any(), jnp.abs(value).max(), 1)

    slopes: dict[str, Node] = {state: Call("*", (Name(state), RATE)) for state in states}
    for channel, reading in enumerate(law.readings):
        if law.measured[channel] < 0:
            balance.equate(reading, fact(levels[channel]), NARROW)
        else:
            state = states[law.measured[channel]]
            known[state] = levels[channel]
            slopes[state] = fact(outline.spread[channel] * outline.rate[channel])
    for row, column, weight in law.addends:
        balance.equate(Call("*", (Number(weight), terms.nodes[column])), slopes[states[row]])

    # A hidden state is about as large as its start, and failing all else as the data.
    data = jnp.exp(jnp.log(levels).mean())
    for index, state in enumerate(states):
        if law.formulas[index] is not None:
            balance.equate(Name(state), law.formulas[index])
        elif state not in known and not depths(law.orders)[index]:
            start = jnp.nan_to_num(jnp.abs(law.starts[:, index])).max()
            doubt = 2 * USUAL if law.free[index] else NARROW
            balance.equate(Name(state), fact(jnp.where(start > 0, start, data)), doubt)

    unknown = [name for name in dict.fromkeys([*names, *states]) if name not in known]
    drawn = dict(zip(unknown, balance.draws(unknown, known, count).T, strict=True))
    sizes = [jnp.broadcast_to((known | drawn)[name], (count,)) for name in names]
    return jnp.stack(sizes, axis=1)
