"""Simulating a fitted field: whether its grid is periodic, and where to start."""

import math
from typing import Any

import numpy as np

from ..._base.arguments import as_count, as_numbers
from ..._base.arrays import as_floats, is_concrete, namespace, to_device
from ..._compile.programs import call_compiled
from ..._data.grid import Grid, read_fields
from ..._libraries.derivatives import SPACE
from ..._model.pde import SparsePDE
from ..._model.simulation import Simulation
from ..._steps.spectrum import some_lines

RTOL, MAX_STEPS = 1e-7, 2**16

# Differences across the seam may have this many times the largest mean square of any within.
_SEAM = 3.0
_CHANCE = 3.0  # standard errors
# A squared slope below this share of its mean may be a ripple, which is too short to tell by.
_RIPPLE = 0.01
# Differences over this share of the axis show a kink that noise hides from those of one step.
_LONG_LAG = 1 / 16
# The power of a wave is then known to a third, and has had little time to change.
_FRAMES = 9


def periods(grid: Grid) -> list[int | None]:
    """The samples in one period of each axis of space, or None where its ends do not join.

    That is one less than there are, if the last repeats the first.
    """
    # A start that was cut out of a larger pattern has a seam, which soon heals.
    values, found = np.asarray(grid.values)[:, len(grid.axes[0]) // 4 :], []
    for axis in range(2, values.ndim):
        lines = some_lines(values, axis)
        period = values.shape[axis] - _repeats(lines)
        found.append(None if _seam(lines[..., :period]) > _SEAM else period)
    return found


def _repeats(lines: np.ndarray) -> bool:
    """Whether the change across the seam is nearer to none than to the slope there, beyond chance.

    The slope is taken twice, from other samples, so that no noise is multiplied by itself.
    """
    change, near, far = ((lines[..., n] - lines[..., -1 - n]) / (2 * n + 1) for n in range(3))
    leads = (near * far - change * (near + far)).ravel()
    chance = _CHANCE * leads.std() / math.sqrt(len(leads))
    return bool(leads.mean() > max(chance, _RIPPLE * np.mean(np.diff(lines) ** 2)))


def _seam(lines: np.ndarray) -> float:
    """How much rougher the lines are where their ends meet than anywhere else."""
    ratios, long = [], math.ceil(_LONG_LAG * lines.shape[-1])
    for lag, highest in ((1, 4), (long, 2)):
        changes = lines
        for order in range(1, highest + 1):
            changes = np.roll(changes, -lag, axis=-1) - changes
            inside, across = np.split(np.mean(changes**2, axis=1), [-order * lag], axis=1)
            ratios.append(across.max(axis=1) / (inside.max(axis=1) + np.finfo(float).tiny))
    return float(np.max(ratios))


def denoised_start(values: Any, noise_std: Any) -> Any:
    """The first frame of periodic `(field, time, *space)` values, by Wiener's filter.

    A wave's power is its mean over the first frames, or its own in the first if that is larger.
    Either counts only if noise cannot have given it, since an unstable equation amplifies the rest.
    """
    xp, space = namespace(values, noise_std), tuple(range(2, values.ndim))
    waves, points = xp.fft.rfftn(values[:, :_FRAMES], axes=space), math.prod(values.shape[2:])
    power, noise = xp.abs(waves) ** 2, points * xp.expand_dims(noise_std, (1, *space)) ** 2
    own, mean = power[:, :1], power.mean(axis=1, keepdims=True)
    own *= own > 2 * math.log(points) * noise
    mean *= mean > (1 + 2 * _CHANCE / math.sqrt(_FRAMES)) * noise
    signal = xp.maximum(xp.maximum(mean, own) - noise, 0)
    gain = signal / xp.maximum(signal + noise, np.finfo(float).tiny)
    return xp.fft.irfftn(gain * waves[:, :1], values.shape[2:], axes=space)[:, 0]


def simulate_fields(
    model: SparsePDE,
    grid: Grid,
    noise_std: Any,
    t: Any,
    start: Any,
    periodic: bool | None,
    rtol: Any,
    max_steps: Any,
) -> Simulation:
    """The arguments are those of `FieldFit.simulate`."""
    from ..._model.spectral import solve_periodic

    shape, xp = grid.values.shape[2:], namespace(grid, noise_std)
    found: list[Any] = periods(grid) if is_concrete(grid) else list(shape)
    if not periodic and None in found:
        raise ValueError(
            f"The data are not periodic along {SPACE[found.index(None)]}, and only a periodic "
            "domain can be simulated. If it is one after all, pass periodic=True."
        )
    one_period = (..., *map(slice, found))
    t = xp.asarray(grid.axes[0]) if t is None else as_floats(t, "t")
    if t.ndim != 1 or not t.size:
        raise ValueError(f"t must be a vector of times, not of shape {t.shape}.")
    if start is None:
        first = xp.asarray(grid.axes[0])[0]
        start = denoised_start(xp.asarray(grid.values)[one_period], xp.asarray(noise_std))
    else:
        first, start = (
            t[0],
            read_fields(start, shape, model.names, "initial_condition")[0][one_period],
        )
    if is_concrete((t, first)) and not (np.diff(as_numbers("t", t), prepend=first) >= 0).all():
        raise ValueError(f"t must be sorted, and begin no earlier than the start at {first:.12g}.")
    if np.ndim(rtol) or not as_numbers("rtol", rtol) > 0:
        raise ValueError(f"rtol must be a positive number, not {rtol!r}.")
    arrays = map(to_device, (grid.steps[1:], start, t - first))
    limits = float(rtol), as_count("max_steps", max_steps)
    fields, status, reached = call_compiled(solve_periodic, model, *arrays, *limits)
    xp = namespace(fields)
    repeated = [(0, whole - part) for whole, part in zip(shape, start.shape[1:], strict=True)]
    fields = grid.as_given(xp.pad(xp.asarray(fields), [(0, 0), (0, 0), *repeated], "wrap"), 1)
    return Simulation(
        to_device(t), to_device(fields), status, to_device(first + xp.asarray(reached))
    )
