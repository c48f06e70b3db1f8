"""`sweep`: a Monte Carlo study of a method on a known system."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._base.arguments import as_count, as_key, as_numbers
from .._base.terminal import progress_bar
from .._base.types import FilePath, Integer, Key, Numbers, Scalar, Vector
from .._compile.devices import double_precision
from .._libraries import AbstractLibrary
from .._methods.base import AbstractMethod
from .._systems.system import System
from .design import design, read_axes
from .keeping.records import MemoryRecords
from .keeping.store import Store, settings_of
from .running.cluster import check_client
from .running.schedule import run_gaps
from .study import Study

if TYPE_CHECKING:
    from distributed import Client

# Trials are numbered with 32-bit integers, and a batch may run past the last one.
_MAX_TRIALS = 2_000_000_000


def sweep(
    system: System,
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
    simulate: bool = False,
    horizon: Scalar = 0.0,
    store: FilePath | None = None,
    client: "Client | None" = None,
    chunk_size: Integer | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit many noisy copies of a known system, and score each against the truth.

    Every combination of the axes that are given is a cell. Trial `i` of each cell fits
    `system.observe(jax.random.fold_in(key, i), level)`, so all cells share their draws.

    Args:
        system: A `systems.System`.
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
        simulate: Whether to re-simulate each fitted model and compare it with the truth.
        horizon: How long the re-simulation goes on after the last sample.
        store: A folder for the results. If the sweep is interrupted, the same call resumes it.
        client: A `dask.distributed.Client` to run on, in place of the local devices.
        chunk_size: Trials per unit of work, and per file of a store. It changes no result.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.
    """
    if not isinstance(system, System):
        raise ValueError(
            "system must be a System, such as systems.lorenz() or "
            f"systems.System(model, t, initial_condition), not a {type(system).__name__}. "
            "A fit's are its model, times and initial_condition."
        )
    if as_count("trials", trials) > _MAX_TRIALS:
        raise ValueError(f"trials must be at most {_MAX_TRIALS:,}. Run sweeps with several keys.")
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
    outline, cases = design(
        system, library, method, axes, int(trials), as_key(key), _horizon(simulate, horizon)
    )
    if store is None:
        records = MemoryRecords(outline)
    else:
        records = Store.resume(store, outline, settings_of(cases))

    gaps = records.missing()
    results = run_gaps(cases, axes["noise"], gaps, chunk_size, client)
    total = len(outline.groups) * outline.trials
    done = total - sum(gap.stop - gap.start for gap in gaps)
    with contextlib.closing(results), progress_bar(total, "trial", progress, done=done) as bar:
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
