"""`isindy simulate`."""

import contextlib
import datetime
import math
from typing import Any

import numpy as np

from isindy_jax._base.status import Status
from isindy_jax._data.clock import UNIT_NAMES, Clock
from isindy_jax._data.files.options import ReadOptions
from isindy_jax._data.files.reading import read_table
from isindy_jax._model.inputs import AbstractInputs, JoinedInputs, TimeInput, as_inputs
from isindy_jax._results.fit import Fit, from_parts
from isindy_jax._results.forecast import run_slice
from isindy_jax._results.saved import load_fit
from isindy_jax._studies.design import even_times

from . import console, flags, outputs

STOPPED_EARLY = 1
# More rows than this would not fit in memory as text.
MAX_ROWS = 5_000_000


def run(options: Any) -> int:
    outputs.check_outputs(options, (".csv",), [options.model, options.inputs])
    fit = from_parts(load_fit(options.model))
    t = np.asarray(fit.problem.t)[run_slice(fit.problem, options.run)]
    settings: dict[str, Any] = {"run": options.run, "max_steps": options.max_steps}
    if options.inputs is not None:
        t, settings["inputs"] = _other_inputs(options.inputs, fit)
    if options.initial_condition is not None:
        state = flags.numbers(options.initial_condition, "--initial-condition")
        if len(state) != len(fit.names):
            raise ValueError(
                f"--initial-condition takes one number each for {', '.join(fit.names)}."
            )
        settings["initial_condition"] = np.array(state)
    if options.stiff:
        import diffrax

        settings["solver"] = diffrax.Kvaerno5()
    simulation = fit.simulate(_times(options, t, fit.clock, fit.model.step), **settings)

    ts, ys = np.asarray(simulation.ts), np.asarray(simulation.ys)
    status, stop = Status(int(np.asarray(simulation.status))), np.asarray(simulation.stop_time)
    time = next(name for name in ("t", "time", "time (simulated)") if name not in fit.names)
    reached = np.isfinite(ys).all(axis=1)
    # Rounding hides the error of start + i * step, as in 0.30000000000000004.
    rows = ([f"{at:.15g}", *x] for at, x in zip(ts[reached], ys[reached].tolist(), strict=True))
    try:
        if options.save is not None:
            outputs.write_text(options.save, console.as_csv([time, *fit.names], rows))
        if options.plot is not None:
            from .drawings import draw_simulation

            draw_simulation(options.plot, fit, simulation)
    finally:
        if options.json:
            bits = [bit.name for bit in status]
            console.show_json(
                {"states": fit.names, "t": ts, "y": ys, "status": bits, "stop_time": stop}
            )
        elif options.save is None:
            console.show_csv([time, *fit.names], rows)
    if fit.clock is not None:
        console.note(f"Time is in {fit.clock}.")
    for message in status.messages:
        console.warn(f"Stopped at t = {float(stop):.6g}. {message}")
    return STOPPED_EARLY if status else 0


def read_time(text: str, flag: str, clock: Clock | None) -> float:
    """A number, or for a fit of dates a date as well."""
    with contextlib.suppress(ValueError):
        return float(text)
    if clock is None or clock.origin is None:
        raise ValueError(f"{flag} takes a number, not {text!r}.")
    try:
        date = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{flag} takes a number of {clock}, or a date written like that one, not {text!r}."
        ) from None
    return float(clock.count([date])[0])


def _times(
    options: Any, own: np.ndarray, clock: Clock | None, model_step: float | None
) -> np.ndarray:
    """The times `own`, unless the flags ask for others."""
    if options.start is None and options.end is None and options.step is None:
        return np.unique(own)
    start = float(own[0]) if options.start is None else read_time(options.start, "--start", clock)
    end = float(own[-1]) if options.end is None else read_time(options.end, "--end", clock)
    step = options.step if options.step is not None else model_step
    if step is None:
        if len(steps := np.diff(np.unique(own))) == 0:
            raise ValueError("the run has one time only, so give --step.")
        step = float(f"{np.median(steps):.12g}")
    if not (math.isfinite(step) and step > 0):
        raise ValueError(f"--step must be a positive number, not {step}.")
    if not (math.isfinite(end - start) and start < end):
        raise ValueError(f"--end ({end:g}) must be a finite time after --start ({start:g}).")
    if (end - start) / step > MAX_ROWS:
        raise ValueError(f"that is more than {MAX_ROWS:,} rows. Raise --step, or lower --end.")
    t = even_times(start, end, step)
    return t if math.isclose(t[-1] - start, end - start) else np.append(t, end)


def _other_inputs(path: str, fit: Fit) -> tuple[np.ndarray, AbstractInputs]:
    """The times of a file, and the model's inputs with the sampled ones taken from it."""
    own = fit.model.inputs
    parts = own.parts if isinstance(own, JoinedInputs) else (own,) if own else ()
    sampled = [name for part in parts if not isinstance(part, TimeInput) for name in part.names]
    if own is None or not sampled:
        raise ValueError("the model has no sampled inputs, so it takes no --inputs.")
    table = read_table(path, ReadOptions(states=sampled))
    if len(table.runs) > 1:
        raise ValueError(f"{path} holds {len(table.runs)} runs, but --inputs takes one.")
    if table.time_origin is not None:
        raise ValueError(f"{path} has dates or clock times. Give the model's times, as numbers.")
    if fit.clock and table.time_unit in UNIT_NAMES and table.time_unit != fit.clock.unit:
        raise ValueError(
            f"{path} has its times in {table.time_unit}, but the model's are in "
            f"{fit.clock.unit}. Convert them."
        )
    for text in table.remarks.warnings:
        console.warn(text)
    (record,) = table.runs
    specs = dict.fromkeys(own.names, "time") | dict(zip(sampled, record.y.T, strict=True))
    return record.t, as_inputs(specs, record.t, own.names)
