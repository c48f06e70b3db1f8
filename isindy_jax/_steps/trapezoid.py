"""Running integrals of sampled values, in linear time."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.types import Numbers, Vector
from .._compile.devices import on_cpu
from .._compile.kernels import single_kernel
from .._linalg.derivatives import with_derivatives


def cumulative_trapezoid(t: Vector, values: Numbers) -> Float[Array, "time *rest"]:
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
    areas = jnp.pad(areas, [(0, 0)] * (areas.ndim - 1) + [(1, 0)])
    cumsum = functools.partial(jnp.cumsum, axis=-1)
    if not on_cpu():
        return cumsum(areas)
    return with_derivatives(cumsum, _add_up(jax.lax.stop_gradient(areas)), (areas,))


@single_kernel
def _add_up(areas: Array) -> Array:
    # On a CPU one pass of additions takes a fraction of the time of `cumsum`, which is built for
    # parallel hardware.
    def add(total: Array, area: Array) -> tuple[Array, Array]:
        return total + area, total + area

    by_time = jnp.moveaxis(areas, -1, 0)
    return jnp.moveaxis(jax.lax.scan(add, jnp.zeros_like(by_time[0]), by_time)[1], 0, -1)


def centred_integrals(
    t: Float[Array, " time"], values: Float[Array, "row time"]
) -> tuple[Float[Array, " row"], Float[Array, "row time-1"]]:
    """The means of the running trapezoids after the first sample, and their departures from them.

    This is built for speed, and not to be differentiated.
    """
    half_steps = jnp.diff(t) / 2
    # An interval's area counts towards the mean once for every sample after it.
    shares = half_steps * jnp.linspace(1.0, 0.0, len(half_steps), endpoint=False, dtype=t.dtype)
    means = values @ (jnp.pad(shares, (1, 0)) + jnp.pad(shares, (0, 1)))
    if on_cpu():
        return means, _integrate_from(-means[:, None], values, half_steps)
    return means, running_trapezoid(2 * half_steps, values)[:, 1:] - means[:, None]


@single_kernel
def _integrate_from(start: Array, values: Array, half_steps: Array) -> Array:
    # `_add_up`, with the areas formed and the sums stored in the same pass.
    def step(index: Array, carry: tuple) -> tuple:
        rows, total = carry
        ends = jax.lax.dynamic_slice_in_dim(values, index, 2, 1, allow_negative_indices=False)
        total = total + half_steps[index] * (ends[:, :1] + ends[:, 1:])
        rows = jax.lax.dynamic_update_slice(rows, total, (0, index), allow_negative_indices=False)
        return rows, total

    return jax.lax.fori_loop(0, len(half_steps), step, (jnp.zeros_like(values[:, 1:]), start))[0]
