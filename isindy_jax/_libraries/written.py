"""Terms written as text, and tying their names to the variables of a fit."""

import copy
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import is_concrete, to_device
from .._base.types import Scalar, Vector
from .base import (
    AbstractLibrary,
    AbstractPair,
    AbstractSymbolicLibrary,
    Points,
    as_float,
    default_names,
)
from .expressions import Call, Lagged, Name, Node, evaluate, lags_in, names_in, parse, write
from .expressions.evaluation import constant_value, undefined_part
from .expressions.tokens import LONGEST_TEXT, shown
from .expressions.tree import TIME, walk
from .terms import Term, written_term

Limits = Mapping[str, Sequence[Scalar | None]]

_OPEN = (-math.inf, math.inf)


@final
class Terms(AbstractSymbolicLibrary):
    """Terms as text: `Terms("v*abs(v)", "x/(K + x)", "q(t - tau)")`.

    A name that is not a state's or an input's is a parameter, which the fit estimates.

    Args:
        texts: One expression for each term.
        guess: Starting values of parameters, by name.
        bounds: `(lower, upper)` for parameters, by name, with None for an open end.
    """

    # Until it is bound, `variables` is None, and `parameters` are those with a guess or a bound.
    values: tuple[Array, ...]
    texts: tuple[str, ...] = eqx.field(static=True)
    nodes: tuple[Node, ...] = eqx.field(static=True)
    variables: tuple[str, ...] | None = eqx.field(static=True)
    n_states: int = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    guessed: tuple[bool, ...] = eqx.field(static=True)
    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)

    def __init__(
        self, *texts: str, guess: Mapping[str, Scalar] | None = None, bounds: Limits | None = None
    ) -> None:
        if not texts or not all(isinstance(text, str) for text in texts):
            raise ValueError('Terms takes one text for each term: Terms("v*abs(v)", "x/(K + x)").')
        guesses, limits = _by_name(guess, "guess", "0.5"), _by_name(bounds, "bounds", "(0, None)")
        nodes = tuple(map(parse, texts))
        for part in filter(None, map(undefined_part, nodes)):
            raise ValueError(f"{shown(write(part))} has no finite value.")
        _check_named([*guesses, *limits], names_in(*nodes))
        values = {name: _as_value(name, value) for name, value in guesses.items()}
        for name, value in values.items():
            if value.ndim or (is_concrete(value) and not np.isfinite(value)):
                raise ValueError(f"The guess for {name!r} must be one finite number.")
        self.texts, self.nodes, self.variables, self.n_states = texts, nodes, None, 0
        self.parameters, self.values, self.guessed, self.bounds = _table(
            [*values, *limits], values, _with_dead_times(limits, nodes), values
        )
        for name, value, (low, high) in zip(self.parameters, self.values, self.bounds, strict=True):
            if is_concrete(value) and not low <= float(value) <= high:
                raise ValueError(f"The guess for {name!r}, {value:g}, is outside its bounds.")

    @staticmethod
    def of(
        nodes: Sequence[Node],
        variables: Sequence[str],
        n_states: int,
        values: Mapping[str, Vector],
        bounds: Limits | None = None,
        guessed: Collection[str] = (),
    ) -> "Terms":
        """A bound library from trees.

        Args:
            nodes: The terms.
            variables: The names of the states, then of the inputs.
            n_states: How many of them are states.
            values: Of parameters, which keep this order and need not be in any term: one number,
                or one for each run. Any other name in the terms follows, with a default value.
            bounds: By name. A parameter that is a dead time is also at least zero.
            guessed: The names of the parameters whose values the user chose.
        """
        for lag in lags_in(*nodes):
            _check_lag(lag, variables, n_states)
        limits = _with_dead_times(bounds or {}, nodes)
        names = [*values, *(name for name in names_in(*nodes) if name not in variables)]
        table = _table(names, {k: _as_value(k, v) for k, v in values.items()}, limits, guessed)
        texts = tuple(map(write, nodes))
        if max(map(len, texts), default=0) > LONGEST_TEXT:
            raise ValueError(f"Written out, a term has more than {LONGEST_TEXT} characters.")
        library = object.__new__(Terms)
        vars(library).update(
            zip(("parameters", "values", "guessed", "bounds"), table, strict=True),
            texts=texts,
            nodes=tuple(nodes),
            variables=tuple(variables),
            n_states=n_states,
        )
        return library

    def __repr__(self) -> str:
        return f"Terms({', '.join(map(repr, self.texts))})"

    def others(self, nodes: Sequence[Node]) -> "Terms":
        """Other expressions of the same variables and parameters."""
        values = dict(zip(self.parameters, self.values, strict=True))
        return Terms.of(nodes, self.variables or (), self.n_states, values)

    def of_run(self, run: ArrayLike) -> "Terms":
        """With one run's value of each parameter that differs by run."""
        pairs = zip(self.parameters, self.values, strict=True)
        return self.with_values({name: _in_run(value, run) for name, value in pairs})

    def with_values(self, values: Mapping[str, Vector]) -> "Terms":
        """With other values for some of the parameters."""
        library, pairs = copy.copy(self), zip(self.parameters, self.values, strict=True)
        vars(library)["values"] = tuple(to_device(values.get(name, old)) for name, old in pairs)
        return library

    @property
    def n_extras(self) -> int:
        return len(self._extra_leaves())

    def extras(self, read: Callable[[ArrayLike], Array], run: ArrayLike) -> list[Array]:
        values = dict(zip(self.parameters, self.of_run(run).values, strict=True))
        inputs = (self.variables or ())[self.n_states :]

        def row(leaf: Name | Lagged) -> Array:
            if isinstance(leaf, Name):
                return values[leaf.name]
            return read(evaluate(leaf.delay, jnp, row))[inputs.index(leaf.name)]

        return [row(leaf) for leaf in self._extra_leaves()]

    def size(self, n_variables: int) -> int:
        return len(self.nodes)

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        bound, variables = self._by_position(names)
        values = dict(zip(bound.parameters, bound.values, strict=True))
        return tuple(written_term(node, variables, values) for node in bound.nodes)

    def columns(self, x: Points) -> Float[Array, "term time"]:
        rows = as_float(x)
        bound, variables = self._by_position(default_names(len(rows) - self.n_extras))
        if len(variables) + bound.n_extras != len(rows):
            raise ValueError("A term with a dead time needs a model's inputs to be evaluated.")
        return jnp.stack(
            [jnp.broadcast_to(term, rows.shape[1:]) for term in bound.each(list(rows))]
        )

    def each(self, rows: Sequence[Array]) -> list[Array]:
        """The terms of a bound library, from its variables and extra rows. Nothing is stacked."""
        leaves, dtype = [*map(Name, self.variables or ()), *self._extra_leaves()], rows[0].dtype
        values = (jnp.asarray(value, dtype) for value in self.values)
        known: dict[Name | Lagged, Any] = dict(zip(map(Name, self.parameters), values, strict=True))
        known.update(zip(leaves, rows, strict=True))
        return [jnp.asarray(evaluate(node, jnp, known.__getitem__), dtype) for node in self.nodes]

    def _extra_leaves(self) -> list[Name | Lagged]:
        if self.variables is None:
            return []
        pairs = zip(self.parameters, self.values, strict=True)
        return [*(Name(name) for name, value in pairs if np.ndim(value)), *lags_in(*self.nodes)]

    def _by_position(self, names: Sequence[str]) -> tuple["Terms", tuple[str, ...]]:
        """The bound library and its own names. One that is not yet bound takes `names`."""
        if self.variables is None:
            return self._bound(tuple(names), 0), tuple(names)
        if len(names) != len(self.variables):
            raise ValueError(
                f"These terms are functions of {list(self.variables)}, with {self.n_extras} more "
                f"rows for dead times and values by run, but were given {len(names)} variables."
            )
        return self, self.variables

    def _bound(self, variables: tuple[str, ...], n_states: int) -> "Terms":
        values = dict(zip(self.parameters, self.values, strict=True))
        bounds = dict(zip(self.parameters, self.bounds, strict=True))
        guessed = [name for name, flag in zip(self.parameters, self.guessed, strict=True) if flag]
        if self.variables is None:
            nodes = tuple(parse(text, variables) for text in self.texts)
            parameters = [name for name in names_in(*nodes) if name not in variables]
            _check_named(self.parameters, parameters)
            _check_terms(nodes, variables, n_states, self.parameters)
            values = {name: values.get(name, 1.0) for name in parameters}
            return Terms.of(nodes, variables, n_states, values, bounds, guessed)
        if (self.variables, self.n_states) == (variables, n_states):
            return self
        needed = set(names_in(*self.nodes)) - set(values)
        if needed <= set(variables) and not set(values) & set(variables):
            return Terms.of(self.nodes, variables, n_states, values, bounds, guessed)
        # A model without names takes its library by position.
        if (
            variables == default_names(n_states) + self.variables[self.n_states :]
            and n_states == self.n_states
        ):
            return self
        raise ValueError(
            f"These terms were fitted as functions of {list(self.variables)}, but the variables "
            f"are now {list(variables)}. Use the same names, or write the terms again."
        )


