"""Splitting fitted data into signal and noise, for the bootstrap."""

import warnings

import numpy as np

from .._base.compiling import call_compiled
from .._base.status import has_failed
from .._methods.base import AbstractMethod, Estimate
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import Problem
from .._methods.thresholded import AbstractThresholded
from .._steps.smoothing import PenalizedSpline, smooth_runs
from .arrays import to_device
from .checks import MIN_SAMPLES
from .limits import beyond_default_method
from .run import run_compiled

# White noise looks the same in every third sample as in all. If it looks this many times larger
# there, the spline through all samples has followed some of it.
_THINNING = 3
_FOLLOWED = 1.2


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
    y, signal = np.asarray(problem.y), np.asarray(estimate.states)[:, :: problem.order]
    fitted = np.count_nonzero(np.asarray(estimate.coefficients)) + estimate.initial_conditions.size
    count = np.isfinite(y).sum()
    return signal, (y - signal) * np.sqrt(count / max(count - fitted, 1))


def _spline(problem: Problem, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    arguments = PenalizedSpline(), problem.t, to_device(y), problem.run_lengths
    values, _, noise = call_compiled(smooth_runs, *arguments, brief=True)
    return np.asarray(values), np.asarray(noise)


def _follows_noise(problem: Problem, y: np.ndarray, noise: np.ndarray) -> bool:
    thinned = np.where(np.cumsum(np.isfinite(y), axis=0) % _THINNING == 0, y, np.nan)
    if any(np.isfinite(thinned[run]).sum(axis=0).min() < MIN_SAMPLES for run in problem.runs):
        return False
    return bool((_spline(problem, thinned)[1] > _FOLLOWED * noise).any())
