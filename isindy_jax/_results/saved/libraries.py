"""Libraries in a saved fit. One that holds a user's code is handed back by the caller."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._libraries import (
    AbstractLibrary,
    Exponential,
    Hill,
    Polynomial,
    Product,
    Saturation,
    Sum,
    Terms,
    Trigonometric,
    Variables,
)
from ..._libraries.expressions import Name, parse, substitute, write
from ..._libraries.parametric import Fixed, values_of
from .values import Damaged, Entry, differing, encode

_PAIRS = {"sum": Sum, "product": Product}
_PARAMETRIC = {
    "trigonometric": (Trigonometric, ("frequencies",)),
    "exponential": (Exponential, ("rates",)),
    "saturation": (Saturation, ("constants",)),
    "hill": (Hill, ("constants", "exponents")),
}
_BUILT_IN = (Polynomial, Variables, Terms, *(kind for kind, _ in _PARAMETRIC.values()))


def write_library(library: Any, variables: tuple[str, ...], points: np.ndarray) -> dict[str, Any]:
    """`points` has a row of variables for each place at which custom terms are recorded."""
    if isinstance(library, Polynomial):
        settings = {"degree": library.degree, "bias": library.bias}
        return {"kind": "polynomial", **settings, "variables": encode(library.variables)}
    if isinstance(library, Variables):
        return {"kind": "variables", "variables": encode(library.indices)}
    if isinstance(library, Terms):
        return _write_terms(library, variables)
    for kind, pair in _PAIRS.items():
        if type(library) is pair:
            left, right = (
                write_library(part, variables, points) for part in (library.left, library.right)
            )
            return {"kind": kind, "left": left, "right": right}
    for kind, (parametric, keys) in _PARAMETRIC.items():
        if type(library) is parametric:
            parameters = {
                key: {"values": encode(values_of(value)), "trainable": not isinstance(value, Fixed)}
                for key, value in zip(keys, library.parameters, strict=True)
            }
            return {"kind": kind, **parameters, "variables": encode(library.variables)}
    return {
        "kind": "custom",
        "terms": list(library.terms(variables)),
        "parameters": [{"values": encode(leaf)} for leaf in _trainable(library)],
        "points": encode(points),
        "values": encode(_evaluate(library, points)),
    }


def read_library(entry: Entry, variables: tuple[str, ...], given: Any) -> AbstractLibrary:
    """The saved library. Its custom parts are taken, in order, from the library `given`."""
    if given is not None and not isinstance(given, AbstractLibrary):
        raise ValueError(f"library must be the library that was fitted, not {given!r}.")
    return _read(entry, variables, _custom_parts(given))


def _read(entry: Entry, variables: tuple[str, ...], custom: Iterator[Any]) -> AbstractLibrary:
    kind = entry.kind(("custom", "polynomial", "variables", "terms", *_PAIRS, *_PARAMETRIC))
    if kind == "custom":
        return _restore(next(custom, None), entry, variables)
    if kind in _PAIRS:
        return _PAIRS[kind](*(_read(entry.entry(k), variables, custom) for k in ("left", "right")))
    if kind == "terms":
        return _read_terms(entry, variables)
    chosen = entry.get("variables", list, None)
    try:
        if kind == "polynomial":
            return Polynomial(entry.get("degree", int), entry.get("bias", bool), variables=chosen)
        if kind == "variables":
            return Variables(chosen)
        parametric, keys = _PARAMETRIC[kind]
        parameters = [entry.entry(key) for key in keys]
        # Training may have taken a parameter where a starting value is not allowed to be.
        library = parametric(*map(_starting_value, parameters), variables=chosen)
    except (TypeError, ValueError) as error:
        raise Damaged(f"its {kind} library is invalid: {str(error).rstrip('.')}") from None
    trained = [each.array("values") for each in parameters if each.get("trainable")]
    return _with_trainable(library, trained)


def _write_terms(library: Terms, variables: tuple[str, ...]) -> dict[str, Any]:
    # A model without names of its own has taken the library by position.
    names = dict(zip(library.variables or variables, map(Name, variables), strict=True))
    table = zip(library.parameters, library.values, library.guessed, library.bounds, strict=True)
    return {
        "kind": "terms",
        "terms": [write(substitute(node, names)) for node in library.nodes],
        "states": library.n_states,
        "parameters": [
            {"name": name, "value": encode(value), "guessed": guessed, "bounds": encode(bounds)}
            for name, value, guessed, bounds in table
        ],
    }


def _read_terms(entry: Entry, variables: tuple[str, ...]) -> Terms:
    parameters = {each.get("name", str): each for each in entry.entries("parameters")}
    values = {name: each.numpy("value") for name, each in parameters.items()}
    bounds = {name: each.numpy("bounds", (2,)).tolist() for name, each in parameters.items()}
    guessed = [name for name, each in parameters.items() if each.get("guessed", bool)]
    try:
        nodes = [parse(text, variables) for text in entry.names("terms")]
        library = Terms.of(nodes, variables, entry.get("states", int), values, bounds, guessed)
    except ValueError as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise Damaged(f"its written terms are invalid: {reason}") from None
    runs = {value.shape for value in values.values() if value.ndim}
    named = len(entry.entries("parameters")) == len(values) == len(library.parameters)
    if not (nodes and named) or set(values) & set(variables) or len(runs) > 1 or (0,) in runs:
        raise Damaged("its written terms and their parameters do not fit together")
    return library


def _starting_value(parameter: Entry) -> Any:
    values = parameter.numpy("values", (-1,))
    if parameter.get("trainable", bool):
        return jax.device_put(1.0 + np.arange(len(values)))
    return values.tolist()


def _custom_parts(library: Any) -> Iterator[Any]:
    if isinstance(library, Sum | Product):
        yield from _custom_parts(library.left)
        yield from _custom_parts(library.right)
    elif library is not None and type(library) not in _BUILT_IN:
        yield library


def _restore(library: Any, entry: Entry, variables: tuple[str, ...]) -> AbstractLibrary:
    """The caller's `library` with the saved parameters, if it computes what was saved."""
    terms = entry.names("terms")
    if library is None:
        raise ValueError(
            f"it has the custom terms {list(terms)}, and a saved fit holds no code. Hand the "
            "library back in Python: ij.load(path, library=...)."
        )
    remedy = "Pass the library that was fitted."
    parameters = [each.array("values") for each in entry.entries("parameters")]
    if [leaf.shape for leaf in _trainable(library)] != [leaf.shape for leaf in parameters]:
        raise ValueError(f"the library given has other parameters than the saved one. {remedy}")
    library = _with_trainable(library, parameters)
    if (given := library.terms(variables)) != terms:
        raise ValueError(f"it has the custom terms {list(terms)}, not {list(given)}. {remedy}")
    points = entry.numpy("points", (-1, len(variables)))
    saved = entry.numpy("values", (len(points), len(terms)))
    for index in differing(_evaluate(library, points), saved):
        raise ValueError(
            f"the term {terms[index]!r} of the library given has other values than the one that "
            f"was saved. {remedy}"
        )
    return library


def _evaluate(library: AbstractLibrary, points: np.ndarray) -> np.ndarray:
    return np.asarray(library.columns(jax.device_put(points.T))).T


def _trainable(library: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(library, eqx.is_inexact_array))


def _with_trainable(library: Any, leaves: list[Any]) -> Any:
    trainable, rest = eqx.partition(library, eqx.is_inexact_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(trainable), leaves), rest)
