"""`calibrate`: the parameters of a law that is known."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arguments import with_usage
from .._base.arrays import is_concrete
from .._base.status import has_failed
from .._base.types import (
    InputsByRun,
    Integer,
    Names,
    Observations,
    Scalar,
    Times,
    TimesOrTable,
    Vector,
)
from .._compile.placement import suitable_device
from .._data.laws import Knowledge, pose_law
from .._libraries.written import Limits
from .._methods.likelihood import MaximumLikelihood
from .._methods.run import run_compiled
from .._results.fit import Fit
from .fit import as_fit


@with_usage("The call is calibrate(equations, t, y, names=..., start=..., guess=...).")
def calibrate(
    equations: str | Sequence[str],
    t: TimesOrTable | None,
    y: Observations | None = None,
    *,
    names: Names | None = None,
    inputs: InputsByRun | None = None,
    start: Mapping[str, Vector | str] | None = None,
    t0: Times | Scalar | np.datetime64 | datetime.date | None = None,
    guess: Mapping[str, Vector] | None = None,
    bounds: Limits | None = None,
    per_run: Names | None = (),
    method: MaximumLikelihood | None = None,
    attempts: Integer | None = None,
) -> Fit:
    """Estimate the parameters of a known law, with standard errors. No guess is needed.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, as `fit` does.

    Args:
        equations: Such as `"S' = -b*S*I; I' = b*S*I - g*I"`. A state that is not in the data is
            hidden, `t` is time, and any other name that is not an input's is a parameter. A line
            such as `cases = p*I` defines a name, which may be that of a measured column.
        t: The times, as for `fit`.
        y: The observations, as for `fit`.
        names: Which state or defined name each column of `y` is. By default the columns' own
            names, or the equations' in order.
        inputs: Known signals, as for `fit`. `u(t - tau)` is one with a dead time.
        start: The states' known values at each run's first time: a number, one for each run, or
            text such as `"N - I"`. The other starts are estimated.
        t0: When the runs start, if that is before their first samples.
        guess: Values to try first, for parameters and for the starts of states, by name.
        bounds: `(lower, upper)` for the same, with None for an open end.
        per_run: The parameters that have their own value in each run.
        method: A `MaximumLikelihood`, to say what is known of the noise.
        attempts: The most starting points to try. By default 192, or fewer in a long record.

    Raises:
        ValueError: For input that cannot be fitted, naming the cause and the remedy.
    """
    method = MaximumLikelihood() if method is None else method
    if not isinstance(method, MaximumLikelihood):
        raise ValueError(f"calibrate takes only MaximumLikelihood as its method, not {method!r}.")
    known = Knowledge(start, t0, guess, bounds, per_run, attempts)
    problem, states, clock = pose_law(equations, t, y, names, inputs, known)
    method.check(problem)
    with suitable_device(problem.work, t, y):
        estimate: Any = run_compiled(method, problem)
    if is_concrete(estimate) and has_failed(estimate.status):
        raise ValueError(
            "No parameters were found for which the law can be simulated along the data. Check "
            "its signs and starts, and that nothing is divided by zero, or give guesses."
        )
    return as_fit(method, problem, estimate, states, clock)
