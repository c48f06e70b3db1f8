"""`Fit`: what `fit` returns."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arguments import with_usage
from .._base.arrays import is_concrete, namespace, take, to_device
from .._base.status import Status, has_failed
from .._base.types import (
    FilePath,
    Inputs,
    InputsByRun,
    Integer,
    Key,
    NumpyVectorField,
    Observations,
    Scalar,
    State,
    Times,
    TimesOrTable,
)
from .._data.clock import Clock
from .._methods.base import AbstractMethod, Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .._model.run_inputs import driven
from .._model.simulation import Simulation, SimulationOptions
from . import printout
from .agreement import OwnSimulation, simulate_own
from .bootstrap import Bootstrap, bootstrap
from .candidates import STOPS, Candidates, Shortlist, Standing, standing_lines
from .forecast import Forecaster, run_slice
from .intervals import Intervals, by_term, normal_theory_intervals, parameter_ends
from .parameters import Estimated, by_name, with_parameters
from .saved import Parts, save
from .score import Score, score
from .warnings import Diagnosis, diagnose

if TYPE_CHECKING:
    import pandas as pd
    import sympy


@final
class Fit(eqx.Module):
    """A fitted model with its data. It is a pytree, so `jit` and `vmap` can return it.

    Attributes:
        model: The vector field, with the first run's inputs.
        estimate: All that the method returned.
        problem: The data, library and constraints as the method saw them.
        method: The method that was run.
        clock: The unit and origin of time, if the times were dates or durations.
        standing: How the law did in the search, if it is from `discover`.
        shortlist: What `candidates` is made from.
    """

    model: SparseODE
    estimate: Estimate
    problem: Problem
    method: AbstractMethod
    clock: Clock | None = eqx.field(static=True, default=None)
    standing: Standing | None = eqx.field(static=True, default=None)
    shortlist: Shortlist | None = None

    @property
    def coefficients(self) -> Float[Array, "*batch state term"]:
        """One row per equation and one column per term, exactly zero off the support."""
        return self.model.coefficients

    @property
    def names(self) -> tuple[str, ...]:
        """The states' names."""
        return self.model.names

    @property
    def channels(self) -> tuple[str, ...]:
        """The measured columns' names, in the order of `residuals` and `noise_std`."""
        return self.problem.channels(self.names)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each column of `coefficients`."""
        return self.model.terms

    @property
    def parameters(self) -> dict[str, Estimated]:
        """The estimated parameters inside the terms, by name: floats, or arrays if `per_run`.

        Those of terms that the search left out are omitted, except in a batch or a transform.
        """
        found = self.estimate.parameters
        return by_name(self.model, self.problem, found and found.values)

    @property
    def parameter_errors(self) -> dict[str, Estimated]:
        """The standard errors of `parameters`: infinite where the data say nothing of a value."""
        found = self.estimate.parameters
        return by_name(self.model, self.problem, found and found.errors)

    @property
    def initial_condition(self) -> Float[Array, "... state"]:
        """The estimated state at `t[0]`; with several runs, one row for each."""
        return self._without_single_run(self.estimate.initial_conditions)

    @property
    def states(self) -> Array | list[Array]:
        """The denoised states at the sample times; with several runs, a list."""
        return self._by_run(self.estimate.states)

    @property
    def residuals(self) -> Array | list[Array]:
        """Observations less denoised states, NaN where missing; with several runs, a list."""
        y, states = self.problem.y, self.estimate.states
        xp = namespace(y, states)
        signal = self.problem.observe(xp.asarray(states))
        return self._by_run(to_device(xp.asarray(y) - xp.asarray(signal)))

    @property
    def noise_std(self) -> Float[Array, "*batch channel"]:
        """The estimated standard deviation of the noise in each measured channel."""
        return self.estimate.noise_std

    @property
    def status(self) -> Int[Array, "*batch"]:
        """The bits of `Status` that the method set. Zero is a clean result."""
        return self.estimate.status

    @property
    def standard_errors(self) -> Float[Array, "*batch state term"] | None:
        """Of the coefficients, given the selected terms. None if the method has none."""
        uncertainty = self.estimate.uncertainty
        return None if uncertainty is None else uncertainty.coefficients

    @property
    def initial_condition_errors(self) -> Float[Array, "... state"] | None:
        """Standard errors of `initial_condition`. None if the method has none."""
        uncertainty = self.estimate.uncertainty
        if uncertainty is None:
            return None
        return self._without_single_run(uncertainty.initial_conditions)

    @property
    def alternatives(self) -> list[tuple[SparseODE, float]]:
        """Runner-up models, best first, each with its score less the selected model's.

        A score of `s` means odds of `exp(-s / 2)` to one.
        """
        self._check_readable("alternatives")
        found = self.estimate.alternatives
        if found is None:
            return []
        return [
            (eqx.tree_at(lambda m: m.coefficients, self.model, take(found.coefficients, i)), score)
            for i, score in enumerate(np.asarray(found.scores).tolist())
            if np.isfinite(score)
        ]

    @property
    def candidates(self) -> Candidates["Fit"]:
        """The best few laws that `discover` found, as fits, this one first.

        It is a sequence that prints as a table and has `to_frame()`. Any other fit is its own
        only candidate.
        """
        self._check_readable("candidates")
        if (kept := self.shortlist) is None:
            return Candidates([self])
        return Candidates([self, *kept.runners_up], kept.tried, kept.stopped)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to trust this fit, the most serious first, each with what to try."""
        self._check_readable("warnings")
        return self._diagnosis().warnings

    @property
    def notes(self) -> tuple[str, ...]:
        """Minor remarks, which are no reason to distrust the fit."""
        self._check_readable("notes")
        return self._diagnosis().notes

    def intervals(self, level: float = 0.95) -> Intervals:
        """Confidence intervals of the coefficients, parameters and start, given the terms."""
        if self.estimate.uncertainty is None:
            raise ValueError(
                f"This fit by {type(self.method).__name__} has no standard errors. "
                "Use fit.bootstrap(key).intervals(), or the default method."
            )
        parts = self.model, self.estimate, self.problem, self.estimate.uncertainty
        return normal_theory_intervals(*parts, level)

    @with_usage("The call is fit.simulate(t, initial_condition=x0).")
    def simulate(
        self,
        t: Times | None = None,
        *,
        run: Integer = 0,
        initial_condition: State | None = None,
        inputs: Inputs | None = None,
        **options: Unpack[SimulationOptions],
    ) -> Simulation:
        """Integrate or iterate the model, from its estimated state at the data's first time.

        Args:
            t: Times to return the state at, by default the run's own.
            run: Whose initial condition, inputs and parameters to use.
            initial_condition: Another state to start from. It applies at `t[0]`.
            inputs: Other inputs, as `fit` takes them. Samples are taken to be at `t`.
            **options: The solver, tolerances and step limit, as for `simulate`.
        """
        self._check_single("simulate")
        forecaster = Forecaster.of(self.model, self.problem, self.clock, t, run, inputs)
        if initial_condition is not None:
            return forecaster.from_state(initial_condition, **options)
        return forecaster.from_run_start(take(self.estimate.initial_conditions, run), **options)

    def score(
        self,
        t: TimesOrTable | None = None,
        y: Observations | None = None,
        *,
        inputs: InputsByRun | None = None,
        horizon: Scalar | None = None,
    ) -> Score:
        """Compare re-simulated trajectories with data: the fitted data, or held-out `t` and `y`.

        Held-out data takes the forms that `fit` takes, and only its initial condition is
        estimated, with any `per_run` parameters. The simulation restarts from the data about
        every `horizon` units of time: by default never, unless the model is chaotic.
        """
        self._check_readable("score")
        return score(self._parts(), t, y, inputs, horizon)

    def bootstrap(self, key: Key, draws: Integer = 200) -> Bootstrap:
        """Fit `draws` resampled copies of the data again, selecting the terms anew each time."""
        self._check_readable("bootstrap")
        return bootstrap(
            self.model, self.estimate, self.problem, self.method, self.clock, key, draws
        )

    def equations(self, precision: int = 4) -> list[str]:
        """One line of text per state, to `precision` significant digits."""
        return self.model.equations(precision)

    def to_latex(self, precision: int = 4) -> str:
        """The equations as an `aligned` environment, to be placed in maths mode."""
        return self.model.to_latex(precision)

    def to_sympy(self) -> "dict[sympy.Symbol, sympy.Expr]":
        """A dictionary from each state's SymPy symbol to its derivative."""
        return self.model.to_sympy()

    def to_numpy(self, run: Integer = 0) -> NumpyVectorField:
        """A NumPy function `f(t, x)` for `solve_ivp`, with one run's inputs and parameters.

        For a map it gives the next state.
        """
        run_slice(self.problem, run)
        return driven(self.model, self.problem.inputs, run % len(self.problem.runs)).to_numpy()

    def to_frame(self) -> "pd.DataFrame":
        """The coefficients as a DataFrame, with a row per state and a column per term."""
        return self.model.to_frame()

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A DataFrame with a row per selected term: coefficient, standard error and interval.

        The parameters follow. For a known law there are only those, each with its `value`.
        """
        self._check_readable("summary")
        columns = {"coefficient": self.coefficients}
        named = {"value": self.parameters}
        if self.standard_errors is not None:
            intervals = self.intervals(level)
            low, high = intervals.coefficients
            named |= {"standard_error": self.parameter_errors, **parameter_ends(intervals)}
            columns |= {"standard_error": self.standard_errors, "low": low, "high": high}
        table = by_term(self.model, np.asarray(self.coefficients) != 0, columns)
        return with_parameters(table, self.problem, named)

    def save(self, path: FilePath) -> None:
        """Write the fit as JSON, atomically. `load` reads it back."""
        self._check_readable("save")
        save(self._parts(), path)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or not is_concrete(self):
            return f"Fit(states={self.names}, method={type(self.method).__name__})"
        if self.status.ndim:
            return printout.describe_batch(self.model, self.estimate)
        if has_failed(self.status):
            return f"There are no equations.\nWarning: {Status.INVALID_DATA.messages[0]}"
        headline, details = self._details()
        return "\n".join([*[headline, ""] * bool(headline), *self.equations(), "", details])

    def _repr_latex_(self) -> str | None:
        latex = self.model._repr_latex_()
        return None if latex is None or has_failed(self.status) else latex

    def _repr_markdown_(self) -> str | None:
        """Notebooks prefer this to LaTeX, which has no room for the warnings."""
        if (latex := self._repr_latex_()) is None:
            return None
        headline, details = self._details()
        return f"**{headline}**\n\n" * bool(headline) + f"{latex}\n\n{printout.as_code(details)}"

    def _parts(self) -> Parts:
        fields = self.model, self.estimate, self.problem, self.method, self.clock, self.standing
        return Parts(*fields, self.shortlist and self.shortlist.map(Fit._parts))

    def _details(self) -> tuple[str, str]:
        """What is printed above the equations, if a search has failed, and what is below them."""
        own = simulate_own(self.model, self.estimate, self.problem)
        lines = self._facts(own)
        warnings, notes, headline = self._diagnosis(own)
        if self.shortlist is not None and (cause := STOPS[self.shortlist.stopped]):
            notes = (f"The search {cause}, so a better law may have been missed.", *notes)
        lines += [f"Warning: {text}" for text in warnings] + [f"Note: {text}" for text in notes]
        return headline if self.shortlist else "", "\n".join(lines)

    def _facts(self, own: OwnSimulation | None = None) -> list[str]:
        """The lines between the equations and the warnings."""
        lines = standing_lines(self.standing, self.shortlist)
        lines += printout.named_law(self.model, self.problem) if self.standing else []
        return lines + printout.details(self.names, self.estimate, self.problem, self.clock, own)

    def _diagnosis(self, own: OwnSimulation | None = None) -> Diagnosis:
        if has_failed(self.status):
            return Diagnosis(Status.INVALID_DATA.messages)
        own = own or simulate_own(self.model, self.estimate, self.problem)
        discovered = self.standing is not None
        return diagnose(self.model, self.estimate, self.problem, self.method, own, discovered)

    def _without_single_run(self, array: Array) -> Array:
        return take(array, (..., 0, slice(None))) if len(self.problem.runs) == 1 else array

    def _by_run(self, array: Array) -> Array | list[Array]:
        runs = self.problem.runs
        return array if len(runs) == 1 else [take(array, (..., run, slice(None))) for run in runs]

    def _check_single(self, what: str) -> None:
        if self.status.ndim:
            raise ValueError(
                f"`{what}` needs one fit, not a batch of shape {self.status.shape}. "
                "Pick one with jax.tree.map(lambda leaf: leaf[i], fits)."
            )

    def _check_readable(self, what: str) -> None:
        self._check_single(what)
        if not is_concrete(self):
            raise ValueError(f"`{what}` needs known values: use it outside jit, vmap and grad.")


def with_candidates(fits: Sequence[Fit], tried: int, stopped: str) -> Fit:
    """The first of `fits` with the list attached. All have a standing, and the same data."""
    return dataclasses.replace(fits[0], shortlist=Shortlist(tuple(fits[1:]), tried, stopped))


def from_parts(parts: Parts) -> Fit:
    """The fit that was saved as `parts`."""
    return Fit(*parts._replace(shortlist=parts.shortlist and parts.shortlist.map(from_parts)))