def bind(library: AbstractLibrary, variables: Sequence[str], n_states: int) -> AbstractLibrary:
    """`library` with its written terms tied to `variables`: the states, then the inputs."""
    if isinstance(library, Terms):
        return library._bound(tuple(variables), n_states)
    if not isinstance(library, AbstractPair):
        return library
    left, right = (bind(part, variables, n_states) for part in (library.left, library.right))
    for name in sorted(_parameters(left) & _parameters(right)):
        raise ValueError(
            f"The parameter {name!r} is in two separate Terms. Write them in one Terms to share "
            "it, or give them different names."
        )
    return (
        library if left is library.left and right is library.right else type(library)(left, right)
    )


def term_position(library: AbstractLibrary, variables: Sequence[str], text: str) -> int | None:
    """The column of the term that `text` spells as `Terms` would take it, if there is one."""
    try:
        key = written_term(parse(text, variables), variables, {}).key
    except ValueError:
        return None
    return next((i for i, term in enumerate(library.symbolic(variables)) if term.key == key), None)


def is_written(node: Any) -> bool:
    return isinstance(node, Terms)


def written_parts(tree: Any) -> list[Terms]:
    """Every `Terms` in a library or a model."""
    return list(filter(is_written, jax.tree.leaves(tree, is_leaf=is_written)))


