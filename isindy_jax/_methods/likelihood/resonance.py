"""A first guess for an oscillation with too few samples a period for a spline to see it.

A spline takes curvature for noise. The smoother here expects `x'' = -ω² x` instead, and scans `ω`
up to the Nyquist frequency for the best marginal likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compile.stages import stage
from ..._linalg.derivatives import ratio
from ..._linalg.kalman import factorise
from ..problem import LITTLE_OF_A_FIT, Problem
from .sampling import Sampling
from .whiteness import evidence_needed

# A spline still follows an oscillation that turns by this angle a step: six samples a period.
_SPLINE_TURN = 1.0

# The angles a step that are scanned. Half their spacing adds up to a few degrees over the memory.
_TURNS = np.pi * (np.arange(128) + 0.5) / 128

# Process noise over measurement noise, in variance. The smoother then remembers about three steps,
# over which a nonlinear oscillation is still near a sinusoid.
_SLACK = 0.3

# Likewise for a start, which is as good as unknown.
_START = 1e3


@stage(optimised_from=LITTLE_OF_A_FIT)
def is_rough(problem: Problem) -> Bool[Array, ""]:
    """Whether a channel changes as much from sample to sample as one that a spline would miss."""
    changes = jnp.roll(problem.y, -1, axis=0) - problem.y
    squares = jnp.nanmean(jnp.where(problem.steps[:, None] > 0, changes, jnp.nan) ** 2, axis=0)
    return jnp.any(squares > 2 * (1 - np.cos(_SPLINE_TURN)) * jnp.nanvar(problem.y, axis=0))


@stage(optimised_from=LITTLE_OF_A_FIT)
def resonant(
    spline: tuple[Array, Array], problem: Problem, sampling: Sampling
) -> tuple[Float[Array, "time state"], Float[Array, " channel"]]:
    """What `smoothed` gave, but for the channels that are fast oscillations."""
    steps, linked = problem.steps, sampling.linked
    pace = ratio(jnp.sum(steps * linked), jnp.sum(linked & (steps > 0), dtype=steps.dtype))
    curves = spline[0].reshape(*problem.y.shape, -1).swapaxes(0, 1)

    def channel(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        y, curve, std = given
        seen, mean = ~jnp.isnan(y), jnp.nanmean(y)
        centred, count = jnp.where(seen, y - mean, 0), seen.sum(dtype=y.dtype)
        scores, *_ = jax.lax.map(
            lambda turn: _oscillator(centred, seen, linked, steps / pace, turn)[:1],
            turns := jnp.asarray(_TURNS, y.dtype),
        )
        turn = turns[jnp.argmin(scores)]
        score, phasor, variance = _oscillator(centred, seen, linked, steps / pace, turn)
        white = count * jnp.log(jnp.sum(centred**2) / count)
        better = (turn > _SPLINE_TURN) & (score + evidence_needed(count) < white)
        depth = np.arange(curve.shape[1])
        own = phasor[:, depth % 2] * (-1) ** (depth // 2) * (turn / pace) ** depth
        # `NoiseModel.first` takes the square of `std` over the residuals' size for the noise.
        residual = jnp.sqrt(jnp.sum(seen * (centred - phasor[:, 0]) ** 2) / count)
        found = own.at[:, 0].add(mean), jnp.sqrt(jnp.sqrt(variance) * residual)
        return jnp.where(better, found[0], curve), jnp.where(better, found[1], std)

    curves, std = jax.lax.map(channel, (problem.y.T, curves, spline[1]))
    return curves.swapaxes(0, 1).reshape(spline[0].shape), std


def _oscillator(
    y: Array, seen: Array, linked: Array, steps: Array, turn: Array
) -> tuple[Float[Array, ""], Float[Array, "time 2"], Float[Array, ""]]:
    """Minus twice the log-likelihood, the smoothed `x` and `x' / ω`, and the noise's variance."""
    cos, sin = linked * jnp.cos(turn * steps), linked * jnp.sin(turn * steps)
    rotation = jnp.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
    position = jnp.array([1, 0], y.dtype)
    slack = jnp.where(linked, _SLACK * steps, _START)[:, None] * jnp.ones_like(position)
    chain = factorise(rotation, seen[:, None] * position, slack, jnp.full_like(position, _START))
    data = y[:, None] * position
    drive = rotation[..., 0] * y[:, None] - jnp.roll(data, -1, axis=0)
    errors, innovations = chain.smooth(-data[0], drive)
    variance = jnp.sum(innovations**2) / seen.sum()
    determinant = jnp.sum(seen * jnp.log1p(chain.covariance[:, 0, 0]))
    return seen.sum() * jnp.log(variance) + determinant, data + errors, variance
