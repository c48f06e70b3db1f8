"""The best of several attempts at one fit, made one after another by the same programs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._compile.stages import repeat, stage
from ..problem import LITTLE_OF_A_FIT

_Result = TypeVar("_Result")


def best_of(count: Array, attempt: Callable[[Array], tuple[Array, Any]], blank: _Result) -> _Result:
    """The result with the lowest score, of `attempt(0)` up to `attempt(count - 1)`. A driver.

    `attempt` returns a score and a result in the shape of `blank`. A score of NaN is the worst.
    """

    def one(carry: tuple) -> tuple:
        return _keep(carry, count, *attempt(carry[1]))

    return repeat(lambda carry: carry[0], one, (*_first(count), blank))[3]


@stage(optimised_from=LITTLE_OF_A_FIT)
def _first(count: Array) -> tuple[Array, Array, Array]:
    return count > 0, jnp.zeros_like(count), jnp.full((), jnp.inf, float)


@stage(optimised_from=LITTLE_OF_A_FIT)
def _keep(carry: tuple, count: Array, score: Array, result: Any) -> tuple:
    _, number, least, best = carry
    better = (score < least) | (number == 0)
    least = jnp.where(score < least, score, least)
    best = jax.lax.cond(better, lambda: result, lambda: best)
    return number + 1 < count, number + 1, least, best