def _parameters(library: AbstractLibrary) -> set[str]:
    return {name for part in written_parts(library) for name in part.parameters}


def _in_run(value: Any, run: Any) -> Any:
    if not np.ndim(value):
        return value
    if is_concrete((value, run)):
        return to_device(np.take(np.asarray(value), np.asarray(run), mode="clip"))
    return jnp.take(value, run, mode="clip")


def _table(
    names: Sequence[str], values: Mapping[str, Array], bounds: Limits, guessed: Collection[str]
) -> tuple[Any, Any, Any, Any]:
    """The parameters' names, values, whether each was guessed, and bounds."""
    names = tuple(dict.fromkeys(names))
    limits = tuple(as_bounds(name, bounds.get(name, _OPEN)) for name in names)
    numbers = tuple(
        values[name] if name in values else _as_value(name, starting_value(*pair))
        for name, pair in zip(names, limits, strict=True)
    )
    return names, numbers, tuple(name in guessed for name in names), limits


def _with_dead_times(bounds: Mapping[str, Any], nodes: Sequence[Node]) -> Limits:
    limits = {name: as_bounds(name, pair) for name, pair in bounds.items()}
    for lag in lags_in(*nodes):
        if isinstance(lag.delay, Name):
            low, high = limits.get(lag.delay.name, _OPEN)
            limits[lag.delay.name] = max(low, 0.0), high
    return limits


