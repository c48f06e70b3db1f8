"""Whether a model blows up within its own record.

Every printed fit asks this, so it has a small integrator of its own: importing diffrax and
compiling a solve would take several times as long as all the rest of printing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import to_device
from .._compile.programs import call_compiled
from .._methods.scales import extent
from .._model.ode import SparseODE
from .._model.padded_inputs import with_padded_inputs

# A state this many times its observed range away from the data has diverged.
FAR = 100.0
_TOLERANCE = 1e-6
# A fraction of a second. A model that needs more, being stiff or very long, is let pass.
_MAX_STEPS = 100_000
# The first step, and the step that signals a singularity, as shares of the record.
_FIRST_STEP = 1e-6
_SMALLEST_STEP = 1e-14


def divergence_time(
    model: SparseODE, start: np.ndarray, t: np.ndarray, states: np.ndarray
) -> float | None:
    """When the trajectory from `start` gets far from all `states`, or None if not within `t`."""
    arrays = map(to_device, (start, t[[0, -1]], *extent(states)))
    time = float(
        np.asarray(
            call_compiled(_integrate, with_padded_inputs(model._unnamed()), *arrays, brief=True)
        )
    )
    return None if np.isnan(time) else time


def _integrate(
    model: SparseODE,
    start: Float[Array, " state"],
    span: Float[Array, " 2"],
    middle: Float[Array, " state"],
    scale: Float[Array, " state"],
) -> Float[Array, ""]:
    """Bogacki and Shampine's adaptive third-order method, on time scaled to [0, 1]."""
    length = span[1] - span[0]

    def slope(time: Array, x: Array) -> Array:
        return length * model(jnp.minimum(span[0] + length * time, span[1]), x)

    def lost(x: Array, step: Array) -> Array:
        return (jnp.abs(x - middle) > FAR * scale).any() | (step < _SMALLEST_STEP)

    def going(carry: tuple) -> Array:
        time, x, step, count = carry
        return (time < 1) & ~lost(x, step) & (count < _MAX_STEPS)

    def advance(carry: tuple) -> tuple:
        time, x, step, count = carry
        h = jnp.minimum(step, 1 - time)
        k1 = slope(time, x)
        k2 = slope(time + h / 2, x + h / 2 * k1)
        k3 = slope(time + 3 * h / 4, x + 3 * h / 4 * k2)
        new = x + h * (2 * k1 + 3 * k2 + 4 * k3) / 9
        k4 = slope(time + h, new)
        error = jnp.abs(h * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * k4) / 72) / (_TOLERANCE * scale)
        error = jnp.where(jnp.isfinite(error), error, jnp.inf).max()
        accept = error <= 1
        factor = jnp.clip(0.9 * error ** (-1 / 3), 0.2, 5.0)
        return (
            jnp.where(accept, time + h, time),
            jnp.where(accept, new, x),
            step * factor,
            count + 1,
        )

    zero = jnp.zeros((), start.dtype)
    time, x, step, _ = jax.lax.while_loop(going, advance, (zero, start, zero + _FIRST_STEP, 0))
    return jnp.where(lost(x, step), span[0] + length * time, jnp.nan)
