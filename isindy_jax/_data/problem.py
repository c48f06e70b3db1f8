"""From a user's arguments to a checked `Problem`: for a new fit, or for a model that exists."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from .._base.arrays import is_concrete, namespace, to_device
from .._libraries import (
    AbstractLibrary,
    Polynomial,
    Variables,
    bind,
    default_library,
    default_names,
)
from .._methods.problem import HIGHEST_ORDER, MIN_CHANGES, MIN_SAMPLES, Problem, Restrictions
from .._model.inputs import AbstractInputs, JoinedInputs, as_inputs
from .._model.iteration import check_steps, counted, find_step
from .._model.ode import SparseODE
from .._model.run_inputs import input_names, inputs_of
from .checks import (
    check_changes,
    check_count,
    check_data_size,
    check_finite,
    check_library_size,
    check_times,
)
from .clock import Clock
from .constraints import AbstractConstraint, Ledger
from .names import RUN_LABELS, channel_names, check_distinct, hidden_names, state_names
from .runs import Run, in_order, read_runs
from .unknowns import unknowns_of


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
    hidden: Any = None,
    discrete: Any = False,
) -> tuple[Problem, tuple[str, ...], Clock | None]:
    """The problem, the states' names, and the clock if the times were dates."""
    order, hidden = as_order(order), hidden_names(hidden)
    if discrete not in (True, False):
        raise ValueError(f"discrete must be True or False, not {discrete!r}.")
    runs, clock = read_runs(t, y, inputs)
    n_samples, n_channels = sum(len(run.t) for run in runs), runs[0].y.shape[1]
    check_data_size(n_samples, n_channels * order + len(hidden))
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
    states = state_names(channels, order) + hidden
    input_names = signals[0].names if signals else ()
    check_distinct(states + input_names)
    n_variables = len(states) + len(input_names)
    library = bind(as_library(library, n_variables), states + input_names, len(states))
    check_library_size(n_samples, len(states), library.size(n_variables), joint=joint)

    times, values = [run.t for run in runs], [run.y for run in runs]
    y = namespace(values).concatenate(values)
    data = Problem(
        t=to_device(namespace(times).concatenate(times)),
        y=to_device(y),
        library=library,
        run_lengths=tuple(len(run.t) for run in runs),
        inputs=signals,
        complete=is_concrete(y) and not np.isnan(y).any(),
        order=order,
        hidden=len(hidden),
    )
    data = as_map(data) if discrete else data
    return with_library(data, states, library, order, constraints), states, clock


def with_library(
    data: Problem,
    states: tuple[str, ...],
    library: AbstractLibrary,
    order: int,
    constraints: Any = (),
) -> Problem:
    """The same data, to be fitted at this order by a library that is bound to its variables."""
    data = dataclasses.replace(data, order=order)
    library, restrictions = _restrict(library, states, data, constraints)
    return dataclasses.replace(
        data, library=library, restrictions=restrictions, unknowns=unknowns_of(library)
    )


def as_map(problem: Problem, step: float | None = None) -> Problem:
    """The same data as those of a map, whose `step` is by default their shortest interval."""
    if problem.order > 1 or problem.hidden or problem.law is not None:
        raise ValueError(
            "A map is found from all its states, so it takes no order, hidden states or law. For "
            "one that looks further back, give the earlier values as more columns."
        )
    if not is_concrete(problem.t):
        return dataclasses.replace(problem, step=step or 1.0)
    t, y = np.asarray(problem.t), problem.y
    step = step or find_step([t[run] for run in problem.runs])
    for run in problem.runs:
        check_steps(t[run], t[run.start], step, "Number the steps 0, 1, 2, ...")
    seen = np.isfinite(y) if is_concrete(y) else np.ones(y.shape, bool)
    single = (counted(np.diff(t), step)[0] == 1) & np.asarray(problem.timeline.continues)[:-1]
    if (pairs := np.sum(single & seen[:-1].all(axis=1) & seen[1:].any(axis=1))) < MIN_CHANGES:
        raise ValueError(
            f"Too few samples for a map: only {pairs} have every state measured and another sample "
            f"one step of {step:.6g} later, and {MIN_CHANGES} are needed."
        )
    return dataclasses.replace(problem, step=step)


def as_order(order: Any) -> int:
    if not isinstance(order, int | np.integer) or not 1 <= order <= HIGHEST_ORDER:
        raise ValueError(f"order must be a whole number from 1 to {HIGHEST_ORDER}, not {order!r}.")
    return int(order)


def as_library(library: Any, n_variables: int) -> AbstractLibrary:
    """The library that was given, or else the default for this many states and inputs."""
    if library is not None and not isinstance(library, AbstractLibrary):
        raise ValueError(f"library must be a library such as Polynomial(3), not {library!r}.")
    return default_library(n_variables) if library is None else library