def starting_value(low: float, high: float) -> float:
    """One, or else a value well inside the bounds."""
    if low < 1 < high:
        return 1.0
    if math.isfinite(low) and math.isfinite(high):
        return low / 2 + high / 2
    return 2 * low if math.isfinite(low) else high - max(abs(high), 1) / 2


def _by_name(given: Any, what: str, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dictionary by name, such as {{'K': {example}}}.")
    return dict(given or {})


def _as_value(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        if array.dtype.kind not in "iuf" or array.ndim > 1:
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(f"The value of {name!r} must be a number, not {value!r}.") from None
    return to_device(array.astype(float))


def as_bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = (float(o if end is None else end) for end, o in zip(pair, _OPEN, strict=True))
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(pair, str) or not low < high:
        raise ValueError(
            f"The bounds of {name!r} must be (lower, upper), with lower below upper and None for "
            f"an open end, not {pair!r}."
        )
    return low, high


def _check_named(named: Sequence[str], parameters: Sequence[str]) -> None:
    for name in named:
        if name not in parameters:
            raise ValueError(
                f"There is a guess or a bound for {name!r}, which is not a parameter of the terms."
            )


def _check_lag(lag: Lagged, variables: Sequence[str], n_states: int) -> None:
    text, inputs = shown(write(lag)), list(variables[n_states:])
    if lag.name not in inputs:
        raise ValueError(
            f"In {text}, {shown(lag.name)} is not an input, and only an input can have a dead "
            f"time. The inputs are {inputs}."
        )
    if lags_in(lag.delay) or {TIME, *variables} & set(names_in(lag.delay)):
        raise ValueError(f"The dead time in {text} may depend on parameters, not on variables.")
    if (constant_value(lag.delay) or 0) < 0:
        raise ValueError(f"The dead time in {text} is negative.")


def check_powers_of_e(nodes: Sequence[Node], declared: Collection[str]) -> None:
    """`e^x` would fit `e` as a parameter, unless that name is `declared`."""
    for node, _ in walk(*nodes) if "e" not in declared else ():
        match node:
            case Call("^", (Name("e"), exponent)) if names_in(exponent):
                raise ValueError(
                    f"In {shown(write(node))}, e would be a parameter. Write exp(...), or if it is "
                    "one, give it a guess."
                )


def _check_terms(
    nodes: Sequence[Node], variables: Sequence[str], n_states: int, declared: Sequence[str]
) -> None:
    """Any name may be a parameter, so these catch the ones that were meant as something else."""
    for lag in lags_in(*nodes):
        _check_lag(lag, variables, n_states)
    check_powers_of_e(nodes, [*variables, *declared])
    spellings = {name.casefold(): name for name in variables}
    for name in names_in(*nodes):
        if name in variables or name in declared:
            continue
        if name == TIME:
            raise ValueError("The terms use t, which is not a variable. Pass inputs='time'.")
        if name.endswith("'"):
            raise ValueError(
                f"The terms use {shown(name)}, which is not among the variables, "
                f"{list(variables)}. A velocity is one with order=2."
            )
        if variables[0] == "x0" and re.fullmatch("[xu][0-9]+", name):
            raise ValueError(f"The terms use {name!r}, but the variables are {list(variables)}.")
        if name.casefold() in spellings:
            raise ValueError(
                f"The terms use {shown(name)}, but the variable is {spellings[name.casefold()]!r}. "
                "Correct it, or if it is a parameter, give it a guess or bounds."
            )
    seen: dict[Any, Node] = {}
    for node in nodes:
        text, names = shown(write(node)), names_in(node)
        if names and not set(names) & set(variables):
            raise ValueError(
                f"The term {text} has none of the variables, {list(variables)}. Check its "
                "spelling, or name the states with names=."
            )
        if (first := seen.setdefault(written_term(node, variables, {}).key, node)) is not node:
            raise ValueError(f"The terms {shown(write(first))} and {text} are the same. Drop one.")
