"""A system's equations as text, and the true values of a library's named parameters."""

import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.laws import with_time
from .._libraries import AbstractLibrary, Terms
from .._libraries.expressions import (
    Call,
    Lagged,
    Name,
    Node,
    Number,
    evaluate,
    lags_in,
    names_in,
    parse,
    parse_law,
)
from .._libraries.expressions.evaluation import constant_value
from .._libraries.expressions.tree import TIME, children, substitute, walk
from .._libraries.written import is_written, written_parts
from .._model.inputs import AbstractInputs, as_inputs
from .._model.ode import SparseODE

Values = dict[str, float]


def written_model(
    text: str,
    parameters: Mapping[str, Any] | None,
    inputs: AbstractInputs | None = None,
    step: float | None = None,
) -> SparseODE:
    """The law in `text`, with the numbers in `parameters` written in. `t` in it is time."""
    if not isinstance(parameters, Mapping | None):
        raise ValueError("parameters must be a dictionary by name, such as {'k': 0.5}.")
    values = {name: _as_number(name, value) for name, value in (parameters or {}).items()}
    given = () if inputs is None else inputs.names
    law = parse_law(text, [*map(str, values), *given])
    used = names_in(*law.terms, *law.definitions.values())
    if idle := [name for name in given if name not in used or name in law.definitions]:
        raise ValueError(
            f"The equations do not use the inputs {idle}. Name each as the text does, with "
            "inputs={'u': ...}, and do not define it there."
        )
    needed = [name for name in used if name not in (*law.states, *given, TIME)]
    if missing := [name for name in needed if name not in values]:
        raise ValueError(
            f"The equations have no value for {missing}. Give each in parameters= or inputs=, or "
            "an equation if it is a state."
        )
    if unused := [name for name in values if name not in needed]:
        raise ValueError(f"{unused} are not parameters of the equations, which have {needed}.")
    law = parse_law(text, given, values)
    if TIME in names_in(*law.terms) and TIME not in given:
        inputs = with_time(inputs)
    variables = law.states + (() if inputs is None else inputs.names)
    library = Terms.of(law.terms, variables, len(law.states), {})
    return SparseODE(library, law.coefficients, names=law.states, inputs=inputs, step=step)


def without_indices(text: str) -> tuple[str, bool]:
    """A map's text as the parser takes it, with `x'` for `x[k+1]`; and whether it is a map's."""
    plain, count = re.subn(r"\[\s*k\s*\+\s*1\s*\](?=\s*=)", "'", text)
    if count and "'" in text:
        raise ValueError("The equations mix steps, x[k+1], with derivatives, x'. Use one kind.")
    plain = re.sub(r"\[\s*k\s*\]", "", plain) if count else text
    if index := re.search(r"\w\[[^]]*\]", re.sub(r"`[^`]*`", "", plain)):
        raise ValueError(
            f"A map has [k+1] on the left and [k] on the right, not {index[0][1:]}. For an earlier "
            "value, add a state such as y[k+1] = x[k]. A name with brackets goes between backticks."
        )
    return plain, bool(count)


def written_inputs(inputs: Any, t: np.ndarray) -> AbstractInputs:
    """A system's inputs: as `fit` takes one run's, or by name as expressions of `t`."""

    def signal(name: str, text: str) -> Any:
        node = parse(text, [TIME])
        if lags_in(node) or set(names_in(node)) - {TIME}:
            raise ValueError(f"The input {name!r} may depend only on t, as sin(2*t) does.")
        return lambda time: evaluate(node, jnp, lambda _: time)

    if isinstance(inputs, Mapping):
        written = {k: v for k, v in inputs.items() if isinstance(v, str) and v != "time"}
        inputs = {**inputs, **{name: signal(name, text) for name, text in written.items()}}
    return as_inputs(inputs, t)


def with_true_values(
    library: AbstractLibrary, model: Any, layout: Sequence[int] = ()
) -> AbstractLibrary:
    """A bound `library` whose named parameters have the values that make its terms `model`'s.

    `x/(K + x)` takes `K` from a true term such as `2*y*x/(x + 0.3)`. A parameter that nothing
    matches keeps its value. `layout` says which of the model's states each of the library's is.
    """

    def corrected(part: Any) -> Any:
        if not is_written(part) or not part.parameters:
            return part
        variables = [part.variables[i] for i in np.argsort(layout)] + [
            *part.variables[len(layout) :]
        ]
        found = _matched(part, _true_parts(model, variables))
        return part.with_values({name: np.float64(value) for name, value in found.items()})

    if not any(part.parameters for part in written_parts(library)):
        return library
    return jax.tree.map(corrected, library, is_leaf=is_written)


def _as_number(name: str, value: Any) -> float:
    number = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or not math.isfinite(number):
        raise ValueError(f"The parameter {name!r} must be a finite number, not {value!r}.")
    return float(number)


def _true_parts(model: Any, variables: Sequence[str]) -> list[Node]:
    """Every part of the model's written terms, in numbers and `variables`."""
    nodes = []
    for part in written_parts(model):
        values = zip(part.parameters, part.of_run(0).values, strict=True)
        mapping: dict[str, Node] = {name: Number(float(value)) for name, value in values}
        mapping.update(zip(part.variables or (), map(Name, variables), strict=False))
        nodes += [substitute(node, mapping) for node in part.nodes]
    return list(dict.fromkeys(node for node, _ in walk(*nodes)))


def _matched(library: Terms, parts: list[Node]) -> Values:
    """Whole terms are matched first, then smaller parts. Each true part serves once."""
    found: Values = {}
    parameters = set(library.parameters)
    for pattern, _ in sorted(walk(*library.nodes), key=lambda pair: pair[1]):
        names = set(names_in(pattern))
        if names <= parameters or names & parameters <= set(found):
            continue
        for part in parts:
            if (values := _match(pattern, part, parameters, found)) is not None:
                found = values
                parts = [each for each in parts if each != part]
                break
    return found


def _match(pattern: Node, node: Node, parameters: set[str], found: Values) -> Values | None:
    """`found` with the values that turn `pattern` into `node`, if there are any."""
    value = constant_value(node)
    match pattern, node:
        case Name(name), _ if name in parameters:
            same = value is not None and found.get(name, value) == value
            return {**found, name: value or 0.0} if same else None
        case Call("neg", (inner,)), _ if value is not None:
            return _match(inner, Number(-value), parameters, found)
        case Call(function, arguments), Call(other, _) if function == other:
            orders = itertools.permutations(arguments) if function in "+*" else [arguments]
        case Lagged(name, delay), Lagged(other, _) if name == other:
            orders = [(delay,)]
        case _:
            return found if pattern == node else None
    for order in orders:
        values: Values | None = found
        for part, target in zip(order, children(node), strict=True):
            values = None if values is None else _match(part, target, parameters, values)
        if values is not None:
            return values
    return None
