"""Running integrals of sampled values, in linear time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def cumulative_trapezoid(t: ArrayLike, values: ArrayLike) -> Float[Array, "time *rest"]:
    """The integral of `values` from `t[0]` to each time, by the trapezoid rule.

    This is the paper's operator C, after a first row of zeros.

    Args:
        t: Sample times, shape `(time,)`, evenly spaced or not.
        values: Samples of the integrand, with time as the first axis.
    """
    t, values = jnp.asarray(t, float), jnp.asarray(values, float)
    if t.ndim != 1 or values.shape[:1] != t.shape or t.size == 0:
        raise ValueError(
            f"values must have one row per time, but t has shape {t.shape} and values "
            f"{values.shape}. Put time on the first axis."
        )
    return jnp.moveaxis(running_trapezoid(jnp.diff(t), jnp.moveaxis(values, 0, -1)), -1, 0)


def running_trapezoid(
    steps: Float[Array, " interval"], values: Float[Array, "*rest time"]
) -> Float[Array, "*rest time"]:
    """`cumulative_trapezoid` with time last. A step of zero leaves its interval out."""
    return _accumulate(steps / 2 * (values[..., :-1] + values[..., 1:]))


def running_euler(
    steps: Float[Array, " interval"], values: Float[Array, "*rest time"]
) -> Float[Array, "*rest time"]:
    """The running integral by the rectangle rule at each interval's right end."""
    return _accumulate(steps * values[..., 1:])


def _accumulate(areas: Float[Array, "*rest interval"]) -> Float[Array, "*rest interval+1"]:
    return jnp.cumsum(jnp.pad(areas, [(0, 0)] * (areas.ndim - 1) + [(1, 0)]), axis=-1)
