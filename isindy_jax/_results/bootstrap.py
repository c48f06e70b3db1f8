"""The bootstrap: how the terms, coefficients and forecasts vary with the noise."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arguments import as_count, as_key
from .._base.arrays import take, to_device
from .._base.status import Status, has_failed
from .._base.types import Inputs, Integer, Times
from .._compile.batches import Batches, Resident, width_for
from .._compile.devices import batch_of, on_cpu, setting
from .._compile.programs import compiled
from .._data.clock import Clock
from .._methods.base import AbstractMethod, Estimate
from .._methods.baselines import holds_derivatives
from .._methods.problem import Problem
from .._methods.run import as_last_tried, fitter, run_method
from .._model.ode import SparseODE
from .._model.run_inputs import of_run
from .._model.simulation import SolverOptions, simulate_each
from .estimates import Estimates
from .forecast import Forecaster
from .intervals import Intervals, by_term, parameter_ends, tail
from .parameters import by_name, in_use, with_parameters
from .resampling import Resampler, separate

if TYPE_CHECKING:
    import pandas as pd

# A known law's draws start from its fitted values, and need few other starting points.
_ATTEMPTS = 8

# Process noise of this share of the measurement's variance, in each step, is most of the doubt.
_DRIVEN = 0.1
_ONLY_MEASUREMENTS = (
    "This record seems driven by process noise, and the bootstrap resamples only the measurement's."
)


@final
class Band(eqx.Module):
    """Pointwise quantiles of the simulated draws.

    A draw that has diverged counts as beyond both ends, which become infinite once too many have.

    Attributes:
        diverged: How many draws stopped before the last time.
    """

    ts: Float[Array, " time"]
    low: Float[Array, "time state"]
    median: Float[Array, "time state"]
    high: Float[Array, "time state"]
    diverged: int


@final
class Bootstrap(eqx.Module):
    """Fits of resampled data. Failed draws hold NaN, and are left out of every summary.

    Attributes:
        coefficients: Of each draw.
        initial_conditions: Of each draw and run.
        status: Of each draw.
    """

    coefficients: Float[Array, "draw state term"]
    initial_conditions: Float[Array, "draw run state"]
    status: Int[Array, " draw"]
    _model: SparseODE
    _problem: Problem
    _clock: Clock | None = eqx.field(static=True)
    _table: Float[Array, "draw row parameter"] | None = None
    _lost: Bool[Array, "row unknown"] | None = None

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """Each draw's values of the fit's parameters. NaN where a draw left out their terms."""
        return by_name(self._model, self._problem, self._in_use())

    @property
    def failed(self) -> int:
        """How many draws gave no estimate."""
        return len(self.status) - len(self._good(self.status))

    @property
    def inclusion(self) -> Float[Array, "state term"]:
        """The share of draws that select each term."""
        return to_device(np.mean(self._good(self.coefficients) != 0, axis=0))

    def intervals(self, level: float = 0.95) -> Intervals:
        """Percentile intervals. A term counts as zero in the draws that leave it out.

        They are infinite for a value that the data cannot determine, which no refit moves.
        """
        ends = [tail(level), 1 - tail(level)]
        table, starts = self._in_use(), np.quantile(self._good(self.initial_conditions), ends, 0)
        if table is not None:
            # A parameter that no draw has gets NaN, without NumPy's warning.
            never = np.isnan(table).all(axis=0)
            table = np.where(never, np.nan, np.nanquantile(np.where(never, 0, table), ends, axis=0))
        if table is not None and self._lost is not None:
            lost, anything = np.asarray(self._lost), np.array([-np.inf, np.inf])[:, None, None]
            table = np.where(lost[:, : table.shape[-1]], anything, table)
            if self._problem.law is not None:
                starts = np.where(lost[:, table.shape[-1] :], anything, starts)
        return Intervals.of(
            np.quantile(self._good(self.coefficients), ends, axis=0),
            starts,
            by_name(self._model, self._problem, table),
        )

    def forecast(
        self,
        t: Times | None = None,
        *,
        level: float = 0.95,
        run: Integer = 0,
        inputs: Inputs | None = None,
        **options: Unpack[SolverOptions],
    ) -> Band:
        """A band for the noise-free trajectory. The other arguments are `Fit.simulate`'s."""
        share = tail(level)
        forecaster = Forecaster.of(self._model, self._problem, self._clock, t, run, inputs)
        forecaster.check_start()

        starts = self._good(self.initial_conditions)[:, run]
        times, origin = (np.asarray(each, float)[None] for each in (forecaster.t, forecaster.start))
        drawn = self._good(self.coefficients)
        model, unknowns = forecaster.model, self._problem.unknowns
        if self._table is None or unknowns is None:
            starts = np.stack([forecaster.started(start) for start in starts])
            paths, _ = simulate_each(model, starts, times, origin, drawn, **options)
        else:
            paths = np.empty((len(starts), times.shape[1], starts.shape[1]))
            for k, table in enumerate(self._good(self._table)):
                library = jax.device_put(unknowns.placed(self._model.library, table))
                library = of_run(library, run % len(self._problem.runs))
                own = eqx.tree_at(lambda m: m.library, model, library)
                start = np.asarray(forecaster.started(starts[k], library))[None]
                paths[k] = simulate_each(own, start, times, origin, drawn[k, None], **options)[0]
        lost = ~np.isfinite(paths)
        below, above = (np.sort(np.where(lost, end, paths), axis=0) for end in (-np.inf, np.inf))
        edge, middle = int(share * (len(paths) - 1)), len(paths) // 2
        median = np.ma.median(np.ma.masked_invalid(paths), axis=0).filled(np.nan)
        median[~np.isfinite(above[middle])] = np.nan
        curves = map(to_device, (forecaster.t, below[edge], median, above[-1 - edge]))
        return Band(*curves, diverged=int(lost.any(axis=(1, 2)).sum()))

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A DataFrame with a row per term that the fit or any draw selects, and per parameter."""
        fitted, inclusion = np.asarray(self._model.coefficients), np.asarray(self.inclusion)
        intervals = self.intervals(level)
        low, high = np.asarray(intervals.coefficients)
        columns = {"coefficient": fitted, "inclusion": inclusion, "low": low, "high": high}
        table = by_term(self._model, (inclusion > 0) | (fitted != 0), columns)
        model, problem, drawn = self._model, self._problem, self._in_use()
        if drawn is None or problem.unknowns is None:
            return with_parameters(table, problem, {"value": {}})
        values = problem.unknowns.table(model.library, drawn.shape[1])
        named = {"value": by_name(model, problem, values)}
        if problem.law is None:
            named["inclusion"] = by_name(
                model, problem, np.isfinite(self._good(drawn)).mean(axis=0)
            )
        return with_parameters(table, problem, named | parameter_ends(intervals))

    def __repr__(self) -> str:
        return f"Bootstrap(draws={len(self.status)}, failed={self.failed})"

    def _in_use(self) -> np.ndarray | None:
        if self._table is None:
            return None
        used = in_use(self._model, self._problem, self.coefficients)
        return np.where(used[..., None, :], np.asarray(self._table), np.nan)

    def _good(self, draws: Array | np.ndarray) -> np.ndarray:
        return np.asarray(draws)[~has_failed(self.status)]


def bootstrap(
    model: SparseODE,
    estimate: Estimate,
    problem: Problem,
    method: AbstractMethod,
    clock: Clock | None,
    key: Any,
    draws: Any,
) -> Bootstrap:
    """Refit resampled data. A draw depends only on the key and its own number."""
    key, draws = as_key(key), as_count("draws", draws, least=2)
    if has_failed(estimate.status):
        raise ValueError(f"There is no estimate to resample. {Status.INVALID_DATA.messages[0]}")
    if holds_derivatives(method):
        raise ValueError(
            "The bootstrap resamples the states, and the derivatives that were given would stay as "
            "they are. Fit without them, or resample the rows yourself."
        )
    if estimate.process_noise is not None and np.asarray(estimate.process_noise) > _DRIVEN:
        if problem.step:
            raise ValueError(f"{_ONLY_MEASUREMENTS} Use fit.intervals().")
        warnings.warn(f"{_ONLY_MEASUREMENTS} Its intervals are too narrow.", stacklevel=3)
    resampler = Resampler.of(*separate(method, estimate, problem), problem)
    kind = str(jax.random.key_impl(key))
    # Only JAX's default generator begins a longer sequence with the same numbers.
    if kind == "threefry2x32" and setting("jax_threefry_partitionable") is not False:
        resampler = resampler.padded()
    # The key goes as plain numbers, which a program on disk can take.
    source = resampler, jax.random.key_data(key), kind
    refits = _refits_in_turn if on_cpu() else _refits_in_chunks
    law = problem.law and dataclasses.replace(problem.law, attempts=_ATTEMPTS)
    posed = as_last_tried(method, dataclasses.replace(problem, law=law))
    chunks = list(refits(method, posed, source, draws))
    results = (to_device(np.concatenate(parts)[:draws]) for parts in zip(*chunks, strict=True))
    coefficients, initial_conditions, status, *table = results
    table += [to_device(Estimates(model, estimate, problem).lost)] * len(table)
    result = Bootstrap(coefficients, initial_conditions, status, model, problem, clock, *table)
    if result.failed == draws:
        raise ValueError(
            "Every draw failed: the library is not finite on resampled data. Remove the terms "
            "that are undefined within the noise of the data."
        )
    if crowded := np.count_nonzero(np.asarray(status) & int(Status.CROWDED)):
        warnings.warn(f"In {crowded} of {draws} draws: {Status.CROWDED.messages[0]}", stacklevel=3)
    return result


def _draw(source: tuple[Resampler, Array, str], number: Any) -> Float[Array, "time channel"]:
    resampler, key, kind = source
    return resampler(jax.random.fold_in(jax.random.wrap_key_data(key, impl=kind), number))


def _kept(estimate: Estimate) -> tuple[Array, ...]:
    table = () if estimate.parameters is None else (estimate.parameters.values,)
    return estimate.coefficients, estimate.initial_conditions, estimate.status, *table


def _refits_in_turn(
    method: AbstractMethod, problem: Problem, source: tuple, draws: int
) -> Iterator[list[np.ndarray]]:
    """By the fit's own programs. A batch would take longer to compile than all draws to run."""
    numbers = np.arange(draws, dtype=np.int32)
    draw, refit = compiled(_draw, source, numbers[0], brief=True), fitter(method, problem)
    for number in numbers:
        estimate = refit(take(draw(source, number), slice(len(problem.t))))
        yield [np.asarray(part)[None] for part in _kept(estimate)]


