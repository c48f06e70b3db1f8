"""From `calibrate`'s arguments to a checked `Problem` that has a `Law`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arguments import as_count
from .._base.arrays import as_floats, is_concrete, namespace, to_device
from .._libraries import Terms
from .._libraries.expressions import (
    Equations,
    Name,
    Node,
    names_in,
    parse,
    parse_law,
    substitute,
)
from .._libraries.expressions.evaluation import constant_value
from .._libraries.expressions.tree import TIME
from .._libraries.written import as_bounds, check_powers_of_e
from .._methods.law import Law, addends_of
from .._methods.problem import Problem, Restrictions
from .._model.inputs import AbstractInputs, JoinedInputs, TimeInput
from .checks import check_data_size
from .clock import Clock
from .names import channel_names, check_distinct, position
from .problem import check_runs, read_inputs
from .runs import Run, read_runs, read_times
from .unknowns import unknowns_of

# Every start carries a derivative for each, so time and memory grow with their square.
_MOST_UNKNOWNS = 100


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """`calibrate`'s arguments about the parameters and the starts, as they were given."""

    start: Any
    t0: Any
    guess: Any
    bounds: Any
    per_run: Any
    attempts: Any


def pose_law(
    text: Any, t: Any, y: Any, names: Any, inputs: Any, known: Knowledge
) -> tuple[Problem, tuple[str, ...], Clock | None]:
    """The problem, the states' names, and the clock if the times were dates."""
    if isinstance(text, list | tuple) and all(isinstance(line, str) for line in text):
        text = "\n".join(text)
    if not isinstance(text, str):
        raise ValueError('The equations come first, as text: calibrate("x\' = -k*x", t, y).')
    runs, clock = read_runs(t, y, inputs)
    named = names is not None or runs[0].names is not None
    channels = channel_names(names, runs[0].names, runs[0].y.shape[1])
    if (own := runs[0].names) and own != channels and sorted(own) == sorted(channels):
        raise ValueError(
            f"The columns are {list(own)}, and names= would swap them to {list(channels)}. Leave "
            "it out: columns are matched to the law by name, in any order."
        )
    signals = read_inputs(runs)
    given = signals[0].names if signals else ()
    equations = parse_law(text, (channels if named else ()) + given)
    states = equations.states
    channels = channels if named else _unnamed_channels(equations, channels)
    check_runs(runs, channels)
    check_distinct(channels + given)
    check_distinct(states + given + tuple(equations.definitions))
    readings = tuple(_reading(name, equations) for name in channels)

    starts = _Starts(equations, given, len(runs), known.start)
    nodes = (*equations.terms, *readings, *filter(None, starts.formulas))
    for name in set(given).difference(names_in(*nodes)):
        raise ValueError(
            f"The law does not use the input {name!r}. Name the inputs as the text does, with "
            "inputs={'u': ...}, and leave out the others."
        )
    if TIME in names_in(*nodes) and TIME not in given:
        given, signals = (*given, TIME), tuple(map(with_time, signals or [None] * len(runs)))
    parameters = tuple(name for name in names_in(*nodes) if name not in states + given)
    _check_size(parameters, states + given)
    check_powers_of_e(nodes, [*states, *given, *_by_name(known.guess, "guess", "{'K': 200}")])
    library = _library(equations, given, nodes, parameters, len(runs), starts, known)
    if known.t0 is not None:
        runs = _from(known.t0, runs, clock)
        for run, signal in zip(runs, signals, strict=False):
            signal.check_covers(run.t[0], run.t[-1])

    times, values = [run.t for run in runs], [run.y for run in runs]
    check_data_size(sum(map(len, times)), len(states))
    fixed = equations.coefficients
    problem = Problem(
        t=to_device(namespace(times).concatenate(times)),
        y=to_device(namespace(values).concatenate(values)),
        library=library,
        run_lengths=tuple(map(len, times)),
        inputs=signals,
        restrictions=all_fixed(fixed),
        unknowns=unknowns_of(library),
        law=Law(
            orders=equations.orders,
            addends=addends_of(fixed),
            channels=channels,
            readings=readings,
            measured=_measured(readings, states),
            formulas=tuple(starts.formulas),
            free=tuple(starts.free),
            starts=to_device(namespace(starts.values).stack(starts.values, axis=1)),
            lower=to_device(starts.limits[0]),
            upper=to_device(starts.limits[1]),
            attempts=0 if known.attempts is None else as_count("attempts", known.attempts),
        ),
    )
    _check_count(problem, library, sum(starts.free))
    return problem, states, clock


