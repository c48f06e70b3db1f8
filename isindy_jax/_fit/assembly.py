"""From `fit`'s arguments to a checked `Problem`."""

import warnings
from typing import Any

import numpy as np

from .._base.tracing import is_concrete
from .._methods.problem import Problem, Restrictions
from .._model.inputs import AbstractInputs, as_inputs
from .._steps.libraries import AbstractLibrary, Variables, default_library
from .arrays import namespace, to_device
from .checks import MIN_SAMPLES, MIN_SAMPLES_PER_RUN, check_count, check_finite, check_times
from .clock import Clock
from .constraints import AbstractConstraint
from .data import Run, read_runs
from .limits import check_data_size, check_library_size
from .names import RUN_LABELS, channel_names, check_distinct, state_names
from .restrictions import Ledger


def pose(
    t: Any,
    y: Any,
    library: Any,
    names: Any,
    inputs: Any,
    order: Any,
    constraints: Any,
    *,
    joint: bool,
) -> tuple[Problem, tuple[str, ...], Clock | None]:
    """The problem, the states' names, and the clock if the times were dates."""
    if not isinstance(order, int | np.integer) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    order = int(order)
    runs, clock = read_runs(t, y, inputs)
    n_samples, n_channels = sum(len(run.t) for run in runs), runs[0].y.shape[1]
    check_data_size(n_samples, n_channels * order)
    channels = channel_names(names, runs[0].names, n_channels)
    check_runs(runs, channels)
    for name in channels if names is None and n_channels > 1 else ():
        if name.casefold() in RUN_LABELS:
            warnings.warn(
                f"The column {name!r} is fitted as a state. If it labels runs, index the table by "
                "it and by time.",
                stacklevel=4,
            )

    signals = read_inputs(runs)
    states, input_names = state_names(channels, order), signals[0].names if signals else ()
    check_distinct(states + input_names)
    n_variables = len(states) + len(input_names)
    library = as_library(library, n_variables)
    check_library_size(n_samples, len(states), library.size(n_variables), joint=joint)
    library, restrictions = _restrict(library, states, input_names, order, constraints)

    times, values = [run.t for run in runs], [run.y for run in runs]
    y = namespace(values).concatenate(values)
    problem = Problem(
        t=to_device(namespace(times).concatenate(times)),
        y=to_device(y),
        library=library,
        run_lengths=tuple(len(run.t) for run in runs),
        inputs=signals,
        restrictions=restrictions,
        order=order,
        complete=is_concrete(y) and not np.isnan(y).any(),
    )
    return problem, states, clock


def as_library(library: Any, n_variables: int) -> AbstractLibrary:
    """The library that was given, or else the default for this many states and inputs."""
    if library is not None and not isinstance(library, AbstractLibrary):
        raise ValueError(f"library must be a library such as Polynomial(3), not {library!r}.")
    return default_library(n_variables) if library is None else library


def check_runs(runs: list[Run], channels: tuple[str, ...]) -> None:
    """Check every value that can be read; of traced values, only their number."""
    totals = np.zeros(len(channels), int)
    for number, run in enumerate(runs):
        where = f" in run {number}" if len(runs) > 1 else ""
        check_count(len(run.t), MIN_SAMPLES_PER_RUN, f"t{where}")
        if is_concrete(run.t):
            check_times(run.t, where)
        counts = np.full(len(channels), len(run.t))
        if is_concrete(run.y):
            check_finite(run.y, channels, where)
            counts = np.isfinite(run.y).sum(axis=0)
        check_count(int(counts.min()), MIN_SAMPLES_PER_RUN, f"{channels[counts.argmin()]!r}{where}")
        totals += counts
    check_count(int(totals.min()), MIN_SAMPLES, repr(channels[totals.argmin()]))


def read_inputs(
    runs: list[Run], names: tuple[str, ...] | None = None
) -> tuple[AbstractInputs, ...]:
    """Each run's inputs, all under the same names."""
    if all(run.inputs is None for run in runs):
        return ()
    signals = []
    for number, run in enumerate(runs):
        if run.inputs is None:
            raise ValueError(f"Run {number} has no inputs, but others have: give it zeros.")
        signals.append(as_inputs(run.inputs, run.t, names))
        names = signals[0].names
    return tuple(signals)


def _restrict(
    library: AbstractLibrary,
    states: tuple[str, ...],
    inputs: tuple[str, ...],
    order: int,
    constraints: Any,
) -> tuple[AbstractLibrary, Restrictions | None]:
    """The library, with the velocities that the kinematic equations need, and the restrictions."""
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    for constraint in constraints:
        if not isinstance(constraint, AbstractConstraint):
            raise ValueError(
                "constraints must be a list of Require, Forbid, Fix, Restrict, Equality and "
                f"Conserve, but holds {constraint!r}."
            )
    if order == 1 and not constraints:
        return library, None
    terms = library.terms(states + inputs)
    added = [i for i in range(1, len(states), 2) if order == 2 and states[i] not in terms]
    if added:
        library = library + Variables(added)
    ledger = Ledger(states, inputs, library.terms(states + inputs), order)
    for velocity in added:
        for equation in states[1::2]:
            ledger.fix(equation, states[velocity], 0.0)
    for constraint in constraints:
        constraint.enter(ledger)
    return library, ledger.close()
