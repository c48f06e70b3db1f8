"""A saved fit's parameters, and what a known law says beyond its terms."""

import dataclasses
from typing import Any

import numpy as np

from ..._data.unknowns import unknowns_of
from ..._libraries import Terms
from ..._libraries.expressions import Name, Node, names_in, parse, write
from ..._libraries.written import written_parts
from ..._methods.base import Parameters
from ..._methods.law import Law, addends_of
from ..._methods.problem import HIGHEST_ORDER, Problem
from ..._model.ode import SparseODE
from .values import Damaged, Entry, encode


def write_parameters(problem: Problem, found: Parameters | None) -> dict[str, Any] | None:
    unknowns = problem.unknowns
    if unknowns is None or found is None:
        return None
    return {
        "names": list(unknowns.names),
        "values": encode(found.values),
        "errors": encode(found.errors),
        "covariance": encode(found.covariance),
        "rival": encode(found.rival),
        "lower": encode(unknowns.lower),
        "upper": encode(unknowns.upper),
        "guessed": encode(unknowns.guessed),
    }


def read_parameters(entry: Entry | None, problem: Problem) -> tuple[Problem, Parameters | None]:
    """`problem` with its unknowns, and their estimates."""
    library, law, runs = problem.library, problem.law, len(problem.runs)
    by_run = {np.shape(value) for part in written_parts(library) for value in part.values} - {()}
    if by_run - ({(runs,)} if law else set()):
        raise Damaged("its parameters do not fit its runs")
    if entry is None:
        if law and unknowns_of(library):
            raise Damaged("its law has parameters, but no estimates of them")
        return problem, None
    names = entry.names("names")
    # `learn` estimates every array of a library, and the others only the named parameters.
    kinds = (unknowns_of(library, every_array) for every_array in (False, True))
    if (unknowns := next((each for each in kinds if each and each.names == names), None)) is None:
        raise Damaged("its parameters are not those of its library")
    shape, size = (runs if law else 1, len(names)), len(names) + problem.n_states
    unknowns = dataclasses.replace(
        unknowns,
        lower=entry.array("lower", shape[1:]),
        upper=entry.array("upper", shape[1:]),
        guessed=entry.array("guessed", shape[1:], bool),
    )
    found = Parameters(
        entry.array("values", shape),
        entry.array("errors", shape),
        entry.optional("covariance", (shape[0], size, size)),
        entry.optional("rival", shape) if "rival" in entry else None,
    )
    if not np.array_equal(found.values, unknowns.table(library, shape[0]), equal_nan=True):
        raise Damaged("its parameters have other values than its library holds")
    return dataclasses.replace(problem, unknowns=unknowns), found


def write_law(law: Law | None) -> dict[str, Any] | None:
    return law and {
        "orders": list(law.orders),
        "channels": list(law.channels),
        "readings": [write(node) for node in law.readings],
        "formulas": [node and write(node) for node in law.formulas],
        "free": list(law.free),
        "starts": encode(law.starts),
        "lower": encode(law.lower),
        "upper": encode(law.upper),
        "attempts": law.attempts,
    }


def read_law(entry: Entry, model: SparseODE, runs: int) -> Law:
    """The law of `model`, whose library must be the written terms."""
    library, states = model.library, model.names
    if not isinstance(library, Terms) or not np.isfinite(model.coefficients).all():
        raise Damaged("its law has no written terms with known coefficients")
    known = (*model.variables, *library.parameters)

    def tree(text: Any) -> Node:
        try:
            node = parse(text, known) if isinstance(text, str) else None
        except ValueError:
            node = None
        if node is None or not set(names_in(node)) <= set(known):
            raise Damaged("its law holds an expression that is not valid")
        return node

    orders, channels = tuple(entry.get("orders", list)), entry.names("channels")
    readings = tuple(map(tree, entry.names("readings")))
    formulas = tuple(None if text is None else tree(text) for text in entry.get("formulas", list))
    free, attempts = entry.numpy("free", (len(states),), bool), entry.get("attempts", int)
    if (
        not all(type(order) is int and 1 <= order <= HIGHEST_ORDER for order in orders)
        or not sum(orders) == len(formulas) == len(states)
        or not 0 < len(set(channels)) == len(channels) == len(readings)
        or attempts < 0
    ):
        raise Damaged("its law does not fit its states")
    places: dict[Node, int] = {Name(name): state for state, name in enumerate(states)}
    return Law(
        orders=orders,
        addends=addends_of(model.coefficients),
        channels=channels,
        readings=readings,
        # A second column of one state counts as an expression.
        measured=tuple(places.pop(node, -1) for node in readings),
        formulas=formulas,
        free=tuple(free.tolist()),
        starts=entry.array("starts", (runs, len(states))),
        lower=entry.array("lower", (len(states),)),
        upper=entry.array("upper", (len(states),)),
        attempts=attempts,
    )
