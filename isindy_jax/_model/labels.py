"""Pandas' labels on states and inputs, which must be followed or refused, never dropped."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._base.arrays import is_concrete
from .._libraries import default_names

# Times this share of the record apart differ by rounding alone.
_SAME_TIME = 1e-9


def state_in_order(state: Any, names: tuple[str, ...]) -> Any:
    """A dictionary's or a Series' values in the order of `names`; any other state as it is."""
    labels = list(state.keys()) if hasattr(state, "keys") else []
    if not any(isinstance(label, str) for label in labels):
        return state
    if sorted(map(str, labels)) == sorted(names):
        return [state[name] for name in names]
    if names == default_names(len(names)) and not isinstance(state, Mapping):
        return state
    raise ValueError(f"The initial condition names {labels}, but the states are {list(names)}.")


def check_indexes(
    inputs: Any, t: Any, as_times: Callable[[Any], Any] = np.asarray, *, rows: Any = None
) -> None:
    """Refuse sampled inputs that are indexed by other times than `t`, where they will be placed.

    An input may instead share the index `rows` of the table that `t` belongs to.
    """
    if not is_concrete(t):
        return
    for spec in inputs.values() if isinstance(inputs, Mapping) else [inputs]:
        index = spec.index if hasattr(spec, "to_numpy") and hasattr(spec, "iloc") else None
        # Whole numbers without a name are the rows' own.
        if index is None or index.dtype.kind not in ("fmM" if index.name is None else "fmMiu"):
            continue
        if index.equals(rows):
            continue
        try:
            times = np.asarray(as_times(index), float)
        except (TypeError, ValueError):
            times = np.zeros(0)
        tolerance = _SAME_TIME * np.ptp(np.asarray(t)) if len(t) else 0
        if times.shape != np.shape(t) or not np.allclose(times, t, rtol=0, atol=tolerance):
            raise ValueError(
                "An input is indexed by other times than t. Resample it at t, or if its rows do "
                "belong to t, pass its .to_numpy()."
            )
