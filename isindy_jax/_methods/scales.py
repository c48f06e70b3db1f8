"""The sizes and speeds of a record's states, which make tolerances independent of units."""

import numpy as np

from .problem import Problem

# A range below this share of a state's size is rounding.
_CONSTANT = 1e-12


def extent(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's middle and range. A constant state takes its size for a range, or else one."""
    low, high = np.nanmin(states, axis=0), np.nanmax(states, axis=0)
    size = np.where(high == 0, 1, np.abs(high))
    return (low + high) / 2, np.where(high - low > _CONSTANT * size, high - low, size)


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or for a constant column its size, or one."""
    deviation, size = np.std(values, axis=0), np.max(np.abs(values), axis=0)
    varies = deviation > np.sqrt(np.finfo(values.dtype).eps) * size
    return np.where(varies, deviation, np.where(size > 0, size, 1))


def data_rate(problem: Problem, states: np.ndarray) -> float:
    """The inverse of the time in which the fastest state typically crosses its spread."""
    steps = np.diff(np.asarray(problem.t))
    moves = problem.timeline.continues[:-1] & (steps > 0)
    steps, changes = steps[moves, None], np.diff(states / spread(states), axis=0)[moves]
    rate = np.sqrt(np.max(np.sum(changes**2 / steps, axis=0)) / steps.sum())
    return float(max(rate, 1 / steps.sum()))
