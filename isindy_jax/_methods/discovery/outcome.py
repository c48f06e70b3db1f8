"""From a contest to its `Finding`s: the short list, fitted to all the samples and simulated."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .beyond import blows_up, explained, simulated, withheld_error
from .contest import Contest
from .descent import Fitted, fit
from .description import describe
from .finding import Finding
from .forms import Form
from .grammar import COMMON, KINDS
from .record import Record
from .regime import Regime
from .samples import Samples
from .track import shortlisted

# The list has at most so many laws, and a rival is within this of the best score.
_LISTED, _RIVALS = 6, 60.0
_HEADS = 3
# What an elaborate law with no name must gain more on a short record.
_SUSPECT = 20.0
# What a law pays for diverging just beyond the record: odds of twenty thousand to one.
_BLOW_UP = 20.0
# It pays the same if a simulation explains less than this share of what its fitted trajectory does,
# which then balances on an unstable point.
_REPRODUCED = 0.8
# Two laws whose trajectories are this close in χ² are one, spelled in two ways.
_SAME = 0.005
# A law with a common name is twenty times likelier than its terms alone would make it.
_NAMED = 6.0


def findings(
    contest: Contest, samples: Samples, inputs: tuple[str, ...], thorough: bool
) -> tuple[Finding, ...]:
    """`samples` are all there are, of which the contest's record may have only some."""
    request = contest.watch.request
    if not (thorough and contest.agreed):
        contest.agree()
    laws = [law for track in contest.tracks.values() for law in track.laws]
    if not (laws := [law for law in laws if law.model.form.layout.hidden >= request.needs_hidden]):
        raise ValueError(f"No law with the hidden state {request.hidden!r} could be fitted.")
    # A name may yet raise one of the best of its layout.
    heads = [track.laws[:_HEADS] for track in contest.tracks.values() if track.near(contest.leader)]
    kept = {id(law) for group in (shortlisted(contest.regime, laws), *heads) for law in group}
    laws = sorted((law for law in laws if id(law) in kept), key=contest.regime.score)
    entrants = _distinct(
        [_entrant(contest, law, inputs) for law in laws[: None if thorough else 4]]
    )
    entrants = _listed(contest.regime, entrants)
    if samples is not contest.record.samples:
        contest = contest.on(Record(samples), [each.law for each in entrants])
        laws = [law for track in contest.tracks.values() for law in track.laws]
        entrants = [_entrant(contest, law, inputs) for law in laws]
    found = (_tested(contest, each) for each in entrants)
    return tuple(sorted(found, key=lambda finding: finding.score))


class _Entrant(NamedTuple):
    law: Fitted
    finding: Finding
    named: bool


def _entrant(contest: Contest, law: Fitted, inputs: tuple[str, ...]) -> _Entrant:
    request, scope = contest.watch.request, contest.tracks[law.model.form.layout].scope
    # Equivalent laws are told by their errors, which must be converged for that.
    closer = fit(scope, law.weights, law.model, law.states, tolerance=1e-4)
    if closer.misfit < law.misfit + 1:
        law = closer._replace(converged=law.converged or closer.converged)
    order, hidden = scope.layout.order, [request.hidden or ""] * scope.layout.hidden
    states = [name + "'" * i for name in request.channels for i in range(order)] + hidden
    finding = describe(scope, contest.regime, law, (*inputs, *states))
    if len(rows := contest.record.samples.rows) <= rows[-1]:
        nearest = np.searchsorted(rows, np.arange(rows[-1] + 1))
        finding = dataclasses.replace(finding, trajectory=finding.trajectory[nearest])
    named = request.is_named(finding)
    suspect = contest.record.is_short and _is_elaborate(law.model.form)
    score = contest.regime.score(law, trusted=named) + (-_NAMED if named else _SUSPECT * suspect)
    return _Entrant(law, dataclasses.replace(finding, score=score), named)


def _tested(contest: Contest, entrant: _Entrant) -> Finding:
    """With what simulating it shows."""
    law, finding, record = entrant.law, entrant.finding, contest.record
    scope, explains = contest.tracks[law.model.form.layout].scope, finding.explained
    layout, fails = scope.layout, False
    driven = layout.inputs > 0 or any(each.variables == (0,) for each in law.model.form.places)
    # No simulation follows chaos for long, however right the law.
    may_be_chaotic = layout.n_states + driven > 2 and law.log_determinant > 1
    if not (contest.regime.exact and may_be_chaotic) or record.timing.any():
        starts, begin = law.states[record.firsts], record.t[record.firsts]
        path = simulated(scope, law.model, starts, begin, record.t, record.run)
        if not (np.isnan(path).any() and contest.regime.exact):
            explains = float(explained(scope, path).mean())
        fails = contest.regime.exact and explains < _REPRODUCED * finding.explained
    diverges = blows_up(scope, law)
    return dataclasses.replace(
        finding,
        score=finding.score + _BLOW_UP * (diverges + fails),
        explained=explains,
        withheld=withheld_error(scope, law),
        blows_up=diverges,
    )


def _listed(regime: Regime, ranked: list[_Entrant]) -> list[_Entrant]:
    """The best, its nearest rivals, and the laws that are named or would win at higher prices.

    Unless the best law is seen to be exact, elaborate rivals are only other ways to trace its
    errors, and are left out.
    """
    forms = [each.law.model.form for each in ranked]
    scores = np.array([each.finding.score for each in ranked])
    prices = np.array([regime.price(form) for form in forms])
    wanted = [int(np.argmin(scores + more * prices)) for more in (0, 0.25, 0.5, 1)]
    unproven = regime.imperfect is not None or regime.record.is_short
    rivals = [i for i, form in enumerate(forms) if not (unproven and _is_elaborate(form))]
    wanted += [i for i, each in enumerate(ranked) if each.named and unproven][:2]
    wanted += [i for i in rivals if scores[i] < scores[0] + _RIVALS] + rivals[:3]
    return [ranked[i] for i in sorted(list(dict.fromkeys(wanted))[:_LISTED])]


def _is_elaborate(form: Form) -> bool:
    """Whether it has several kinds of function, or a rare one, or one beside more than a term."""
    if not form.places:
        return form.layout.order > 1 and any(len(term.powers) > 1 for _, term in form.entries)
    first, *others = {factor.kind for factor in form.places}
    crowded = any(len(form.terms(row)) > 2 for row in form.layout.rows)
    return bool(others) or crowded or KINDS[first].rarity > COMMON


def _distinct(entrants: list[_Entrant]) -> list[_Entrant]:
    """By score, without those that restate a better one."""
    kept: list[_Entrant] = []
    for each in sorted(entrants, key=lambda each: each.finding.score):
        if not any(_restates(each.law, better.law) for better in kept):
            kept.append(each)
    return kept


def _restates(law: Fitted, better: Fitted) -> bool:
    """Whether it has the same terms, or the same trajectory but for what spare states add."""
    own, other = law.model.form, better.model.form
    if (own.layout, own.entries) == (other.layout, other.entries):
        return True
    spare = (own.layout.n_states - other.layout.n_states) * len(law.errors) ** 0.5
    return bool(np.sum((law.errors - better.errors) ** 2) < _SAME + max(spare, 0) / 4)
