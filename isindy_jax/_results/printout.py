"""A fit as text."""

import collections
import textwrap

import jax
import numpy as np

from .._base.status import Status, has_failed
from .._base.terminal import printable
from .._data.clock import Clock
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE

# More initial conditions than this would push the warnings off the screen.
_MAX_RUNS_SHOWN = 8
_NOTEBOOK_WIDTH = 96


def details(
    names: tuple[str, ...], estimate: Estimate, problem: Problem, clock: Clock | None
) -> list[str]:
    """The initial conditions, the noise levels, any restarts and the unit of time, a line each."""
    t, values = np.asarray(problem.t), np.asarray(estimate.initial_conditions)
    uncertainty = estimate.uncertainty
    errors = None if uncertainty is None else np.asarray(uncertainty.initial_conditions)
    runs, lines = problem.runs, []
    for number, run in enumerate(runs[:_MAX_RUNS_SHOWN]):
        entries = [f"{name} = {x:.4g}" for name, x in zip(names, values[number], strict=True)]
        if errors is not None:
            entries = [f"{e} +/- {s:.2g}" for e, s in zip(entries, errors[number], strict=True)]
        which = f" of run {number}" if len(runs) > 1 else ""
        lines.append(f"Initial condition{which} at t = {_start_time(t[run])}: {', '.join(entries)}")
    if len(runs) > _MAX_RUNS_SHOWN:
        lines.append(f"... and {len(runs) - _MAX_RUNS_SHOWN} more runs")
    noise = zip(names[:: problem.order], np.asarray(estimate.noise_std), strict=True)
    lines.append("Noise level: " + ", ".join(f"{name} {level:.3g}" for name, level in noise))
    if (later := later_restarts(estimate, problem)).size:
        more = f" and {len(later) - _MAX_RUNS_SHOWN} more" * (len(later) > _MAX_RUNS_SHOWN)
        causes = "a gap or a step in an input" if problem.inputs else "a gap"
        lines.append(
            f"The fit starts afresh after {causes}, at t = "
            f"{', '.join(f'{time:.10g}' for time in t[later[:_MAX_RUNS_SHOWN]])}{more}"
        )
    if clock is not None:
        lines.append(f"Time is in {clock}")
    return [printable(line) for line in lines]


def later_restarts(estimate: Estimate, problem: Problem) -> np.ndarray:
    """The positions within runs at which the estimated states do not follow from earlier ones."""
    restarts = np.flatnonzero(False if estimate.restarts is None else np.asarray(estimate.restarts))
    # A stretch of missing values is reported once, where it ends.
    return np.setdiff1d(restarts, [*(run.start for run in problem.runs), *(restarts - 1)])


def _start_time(t: np.ndarray) -> str:
    """The first time, to four digits more than tell it from the last."""
    ratio = abs(t[0]) / (t[-1] - t[0]) if np.isfinite(t).all() and t[-1] > t[0] else 1.0
    return f"{t[0]:.{4 + int(np.ceil(np.log10(max(ratio, 1))))}g}"


def describe_batch(model: SparseODE, estimate: Estimate) -> str:
    """The commonest terms among a batch of fits, and how many fits have each status."""
    status = np.asarray(estimate.status)
    lines = [f"A batch of fits, of shape {status.shape}."]
    coefficients = np.asarray(model.coefficients).reshape(-1, *model.coefficients.shape[-2:])
    valid = np.flatnonzero(~has_failed(status))
    supports = [(coefficients[i] != 0).tobytes() for i in valid]
    if supports:
        commonest, count = collections.Counter(supports).most_common(1)[0]
        member = np.unravel_index(valid[supports.index(commonest)], status.shape)
        lines.append(f"{count} of {status.size} have the terms of fit {list(map(int, member))}:")
        lines += jax.tree.map(lambda leaf: np.asarray(leaf)[member], model).equations()
    counts = {"OK": np.sum(status == 0)} | {b.name: np.sum(status & int(b) != 0) for b in Status}
    lines.append("Status: " + ", ".join(f"{n} {name}" for name, n in counts.items() if n))
    return "\n".join(lines)


def as_code(text: str) -> str:
    """An indented Markdown block, within which no character is markup."""
    return "\n".join(
        textwrap.fill(line, _NOTEBOOK_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 6)
        for line in text.splitlines()
    )
