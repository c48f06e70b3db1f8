"""From a contest to its `Finding`s: the short list, fitted to all the samples and described."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..._base.status import Status
from ..._libraries.expressions import Call, Name, Node, Number, substitute
from ..._libraries.expressions.tree import ONE, TIME
from .beyond import blows_up, explained, simulated, withheld_error
from .collocation import Linearised
from .contest import Contest
from .descent import Fitted, Normal, fit
from .finding import Finding
from .forms import Factor, Form, Term
from .grammar import ARGUMENTS, COMMON, KINDS, POSITIVE
from .record import Record, Samples
from .regime import Regime
from .scope import Scope
from .track import shortlisted

# The list has at most so many laws, so many of them for their score alone, within this of the best.
_LISTED, _BEST, _RIVALS = 6, 5, 60.0
# With fewer samples of each channel, white errors do not show that a law is exact.
_PROVES = 100
# What a law pays for diverging just beyond the record: odds of twenty thousand to one.
_BLOW_UP = 20.0
# Two laws whose trajectories are this close in χ² are one, spelled in two ways.
_SAME = 0.3


def findings(
    contest: Contest, samples: Samples, inputs: tuple[str, ...], thorough: bool
) -> tuple[Finding, ...]:
    """`samples` are all there are, of which the contest's record may have only some."""
    request = contest.watch.request
    if not contest.agreed:
        contest.agree()
    laws = [law for track in contest.tracks.values() for law in track.laws]
    laws = [law for law in laws if law.model.form.layout.hidden >= request.needs_hidden] or laws
    laws = _distinct(shortlisted(contest.regime, laws, len(laws)))
    laws = _listed(contest.regime, laws)[: _LISTED if thorough else _LISTED // 2]
    if samples is not contest.record.samples:
        contest = contest.on(Record(samples), laws)
        laws = [law for track in contest.tracks.values() for law in track.laws]

    regime, ranked = contest.regime, []
    for law in laws:
        scope = contest.tracks[law.model.form.layout].scope
        closer = fit(scope, law.weights, law.model, law.states, tolerance=1e-4)
        law = closer._replace(converged=law.converged) if closer.misfit < law.misfit + 1 else law
        diverges = blows_up(scope, law)
        ranked.append((regime.score(law) + _BLOW_UP * diverges, diverges, scope, law))
    ranked.sort(key=lambda entry: entry[0])

    found = []
    for score, diverges, scope, law in ranked:
        order, hidden = scope.layout.order, [request.hidden or ""] * scope.layout.hidden
        states = [name + "'" * i for name in request.channels for i in range(order)] + hidden
        found.append(_finding(scope, regime, law, (*inputs, *states), score, diverges))
    return tuple(found)


def _listed(regime: Regime, ranked: list[Fitted]) -> list[Fitted]:
    """The best, its nearest rivals, and each law that would win if all prices were higher.

    Unless the best law is seen to be exact, elaborate rivals are only other ways to trace its
    errors, and are left out.
    """
    scores = np.array([regime.score(law) for law in ranked])
    prices = np.array([regime.price(law.model.form) for law in ranked])
    wanted = {int(np.argmin(scores + more * prices)) for more in (0, *2.0 ** np.arange(-3, 3, 0.5))}
    unproven = regime.imperfect is not None or regime.record.count < _PROVES * len(regime.parts)
    rivals = [
        place
        for place, law in enumerate(ranked)
        if not (unproven and _is_elaborate(law.model.form)) and scores[place] < scores[0] + _RIVALS
    ]
    return [ranked[place] for place in sorted(wanted.union(rivals[:_BEST]))]


def _is_elaborate(form: Form) -> bool:
    """Whether it has several functions, or a rare one, or one beside more than a term."""
    if not form.places:
        return form.layout.order > 1 and any(len(term.powers) > 1 for _, term in form.entries)
    first, *others = form.places
    crowded = any(len(form.terms(row)) > 2 for row in form.layout.rows)
    return bool(others) or crowded or KINDS[first.kind].rarity > COMMON


def _distinct(ranked: list[Fitted]) -> list[Fitted]:
    """Without laws that fit exactly as a better one does, with no fewer values."""
    kept: list[Fitted] = []
    for law in ranked:
        if not any(
            law.model.form.count(1) >= better.model.form.count(1)
            and np.sum((law.errors - better.errors) ** 2) < _SAME
            for better in kept
        ):
            kept.append(law)
    return kept


def _finding(
    scope: Scope,
    regime: Regime,
    law: Fitted,
    variables: tuple[str, ...],
    score: float,
    diverges: bool,
) -> Finding:
    """`variables` are the names of the inputs, and then of the states."""
    record, form, layout = scope.record, law.model.form, scope.layout
    time = next(name for i in itertools.count() if (name := TIME + "_" * i) not in variables)
    names = _shape_names(form, (time, *variables))
    inside = [name for factor in form.places for name in KINDS[factor.kind].shapes]
    logged = np.array([False] * len(form.entries) + [name in POSITIVE for name in inside], bool)
    values = np.broadcast_to(law.model.values, (record.runs, form.size))
    values = np.where(logged, np.exp(np.where(logged, values, 0)), values)

    freedom, inflation = max(regime.freedom(form), 1), regime.correlated(law.errors)
    variance = law.misfit / freedom
    slopes = np.c_[np.where(logged, values, 1), np.ones((record.runs, layout.n_states))]
    about = Linearised(scope, law.weights, law.model, law.states)
    covariance = _covariance(about, law) * slopes[:, None] * slopes[..., None]

    path, firsts = law.states, record.firsts
    if not regime.exact:
        path = simulated(scope, law.model, path[firsts], record.t[firsts], record.t, record.run)
    terms = list(dict.fromkeys(term for _, term in form.entries))
    misfit = inflation > 1 or not regime.exact
    return Finding(
        order=layout.order,
        states=variables[layout.inputs :],
        terms=tuple(_node(term, (time, *variables), names) for term in terms),
        entries=tuple((row, terms.index(term)) for row, term in form.entries),
        shapes=tuple(itertools.chain(*names.values())),
        values=values,
        per_run=np.isin(np.arange(form.size), form.per_run),
        held=np.isin(np.arange(form.size), form.held),
        covariance=variance * inflation * covariance,
        trajectory=law.states[record.nodes],
        restarts=np.roll(record.samples.broken, 1),
        noise_std=np.sqrt(variance * record.by_channel(law.weights.noise**2)),
        noise_parts=regime.parts * np.sqrt(variance),
        process_noise=0.0 if regime.exact else law.weights.memory ** (-2.0 * layout.order),
        status=int(Status.NOT_CONVERGED * (not law.converged) | Status.MISFIT * misfit),
        freedom=max(freedom / inflation, 1),
        score=score,
        explained=float(explained(scope, path).mean()),
        withheld=withheld_error(scope, law),
        blows_up=diverges,
    )


def _covariance(about: Linearised, law: Fitted) -> np.ndarray:
    """Of each run's unknowns and start, for unit variance."""
    record, form, size = about.scope.record, law.model.form, len(about.scale)
    normal = Normal.of(about, law.model)
    free = normal.free(form)
    places = np.broadcast_to(normal.places, (record.runs, form.size))
    unknowns = normal.inverse(free)[places[:, :, None], places[:, None]]
    units = np.zeros((size, len(about.states), 2 * size))
    units[:, record.firsts, :size] = np.eye(size)[:, None]
    alone = about.solve(units)[:, record.firsts, :size].swapaxes(0, 1) * np.outer(
        about.scale, about.scale
    )
    follows = np.broadcast_to(np.eye(form.size), unknowns.shape), about.moves[record.firsts, :, 1:]
    slopes = np.concatenate(follows, axis=1)
    found = slopes @ unknowns @ slopes.mT
    found[:, form.size :, form.size :] += alone
    return found


def _shape_names(form: Form, variables: tuple[str, ...]) -> dict[Factor, tuple[str, ...]]:
    """The kinds' own, numbered where they would clash."""
    wanted = [name for factor in form.places for name in KINDS[factor.kind].shapes]
    taken = {name.casefold() for name in variables}

    def free(name: str) -> Iterator[str]:
        numbered = (f"{name}{'_' * name[-1].isdigit()}{i}" for i in itertools.count(1))
        for each in itertools.chain([name] * (wanted.count(name) == 1), numbered):
            if each.casefold() not in taken:
                taken.add(each.casefold())
                yield each

    return {f: tuple(next(free(name)) for name in KINDS[f.kind].shapes) for f in form.places}


def _node(term: Term, variables: tuple[str, ...], shapes: dict[Factor, tuple[str, ...]]) -> Node:
    above: list[Node] = []
    for variable, repeats in itertools.groupby(term.powers):
        name, power = Name(variables[variable]), len(list(repeats))
        above.append(name if power == 1 else Call("^", (name, Number(float(power)))))
    below = []
    for factor in term.factors:
        kind = KINDS[factor.kind]
        names = [*zip(ARGUMENTS, (variables[i] for i in factor.variables), strict=False)]
        names += zip(kind.shapes, shapes[factor], strict=True)
        match node := substitute(kind.node, {old: Name(new) for old, new in names}):
            case Call("/", (Number(1.0), denominator)):
                below.append(denominator)
            case _:
                above.append(node)
    product = functools.reduce(lambda a, b: Call("*", (a, b)), above) if above else ONE
    return functools.reduce(lambda a, b: Call("/", (a, b)), below, product)
