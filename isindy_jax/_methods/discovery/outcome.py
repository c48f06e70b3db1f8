"""From a fitted law to its `Finding`."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..._base.status import Status
from ..._libraries.expressions import Call, Name, Node, Number, substitute
from ..._libraries.expressions.tree import ONE, TIME
from .beyond import explained, simulated, withheld_error
from .collocation import Linearised
from .descent import Fitted, Normal
from .finding import Finding
from .forms import Factor, Form, Term
from .grammar import ARGUMENTS, KINDS, POSITIVE
from .regime import Regime
from .scope import Scope
from .track import is_exact


def finding(
    scope: Scope,
    regime: Regime,
    law: Fitted,
    variables: tuple[str, ...],
    score: float,
    blows_up: bool,
) -> Finding:
    """`variables` are the names of the inputs, and then of the states."""
    record, form, layout = scope.record, law.model.form, scope.layout
    about = Linearised(scope, law.weights, law.model, law.states)
    names = _shape_names(form, variables)
    inside = [name for factor in form.places for name in KINDS[factor.kind].shapes]
    logged = np.array([False] * len(form.entries) + [name in POSITIVE for name in inside], bool)
    values = np.broadcast_to(law.model.values, (record.runs, form.size))
    values = np.where(logged, np.exp(np.where(logged, values, 0)), values)

    freedom = max(record.count - form.count(record.runs) - layout.n_states * len(record.starts), 1)
    variance = law.misfit / freedom
    inflation = regime.correlated(about.columns[: record.count, 0])
    slopes = np.c_[np.where(logged, values, 1), np.ones((record.runs, layout.n_states))]
    covariance = _covariance(about, law) * slopes[:, None] * slopes[..., None]

    exact, path = is_exact(scope, law), law.states
    if not exact:
        path = simulated(
            scope, law.model, path[record.firsts], record.t[record.firsts], record.t, record.run
        )
    terms = list(dict.fromkeys(term for _, term in form.entries))
    noise = np.sqrt(
        variance * np.bincount(record.seen[1], law.weights.noise**2) / np.bincount(record.seen[1])
    )
    status = Status.NOT_CONVERGED * (not law.converged) | Status.MISFIT * (
        inflation > 1 or not exact
    )
    return Finding(
        order=layout.order,
        states=variables[layout.inputs :],
        terms=tuple(_node(term, (TIME, *variables), names) for term in terms),
        entries=tuple((row, terms.index(term)) for row, term in form.entries),
        shapes=tuple(itertools.chain(*names.values())),
        values=values,
        per_run=np.isin(np.arange(form.size), form.per_run),
        held=np.isin(np.arange(form.size), form.held),
        covariance=variance * inflation * covariance,
        trajectory=law.states[record.nodes],
        restarts=np.roll(record.samples.broken, 1),
        noise_std=noise,
        noise_parts=regime.parts * np.sqrt(variance),
        process_noise=0.0 if exact else law.weights.memory ** (-2.0 * layout.order),
        status=int(status),
        freedom=max(freedom / inflation, 1),
        score=score,
        explained=float(explained(scope, path).mean()),
        withheld=withheld_error(scope, law),
        blows_up=blows_up,
    )


def _covariance(about: Linearised, law: Fitted) -> np.ndarray:
    """Of each run's unknowns and start, for unit variance."""
    record, form, size = about.scope.record, law.model.form, len(about.scale)
    normal = Normal.of(about, law.model)
    free = ~np.isin(np.arange(len(normal.gradient)), form.held)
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
