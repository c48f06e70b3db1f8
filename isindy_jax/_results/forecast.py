"""Simulating a fitted model in the setting of one of its runs."""

import dataclasses
import numbers
from typing import Any, final

import jax.numpy as jnp
import numpy as np

from .._base.arrays import is_concrete, take, to_device
from .._data.clock import Clock
from .._data.containers import stated_unit
from .._data.runs import read_times, stated_clock
from .._methods.problem import Problem
from .._model.inputs import as_inputs
from .._model.labels import check_indexes
from .._model.ode import SparseODE
from .._model.run_inputs import driven, input_names, of_run, with_inputs
from .._model.simulation import Simulation, simulate

# A time this little before the run's start, as a share of its first step, is the start.
_ROUNDING = 1e-6


@final
@dataclasses.dataclass(frozen=True)
class Forecaster:
    """A model with the right inputs and parameters, the times asked for, and the run's start.

    `formulas` are those of a known law's starts, if other inputs may have changed them.
    """

    model: SparseODE
    t: Any
    start: Any
    formulas: tuple[Any, ...] = ()

    @staticmethod
    def of(
        model: SparseODE, problem: Problem, clock: Clock | None, t: Any, run: Any, inputs: Any
    ) -> "Forecaster":
        """Resolve the arguments of `Fit.simulate`."""
        own = take(problem.t, run_slice(problem, run))
        run %= len(problem.runs)
        t = own if t is None else read_times(t, clock)
        if not len(t):
            raise ValueError("t is empty: give at least one time.")
        start = take(own, 0)
        if is_concrete((t, own)):
            times = np.asarray(own)
            first, second = times[0], times[np.argmax(times > times[0])]
            if 0 < first - np.asarray(t)[0] < _ROUNDING * (second - first):
                start = np.asarray(t)[0]
        if inputs is None:
            return Forecaster(driven(model, problem.inputs, run), t, start)
        stated_clock([stated_unit(inputs)], clock)
        check_indexes(inputs, t, lambda index: read_times(index, clock))
        inputs = as_inputs(inputs, t, input_names(model))
        return Forecaster(
            with_inputs(of_run(model, run), inputs),
            t,
            start,
            problem.law.formulas if problem.law else (),
        )

    def started(self, state: Any, library: Any = None) -> Any:
        """A run's fitted start, with what is written in terms of the inputs worked out anew."""
        model = self.model
        if not (rows := [row for row, node in enumerate(self.formulas) if node is not None]):
            return state
        terms: Any = library or model.library
        written = terms.others(tuple(self.formulas[row] for row in rows))
        placing = np.eye(len(model.names))[:, rows]
        starts = SparseODE(written, placing, names=model.names, inputs=model.inputs)
        return jnp.where(placing.any(axis=1), starts(self.start, state), state)

    def from_state(self, state: Any, **options: Any) -> Simulation:
        """Start from `state` at the first time asked for."""
        return simulate(self.model, state, self.t, **options)

    def from_run_start(self, state: Any, **options: Any) -> Simulation:
        """Start from `state` at the run's first time."""
        if "t0" not in options:
            self.check_start()
        return simulate(self.model, self.started(state), self.t, **{"t0": self.start} | options)

    def observe(self, problem: Problem, simulation: Simulation) -> np.ndarray:
        """What `problem`'s channels would read along a simulation of this model."""
        ts, ys = simulation.ts, np.asarray(simulation.ys)
        along = dataclasses.replace(
            problem,
            t=ts,
            y=to_device(np.zeros((len(ts), problem.y.shape[1]), ys.dtype)),
            library=self.model.library,
            run_lengths=(len(ts),),
            inputs=() if self.model.inputs is None else (self.model.inputs,),
        )
        return np.asarray(along.observe(ys))

    def check_start(self) -> None:
        """Refuse times that do not lead away from the run's start, or that the inputs lack."""
        if not is_concrete((self.t, self.start)):
            return
        t, start = np.asarray(self.t), float(np.asarray(self.start))
        steps = np.diff(t)
        if not (np.isfinite(t).all() and ((steps >= 0).all() or (steps <= 0).all())):
            raise ValueError("The times to simulate must be finite and sorted.")
        backward = start >= t[0] > t[-1]
        if t.min() < start and not backward:
            raise ValueError(
                f"The estimated initial condition holds at t = {start:.12g}, but the times begin "
                f"at {t.min():.12g}. Use later times, or pass initial_condition= to start there."
            )
        if self.model.inputs is not None:
            self.model.inputs.check_covers(start, t[-1])


def run_slice(problem: Problem, run: Any) -> slice:
    """Where a run lies along the time axis."""
    count = len(problem.runs)
    if not isinstance(run, numbers.Integral) or not -count <= int(run) < count:
        raise ValueError(f"run must be a whole number from 0 to {count - 1}, not {run!r}.")
    return problem.runs[run]
