"""Warnings: when not to trust a fit, and what to try."""

from collections.abc import Sequence

import numpy as np

from .._base.status import Status
from .._base.terminal import printable
from .._methods.base import Estimate
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .._model.run_inputs import driven
from .divergence import divergence_time
from .missing_terms import misfit_states

# A longer list of terms no longer helps to choose among them.
_MAX_TERMS_NAMED = 8


def diagnose(model: SparseODE, estimate: Estimate, problem: Problem) -> tuple[str, ...]:
    """One warning per cause: those the method reported, then those found here."""
    status = Status(int(np.asarray(estimate.status)))
    if Status.INVALID_DATA in status:
        return Status.INVALID_DATA.messages
    particulars = dict.fromkeys(status, "")
    if Status.EMPTY_EQUATION in status:
        empty = np.flatnonzero(~np.asarray(model.coefficients).any(axis=1))
        particulars[Status.EMPTY_EQUATION] = _equations("Empty", model, empty)
    if Status.COLLINEAR in status and estimate.collinear is not None:
        columns = np.flatnonzero(np.asarray(estimate.collinear).any(axis=0))
        particulars[Status.COLLINEAR] = f"Dependent terms: {_terms(model, columns)}."
    if Status.AMBIGUOUS in status:
        particulars[Status.AMBIGUOUS] = _rivals(model, estimate)
    # A method that compares models by their score tests its own residuals.
    if estimate.score is None and (rows := misfit_states(model, estimate, problem)).size:
        particulars[Status.MISFIT] = (
            "A poor threshold can do this too, so compare with the default method. "
            + _equations("Unexplained", model, rows)
        )
    if divergence := _divergence(model, estimate, problem):
        particulars[Status.DIVERGED] = divergence
    return tuple(
        printable(f"{bit.messages[0]} {text}".strip()) for bit, text in particulars.items()
    )


def _equations(label: str, model: SparseODE, rows: np.ndarray) -> str:
    listed = ", ".join(f"{model.names[row]}'" for row in rows)
    return f"{label}: {listed}." if listed else ""


def _terms(model: SparseODE, columns: Sequence[int] | np.ndarray) -> str:
    terms, extra = model.terms, len(columns) - _MAX_TERMS_NAMED
    listed = ", ".join(terms[column] for column in columns[:_MAX_TERMS_NAMED])
    return f"{listed} and {extra} more" if extra > 0 else listed


def _rivals(model: SparseODE, estimate: Estimate) -> str:
    """How each model that the data cannot rule out differs from the selected one."""
    if estimate.alternatives is None:
        return ""
    selected = np.asarray(model.coefficients) != 0
    rivals = np.asarray(estimate.alternatives.coefficients)[
        np.asarray(estimate.alternatives.rivals)
    ]
    descriptions = []
    for rival in rivals != 0:
        changes = []
        for name, ours, theirs in zip(model.names, selected, rival, strict=True):
            gained = _terms(model, np.flatnonzero(theirs & ~ours))
            lost = _terms(model, np.flatnonzero(ours & ~theirs))
            if gained and lost:
                changes.append(f"{name}' with [{gained}] in place of [{lost}]")
            elif gained or lost:
                changes.append(f"{name}' with{'out' if lost else ''} [{gained or lost}]")
        descriptions.append(" and ".join(changes))
    listed = "; ".join(dict.fromkeys(filter(None, descriptions)))
    return f"Rival terms: {listed}." if listed else ""


def _divergence(model: SparseODE, estimate: Estimate, problem: Problem) -> str:
    t, states = np.asarray(problem.t), np.asarray(estimate.states)
    starts = np.asarray(estimate.initial_conditions)
    # The range is the measurements' too: a denoised state at rest has next to none.
    measured = states.copy()
    measured[:, :: problem.order] = np.asarray(problem.y)
    states = np.concatenate([states, measured])
    for number, run in enumerate(problem.runs):
        field = driven(model, problem.inputs, number)
        if (time := divergence_time(field, starts[number], t[run], states)) is not None:
            which = f" of run {number}" if len(problem.runs) > 1 else ""
            return f"It leaves the data{which} at t = {time:.6g}."
    return ""
