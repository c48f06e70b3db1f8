"""New noise from a fit's residuals: a wild bootstrap in blocks, after removing the lag-one part.

Each residual stays at its own sample and only signs are drawn. Missing values therefore stay
missing, and uneven times, noise that grows with the signal, and correlation between channels
are all kept.
"""

import dataclasses
import warnings
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import to_device
from .._base.status import has_failed
from .._compile.sizes import pad, padded_size
from .._data.checks import beyond_default_method
from .._methods.base import AbstractMethod, Estimate
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import MIN_SAMPLES, Problem
from .._methods.run import run_compiled
from .._methods.smoothed import smoothed_data
from .._methods.thresholded import AbstractThresholded
from .parameters import differ_by_run

# Nearer to one, the recoloured noise would wander like a random walk.
_MAX_CORRELATION = 0.97
# With fewer blocks there are too few distinct patterns of signs.
_MIN_BLOCKS = 10


# White noise looks the same in every third sample as in all. If it looks this many times larger
# there, the spline through all samples has followed some of it.
_THINNING = 3
_FOLLOWED = 1.2


@final
class Resampler(eqx.Module):
    """Draws data sets like the one that was fitted.

    Attributes:
        signal: The denoised observations, NaN where missing.
        innovations: What each residual adds to the part carried over from the one before.
        carried: The share of the last residual that is carried over to each sample.
        block: The number of consecutive samples that share a sign.
    """

    signal: Float[Array, "time channel"]
    innovations: Float[Array, "time channel"]
    carried: Float[Array, "time channel"]
    block: Int[Array, ""]

    @staticmethod
    def of(signal: np.ndarray, residuals: np.ndarray, problem: Problem) -> "Resampler":
        """From the two parts of a problem's data."""
        observed = np.isfinite(residuals)
        run_of = problem.timeline.run
        innovations, carried = np.zeros_like(residuals), np.ones_like(residuals)
        block = 1
        for channel, seen in enumerate(observed.T):
            series = residuals[seen, channel]
            correlation = np.clip(_lag_one(series), 0, _MAX_CORRELATION)
            share = correlation * (np.diff(run_of[seen], prepend=-1) == 0)
            fresh = series - share * np.roll(series, 1)
            carried[seen, channel], innovations[seen, channel] = share, fresh
            block = max(block, round(_block_length(series) * len(seen) / len(series)))
        signal = np.where(observed, signal, np.nan)
        return Resampler(*map(to_device, (signal, innovations, carried, block)))

    def padded(self) -> "Resampler":
        """Followed by zeros, to the size of the padded problem."""
        size = padded_size(len(self.signal))
        parts = (pad(part, size, 0.0) for part in (self.signal, self.innovations, self.carried))
        signal, innovations, carried = map(to_device, parts)
        return Resampler(signal, innovations, carried, self.block)

    def __call__(self, key: PRNGKeyArray) -> Float[Array, "time channel"]:
        """One data set."""
        sign_key, offset_key = jax.random.split(key)
        n = len(self.signal)
        blocks = (jnp.arange(n) + jax.random.randint(offset_key, (), 0, self.block)) // self.block
        signs = jax.random.rademacher(sign_key, (n,), self.signal.dtype)[blocks]

        def recolour(last: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
            carried, innovation = sample
            noise = carried * last + innovation
            return noise, noise

        samples = (self.carried, signs[:, None] * self.innovations)
        return self.signal + jax.lax.scan(recolour, jnp.zeros_like(self.signal[0]), samples)[1]


def _lag_one(series: np.ndarray) -> float:
    power = series @ series
    return float(series[1:] @ series[:-1] / power) if power > 0 else 0.0


def _block_length(series: np.ndarray) -> float:
    """Carlstein's length for estimating a variance under first-order autoregression."""
    correlation = np.clip(_lag_one(series), 0, _MAX_CORRELATION)
    length = (2 * correlation / (1 - correlation**2)) ** (2 / 3) * len(series) ** (1 / 3)
    return float(np.clip(length, 1, max(len(series) / _MIN_BLOCKS, 1)))


def separate(
    method: AbstractMethod, estimate: Estimate, problem: Problem
) -> tuple[np.ndarray, np.ndarray]:
    """The signal, and the residuals enlarged to make up for the noise that it absorbed."""
    y = np.asarray(problem.y)
    if not isinstance(method, AbstractThresholded):
        return _about_trajectory(estimate, problem)
    signal, noise = _spline(problem, y)
    if _follows_noise(problem, y, noise):
        # A spline cannot tell correlated noise from signal, but a differential equation can.
        if not beyond_default_method(len(y), problem.n_states, problem.n_terms):
            denoised = run_compiled(MaximumLikelihood(), problem)
            if not has_failed(denoised.status):
                return _about_trajectory(denoised, problem)
        warnings.warn(
            "The noise seems correlated, and the bootstrap could not separate it from the signal, "
            "so its intervals are too narrow. Try a smaller library or a shorter record.",
            stacklevel=4,
        )
    size = np.sqrt(np.nanmean((y - signal) ** 2, axis=0))
    return signal, (y - signal) * np.divide(noise, size, out=np.ones_like(size), where=size > 0)


def _about_trajectory(estimate: Estimate, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    y, signal = np.asarray(problem.y), np.asarray(problem.observe(np.asarray(estimate.states)))
    fitted = np.count_nonzero(np.asarray(estimate.coefficients)) + estimate.initial_conditions.size
    if problem.law is not None:
        fitted = sum(problem.law.free) * len(problem.runs)
    if (unknowns := problem.unknowns) is not None:
        fitted += sum(len(problem.runs) if own else 1 for own in differ_by_run(unknowns))
    count = np.isfinite(y).sum()
    return signal, (y - signal) * np.sqrt(count / max(count - fitted, 1))


def _spline(problem: Problem, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    states, noise = smoothed_data(dataclasses.replace(problem, y=to_device(y)))
    return problem.observe(states), noise


def _follows_noise(problem: Problem, y: np.ndarray, noise: np.ndarray) -> bool:
    thinned = np.where(np.cumsum(np.isfinite(y), axis=0) % _THINNING == 0, y, np.nan)
    t = np.asarray(problem.t)
    for run in problem.runs:
        if min(len(np.unique(t[run][seen])) for seen in np.isfinite(thinned[run]).T) < MIN_SAMPLES:
            thinned[run] = np.nan
    if np.isnan(thinned).all():
        return False
    return bool((_spline(problem, thinned)[1] > _FOLLOWED * noise).any())
