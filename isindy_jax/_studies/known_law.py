"""A sweep of `calibrate`: its problem, and the true values of the law's parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._compile.fingerprint import afresh
from .._data.laws import Knowledge, pose_law
from .._libraries.expressions import names_in, parse_law
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .._systems.system import System
from .._systems.truth import probe
from .layout import Layout, derivatives, read_measured

_OPTIONS = ("start", "guess", "bounds", "attempts")
# Starts of the search for the true values, which lie within this many powers of ten of the first.
_STARTS, _DECADES = 40, 3.0


def layout_for(system: System, law: Any, measured: Any) -> Layout:
    """The law's states are the system's of the same names, and `x'` is the derivative of `x`."""
    if not isinstance(law, str):
        raise ValueError(f'law must be text, such as "x\' = -k*x", not {law!r}.')
    names, states = parse_law(law, system.variables).states, []
    following = derivatives(system) if any(name.endswith("'") for name in names) else {}
    for name in names:
        derived = following.get(states[-1], -1) if name.endswith("'") else -1
        states.append(system.names.index(name) if name in system.names else derived)
    named = tuple(system.names.index(name) for name in names if name in system.names)
    columns = named if measured is None else read_measured(system, measured)
    if not columns:
        raise ValueError(
            f"The law's states are {list(names)}, and the system's are {list(system.names)}. "
            "Write the law in the system's names."
        )
    return Layout(columns, tuple(states), names)


def posed_law(
    system: System, law: str, options: Any, layout: Layout, runs: list[np.ndarray], inputs: Any
) -> Problem:
    """`calibrate`'s problem for these runs of the measured states."""
    options = {} if options is None else options
    if not isinstance(options, Mapping) or not set(options) <= set(_OPTIONS):
        raise ValueError(f"law_options must be a dictionary of {list(_OPTIONS)}, not {options!r}.")
    equations = parse_law(law, system.variables)
    used = names_in(*equations.terms, *equations.definitions.values())
    for name in (
        set(used).intersection(system.names).difference(layout.names, equations.definitions)
    ):
        raise ValueError(f"The law uses the system's state {name!r}, but has no equation for it.")
    if inputs is not None and not set(inputs.names) <= set(used):
        every, wanted = inputs, [(i, name) for i, name in enumerate(inputs.names) if name in used]
        inputs = {name: lambda t, i=i: every(t)[i] for i, name in wanted} or None
    known = Knowledge(t0=None, per_run=(), **(dict.fromkeys(_OPTIONS) | dict(options)))
    channels = [system.names[column] for column in layout.columns]
    signals = None if inputs is None else [inputs] * len(runs)
    problem = pose_law(law, [system.t] * len(runs), runs, channels, signals, known)[0]
    if problem.unknowns is None:
        raise ValueError("The law has no parameter to score. Write a name in place of a number.")
    return problem


def true_parameters(
    system: System, problem: Any, layout: Layout
) -> Float[np.ndarray, " parameter"]:
    """The values that make the law the system's vector field. NaN for one that has none."""
    names = problem.unknowns.names
    named = np.array([system.parameters.get(name, np.nan) for name in names])
    found = None if min(layout.states) < 0 else _solved(system, problem, layout, named)
    if found is None:
        warnings.warn(
            "No values were found that make the law the system's vector field. Its parameters are "
            f"scored against the system's of the same names, which are {system.parameters}.",
            stacklevel=5,
        )
        return named
    if unknown := [name for name, value in zip(names, found, strict=True) if np.isnan(value)]:
        warnings.warn(
            f"The system's vector field does not determine {unknown}, so they are not scored.",
            stacklevel=5,
        )
    return found


def _solved(system: System, problem: Any, layout: Layout, named: np.ndarray) -> np.ndarray | None:
    import scipy.optimize

    order, inputs = np.array(layout.states), problem.inputs[0] if problem.inputs else None

    def point(t: Any, x: Any) -> tuple[Any, ...]:
        return t[None], x[order], system.model(t, x, None)[order]

    times, states, slopes = probe(point, len(named), system.t, system.states)
    sizes = np.median(np.abs(slopes), axis=0)
    sizes = np.abs(slopes) + np.where(sizes > 0, sizes, 1)

    @jax.jit
    def misses(values: Any) -> Any:
        library, fixed = problem.at(values[None]).library, problem.restrictions.fixed
        law = SparseODE(library, fixed, names=layout.names, inputs=inputs)
        return (jax.vmap(law)(times[:, 0], states) - slopes) / sizes

    # Far from the trajectory a law may have poles, so the nearest points lead the search.
    spread = np.where(np.ptp(states, axis=0) > 0, np.ptp(states, axis=0), 1)
    path = system.states[:, order]
    outside = np.maximum(path.min(axis=0) - states, states - path.max(axis=0)) / spread
    nearest = np.argsort(outside.max(axis=1))[: len(states) // 4]

    def residuals(values: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return np.nan_to_num(np.asarray(misses(values), float)[rows].ravel(), nan=1e6).clip(
            -1e6, 1e6
        )

    def search() -> np.ndarray | None:
        negligible = np.finfo(slopes.dtype).eps ** 0.5
        first = np.where(np.isnan(named), problem.unknowns.table(problem.library)[0], named)
        if not np.isnan(named).any() and np.abs(residuals(named)).max() <= negligible:
            return named
        scatter = np.random.default_rng(0).uniform(-_DECADES, _DECADES, (_STARTS, len(first)))
        tight: Any = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15) | {"x_scale": "jac"}
        for start in first * 10 ** (scatter * np.linspace(0, 1, _STARTS)[:, None]):
            near = scipy.optimize.least_squares(residuals, start, args=(nearest,), x_scale="jac")
            found = scipy.optimize.least_squares(residuals, near.x, "3-point", **tight)
            if np.abs(found.fun).max() <= negligible:
                lengths = np.linalg.norm(found.jac, axis=0)
                _, gains, ways = np.linalg.svd(found.jac / np.where(lengths > 0, lengths, 1), False)
                free = (np.abs(ways[gains < negligible**0.5]) > negligible**0.25).any(axis=0)
                return np.where(free, named, found.x)
        return None

    with np.errstate(all="ignore"):
        return afresh(search)
