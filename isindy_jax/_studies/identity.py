"""What decides a sweep's draws, in plain values for a store to compare."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.programs import call_compiled
from .._compile.user_code import Function
from .._libraries.expressions import write
from .._systems.noise_models.base import Custom, has_functions, observe
from .._systems.noise_models.measurement import White
from .experiment import Experiment, start_of
from .trial import Case

# These settings are lists of numbers, which another processor reproduces up to rounding.
APPROXIMATE = ("noise model's values", "random starts' values", "true_parameters")

# A user's function is known by this many draws, which show even what it does seldom.
_DRAWS = 32


def described(cases: Sequence[Case], levels: Sequence[float]) -> dict[str, Any]:
    """It is empty for white noise on one fully measured run."""
    experiments: list[Any] = list({id(case.experiment): case.experiment for case in cases}.values())
    first, problem = experiments[0], cases[0].problem
    names = [
        " + ".join("function" if isinstance(p, Custom) else repr(p) for p in each.noise.parts)
        for each in experiments
    ]
    runs = [len(each.states) for each in experiments]
    unwritten = [each for each in experiments if has_functions(each.noise)]
    settings = {
        "noise model": set(names) != {repr(White())} and names,
        APPROXIMATE[0]: [_sums(_noise, each, level) for each in unwritten for level in levels],
        "runs": max(runs) > 1 and runs,
        "random starts": first.random_starts is not None,
        APPROXIMATE[1]: [_starts(each) for each in experiments if each.random_starts is not None],
        "random times": first.random_times,
        "measured": first.columns != tuple(range(first.states.shape[-1])) and list(first.columns),
        "order": problem.order > 1 and problem.order,
        "step of the map": problem.step,
        "law": problem.law and _law(problem.law),
    }
    return {name: value for name, value in settings.items() if value}


def _law(law: Any) -> list[Any]:
    formulas = [node and write(node) for node in law.formulas]
    limits = [str(np.asarray(part).tolist()) for part in (law.starts, law.lower, law.upper)]
    return [
        *map(write, law.readings),
        *formulas,
        *law.free,
        *limits,
        str(law.addends),
        law.attempts,
    ]


def _starts(experiment: Experiment) -> list[float]:
    if isinstance(experiment.random_starts, Function):
        return _sums(_start, experiment, 0.0)
    return _weighted(experiment.random_starts)


def _sums(function: Any, experiment: Experiment, level: float) -> list[float]:
    return _weighted(call_compiled(function, experiment, np.array(level, float), brief=True))


def _weighted(values: Any) -> list[float]:
    """Sums that any change of the values alters, and that are free of cancellation."""
    values = np.asarray(values, float).ravel()
    known = np.where(np.isfinite(values), values, 0)
    weights = 1 + np.arange(len(values)) * np.sqrt(2) % 1
    parts = np.abs(known), 2 * np.abs(known) + known, ~np.isfinite(values)
    return [float(weights @ part) for part in parts]


def _keys() -> Array:
    return jax.random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS)


def _noise(experiment: Experiment, level: Array) -> Array:
    states, t = jnp.asarray(experiment.states)[0], jnp.asarray(experiment.t)
    return jax.lax.map(lambda key: observe(experiment.noise, key, states, level, t)[0], _keys())


def _start(experiment: Experiment, _: Array) -> Array:
    return jax.vmap(lambda key: start_of(experiment, key, 0))(_keys())
