"""Which limits of a box hold back the minimum of a convex quadratic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .derivatives import ratio
from .inverses import pseudo_inverse
from .least_squares import dependence_tolerance

# A limit is taken up once and seldom let go, so this many steps for each are ample.
_STEPS_PER_LIMIT = 4


class ActiveSet(NamedTuple):
    """`sides` is -1 at a lower limit, 1 at an upper one and 0 between them.

    `blocked` is the same for the limits that cannot be reached, as nothing left free moves there.
    """

    sides: Float[Array, " entry"]
    blocked: Float[Array, " entry"]


class _State(NamedTuple):
    """An entry is `pending` while it is on its way to a limit."""

    x: Float[Array, " entry"]
    multipliers: Float[Array, " entry"]
    found: ActiveSet
    pending: Bool[Array, " entry"]
    steps: Int[Array, ""]


def active_set(
    minimum: Float[Array, " entry"], root: Float[Array, "entry entry"], box: Float[Array, "2 entry"]
) -> ActiveSet:
    """For the point `minimum + rootᵀ z` in `box` that has the shortest `z`. It has no derivative.

    This is Goldfarb and Idnani's dual method. It needs no feasible start, and a singular `root`
    keeps equalities.
    """
    minimum, root, (lower, upper) = jax.lax.stop_gradient((minimum, root, box))
    index, tolerance = jnp.arange(minimum.size), dependence_tolerance(root)
    lengths = jnp.linalg.norm(root, axis=0)
    units, rounding = ratio(root, lengths), tolerance * jnp.abs(minimum).max()

    def excess(state: _State) -> Array:
        beyond = jnp.maximum(lower - state.x, state.x - upper)
        waiting = (state.found.sides == 0) & (state.found.blocked == 0)
        return jnp.where(waiting & (beyond > rounding), beyond, 0)

    def step(state: _State) -> _State:
        x, multipliers, (sides, blocked), pending, steps = state
        entry = jnp.argmax(jnp.where(pending, jnp.inf, excess(state)))
        here, side = index == entry, jnp.where(x[entry] > upper[entry], 1, -1)
        normal, held = -side * units[:, entry], -sides * units
        shares = pseudo_inverse(held, tolerance) @ normal
        direction = normal - held @ shares
        moves = lengths[entry] * jnp.linalg.norm(direction) > tolerance * (1 + lengths[entry])
        full = excess(state)[entry] / (lengths[entry] * direction @ direction)
        full = jnp.where(moves, full, jnp.inf)
        # A limit is let go when its multiplier falls to zero.
        partial = jnp.where((sides != 0) & (shares > tolerance), multipliers / shares, jnp.inf)
        length = jnp.minimum(full, partial.min())
        stuck, arrives = ~(length < jnp.inf), full <= partial.min()
        length = jnp.where(stuck, 0, length)
        sides = jnp.where(arrives, sides + side * here, sides * (index != jnp.argmin(partial)))
        return _State(
            x + length * moves * (direction @ root),
            multipliers + length * (here - shares),
            ActiveSet(jnp.where(stuck, state.found.sides, sides), blocked + side * here * stuck),
            here & ~arrives,
            steps - 1,
        )

    zeros, none = jnp.zeros_like(minimum), jnp.zeros(minimum.size, bool)
    steps = _STEPS_PER_LIMIT * jnp.isfinite(box).sum()
    start = _State(minimum, zeros, ActiveSet(zeros, zeros), none, steps)
    return jax.lax.while_loop(lambda s: excess(s).any() & (s.steps > 0), step, start).found
