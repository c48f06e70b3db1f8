"""`sweep`: a Monte Carlo study of a method on a known system."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax

from .._base.arguments import as_count, as_key, as_numbers
from .._base.terminal import progress_bar
from .._base.types import FilePath, Integer, Key, Names, Numbers, Scalar, Vector
from .._compile.devices import double_precision
from .._libraries import AbstractLibrary
from .._libraries.written import Limits
from .._methods.base import AbstractMethod
from .._methods.external import External
from .._systems.fields import FieldSystem
from .._systems.noise_models.base import NoiseFunction
from .._systems.system import System
from .axes import read_axes
from .design import MAX_TRIALS, check_system, design
from .fields import design_fields
from .keeping.functions import still_themselves
from .keeping.records import MemoryRecords
from .keeping.settings import settings_of
from .keeping.store import Store
from .protocol import Protocol
from .running.cluster import check_client
from .running.schedule import run_gaps
from .study import Study

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    system: System | FieldSystem,
    noise: Vector,
    trials: Integer,
    key: Key,
    *,
    library: AbstractLibrary | None = None,
    method: AbstractMethod | Sequence[AbstractMethod] | Mapping[str, AbstractMethod] | None = None,
    threshold: Numbers | None = None,
    window: Numbers | None = None,
    step: Vector | None = None,
    initial_condition: Numbers | None = None,
    noise_model: NoiseFunction
    | Sequence[NoiseFunction]
    | Mapping[str, NoiseFunction]
    | None = None,
    runs: Integer | Numbers | None = None,
    random_starts: Numbers | Callable[[jax.Array], Numbers] | None = None,
    random_times: bool = False,
    measured: Names | None = None,
    order: Integer = 1,
    law: str | None = None,
    law_options: Mapping[str, Mapping[str, Vector | str] | Limits | Integer] | None = None,
    simulate: bool = False,
    horizon: Scalar = 0.0,
    store: FilePath | None = None,
    client: "Client | None" = None,
    chunk_size: Integer | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit many noisy copies of a known system, and score each against the truth.

    Every combination of the axes that are given is a cell. Trial `i` of each cell fits
    `noise_model(jax.random.fold_in(key, i), system.states, level)`, so all cells share their
    draws. `draw` gives any trial's data again.

    Args:
        system: A `systems.System`. Or a `systems.FieldSystem`, which `fit_pde` fits. That takes
            only `library` and `noise_model` of the arguments up to `horizon`.
        noise: Noise levels, relative to each state's standard deviation: 0.1 for 10%.
        trials: Trials in each cell.
        key: A JAX random key.
        library: The candidate terms, by default `fit`'s.
        method: A method, by default `MaximumLikelihood()`. A list, or a dict from labels to
            methods, is an axis.
        threshold: An axis of values, each one number or one per state, that replace the
            threshold of every method that has one.
        window: An axis of `(start, end)` times along the system's trajectory.
        step: An axis of sampling steps.
        initial_condition: An axis of states at the system's first time.
        noise_model: A model from `ij.noise`, by default `White()`, or a JAX function
            `f(key, states, level)` that returns observations, with NaN for a missing one. A list,
            or a dict from labels to models, is an axis.
        runs: How many runs a trial fits together, each with its own noise. A list of numbers is an
            axis, and an array of shape `(run, state)` gives each run's start.
        random_starts: Draws each run's start: within this share of its own, such as 0.2; in the
            box `(low, high)`; or by a function of a key. A start that diverges fails its trial.
        random_times: Whether to draw each run's sample times, between the same first and last.
        measured: The states that are measured, by default all. The others are hidden.
        order: Of the equations, as in `fit`: with 2, a measured state's derivative is a state too.
        law: Equations as text. Each trial then calibrates them, and its parameters are scored.
        law_options: `calibrate`'s `start`, `guess`, `bounds` and `attempts`, by name.
        simulate: Whether to re-simulate each fitted model and compare it with the truth.
        horizon: How long the re-simulation goes on after the last sample.
        store: A folder for the results. If the sweep is interrupted, the same call resumes it.
        client: A `dask.distributed.Client` to run on, in place of the local devices.
        chunk_size: Trials per unit of work, and per file of a store. It changes no result.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.
    """
    if not isinstance(system, FieldSystem):
        check_system(system)
    if as_count("trials", trials) > MAX_TRIALS:
        raise ValueError(f"trials must be at most {MAX_TRIALS:,}. Run sweeps with several keys.")
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    if client is not None:
        check_client(client)
    if not double_precision():
        warnings.warn(
            "Sweeping in float32, where rounding lowers recovery rates. Set JAX_ENABLE_X64=1.",
            stacklevel=2,
        )
    axes = read_axes(
        len(system.names),
        noise=noise,
        threshold=threshold,
        window=window,
        step=step,
        initial_condition=initial_condition,
    )
    protocol = Protocol(
        noise_model, runs, random_starts, random_times, measured, order, law, law_options
    )
    length = _horizon(simulate, horizon)
    draws = int(trials), as_key(key)
    if isinstance(system, FieldSystem):
        given = {
            name: value is not usual
            for name, value, usual in zip(protocol._fields, protocol, Protocol(), strict=True)
            if name != "noise_model"
        }
        given |= {name: name != "noise" for name in axes} | {
            "method": method is not None,
            "simulate": simulate,
        }
        outline, cases = design_fields(system, library, noise_model, axes["noise"], *draws, given)
    else:
        outline, cases = design(system, library, method, axes, *draws, length, protocol)
    if store is None:
        records = MemoryRecords(outline)
    else:
        records = Store.resume(store, outline, settings_of(cases, axes["noise"]))

    gaps = records.missing()
    results = run_gaps(cases, axes["noise"], gaps, chunk_size, client)
    total = len(outline.groups) * outline.trials
    done = total - sum(gap.stop - gap.start for gap in gaps)
    strangers = {id(c.method): c.method.g for c in cases if isinstance(c.method, External)}
    with (
        still_themselves([] if store is None else list(strangers.values())),
        contextlib.closing(results),
        progress_bar(total, "trial", progress, done=done) as bar,
    ):
        for chunk, block in results:
            records.write(chunk, block)
            bar.update(chunk.stop - chunk.start)
    return Study(records)


def _horizon(simulate: Any, horizon: Any) -> float | None:
    if simulate not in (True, False):
        raise ValueError(f"simulate must be True or False, not {simulate!r}.")
    length = as_numbers("horizon", horizon)
    if length.ndim or length < 0:
        raise ValueError(f"horizon must be one length of time, zero or more, not {horizon!r}.")
    if length and not simulate:
        raise ValueError("horizon extends the re-simulation, so it needs simulate=True.")
    return float(length) if simulate else None
