"""A test for missing terms, for methods that have none of their own.

The residuals of a re-simulation will not do: a regression method's bias alone gives them
structure. This asks instead whether the model accounts for each state's change over short windows,
and objects only to an error that noise cannot explain and that is large beside the change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile.programs import call_compiled
from .._compile.sizes import pad
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE

# An error below this share of a state's change is put down to quadrature and smoothing.
_MATERIAL = 0.1
# Windows that span a step this many times the usual one measure the gap, not the model.
_GAP = 4.0
# Samples evaluated at once, which bounds the memory on long records.
_BLOCK = 4096


def misfit_states(model: SparseODE, estimate: Estimate, problem: Problem) -> np.ndarray:
    """The positions of the states whose changes the model leaves unexplained."""
    t, states = np.asarray(problem.t), np.asarray(estimate.states)
    spread, measured = states.std(axis=0), problem.measured
    # A smoothed velocity is at worst as noisy as a difference over the states' time scale.
    source = np.searchsorted(measured, np.arange(len(spread)), "right") - 1
    noise = np.asarray(estimate.noise_std)[source] * _ratio(spread, spread[measured[source]])
    noise[measured] = estimate.noise_std
    padded = problem.padded()
    arguments = padded, model.coefficients, pad(states, len(padded.t)), noise
    found = call_compiled(_slopes, *arguments, brief=len(t) <= _BLOCK)
    slopes, jitter = (np.asarray(part)[: len(t)] for part in found)
    observed = np.asarray(np.isfinite(np.asarray(problem.y)).all(axis=1))

    speed = np.sqrt(np.mean(np.concatenate([_differences(t, states, problem), slopes]) ** 2, 0))
    # The time in which the quickest state moves by its own spread.
    window = 1 / max(_ratio(speed, states.std(axis=0)).max(), 1 / np.ptp(t))
    windows = [
        _windows(t[run], states[run], slopes[run], observed[run], window) for run in problem.runs
    ]
    change, error, duration = (np.concatenate(parts) for parts in zip(*windows, strict=True))
    if not len(change):
        return np.zeros(0, int)
    # An upper bound: as if nothing were smoothed, and the noise held still across a window.
    from_noise = 2 * noise**2 + np.mean(duration**2) * jitter.mean(axis=0)
    square = np.mean(error**2, axis=0)
    material = square > _MATERIAL**2 * np.mean(change**2, axis=0)
    return np.flatnonzero(material & (square > from_noise))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _differences(t: np.ndarray, states: np.ndarray, problem: Problem) -> np.ndarray:
    moves = problem.timeline.continues[:-1] & (np.diff(t) > 0)
    return np.diff(states, axis=0)[moves] / np.diff(t)[moves, None]


def _windows(
    t: np.ndarray, states: np.ndarray, slopes: np.ndarray, observed: np.ndarray, window: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change, its unexplained part and the duration, of the window from each sample."""
    areas = np.diff(t)[:, None] * (slopes[1:] + slopes[:-1]) / 2
    unexplained = states - np.concatenate([np.zeros_like(states[:1]), np.cumsum(areas, axis=0)])
    rows = np.flatnonzero(observed)[np.diff(t[observed], prepend=-np.inf) > 0]
    t, states, unexplained = t[rows], states[rows], unexplained[rows]
    if len(t) < 2:
        return states[:0], states[:0], t[:0]
    steps = np.diff(t)
    gaps = np.concatenate([[0], np.cumsum(steps > _GAP * np.median(steps))])
    first = np.arange(len(t) - 1)
    last = np.clip(np.searchsorted(t, t[:-1] + window), first + 1, len(t) - 1)
    first, last = (end[gaps[first] == gaps[last]] for end in (first, last))
    return states[last] - states[first], unexplained[last] - unexplained[first], t[last] - t[first]


def _slopes(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    noise: Float[Array, " state"],
) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
    """The vector field along the states, and its variance if they carried the full noise."""

    def at(variables: tuple[Array, Array]) -> tuple[Array, Array]:
        x, u = variables

        def field(x: Array) -> Array:
            return coefficients @ problem.library(jnp.concatenate([x, u]))

        return field(x), jax.jacfwd(field)(x) ** 2 @ noise**2

    others = problem.variables(problem.input_times, states.T)[states.shape[1] :].T
    return jax.lax.map(at, (states, others), batch_size=_BLOCK)
