"""From a fitted law to its `Finding`: its terms as expressions, its values and their errors."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..._base.status import Status
from ..._libraries.expressions import Call, Name, Node, Number, substitute
from ..._libraries.expressions.tree import ONE, TIME
from .beyond import explained
from .collocation import Linearised
from .descent import Fitted, Normal
from .finding import Finding
from .forms import Factor, Form, Term
from .grammar import ARGUMENTS, KINDS, POSITIVE
from .regime import Regime
from .scope import Scope


def describe(scope: Scope, regime: Regime, law: Fitted, variables: tuple[str, ...]) -> Finding:
    """`variables` name the inputs, and then the states. Nothing is simulated."""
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
        score=regime.score(law),
        explained=float(explained(scope, law.states).mean()),
        withheld=np.nan,
        blows_up=False,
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
