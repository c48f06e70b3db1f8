"""Laws with one hidden state. The data tell little of it, so only its common roles are tried."""

from collections.abc import Iterator

import numpy as np

from .forms import Entry, Factor, Model, Term
from .grammar import KINDS, ROOT, SATURATION
from .scope import Scope
from .track import LEAST_MEMORY, Track

# The hidden state's rate is started at these multiples of that at which the channel changes.
_RATES = (0.5, 3.0)


def try_compartments(track: Track, known: Model) -> None:
    """Each channel in turn is fed by the hidden state. The others keep their `known` equations."""
    scope = track.scope
    for row in scope.layout.driven:
        if scope.layout.first + row not in scope.varying:
            continue
        others = {entry: value for entry, value in known.coefficients.items() if entry[0] != row}
        for equations, shapes, hidden in _roles(scope, row):
            states = scope.states.copy()
            states[:, -1] = hidden
            model = Model.of(scope.layout, others | equations, known.shapes | shapes)
            track.attempt(model, states, LEAST_MEMORY)


def _roles(scope: Scope, row: int) -> Iterator[tuple[dict[Entry, float], dict, np.ndarray]]:
    """The coefficients of two equations, the parameters inside them, and the hidden values."""
    layout, record = scope.layout, scope.record
    last = layout.n_states - 1
    x, h = layout.first + row, layout.first + last
    values, rates, extent = scope.states[:, row], scope.rates[:, row], scope.extents[x]
    pace = float(np.quantile(np.abs(rates), 0.9)) / extent.range
    inputs = {i: record.ends.known[i, : len(values)] for i in scope.varying if i < layout.first}

    def fed(drain: Term, outflow: np.ndarray) -> dict[Entry, float]:
        """From each input, so much as balances the outflow."""
        mean = np.abs(outflow).mean() / max(len(inputs), 1)
        gains = {(last, Term((i,))): mean / np.abs(u).mean() for i, u in inputs.items()}
        return gains | {(row, drain): 1.0}

    own, hidden = Term((x,)), Term((h,))
    root, own_root = (Factor(KINDS.index(ROOT), (variable,)) for variable in (h, x))
    saturation = Factor(KINDS.index(SATURATION), (x,))
    for rate in np.multiply(pace, _RATES).tolist():
        flow = rates + pace / 3 * values
        depot = fed(hidden, rate * flow) | {(last, hidden): -rate, (row, own): -pace / 3}
        # A compartment that empties into the channel, and one that exchanges with it.
        extras = [{}, {(row, Term(())): 0.0}]
        extras += [{(last, own): rate * pace / 10}] * (layout.channels > 1 or bool(inputs))
        for extra in extras:
            yield depot | extra, {}, flow
        if saturation in scope.offers:
            limited = {entry: value for entry, value in depot.items() if entry != (row, own)}
            limited[row, own.times(saturation)] = -pace / 2 * extent.size
            yield limited, {saturation: np.log([extent.size])}, flow
        if inputs and own_root in scope.offers:
            # A tank above another.
            drain = pace * extent.size**0.5
            flow = np.maximum(rates + drain * np.abs(values) ** 0.5, drain * extent.size**0.5 / 10)
            emptying = 2 * rate * flow.mean()
            tanks = fed(Term((), (root,)), emptying * flow) | {(last, Term((), (root,))): -emptying}
            yield tanks | {(row, Term((), (own_root,))): -drain}, {}, flow**2
    if extent.never_negative:
        # A resource that the channel lives on, as an epidemic does on those who can catch it.
        used = np.cumsum(np.append(0, record.h) * values)
        used -= used[record.firsts][record.run]
        use, both = 2 / used.max(), Term((x, h))
        for loss in (pace / 2, 1.5 * pace):
            equations = {(row, both): 1.0, (row, own): -loss, (last, both): -use}
            yield equations, {}, (loss + pace) * np.exp(-use * used)