def all_fixed(coefficients: np.ndarray) -> Restrictions:
    """Those of a law, which leaves no coefficient free."""
    none = np.zeros(coefficients.shape, bool)
    rules = none, none, coefficients, np.zeros((0, *none.shape)), np.zeros(0)
    return Restrictions(*map(to_device, rules))


class _Starts:
    """What is known of each state's start."""

    def __init__(self, law: Equations, inputs: tuple[str, ...], runs: int, given: Any) -> None:
        self.states, size = law.states, len(law.states)
        self.values: list[Any] = [np.full(runs, np.nan)] * size
        self.formulas: list[Node | None] = [None] * size
        self.free, self.limits = [True] * size, np.outer([-np.inf, np.inf], np.ones(size))
        for name, value in _by_name(given, "start", "{'S': 760}").items():
            if isinstance(alias := law.definitions.get(name), Name):
                name = alias.name
            state = position(name, law.states, "state")
            self.free[state] = False
            if isinstance(value, str):
                node = substitute(parse(value, law.states + inputs), law.definitions)
                if (value := constant_value(node)) is None:
                    self.formulas[state] = node
                    continue
            self.values[state] = _by_run(value, runs, f"The start of {name!r}")
        derived = {name for name, node in zip(law.states, self.formulas, strict=True) if node}
        for name in derived.intersection(names_in(*filter(None, self.formulas))):
            raise ValueError(
                f"A start is written in terms of {name!r}, whose own start is an expression. "
                "Write that expression out."
            )

    def column(self, name: str, what: str) -> int:
        if not self.free[state := self.states.index(name)]:
            raise ValueError(f"The start of {name!r} is given, so it can have no {what}.")
        return state


def _library(
    equations: Equations,
    inputs: tuple[str, ...],
    nodes: Sequence[Node],
    parameters: tuple[str, ...],
    runs: int,
    starts: _Starts,
    known: Knowledge,
) -> Terms:
    """The terms with every parameter. Guesses and bounds that name a state go to `starts`."""
    states, own = equations.states, _listed(known.per_run)
    guess = _by_name(known.guess, "guess", "{'K': 200}")
    bounds = _by_name(known.bounds, "bounds", "{'K': (0, None)}")
    for name in (*own, *guess, *bounds):
        position(name, parameters + states, "parameter")
    bounds = {name: as_bounds(name, pair) for name, pair in bounds.items()}
    for name in set(bounds).intersection(states):
        starts.limits[:, starts.column(name, "bounds")] = bounds[name]

    variables = states + inputs
    blank = Terms.of(nodes, variables, len(states), {}, bounds)
    limits = dict(zip(blank.parameters, blank.bounds, strict=True))
    values: dict[str, Any] = dict(zip(blank.parameters, blank.values, strict=True))
    for name, value in guess.items():
        single = name in parameters and name not in own
        value = _by_run(value, 1 if single else runs, f"The guess for {name!r}")
        low, high = (bounds | limits).get(name, (-np.inf, np.inf))
        if is_concrete(value) and not ((low <= value) & (value <= high)).all():
            raise ValueError(f"The guess for {name!r} is outside its bounds, {low:g} to {high:g}.")
        if name in states:
            starts.values[starts.column(name, "guess")] = value
        else:
            values[name] = value[0] if single else value
    for name in set(own).intersection(parameters):
        values[name] = namespace(values[name]).full(runs, values[name])
    return Terms.of(equations.terms, variables, len(states), values, limits, guess)


def _by_name(given: Any, what: str, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dictionary by name, such as {example}, not {given!r}.")
    return dict(given or {})


def _listed(names: Any) -> tuple[str, ...]:
    names = () if names is None else (names,) if isinstance(names, str) else names
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"per_run must list names, such as ['K'], not {names!r}.")
    return tuple(names)


