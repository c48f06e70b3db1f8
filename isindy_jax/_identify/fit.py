"""`fit`: from measurements to a model."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.arguments import with_usage
from .._base.arrays import is_concrete
from .._base.status import has_failed
from .._base.types import InputsByRun, Integer, Names, Observations, TimesOrTable
from .._compile.placement import suitable_device
from .._compile.programs import call_compiled
from .._data.clock import Clock
from .._data.constraints import Constraints
from .._data.problem import pose
from .._libraries import AbstractLibrary, Polynomial
from .._methods.base import AbstractMethod, Estimate
from .._methods.baselines import check_row_order
from .._methods.external import External
from .._methods.guesses import STARTS, sought
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import Problem
from .._methods.run import nonfinite_terms, run_compiled
from .._results.candidates import Standing
from .._results.fit import Fit


@with_usage(
    "The call is fit(t, y, names=..., inputs=..., library=..., method=ISINDy(threshold)), "
    "with the times first. isindy_jax.sklearn.SINDyRegressor takes PySINDy's arguments."
)
def fit(
    t: TimesOrTable | None,
    y: Observations | None = None,
    *,
    library: AbstractLibrary | None = None,
    method: AbstractMethod | None = None,
    names: Names | None = None,
    inputs: InputsByRun | None = None,
    order: Integer = 1,
    constraints: Constraints = (),
    hidden: Names | None = None,
    discrete: bool = False,
) -> Fit:
    """Find the sparse differential equations behind noisy measurements.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, which holds the selected terms fixed.
    Values cannot be checked there, so bad data gives NaN and `Status.INVALID_DATA`.

    Args:
        t: Sorted times, as numbers or dates, which repeat for replicates; a list of them for
            several runs; or the name of a column of `y`. Without `y`, a DataFrame or Series
            indexed by time, a list of those, or a dict from names to `(times, values)` for
            channels with their own times.
        y: Observations of shape `(time,)` or `(time, state)`, a DataFrame, a dict of columns, or
            a list of these for several runs. NaN or a mask marks a missing value.
        library: The candidate terms. The default is `Polynomial(3)` up to four states and inputs,
            and `Polynomial(2)` above. The parameters inside any `Terms` are estimated too.
        method: By default `MaximumLikelihood()`.
        names: One per column of `y`. By default the column names, or `x0`, `x1`, ...
        inputs: Known signals that the terms may use: samples at `t`, one number, a function of
            time, `"time"`, names of columns of `y`, or a dict from names to inputs. A list gives
            each run its own.
        order: Of the equations, from 1 to 4. With 2, `y` holds the positions of a second-order
            system, and the states are each position followed by its velocity.
        constraints: A list of `Require`, `Forbid`, `Fix`, `Bound`, `Restrict`, `Equality` and
            `Conserve`.
        hidden: Names for states that were not measured, which follow the others. Each is known
            only up to its scale and offset.
        discrete: Whether to fit a map, `x[k+1] = f(x[k])`. `t` then numbers the steps, or holds
            times that are whole multiples of the shortest interval apart.

    Raises:
        ValueError: For input that cannot be fitted, naming the cause and the remedy.
    """
    method = as_method(method)
    joint = isinstance(method, MaximumLikelihood)
    problem, states, clock = pose(
        t,
        y,
        library,
        names,
        inputs,
        order,
        constraints,
        joint=joint,
        hidden=hidden,
        discrete=discrete,
    )
    check_row_order(method, problem, t if y is None else y)
    method.check(problem)
    if problem.unknowns is not None and not joint:
        raise ValueError(
            f"{type(method).__name__} cannot estimate the parameters inside the terms, "
            f"{list(problem.unknowns.names)}. Write numbers in their place, or use learn."
        )
    with suitable_device(problem.work, t, y):
        return solved(method, problem, states, clock)


def as_method(method: Any) -> AbstractMethod:
    if isinstance(method, External):
        raise ValueError(
            "External is for sweep, since a Fit needs states and a noise level. For one data set, "
            "call your function, and make a model with SparseODE(library, coefficients)."
        )
    if method is not None and not isinstance(method, AbstractMethod):
        raise ValueError(
            f"method must be a method such as ISINDy(0.1) or MaximumLikelihood(), not {method!r}."
        )
    return MaximumLikelihood() if method is None else method


def solved(
    method: AbstractMethod,
    problem: Problem,
    states: tuple[str, ...],
    clock: Clock | None,
    starts: int = STARTS,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """The fit of a problem that `method` has accepted. `starts` and `key` are for its unknowns."""
    warn_of_float32(problem, stacklevel=5)
    posed = problem if problem.unknowns is None else sought(problem, starts, key)
    _check_library(posed, states + problem.input_names)
    estimate = run_compiled(method, posed)
    if is_concrete(estimate) and has_failed(estimate.status):
        raise ValueError(
            f"{type(method).__name__} found no finite estimate. Check that the inputs are finite "
            "and that the library stays finite near the data, or rescale very large values."
        )
    return as_fit(method, problem, estimate, states, clock)


def as_fit(
    method: AbstractMethod,
    problem: Problem,
    estimate: Estimate,
    states: tuple[str, ...],
    clock: Clock | None,
    standing: Standing | None = None,
) -> Fit:
    """An estimate of `problem`, with its model. Only a discovered one has a `standing`."""
    problem = problem.fitted(estimate)
    model = problem.model(estimate.coefficients, states)
    return Fit(model, estimate, problem, method, clock, standing=standing)


def warn_of_float32(problem: Problem, stacklevel: int) -> None:
    if problem.y.dtype == np.float32:
        warnings.warn(
            "Fitting in float32, which is too coarse to select terms reliably. "
            "Set JAX_ENABLE_X64=1, or leave it unset.",
            stacklevel=stacklevel,
        )


def _check_library(problem: Problem, variables: tuple[str, ...]) -> None:
    """Refuse a library that is not finite on the data, before the method is compiled."""
    library = problem.library
    if not is_concrete(problem):
        return
    if isinstance(library, Polynomial):
        y = np.asarray(problem.y)
        largest = max(np.nanmax(y), -np.nanmin(y))
        if largest > np.finfo(y.dtype).max ** (1 / max(library.degree, 1)):
            raise ValueError(
                f"The library is not finite on the data: {largest:.3g} to the power "
                f"{library.degree} overflows. Rescale the data."
            )
    elif (
        bad := np.flatnonzero(
            np.asarray(call_compiled(nonfinite_terms, problem.padded(), brief=True))
        )
    ).size:
        raise ValueError(
            f"The library is not finite on the data: the term {library.terms(variables)[bad[0]]!r} "
            "is NaN or infinite at some samples. Remove the term, or mark those samples with NaN."
        )
