"""Choosing a start for the parameters among many draws, by a regression on smoothed slopes.

It costs a hundredth of a round for each draw, and finds narrow optima, such as a frequency's.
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


def best_draw(
    setting: Setting,
    sought: Sought,
    states: Float[Array, "time state"],
    used: Bool[Array, " term"],
    numbers: tuple[Array, Array],
    any_sign: Bool[Array, ""],
) -> Float[Array, " parameter"]:
    """Of the draws in a range of `numbers`, that with which the `used` terms fit best."""
    problem, record, rules = setting.problem, setting.record, setting.restrictions
    count, run = record.timeline.n_samples, jnp.asarray(record.timeline.run)
    rows = jnp.arange(min(len(states), _MOST_ROWS))
    rows, real = (rows * jnp.maximum(count / len(rows), 1)).astype(int), rows < count
    steps = record.steps[rows]
    weights = jnp.sqrt(steps) * (real & record.sampling.linked[rows])
    ends = states[rows].T, jnp.roll(states, -1, axis=0)[rows].T
    middle = problem.t[rows] + steps / 2, (ends[0] + ends[1]) / 2, run[rows]
    slopes = ratio(ends[1] - ends[0], steps) * weights
    ridge = _RIDGE_ROUNDINGS * jnp.finfo(states.dtype).eps
    identity = jnp.eye(len(used), dtype=states.dtype)

    def misfit(parameters: Array) -> Array:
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

        left = jax.lax.map(unexplained, (targets, (rules.free & used)[problem.dynamic]))
        return jnp.log(jnp.where(left == 0, 1, left)).sum()

    def consider(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        score = misfit(sought.draw(number, any_sign))
        return jnp.where(score < best[1], number, best[0]), jnp.fmin(score, best[1])

    start = numbers[0], jnp.full((), jnp.inf, states.dtype)
    return sought.draw(jax.lax.fori_loop(*numbers, consider, start)[0], any_sign)
