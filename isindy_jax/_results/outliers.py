"""Samples that lie further from the estimate than noise can explain."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._methods.base import Estimate
from .._methods.problem import Problem

# The chance that Gaussian noise alone gives a record an outlier.
_FALSE_ALARMS = 1e-4
# The median absolute value of a standard normal variable, and the share of the samples that a
# standard deviation would need to be as precise as a scale taken from it.
_NORMAL_MEDIAN, _EFFICIENCY = NormalDist().inv_cdf(0.75), 0.37
# Enough on each side for a median that a few outliers do not move.
_NEIGHBOURS = 10
# An error below this share of a state's spread cannot be seen, however clean the other samples.
_VISIBLE = 0.01


class Outlier(NamedTuple):
    """`score` is its error over the noise. If `alone`, the next samples have not half of it."""

    score: float
    sample: int
    channel: int
    alone: bool


def find_outliers(estimate: Estimate, problem: Problem, simulated: np.ndarray) -> list[Outlier]:
    """The gross outliers, worst first. A sample that the `simulated` states follow is none."""
    y, signal = np.asarray(problem.y), np.asarray(problem.observe(np.asarray(estimate.states)))
    profile, seen = noise_profile(estimate, signal), np.isfinite(y - signal)
    # A smoother may cut a corner that the model does not.
    followed = np.abs(y - np.asarray(problem.observe(simulated))) < np.abs(y - signal) / 2
    found = []
    for channel in range(y.shape[1]):
        rows = np.flatnonzero(seen[:, channel])
        if len(rows) > _NEIGHBOURS:
            parts = (part[rows, channel].astype(float) for part in (y, signal, profile))
            limit = _limit(len(rows), int(seen.sum()))
            sizes = np.pad(np.abs(y - signal)[rows, channel], 1)
            alone = sizes[1:-1] > 2 * np.maximum(sizes[:-2], sizes[2:])
            for i, score in _outlying(limit, *parts):
                found.append(Outlier(score, int(rows[i]), channel, bool(alone[i])))
    return sorted((o for o in found if not followed[o.sample, o.channel]), reverse=True)


def noise_profile(estimate: Estimate, signal: np.ndarray) -> np.ndarray:
    """The noise's standard deviation at each sample, up to a factor for each channel."""
    if estimate.noise_parts is None:
        return np.ones_like(signal)
    constant, share = np.asarray(estimate.noise_parts).T
    profile = np.hypot(constant, share * signal)
    return np.where((np.isfinite(profile) & (profile > 0)).all(axis=0), profile, 1)


def _limit(count: int, tests: int) -> float:
    """Bonferroni's bound for a scale from `count` samples, by Wallace's form of Student's t."""
    normal, freedom = NormalDist().inv_cdf(_FALSE_ALARMS / (2 * tests)), _EFFICIENCY * count
    return math.sqrt(freedom * math.expm1(normal**2 / (freedom - 0.5)))


def _outlying(
    limit: float, y: np.ndarray, signal: np.ndarray, profile: np.ndarray
) -> list[tuple[int, float]]:
    """An outlier also stands out from its neighbours, in time and in the size of the signal.

    So neither a passage that the model misses nor noise that grows with the signal is one.
    """
    errors = (y - signal) / profile
    levels = np.diff(np.unique(y))
    # Rounded readings can agree with the estimate more often than not.
    rounding = levels.min() / math.sqrt(12) if 0 < len(levels) < len(y) / 2 else 0.0
    overall = np.maximum(robust_scale(errors - np.median(errors)), rounding / profile)
    suspect = (np.abs(errors) > limit * overall) & (np.abs(y - signal) > _VISIBLE * y.std())
    if not (suspects := np.flatnonzero(suspect)).size:
        return []
    by_size = np.argsort(np.abs(signal))
    near = errors[_around(suspects, len(y))]
    alike = errors[by_size[_around(np.argsort(by_size)[suspects], len(y))]]
    scale = np.max([overall[suspects], robust_scale(near), robust_scale(alike)], axis=0)
    scores = np.abs(errors[suspects]) / np.maximum(
        scale, np.finfo(float).eps * np.abs(errors).max()
    )
    return [(int(i), float(z)) for i, z in zip(suspects, scores, strict=True) if z > limit]


def robust_scale(errors: np.ndarray) -> Any:
    """The standard deviation of errors about zero, along the last axis, by their median size."""
    return np.median(np.abs(errors), axis=-1) / _NORMAL_MEDIAN


def _around(positions: np.ndarray, count: int) -> np.ndarray:
    width = min(2 * _NEIGHBOURS + 1, count)
    return (positions - _NEIGHBOURS).clip(0, count - width)[:, None] + np.arange(width)