def _by_run(value: Any, runs: int, what: str) -> Any:
    value = as_floats(value, what)
    if value.shape not in ((), (1,), (runs,)):
        each = f", or one for each of the {runs} runs" * (runs > 1)
        raise ValueError(f"{what} must be one number{each}, but has shape {value.shape}.")
    if is_concrete(value) and not np.isfinite(value).all():
        raise ValueError(f"{what} must be finite, not {value}.")
    return value * np.ones(runs, value.dtype)


def _unnamed_channels(equations: Equations, defaults: tuple[str, ...]) -> tuple[str, ...]:
    """Columns without names are the functions, if there is one for each, or else the states."""
    functions = tuple(equations.states[i] for i in np.cumsum((0, *equations.orders[:-1])))
    if set(defaults) <= {*equations.states, *equations.definitions}:
        return defaults
    for names in (functions, equations.states):
        if len(names) == len(defaults):
            return names
    raise ValueError(
        f"y has {len(defaults)} column{'s' * (len(defaults) > 1)}, and the law has the states "
        f"{list(equations.states)}. Say which are measured with names=."
    )


def _reading(channel: str, equations: Equations) -> Node:
    if channel in equations.states:
        return Name(channel)
    node = equations.definitions.get(channel)
    if node is None and channel in names_in(*equations.terms):
        raise ValueError(
            f"The column {channel!r} is used by the law, but has no equation. If it is a known "
            f"signal, pass inputs={channel!r}."
        )
    if node is None:
        raise ValueError(
            f"The column {channel!r} is none of the states, {list(equations.states)}. Rename it, "
            f"say what it measures with a line such as `{channel}` = {equations.states[0]}, pass "
            "it as an input, or leave it out."
        )
    if not set(names_in(node)).intersection(equations.states):
        raise ValueError(f"The column {channel!r} is defined without any state, so it tells none.")
    return node


def _measured(readings: tuple[Node, ...], states: tuple[str, ...]) -> tuple[int, ...]:
    """A second column of one state counts as an expression."""
    return tuple(
        states.index(node.name) if isinstance(node, Name) and node not in readings[:index] else -1
        for index, node in enumerate(readings)
    )


def with_time(inputs: AbstractInputs | None, name: str = TIME) -> AbstractInputs:
    """A run's inputs, followed by the time."""
    if inputs is None:
        return TimeInput((name,))
    parts = inputs.parts if isinstance(inputs, JoinedInputs) else (inputs,)
    return JoinedInputs(parts=(*parts, TimeInput((name,))), names=(*inputs.names, name))


def _check_size(parameters: tuple[str, ...], variables: tuple[str, ...]) -> None:
    if len(parameters) + len(variables) > _MOST_UNKNOWNS:
        raise ValueError(
            f"The law has {len(parameters)} parameters and {len(variables)} variables, and "
            f"calibrate takes {_MOST_UNKNOWNS} in all. Put in the values of some."
        )


def _from(t0: Any, runs: list[Run], clock: Clock | None) -> list[Run]:
    """The runs, each with an empty sample at `t0` unless it begins there."""
    if isinstance(t0, str):
        raise ValueError(f"t0 must be a number or a date, not text. Use np.datetime64({t0!r}).")
    times = read_times(np.reshape(t0, -1), clock)
    found = []
    for run, time in zip(runs, _by_run(times, len(runs), "t0"), strict=True):
        if is_concrete(run.t) and time > run.t[0]:
            raise ValueError(f"t0 is {time:g}, after the first sample, at {run.t[0]:g}.")
        if not (is_concrete(run.t) and time == run.t[0]):
            t = namespace(run.t).append(time, run.t)
            y = namespace(run.y).concatenate([np.full((1, run.y.shape[1]), np.nan), run.y])
            run = dataclasses.replace(run, t=t, y=y)
        found.append(run)
    return found


def _check_count(problem: Problem, library: Terms, starts: int) -> None:
    unknowns = sum(value.size for value in library.values) + starts * len(problem.runs)
    if not unknowns:
        raise ValueError(
            "There is nothing to estimate: the law has no parameter, and every start is given. "
            "Leave out a start, or simulate it with ij.systems.System."
        )
    count = np.isfinite(problem.y).sum() if is_concrete(problem.y) else problem.y.size
    if count <= unknowns:
        raise ValueError(
            f"There are {unknowns} values to estimate, starts included, from only {count} "
            "measurements. Give starts or values that you know, or add data."
        )
