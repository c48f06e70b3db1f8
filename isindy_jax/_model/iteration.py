"""Maps, `x[k+1] = f(x[k])`: counting their steps, and iterating them."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import namespace
from .._base.status import Status, flag

# A time may be this share of a step off, as when it was written with few digits, or is a month's.
OFF_STEP = 0.15

# Every step's state is held while the map is iterated.
_MOST_STEPS = 10_000_000


class AbstractStepped(eqx.Module):
    """A model that may be a map. It has a `step`, which is None if it is not."""


def step_of(model: Any) -> float | None:
    """The time that one step of a map takes, or None for a differential equation."""
    return cast(Any, model).step if isinstance(model, AbstractStepped) else None


def counted(elapsed: Any, step: float) -> tuple[Any, Any]:
    """The nearest whole numbers of steps, and whether each is near enough and not negative."""
    xp = namespace(elapsed)
    counts = xp.round(elapsed / step)
    return counts, (xp.abs(elapsed / step - counts) <= OFF_STEP) & (counts >= 0)


def find_step(times: list[Any]) -> float:
    """The shortest interval in these runs, without the rounding of their times."""
    gaps = np.concatenate([np.diff(np.asarray(t, float)) for t in times])
    gaps = gaps[gaps > 0]
    return float(f"{gaps[gaps < 1.5 * gaps.min()].mean():.12g}")


def check_steps(t: Any, start: Any, step: float, remedy: str) -> int:
    """How many steps it is from `start` to the last of `t`. Each must be a whole number of them."""
    t, start = np.asarray(t, float), float(start)
    counts, whole = counted(t - start, step)
    if not whole.all():
        raise ValueError(
            f"A map goes forward in whole steps, here of {step:.6g}, and {t[whole.argmin()]:.10g} "
            f"is not a whole number of them after {start:.10g}. {remedy}"
        )
    if counts.max() > _MOST_STEPS:
        raise ValueError(f"That is {counts.max():,.0f} steps, and the limit is {_MOST_STEPS:,}.")
    return int(counts.max())


def iterate(
    model: Any,
    step: float,
    x0: Float[Array, " state"],
    t0: Float[Array, ""],
    t: Float[Array, " time"],
    room: int,
) -> tuple[Float[Array, "time state"], Int[Array, ""], Float[Array, ""]]:
    """The states at `t`, the status and the time reached, in at most `room` steps."""
    counts, whole = counted(jnp.asarray(t - t0), step)
    valid = whole.all() & jnp.isfinite(x0).all()
    counts = jnp.where(valid, counts, 0).astype(int)
    last = counts.max()
    # A sum of steps may round to just before an input's jump, where the user's time does not.
    times = (t0 + step * jnp.arange(room + 1)).at[counts].set(t, mode="drop")

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        # Spare steps start from x0 and are thrown away, so that they add no NaN to a derivative.
        x, reached = carry
        going: Bool[Array, ""] = (k < last) & (k == reached)
        after = model(times[going * k], jnp.where(going, x, x0), None).astype(x.dtype)
        going &= jnp.isfinite(after).all()
        return (jnp.where(going, after, x), reached + going), x

    (_, reached), path = jax.lax.scan(advance, (x0, 0 * last), jnp.arange(room + 1))
    reached = jnp.minimum(reached, room)
    states = jnp.where((valid & (counts <= reached))[:, None], path[counts.clip(max=room)], jnp.nan)
    status = flag((reached < last) & (reached < room), Status.DIVERGED)
    status |= flag((reached < last) & (reached == room), Status.STEP_LIMIT)
    return states, status | flag(~valid, Status.INVALID_DATA), t0 + reached * step
