"""The smoother: checks its input, searches the penalties and returns a `Spline`."""

import functools
import numbers
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import held_fixed, is_concrete
from ..._base.types import Integer, Numbers, Vector
from ..._compile.programs import call_compiled
from ..._linalg.derivatives import ratio, root, with_derivatives
from ..replicates import Replicates
from . import gcv, natural, reduced, spectral
from .curve import DEGREE, Spline, evaluate

# A straight line fits two times exactly, and leaves nothing to cross-validate.
MIN_SAMPLES = 3


@final
class PenalizedSpline(eqx.Module):
    """Cubic spline smoothing: minimises `sum((y - f(t))^2) + penalty * integral(f''^2)`.

    Each channel gets the penalty with the least generalised cross-validation (GCV) error. The
    cost is linear in the number of samples. `jax.grad` holds that choice among the grid fixed.

    Args:
        penalty: The paper's ρ / (1 - ρ), in the data's unit of time cubed, as `lam` in SciPy's
            `make_smoothing_spline`. One number is used as it is, and several are searched. The
            default searches from near interpolation to near a straight line, whatever the unit.
        knots: How many knots, with equally many sample times between them. The default is one per
            sample, which gives the natural smoothing spline.
    """

    penalty: Float[Array, "..."] | None
    knots: int | None = eqx.field(static=True)

    def __init__(self, penalty: Vector | None = None, knots: Integer | None = None) -> None:
        if knots is not None and not (isinstance(knots, numbers.Integral) and int(knots) >= 2):
            raise ValueError(f"knots must be a whole number, 2 or more, or None, not {knots!r}.")
        self.knots = None if knots is None else int(knots)
        self.penalty = None if penalty is None else _as_penalty(penalty)

    def __call__(
        self, t: Vector, y: Numbers, prepared: spectral.AbstractBasis | None = None
    ) -> Spline:
        """Smooth `y`, of shape `(time,)` or `(time, channel)`, in which NaN is a missing value.

        Times may repeat. `prepared` comes from `prepare(t)` and changes only the speed. With it,
        `y` must be complete.
        """
        _check(t, y, prepared)
        return _compiled_smooth(self, jnp.asarray(t, float), jnp.asarray(y, float), prepared)

    def prepare(self, t: Vector) -> spectral.AbstractBasis | None:
        """Do once what depends only on the times. None where that would save nothing."""
        _check_times(t)
        t = jnp.asarray(t, float)
        if self.knots is not None and self.knots < t.shape[0]:
            return None
        _, scaled, penalties = call_compiled(_rescale, *held_fixed((t, self.penalty)), brief=True)
        return spectral.build(scaled, penalties)


def _as_penalty(penalty: Any) -> Array:
    shape = jnp.shape(np.asarray(penalty, float) if is_concrete(penalty) else jnp.asarray(penalty))
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"penalty must be one number or a list of them, not of shape {shape}.")
    if is_concrete(penalty):
        values = np.asarray(penalty, float)
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(f"penalty must be finite and not negative, but is {values}.")
    return jnp.asarray(penalty, float)


def _shape(values: Any) -> tuple[int, ...]:
    return np.shape(values) if is_concrete(values) else jnp.asarray(values).shape


def _check_times(t: Any) -> None:
    if len(_shape(t)) != 1 or _shape(t)[0] < MIN_SAMPLES:
        raise ValueError(
            f"t must be one-dimensional with at least {MIN_SAMPLES} samples, not of shape "
            f"{_shape(t)}."
        )
    if is_concrete(t):
        t = np.asarray(t, float)
        if not (np.isfinite(t).all() and (np.diff(t) >= 0).all() and t[-1] > t[0]):
            raise ValueError("t must be finite and increasing, though times may repeat. Sort it.")


def _check(t: Any, y: Any, prepared: spectral.AbstractBasis | None) -> None:
    _check_times(t)
    size, shape = _shape(t)[0], _shape(y)
    if len(shape) not in (1, 2) or shape[0] != size:
        raise ValueError(f"y must have shape ({size},) or ({size}, channels) like t, not {shape}.")
    if prepared is not None and prepared.size != size:
        raise ValueError(f"prepared was made for {prepared.size} times, not {size}. Prepare again.")
    if not is_concrete(y):
        return
    y = np.asarray(y, float)
    if np.isinf(y).any():
        raise ValueError("y holds an infinite value. Mark a missing value with NaN.")
    if prepared is not None and np.isnan(y).any():
        raise ValueError("y has missing values, which prepared cannot take. Leave prepared out.")
    times = np.asarray(t, float) if is_concrete(t) else np.arange(size)
    if any(len(np.unique(times[seen])) < MIN_SAMPLES for seen in ~np.isnan(y.reshape(size, -1).T)):
        raise ValueError(
            f"Every channel of y needs values besides NaN at {MIN_SAMPLES} different times or more."
        )


