"""A sweep's numerical axes, and the system as each cell samples it."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_numbers
from .._data.checks import check_count, check_data_size
from .._methods.problem import MIN_SAMPLES
from .._systems.system import System

# A time within this share of a step counts as on it, whatever rounding did to either.
_SAME_TIME = 1e-6


def read_axes(n_states: int, **given: Any) -> dict[str, tuple[Any, ...]]:
    """The labels along each numerical axis that is given: numbers, or tuples of them."""
    per_state = f"a list of {n_states} numbers"
    # Axis -> the shapes that one label may have, and the same in words.
    forms = {
        "initial_condition": ([(n_states,)] + [()] * (n_states == 1), per_state),
        "window": ([(2,)], "a pair (start, end), as in [(0, 3), (0, 5)]"),
        "step": ([()], "a number"),
        "threshold": ([(), (n_states,)], f"a number, or {per_state}"),
        "noise": ([()], "a number (0.1 means 10%)"),
    }
    axes = {}
    for axis, (shapes, form) in forms.items():
        if given[axis] is None and axis != "noise":
            continue
        values = np.atleast_1d(as_numbers(axis, given[axis]))
        if len(values) == 0 or values.shape[1:] not in shapes:
            raise ValueError(f"{axis} must be a list whose entries are each {form}.")
        if axis in ("noise", "threshold") and (values < 0).any():
            raise ValueError(f"{axis} must not be negative, but holds {values.min():g}.")
        if axis == "step" and (values <= 0).any():
            raise ValueError(f"step must be positive, but holds {values.min():g}.")
        if axis == "window" and (values[:, 0] >= values[:, 1]).any():
            raise ValueError(f"Each window must end after it starts, but got {values.tolist()}.")
        axes[axis] = tuple(tuple(v) if isinstance(v, list) else v for v in values.tolist())
    return axes


def resample(
    system: System, initial_condition: Any, window: tuple[float, ...] | None, step: float | None
) -> System:
    """The system as one cell samples it. The initial condition holds at the system's first time."""
    if initial_condition is not None:
        system = system.replace(initial_condition=initial_condition)
    if window is None and step is None:
        return system
    t = system.t
    start, end = window or (float(t[0]), float(t[-1]))
    mean_step = float(t[-1] - t[0]) / (len(t) - 1)
    slack = _SAME_TIME * mean_step + 4 * np.spacing(np.abs(t).max())
    if step is None and np.ptp(np.diff(t)) > slack:
        if start < t[0] - slack or end > t[-1] + slack:
            raise ValueError(
                f"The window ({start:g}, {end:g}) reaches beyond the system's uneven times, "
                f"which cover ({t[0]:g}, {t[-1]:g}). Narrow it, or give a step."
            )
        times = t[(t >= start - slack) & (t <= end + slack)]
    else:
        times = even_times(start, end, step or mean_step)
    check_count(len(times), MIN_SAMPLES, f"the window ({start:g}, {end:g}) at this step")
    return system.replace(t=times)


def even_times(start: float, end: float, step: float) -> Float[np.ndarray, " time"]:
    """`start`, `start + step`, ... up to `end`."""
    count = int(min((end - start) / step + _SAME_TIME, np.iinfo(np.int64).max)) + 1
    check_data_size(count, 1)
    return start + step * np.arange(count)
