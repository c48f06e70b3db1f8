"""Choosing a start for the parameters among many draws, by a regression on smoothed slopes.

A draw costs one evaluation of the terms, so this finds narrow optima, such as a frequency's.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio
from ..._linalg.inverses import inverse_root
from ..guesses import Sought
from .gauss_newton import Setting

# Intervals that a draw is judged on.
_MOST_ROWS = 1024

# In roundings of unit columns. It also is the least share of the slopes that is left unexplained.
_RIDGE_ROUNDINGS = 1e6


def best_draws(
    setting: Setting,
    sought: Sought,
    states: Float[Array, "time state"],
    used: Bool[Array, "kind term"],
    numbers: tuple[Array, Array],
    any_sign: Bool[Array, ""],
) -> Float[Array, "kind parameter"]:
    """For each row of `used` terms, the draw in a range of `numbers` with which they fit best."""
    problem, record, rules = setting.problem, setting.record, setting.restrictions
    count, run = record.timeline.n_samples, jnp.asarray(record.timeline.run)
    rows = jnp.arange(min(len(states), _MOST_ROWS))
    rows, real = (rows * jnp.maximum(count / len(rows), 1)).astype(int), rows < count
    steps = record.steps[rows]
    weights = jnp.sqrt(steps) * (real & record.sampling.linked[rows])
    ends = states[rows].T, jnp.roll(states, -1, axis=0)[rows].T
    middle = problem.t[rows] + steps / 2, (ends[0] + ends[1]) / 2, run[rows]
    slopes = ratio(ends[1] - ends[0], steps) * weights
    if problem.step:
        middle, slopes = (problem.t[rows], ends[0], run[rows]), ends[1] * weights
    ridge = _RIDGE_ROUNDINGS * jnp.finfo(states.dtype).eps
    identity = jnp.eye(used.shape[1], dtype=states.dtype)

    def misfits(parameters: Array) -> Float[Array, " kind"]:
        moved = problem.at(parameters[None])
        terms = jnp.where(weights > 0, moved.library.columns(moved.variables(*middle)), 0) * weights
        targets = (slopes - rules.fixed @ terms)[problem.dynamic]
        units = ratio(terms, jnp.linalg.norm(terms, axis=1, keepdims=True))
        gram = units @ units.T

        def unexplained(equation: tuple[Array, Array]) -> Array:
            target, kept = equation
            root = inverse_root(jnp.where(kept[:, None] & kept, gram, 0) + ridge * identity)
            explained = jnp.sum((root @ (kept * (units @ target))) ** 2)
            return (1 + ridge) * (target @ target) - explained

        kept = jax.lax.collapse(rules.free[problem.dynamic] & used[:, None], 0, 2)
        left = jax.lax.map(unexplained, (jnp.tile(targets, (len(used), 1)), kept))
        return jnp.log(jnp.where(left == 0, 1, left)).reshape(len(used), -1).sum(axis=1)

    def consider(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The last turns try each winner with the centres' signs, which may give the same terms.
        (best, least), again = carry, number >= numbers[1]
        mirror = jnp.copysign(best[jnp.maximum(number - numbers[1], 0)], sought.centres)
        mirror = jnp.clip(mirror, sought.lower, sought.upper)
        values = jnp.where(again, mirror, sought.draw(number, any_sign))
        scores = misfits(values)
        better = scores < least + again * ridge**0.5
        return jnp.where(better[:, None], values, best), jnp.where(better, scores, least)

    start = jnp.tile(sought.centres, (len(used), 1)), jnp.full(len(used), jnp.inf, states.dtype)
    stop = numbers[1] + any_sign * len(used)
    return jax.lax.fori_loop(numbers[0], stop, consider, start)[0]
