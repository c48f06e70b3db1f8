"""A fit as text."""

import collections
import textwrap
from typing import Any

import jax
import numpy as np

from .._base.status import Status, has_failed
from .._base.terminal import printable
from .._data.clock import Clock
from .._libraries.expressions import names_in
from .._libraries.terms import Term, Variable, written_term
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .._model.text import text_equations
from .agreement import Agreement, OwnSimulation, later_restarts, simulate_own
from .estimates import MAX_RUNS_SHOWN, Estimates

_NOTEBOOK_WIDTH = 96


def details(
    names: tuple[str, ...],
    estimate: Estimate,
    problem: Problem,
    clock: Clock | None,
    own: OwnSimulation | None = None,
) -> list[str]:
    """The parameters, the starts, the noise, how well the simulation does and the unit of time."""
    model = problem.model(estimate.coefficients, names)
    own, found = own or simulate_own(model, estimate, problem), Estimates(model, estimate, problem)
    channels = problem.channels(names)
    lines = [*found.lines(), *_initial_conditions(names, estimate, problem, found)]
    lines += [*found.determined(), *_hidden(model, estimate, problem), _noise(channels, estimate)]
    if estimate.process_noise is not None and np.asarray(estimate.process_noise) > 0:
        cause = "seems driven by process noise, or obeys another law"
        cause = "is chaotic, and was fitted with process noise" if own.chaotic else cause
        lines.append(
            f"The record {cause}: the equations hold from step to step only, and the noise level "
            "is the measurement's part alone"
        )
        if problem.step:
            lines.append(
                "The coefficients depend on how the noise is split between the two, and their "
                "standard errors leave that out"
            )
    lines.append(f"Simulation {_explains(channels, own.whole)}")
    if (later := later_restarts(estimate, problem)).size:
        more = f" and {len(later) - MAX_RUNS_SHOWN} more" * (len(later) > MAX_RUNS_SHOWN)
        causes = "a gap" + " or a step in an input" * (bool(problem.inputs) and not problem.step)
        t = np.asarray(problem.t)
        times = t[later[:MAX_RUNS_SHOWN]]
        lines.append(
            f"The fit starts afresh after {causes}, at t = "
            f"{', '.join(moment(float(time), t, len(str(len(t))) + 1) for time in times)}{more}"
        )
    if own.pieces is not None:
        how = "Started afresh there too"
        if own.chaotic:
            how = (
                "The model is chaotic, so no simulation can follow the data for long. In segments "
                f"of up to {own.pieces.horizon:.3g}"
            )
        lines.append(f"{how}, the simulation {_explains(channels, own.pieces)}")
    if problem.step not in (None, 1):
        lines.append(f"One step of the map takes a time of {problem.step:.6g}")
    if clock is not None:
        lines.append(f"Time is in {clock}")
    return [printable(line) for line in lines]


def named_law(model: SparseODE, problem: Problem) -> list[str]:
    """Where the parameters stand in a law that the user did not write, and what is hidden in it."""
    if problem.law is None:
        return []
    terms: Any = model.library
    nodes = [written_term(node, model.variables, {}) for node in terms.nodes]
    equations = text_equations(np.asarray(model.coefficients), nodes, *model._sides(), 4)
    lines = ["By name: " + "; ".join(equations[row] for row in problem.dynamic)]
    lines *= equations != model.equations()
    for row in problem.dynamic[len(problem.law.channels) :]:
        lines.append(
            f"{model.names[row]} is hidden: it was not measured, so its scale is a convention"
        )
    return [printable(line) for line in lines]


def percent(share: float) -> str:
    """A share of the variance, which is never rounded up to the whole."""
    if not share >= 0.0005:
        return "none"
    return ">99.99%" if share > 0.9999 else f"{share:.2%}" if share > 0.99 else f"{share:.1%}"


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits}g}" if np.isfinite(value) else "unknown"


