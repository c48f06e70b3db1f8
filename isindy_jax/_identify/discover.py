"""`discover`: from measurements to a law, with no library to choose."""

import math
import numbers
import time
from typing import Any

import jax
import numpy as np

from .._base.arguments import with_usage
from .._base.arrays import is_concrete
from .._base.status import has_failed
from .._base.terminal import printable, progress_bar
from .._base.types import InputsByRun, Integer, Names, Observations, Scalar, TimesOrTable
from .._compile.placement import suitable_device
from .._data.checks import MAX_STATES, beyond_default_method, check_data_size
from .._data.names import check_distinct, free_names, hidden_names, state_names
from .._data.problem import as_order, pose, with_library
from .._libraries import Polynomial, default_library
from .._methods.base import Estimate
from .._methods.discovery.finding import Finding, Request
from .._methods.likelihood import MaximumLikelihood
from .._methods.problem import Problem
from .._methods.run import run_compiled
from .._results.common_names import common_name
from .._results.fit import Fit, with_candidates
from .findings import fit_of
from .fit import warn_of_float32

# Each equation tries every function of each variable times each other, so time grows as the cube.
_MOST_VARIABLES = 12
_ORDERS = (1, 2)
_HIDDEN = "h"


@with_usage(
    "The call is discover(t, y, names=..., inputs=..., budget=...). It chooses the terms and the "
    "method itself: to give library=, method= or constraints=, use fit."
)
def discover(
    t: TimesOrTable | None,
    y: Observations | None = None,
    *,
    names: Names | None = None,
    inputs: InputsByRun | None = None,
    order: Integer | None = None,
    hidden: Names | None = None,
    budget: Scalar | None = None,
    progress: bool | None = None,
) -> Fit:
    """Search the common kinds of law for the one behind noisy measurements.

    It returns the best as a `Fit`, whose `candidates` are the best few. The search starts from
    `fit(t, y)`. An interrupt (Ctrl-C) after that returns the best so far; before, there is nothing
    to return, and it is raised. It does not work under `jax.jit`, `jax.vmap` or `jax.grad`.
    Standard errors and the bootstrap take the kind of law as given.

    Args:
        t: The times, as for `fit`.
        y: The observations, as for `fit`.
        names: One per column of `y`, as for `fit`.
        inputs: Known signals, as for `fit`. Time itself need not be given.
        order: Of the equations. By default the first and the second are both tried.
        hidden: By default a state that was not measured is tried, as `h`. One name requires such
            a state, and `()` rules it out.
        budget: Seconds from the call, after which no further law is tried. It cannot cut short
            the first fit, compiling, or finishing the laws found so far, so a first call may take
            a minute whatever the budget. By default the search runs to its end.
        progress: Whether to show what is being tried. By default in a terminal or a notebook.

    Raises:
        ValueError: For input that cannot be fitted, naming the cause and the remedy.
    """
    deadline = time.monotonic() + _as_seconds(budget)
    if not (progress is None or isinstance(progress, bool | np.bool_)):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    if len(required := hidden_names(hidden)) > 1:
        raise ValueError(
            f"discover tries one hidden state at most, not {list(required)}. For more, use fit."
        )
    orders = _ORDERS if order is None else (as_order(order),)
    if required and orders[0] != 1:
        raise ValueError(
            f"discover tries a hidden state only in laws of first order, not with order={order}. "
            "Leave one of them out, or use fit."
        )
    data, channels, clock = pose(t, y, Polynomial(0), names, inputs, 1, (), joint=False)
    if not is_concrete((data, jax.device_put(0))):
        raise ValueError(
            "discover cannot run under jit, vmap or grad, since the data decide what it tries. "
            "Call it outside, and use fit or calibrate inside, with the terms that it finds."
        )
    warn_of_float32(data, stacklevel=4)
    if (count := len(channels) + data.n_inputs) > _MOST_VARIABLES:
        raise ValueError(
            f"discover takes {_MOST_VARIABLES} columns and inputs at most, not {count}. Choose "
            "those that matter, or use fit."
        )
    given = data.input_names + required
    states = state_names(channels, orders[0])
    check_data_size(len(data.t), len(states + required))
    check_distinct(states + given)
    orders = tuple(each for each in orders if _has_room(state_names(channels, each), given))
    spare = next(free_names(_HIDDEN, channels + given)) if hidden is None else None
    library = default_library(len(states) + data.n_inputs)
    problem = with_library(data, states, library, orders[0])

    # It brings in SciPy, which would slow the import of the package.
    from .._methods.discovery.search import search

    def is_named(finding: Finding) -> bool:
        return common_name(finding, problem) is not None

    with suitable_device(problem.work, t, y), progress_bar(None, " laws", progress) as bar:

        def report(trying: str, tried: int) -> None:
            bar.set_description_str(printable(f"Trying {trying}"), refresh=False)
            bar.update(tried - bar.n)

        bar.set_description_str("Trying polynomials")
        first = _default_estimate(problem)
        name = required[0] if required else spare
        request = Request(channels, orders, name, bool(required), deadline, is_named, report)
        found = search(problem, first, request)
        fits = [fit_of(finding, problem, first, clock) for finding in found.best]
    return with_candidates(fits, found.tried, found.stopped)


def _as_seconds(budget: Any) -> float:
    if budget is None:
        return math.inf
    if isinstance(budget, np.ndarray | jax.Array) and is_concrete(budget) and not budget.ndim:
        budget = budget.item()
    if isinstance(budget, bool | np.timedelta64) or not (
        isinstance(budget, numbers.Real) and float(budget) > 0
    ):
        raise ValueError(f"budget must be a positive number of seconds, not {budget!r}.")
    return float(budget)


def _has_room(states: tuple[str, ...], others: tuple[str, ...]) -> bool:
    """Not if a column is itself a derivative, as `x'` beside `x` is."""
    return len(states) <= MAX_STATES and len({*states, *others}) == len(states + others)


def _default_estimate(problem: Problem) -> Estimate | None:
    if beyond_default_method(len(problem.t), problem.n_states, problem.n_terms):
        return None
    estimate = run_compiled(MaximumLikelihood(), problem)
    return None if has_failed(estimate.status) else estimate
