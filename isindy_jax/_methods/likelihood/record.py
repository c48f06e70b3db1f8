"""The data as the estimator sees it: laid out per state, with its scales and its breaks."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._steps.timeline import Timeline
from ..problem import Problem
from .layout import depths, picked, placed
from .sampling import Sampling

# An exact trajectory is not asked to come closer than this share of a state's spread: clean data
# still carries the errors of its solver and of its printed digits.
NOISE_FLOOR = 1e-4

# The last slack, times the squared number of samples: its drift over the whole record is then
# a hundredth of the standard error of the mean.
_LAST_SLACK = 1e-4

# A spline is a fair guess within this many rows of a value. A record is patchy if at this share of
# its samples some channel has none so near.
_BRIDGED = 2
_PATCHY = 0.25


@final
class Record(eqx.Module):
    """Observations in the layout of the states.

    Attributes:
        values: The observations, and zero where there is none.
        observed: Where there is one. A derivative or a hidden state has none.
        steps: Time from each sample to the next in its run, and zero at the run's end.
        centre: Each state's mean.
        spread: Each state's standard deviation, or a stand-in for a constant state.
        reach: How far from `centre` a state may stray while the fit is still poor.
        timeline: Where the runs and the padding lie.
        patchy: Whether channels are often measured while another has long gone unmeasured.
    """

    values: Float[Array, "time state"]
    observed: Bool[Array, "time state"]
    steps: Float[Array, " time"]
    sampling: Sampling
    centre: Float[Array, " state"]
    spread: Float[Array, " state"]
    reach: Float[Array, " state"]
    timeline: Timeline

    @property
    def last_slack(self) -> Float[Array, ""]:
        """The slack of a trajectory that counts as exact."""
        dtype = self.values.dtype
        count = jnp.asarray(self.timeline.n_samples, dtype)
        return jnp.maximum(_LAST_SLACK / count**2, 1e3 * jnp.finfo(dtype).eps)

    patchy: Bool[Array, ""]


def least_noise(dtype: np.dtype) -> float:
    """The least noise, as a share of the spread, whose square this precision still resolves."""
    return 30 * float(np.finfo(dtype).eps) ** 0.5


def noise_floor(dtype: np.dtype) -> float:
    return max(NOISE_FLOOR, least_noise(dtype))


def as_record(problem: Problem, start: Float[Array, "time state"], sampling: Sampling) -> Record:
    """Lay out `problem`. `start` is a first guess of the states, for what the data lacks."""
    observed = ~jnp.isnan(problem.y)
    values = jnp.where(observed, problem.y, 0)
    centre, spread, reach = scales_of(values, observed, jnp.ones((), values.dtype))
    timeline, measured, size = problem.timeline, problem.measured, problem.n_states
    positions = picked(start, measured)
    moved = jnp.abs(positions - positions[timeline.starts][timeline.run]) > spread
    steps, found = problem.steps, sampling.starting_at(moved.any(axis=1))
    seen = observed.any(axis=1, keepdims=True)
    scales: dict[int, tuple] = {
        state: (centre[i], spread[i], reach[i]) for i, state in enumerate(measured.tolist())
    }
    for state, depth in enumerate(depths(problem.orders)):
        if state in scales:
            continue
        guess = jax.lax.stop_gradient(start[:, state, None])
        if depth:
            below = scales[state - 1][1]
            crawl = below / jnp.sum(steps)
            mean, width, far = (part[0] for part in scales_of(guess, seen, crawl))
            # The spline understates a derivative when it smooths hard, so its reach is generous.
            width = jax.lax.stop_gradient(jnp.maximum(width, crawl))
            scales[state] = mean, width, far + below / found.pace.min()
        else:
            scales[state] = tuple(
                part[0] for part in scales_of(guess, seen, jnp.ones_like(steps[0]))
            )
    if measured.tolist() != list(range(size)):
        centre, spread, reach = (jnp.stack([scales[i][k] for i in range(size)]) for k in range(3))
    patchy = _is_patchy(observed)
    values, observed = placed(values, measured, size), placed(observed, measured, size)
    return Record(values, observed, steps, found, centre, spread, reach, timeline, patchy)


def _is_patchy(observed: Bool[Array, "time channel"]) -> Bool[Array, ""]:
    window, seen = (2 * _BRIDGED + 1, 1), observed.any(axis=1)
    near = jax.lax.reduce_window(observed, False, jax.lax.bitwise_or, window, (1, 1), "SAME")
    return jnp.sum(seen & ~near.all(axis=1)) > _PATCHY * seen.sum()


def scales_of(values: Array, observed: Array, fallback: Array) -> tuple[Array, Array, Array]:
    """Each column's centre, spread and reach."""
    count = observed.sum(axis=0)
    centre = jnp.sum(values * observed, axis=0) / count
    deviations = (values - centre) * observed
    variance = jnp.sum(deviations**2, axis=0) / count
    # Variation within a thousand roundings of the mean is no variation.
    varies = variance > (1000 * jnp.finfo(values.dtype).eps * centre) ** 2
    constant = jnp.where(centre == 0, fallback, jnp.abs(centre))
    spread = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), constant)
    return centre, spread, 2 * jnp.maximum(jnp.abs(deviations).max(axis=0), spread)