def _initial_conditions(
    names: tuple[str, ...], estimate: Estimate, problem: Problem, found: Estimates
) -> list[str]:
    t, values = np.asarray(problem.t), np.asarray(estimate.initial_conditions)
    uncertainty = estimate.uncertainty
    errors = None if uncertainty is None else np.asarray(uncertainty.initial_conditions)
    runs, lines = problem.runs, []
    for number, run in enumerate(runs[:MAX_RUNS_SHOWN]):
        entries = [f"{n} = {_number(x, 4)}" for n, x in zip(names, values[number], strict=True)]
        if errors is not None and problem.law is not None:
            entries = [found.start(number, state) for state in range(len(names))]
        elif errors is not None:
            pairs = zip(entries, errors[number], strict=True)
            entries = [f"{entry} +/- {_number(error, 2)}" for entry, error in pairs]
        which = f" of run {number}" if len(runs) > 1 else ""
        start = moment(float(t[run.start]), t[run])
        lines.append(f"Initial condition{which} at t = {start}: {', '.join(entries)}")
    if len(runs) > MAX_RUNS_SHOWN:
        lines.append(f"... and {len(runs) - MAX_RUNS_SHOWN} more runs")
    return lines


def _hidden(model: SparseODE, estimate: Estimate, problem: Problem) -> list[str]:
    """For each hidden state of a search, the convention that fixes its scale and offset."""
    if not problem.hidden:
        return []
    pinned = np.asarray(model.coefficients) == 1
    if estimate.uncertainty is not None:
        pinned &= np.asarray(estimate.uncertainty.coefficients) == 0
    terms, lines = model.library.symbolic(model.variables), []
    free = np.ones_like(pinned) if problem.restrictions is None else problem.restrictions.free
    places = [(i, j) for i, j in np.argwhere(pinned & np.asarray(free)) if i in problem.dynamic]
    for state in range(problem.n_states - problem.hidden, problem.n_states):
        name = model.names[state]
        own = [(i, j) for i, j in places if i != state and _holds(terms[j], state, name)]
        text = f"{name} is hidden, so it is known only up to its scale and offset"
        if not (own or np.asarray(model.coefficients)[state].any()):
            text = f"{name} is left out: the data do not need this hidden state"
        elif own:
            # Of two hidden states, each may be a factor of the other's term.
            row, column = min(own, key=lambda place: terms[place[1]].degree)
            text += (
                f": it is scaled so that {model.terms[column]} has the coefficient 1 in "
                f"{model.names[row]}', and its offset is the one that needs the fewest terms. "
                "Adding other states to it gives further forms of the same model"
            )
        lines.append(text)
    return lines


def _holds(term: Term, state: int, name: str) -> bool:
    inside = names_in(*(factor.node for factor in term.written))
    return Variable(state) in dict(term.powers) or name in inside


def _noise(channels: tuple[str, ...], estimate: Estimate) -> str:
    levels = np.asarray(estimate.noise_std)
    texts = [f"{level:.3g}" if np.isfinite(level) else "could not be estimated" for level in levels]
    parts = () if estimate.noise_parts is None else np.asarray(estimate.noise_parts)
    for channel, (constant, share) in enumerate(parts):
        if share > 0 and np.isfinite(constant + share):
            digits = max(0, 1 - int(np.floor(np.log10(100 * share))))
            texts[channel] = f"{constant:.3g} and " * bool(constant > 0)
            texts[channel] += f"{share:.{digits}%} of the signal"
    return "Noise level: " + ", ".join(map(" ".join, zip(channels, texts, strict=True)))


def _explains(channels: tuple[str, ...], agreement: Agreement) -> str:
    if np.isnan(agreement.rmse).any():
        return "stops too early to explain any share of the data"
    entries = [
        f"{name} {'does not vary' if np.isnan(share) else percent(share)} "
        f"(RMS error {_number(error, 3)})"
        for name, share, error in zip(channels, agreement.shares, agreement.rmse, strict=True)
    ]
    reach = "" if agreement.finished else ", as far as it gets"
    return f"explains{reach}: {', '.join(entries)}"


def moment(time: float, t: np.ndarray, digits: int = 4) -> str:
    """A time, to so many digits more than tell the first of `t` from the last."""
    span = np.ptp(t)
    ratio = abs(time) / span if span > 0 else 1e6
    return f"{time:.{digits + int(np.ceil(np.log10(max(ratio, 1))))}g}"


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
