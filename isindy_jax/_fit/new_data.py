"""Other data for a model that exists already, matched to it by names and units."""

from typing import Any

import jax
import numpy as np

from .._base.compiling import call_compiled
from .._methods.problem import Problem
from .._methods.smoothed import smoothed
from .._model.driving import input_names, inputs_of
from .._model.inputs import AbstractInputs, JoinedInputs
from .._model.ode import SparseODE
from .._steps.libraries import Polynomial, default_names
from .._steps.smoothing import PenalizedSpline
from .arrays import to_device
from .assembly import check_runs, read_inputs
from .data import Run, in_order


def pose_for(model: Any, runs: list[Run], order: Any) -> Problem:
    """`runs` as a problem, with columns and inputs in the order of the model's names."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, SparseODE))
    sparse = next((node for node in nodes if isinstance(node, SparseODE)), None)
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    own = inputs_of(model)
    if len(own) == 1:
        runs = [_with_own_inputs(run, own[0]) for run in runs]
    count = runs[0].y.shape[1]
    channels = sparse.names[::order] if sparse else default_names(count)
    if sparse and len(sparse.names) != count * order:
        raise ValueError(
            f"The data has {count} columns, which does not match the model's states "
            f"{sparse.names} with order={order}. Give a column per state, or a column per "
            "position with order=2."
        )
    if channels not in (default_names(count), default_names(count * order)[::order]):
        runs = [in_order(run, channels, "The data") for run in runs]
    check_runs(runs, channels)

    if any(run.inputs is not None for run in runs):
        signals = read_inputs(runs, input_names(model))
    elif any(inputs.records for inputs in own):
        raise ValueError(f"Pass the values of {own[0].names} during this data as inputs=.")
    else:
        signals = tuple(own) * len(runs) if len(own) == 1 else ()
    return Problem(
        to_device(np.concatenate([run.t for run in runs])),
        to_device(np.concatenate([run.y for run in runs])),
        sparse.library if sparse else Polynomial(0),
        tuple(len(run.t) for run in runs),
        signals,
        order=order,
    )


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


def smoothed_states(problem: Problem) -> np.ndarray:
    """States at the samples from the data alone, by a program that serves every library."""
    data = Problem(problem.t, problem.y, Polynomial(0), problem.run_lengths, order=problem.order)
    return np.asarray(call_compiled(smoothed, PenalizedSpline(), data)[0])