def check_runs(runs: list[Run], channels: tuple[str, ...]) -> None:
    """Check every value that can be read; of traced values, only their number."""
    totals, changes = np.zeros((2, len(channels)), int)
    for number, run in enumerate(runs):
        where = f" in run {number}" if len(runs) > 1 else ""
        if not len(run.t):
            raise ValueError(f"Too few samples: there is none{where}.")
        t, seen = np.arange(len(run.t)), np.ones(run.y.shape, bool)
        if is_concrete(run.t):
            check_times(t := run.t, where)
        if is_concrete(run.y):
            check_finite(run.y, channels, where)
            seen = np.isfinite(run.y)
        totals += seen.sum(axis=0)
        changes += [np.count_nonzero(np.diff(t[rows])) for rows in seen.T]
    check_count(int(totals.min()), MIN_SAMPLES, repr(channels[totals.argmin()]))
    check_changes(int(changes.min()), repr(channels[changes.argmin()]))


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
        try:
            signals.append(as_inputs(run.inputs, run.t, names))
        except ValueError as error:
            if len(runs) == 1:
                raise
            raise ValueError(f"In run {number}: {error}") from error.__cause__
        names = signals[0].names
    return tuple(signals)


def _restrict(
    library: AbstractLibrary,
    states: tuple[str, ...],
    data: Problem,
    constraints: Any,
) -> tuple[AbstractLibrary, Restrictions | None]:
    """The library, with the velocities that the kinematic equations need, and the restrictions."""
    inputs, orders = data.input_names, data.orders
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    for constraint in constraints:
        if not isinstance(constraint, AbstractConstraint):
            raise ValueError(
                "constraints must be a list of Require, Forbid, Fix, Bound, Restrict, Equality "
                f"and Conserve, but holds {constraint!r}."
            )
    if max(orders) == 1 and not constraints:
        return library, None
    terms = library.terms(states + inputs)
    ends = np.cumsum(orders)
    added = [i for i in range(1, len(states)) if i not in ends and states[i] not in terms]
    if added:
        library = library + Variables(added)
    ledger = Ledger(
        states, inputs, library.terms(states + inputs), orders, library, bool(data.step)
    )
    for velocity in added:
        for end in ends:
            ledger.fix(states[end - 1], states[velocity], 0.0)
    for constraint in constraints:
        constraint.enter(ledger)
    return library, ledger.close()


def pose_for(model: Any, runs: list[Run], order: Any = 1, like: Problem | None = None) -> Problem:
    """`runs` as a problem, with columns and inputs in the order of the model's names.

    `like`, the problem that the model was fitted to, gives the layout in place of `order`.
    """
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, SparseODE))
    sparse = next((node for node in nodes if isinstance(node, SparseODE)), None)
    if like is None and order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    own = inputs_of(model)
    if len(own) == 1:
        runs = [_with_own_inputs(run, own[0]) for run in runs]
    count = runs[0].y.shape[1]
    if sparse and like is not None:
        order, channels = like.order, like.channels(sparse.names)
        unnamed = like.channels(default_names(len(sparse.names)))
        if count != len(channels):
            raise ValueError(
                f"The data has {count} columns, which does not match the model's states: it was "
                f"fitted to {channels}. Give a column for each of those."
            )
    else:
        channels = sparse.names[::order] if sparse else default_names(count)
        unnamed = default_names(count * order)[::order]
        if sparse and len(sparse.names) != count * order:
            raise ValueError(
                f"The data has {count} columns, which does not match the model's states "
                f"{sparse.names} with order={order}. Give a column per state, or a column per "
                "position with order=2."
            )
    if channels != default_names(count) and (channels != unnamed or (like and like.law)):
        runs = [in_order(run, channels, "The data") for run in runs]
    check_runs(runs, channels)

    if any(run.inputs is not None for run in runs):
        signals = read_inputs(runs, input_names(model))
    elif any(inputs.records for inputs in own):
        raise ValueError(f"Pass the values of {own[0].names} during this data as inputs=.")
    else:
        signals = tuple(own) * len(runs) if len(own) == 1 else ()
    problem = Problem(
        to_device(np.concatenate([run.t for run in runs])),
        to_device(np.concatenate([run.y for run in runs])),
        sparse.library if sparse else Polynomial(0),
        tuple(len(run.t) for run in runs),
        signals,
        order=order,
        hidden=like.hidden if like else 0,
        unknowns=like and like.unknowns,
        law=like and like.law,
    )
    return as_map(problem, sparse.step) if sparse and sparse.step else problem


def _with_own_inputs(run: Run, own: AbstractInputs) -> Run:
    """A table that holds the model's sampled inputs among its columns supplies them."""
    sampled = [name for record in own.records for name in record.names]
    if run.inputs is not None or not sampled or not run.names or not set(sampled) < set(run.names):
        return run
    parts = own.parts if isinstance(own, JoinedInputs) else ()
    inputs = {part.names[0]: part for part in parts}
    inputs |= {name: run.y[:, run.names.index(name)] for name in sampled}
    kept = [i for i, name in enumerate(run.names) if name not in sampled]
    return Run(run.t, run.y[:, kept], tuple(run.names[i] for i in kept), inputs)