def _refits_in_chunks(
    method: AbstractMethod, problem: Problem, source: tuple, draws: int
) -> Iterator[list[np.ndarray]]:
    padded = problem.padded()

    @functools.cache
    def program(width: int) -> Resident:
        return Resident(_refit_chunk, method, padded, source, np.zeros(width, np.int32))

    def refit(first: int, width: int) -> list[np.ndarray]:
        numbers = first + np.arange(width, dtype=np.int32)
        return list(map(np.asarray, program(width)(method, padded, source, numbers)))

    wanted, done = width_for(draws), 0
    batches = Batches.fitted(wanted, padded.y.nbytes, lambda width: program(width).memory)
    while done < draws:
        coefficients, starts, status, *table = batches.attempt(functools.partial(refit, done))
        done += len(status)
        yield [coefficients, starts[:, : len(problem.runs)], status, *table]


def _refit_chunk(method: AbstractMethod, problem: Problem, source: tuple, numbers: Array) -> tuple:
    def refit(number: Array) -> tuple[Array, ...]:
        y = _draw(source, number)[: len(problem.t)]
        y = problem.timeline.masked(jnp.pad(y, ((0, len(problem.t) - len(y)), (0, 0))), jnp.nan)
        return _kept(run_method(method, dataclasses.replace(problem, y=y)))

    with batch_of(len(numbers)):
        return jax.vmap(refit)(numbers)