def _rescale(t: Array, penalty: Array | None) -> tuple[Array, Array, Array]:
    """The typical step, and the times and penalties in that unit."""
    unit = gcv.typical_step(jnp.diff(t))
    t = (t - t[0]) / unit
    if penalty is None:
        return unit, t, gcv.default_penalties(t)
    return unit, t, in_unit(penalty, unit)


def in_unit(penalty: Array, unit: Array) -> Array:
    """A given penalty, for times that are counted in `unit`."""
    # The filter works with the inverse, and the first floor is interpolation to rounding. Below the
    # second, rounding swamps the GCV criterion, which would then always choose that penalty.
    floor = jnp.finfo(unit.dtype).eps ** (2 if penalty.size == 1 else 0.75)
    return jnp.maximum(jnp.atleast_1d(penalty) / unit**3, floor)


def _shifted(y: Float[Array, "time channel"], by: Float[Array, " channel"]) -> Array:
    # With time last, as in a basis and in a sweep's data, the compiler makes no transposed copy.
    return (y.T + by[:, None]).T


def smooth(
    smoother: PenalizedSpline, t: Array, y: Array, prepared: spectral.AbstractBasis | None
) -> Spline:
    """`smoother(t, y, prepared)` without the checks."""
    channels = y.shape[1:]
    y = y.reshape(t.shape[0], -1)
    unit, scaled, penalties = _rescale(t, smoother.penalty)
    if prepared is None:
        seen = ~jnp.isnan(y)
        count = seen.sum(axis=0)[:, None]
        origin = y[jnp.argmax(seen, axis=0), jnp.arange(y.shape[1])]
    else:
        count, origin = t.shape[0], y[0]
    # Measured from one of its own values, a constant channel is exactly zero and stays so.
    origin = jax.lax.stop_gradient(origin)
    y, scatter, repeats = _shifted(y, -origin), 0, 0
    if not isinstance(prepared, spectral.SineBasis):  # Even times do not repeat.
        replicates, seen = Replicates.of(t), ~jnp.isnan(y)
        means, _, scatter = replicates.average(y)
        y, scatter = jnp.where(seen, means, jnp.nan), scatter[:, None]
        # A basis is for complete data, whose repeats are the same for every data set.
        counted = seen if prepared is None else jnp.ones((len(t), 1), bool)
        repeats = count - replicates.times_seen(counted).sum(axis=0)[:, None]

    if smoother.knots is None or smoother.knots >= t.shape[0]:
        knots = t
        search, residuals, solve = natural.quick_residuals, natural.residuals, natural.solve
    else:
        knots = reduced.place_knots(t, smoother.knots)
        search = residuals = functools.partial(reduced.residuals, smoother.knots)
        solve = functools.partial(reduced.solve, smoother.knots)

    values = None
    if prepared is not None:
        values, squares = prepared.smooth(jax.lax.stop_gradient(y.T), repeats)
        traces = jnp.broadcast_to(prepared.traces, squares.shape)
    else:
        squares, traces = search(*jax.lax.stop_gradient((scaled, y, penalties[None])))
    curve = jax.lax.stop_gradient(gcv.gcv(squares, traces, count, repeats))
    choice = gcv.best(curve)
    penalty = penalties[choice]
    square, trace = with_derivatives(
        residuals,
        tuple(jnp.take_along_axis(table, choice[:, None], axis=1) for table in (squares, traces)),
        (scaled, y, penalty[:, None]),
    )
    if penalties.shape[0] == 1:
        curve = gcv.gcv(square, trace, count, repeats)

    derivatives = solve(scaled, y, penalty)
    if values is not None:
        values = with_derivatives(lambda *inputs: solve(*inputs)[0], values.T, (scaled, y, penalty))
    elif knots.shape == t.shape:
        values = derivatives[0]
    else:
        values = evaluate(reduced.place_knots(scaled, knots.shape[0]), derivatives, scaled)
    derivatives = derivatives.at[0].add(origin) / unit ** jnp.arange(DEGREE + 1)[:, None, None]
    searched = penalties * unit**3 if smoother.penalty is None else jnp.atleast_1d(smoother.penalty)

    def shaped(array: Array) -> Array:
        return array.reshape(array.shape[:-1] + channels)

    return Spline(
        values=shaped(_shifted(values, origin)),
        penalty=shaped(searched[choice]),
        penalties=searched,
        gcv=shaped(curve.T),
        degrees_of_freedom=shaped((count - trace)[:, 0]),
        noise_std=shaped(root(ratio(square + scatter, trace))[:, 0]),
        knots=knots,
        derivatives=shaped(derivatives),
    )


# Only for direct calls. Within a larger program, a kept trace would ignore that program's shape.
_compiled_smooth = jax.jit(smooth)
