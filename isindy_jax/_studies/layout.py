"""Which of a system's states are measured, and how a fit lays out its own."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._data.names import position
from .._data.problem import as_order
from .._systems.system import System
from .._systems.truth import probe


class Layout(NamedTuple):
    """Positions are among the system's states.

    Attributes:
        columns: Of those that are measured.
        states: Of each of the fit's, or -1 for one that the system does not have.
        names: Of the fit's states.
        hidden: How many of those, at the end, are known only up to scale and offset.
    """

    columns: tuple[int, ...]
    states: tuple[int, ...]
    names: tuple[str, ...]
    order: int = 1
    hidden: int = 0


def read_measured(system: System, measured: Any) -> tuple[int, ...]:
    names = [measured] if isinstance(measured, str) else measured
    if not np.iterable(names) or not len(names := list(names)):
        raise ValueError(f"measured must list some of {list(system.names)}, not {measured!r}.")
    columns = tuple(position(name, system.names, "state") for name in names)
    if len(set(columns)) < len(columns):
        raise ValueError(f"measured names a state twice: {names}.")
    return columns


def layout_of(system: System, measured: Any, order: Any) -> Layout:
    """As in `fit`: each measured state and its derivatives below `order`, then the hidden ones."""
    order, every = as_order(order), range(len(system.names))
    following = derivatives(system) if order > 1 else {}
    if measured is not None:
        columns = read_measured(system, measured)
    else:
        columns = tuple(state for state in every if state not in following.values()) or (0,)
    states = []
    for column in columns:
        states.append(column)
        for _ in range(order - 1):
            if (state := following.get(states[-1])) is None or state in (*states, *columns):
                raise ValueError(
                    f"With order={order}, the derivative of {system.names[states[-1]]!r} must be a "
                    "state that is not measured, as v is in x' = v. Leave order out, and the "
                    "states that are not in measured= are hidden."
                )
            states.append(state)
    hidden = [state for state in every if state not in states]
    names = tuple(str(system.names[state]) for state in states + hidden)
    return Layout(columns, (*states, *hidden), names, order, len(hidden))


def derivatives(system: System) -> dict[int, int]:
    """For each state whose derivative is another state, that other."""
    both = functools.partial(_state_and_slope, system.model)
    states, slopes = probe(both, 0, system.t, system.states)
    same = (slopes[:, :, None] == states[:, None]).all(axis=0)
    return {state: other for state, other in np.argwhere(same).tolist() if state != other}


def _state_and_slope(model: Any, t: Any, x: Any) -> tuple[Any, Any]:
    return x, model(t, x, None)
