"""Dead times of inputs that jump, in a form that a fixed quadrature follows smoothly.

The integrator would meet a delayed jump only at its nodes, and the likelihood would be a staircase
in the delay. So such an input is read at the whole numbers of steps on either side, and blended.
For one that is held between samples, that gives its exact integral over every interval.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.arrays import held_fixed
from ..._libraries.base import AbstractLibrary, AbstractSymbolicLibrary, Points
from ..._libraries.terms import Term
from ..._linalg.derivatives import ratio
from ..problem import Problem

# After these, a continuous input changes by under a hundredth of its range, even if it crosses
# all of that within a step.
_BISECTIONS = 10
_LEAST_JUMP = 0.01


@final
class _Blended(AbstractSymbolicLibrary):
    """`library`, for the samples of one problem. Its leaves come first, and keep their places."""

    library: AbstractLibrary
    steps: Float[Array, " time"]
    jumps: Bool[Array, " input"]

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        return self.library.symbolic(names)

    def columns(self, x: Points) -> Float[Array, "term time"]:
        return self.library.columns(x)

    @property
    def n_extras(self) -> int:
        return self.library.n_extras

    def extras(self, read: Callable[[Any], Any], run: Any) -> list[Array]:
        def blended(delay: Any) -> Array:
            count = ratio(delay, self.steps)
            whole = jax.lax.stop_gradient(jnp.floor(count))
            delays = jnp.stack([whole * self.steps, (whole + 1) * self.steps, delay + 0 * whole])
            later, earlier, exact = jax.vmap(read)(delays)
            return jnp.where(
                self.jumps[:, None], later + (count - whole) * (earlier - later), exact
            )

        return self.library.extras(
            lambda delay: jax.lax.cond(self.jumps.any(), blended, read, delay), run
        )


def with_smooth_delays(problem: Problem) -> Problem:
    """`problem`, to be integrated across its own intervals."""
    if not (problem.inputs and problem.library.n_extras):
        return problem
    library = _Blended(problem.library, problem.steps, _jumping(held_fixed(problem)))
    return dataclasses.replace(problem, library=library)


def _jumping(problem: Problem) -> Bool[Array, " input"]:
    """The inputs with a change that survives bisection of its interval."""
    first = problem.inputs_at(problem.t)
    span = jnp.ptp(first, axis=0)

    def halve(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start, width, left, right = carry
        middle = problem.inputs_at(start + width / 2)
        later = ratio(jnp.abs(right - middle) - jnp.abs(middle - left), span).sum(axis=1) > 0
        ends = jnp.where(later[:, None], jnp.stack([middle, right]), jnp.stack([left, middle]))
        return start + later * width / 2, width / 2, *ends

    whole = problem.t, problem.steps, first, problem.inputs_at(problem.t + problem.steps)
    *_, left, right = jax.lax.fori_loop(0, _BISECTIONS, halve, whole)
    return jnp.abs(right - left).max(axis=0) > _LEAST_JUMP * span
