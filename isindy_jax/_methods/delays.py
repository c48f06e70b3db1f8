"""Reading inputs after a dead time, in a form that a fixed quadrature follows smoothly.

The integrator would meet a delayed jump only at its nodes, and the likelihood would be a staircase
in the delay. So an input that jumps is read at the whole numbers of steps on either side, and
blended. For one that is held between samples, that gives its exact integral over every interval.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.derivatives import ratio

# After these, a continuous input changes by under a hundredth of its range, even if it crosses
# all of that within a step.
_BISECTIONS = 10
_LEAST_JUMP = 0.01

# From times to the inputs there, as `(time, input)`.
Reader = Callable[[Array], Array]


def delayed(
    read: Reader, t: Array, steps: Array, jumps: Bool[Array, " input"] | None, delay: Any
) -> Float[Array, "input time"]:
    """The inputs at `t - delay`. Their slope in the delay is that across one of the `steps`."""
    held = jax.lax.stop_gradient(jnp.asarray(delay, t.dtype))

    def continuous() -> Array:
        shares = jnp.array([[-0.5], [0], [0.5]], t.dtype)
        before, now, after = jax.vmap(read)(t - held + shares * steps).mT
        return now - (delay - held) * ratio(jnp.nan_to_num(after - before), steps)

    def blended() -> Array:
        count = ratio(delay, steps)
        whole = jax.lax.stop_gradient(jnp.floor(count))
        later, earlier = jax.vmap(read)(t - jnp.stack([whole, whole + 1]) * steps).mT
        mixed = later + (count - whole) * (earlier - later)
        return jnp.where(jnp.asarray(jumps)[:, None], mixed, continuous())

    return continuous() if jumps is None else jax.lax.cond(jumps.any(), blended, continuous)


def jumping(read: Reader, t: Array, steps: Array) -> Bool[Array, " input"]:
    """The inputs with a change that survives bisection of its interval."""
    first = read(t)
    span = jnp.ptp(first, axis=0)

    def halve(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start, width, left, right = carry
        middle = read(start + width / 2)
        later = ratio(jnp.abs(right - middle) - jnp.abs(middle - left), span).sum(axis=1) > 0
        ends = jnp.where(later[:, None], jnp.stack([middle, right]), jnp.stack([left, middle]))
        return start + later * width / 2, width / 2, *ends

    *_, left, right = jax.lax.fori_loop(0, _BISECTIONS, halve, (t, steps, first, read(t + steps)))
    return jnp.abs(right - left).max(axis=0) > _LEAST_JUMP * span
