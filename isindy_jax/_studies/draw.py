"""`draw`: the data of one trial of a sweep."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._base.arguments import as_count, as_key, as_numbers
from .._base.types import Integer, Key, Names, Numbers, Scalar
from .._compile.programs import call_compiled
from .._systems.noise_models.base import NoiseFunction
from .._systems.system import System
from . import experiment
from .design import MAX_TRIALS, check_system
from .layout import layout_of
from .protocol import Protocol, experiment_of, read_noise_models, read_runs


class Data(NamedTuple):
    """One trial. With `runs=`, each is a list with an entry per run, as `fit` takes them.

    Attributes:
        t: The times.
        y: The observations of the measured states. All NaN if a run diverged.
        states: All the system's states at those times, without any noise.
    """

    t: np.ndarray | list[np.ndarray]
    y: np.ndarray | list[np.ndarray]
    states: np.ndarray | list[np.ndarray]


def draw(
    system: System,
    noise: Scalar,
    trial: Integer,
    key: Key,
    *,
    noise_model: NoiseFunction | None = None,
    runs: Integer | Numbers | None = None,
    random_starts: Numbers | Callable[[jax.Array], Numbers] | None = None,
    random_times: bool = False,
    measured: Names | None = None,
) -> Data:
    """The `t`, `y` and true `states` of trial number `trial` in a sweep with these arguments.

    Each argument is one entry of `sweep`'s. For a cell with another window, step or initial
    condition, pass `system.replace(...)`.
    """
    check_system(system)
    level, (counts, _) = as_numbers("noise", noise), read_runs(runs, len(system.names))
    if level.ndim or len(counts) > 1 or isinstance(noise_model, Mapping | list | tuple):
        raise ValueError("draw takes one cell: one noise level, noise model and number of runs.")
    if level < 0 or as_count("trial", trial, least=0) >= MAX_TRIALS:
        raise ValueError(f"noise must not be negative, and trial must be below {MAX_TRIALS:,}.")
    protocol = Protocol(noise_model, runs, random_starts, random_times)
    (model,), columns = (
        read_noise_models(noise_model).values(),
        layout_of(system, measured, 1).columns,
    )
    made = experiment_of(system, protocol, as_key(key), model, counts[0], columns)
    drawn = call_compiled(experiment.draw, made, level, np.array(trial, np.int32))
    t = np.tile(system.t, counts[0]) if drawn.t is None else drawn.t
    states = np.concatenate(np.asarray(made.states)) if drawn.states is None else drawn.states
    parts = [np.split(np.array(part), counts[0]) for part in (t, drawn.y, states)]
    return Data(*(part[0] if runs is None else part for part in parts))
