"""From the arguments that describe an experiment to an `Experiment`, and what it leaves out."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base.arguments import as_count, as_numbers
from .._compile.fingerprint import afresh
from .._compile.keys import key_of
from .._compile.programs import compiled
from .._compile.user_code import Function
from .._data.checks import check_data_size
from .._systems.dynamics import Dynamics
from .._systems.noise_models.base import AbstractNoise, as_noise, check_noise, has_functions
from .._systems.noise_models.measurement import White
from .._systems.noise_models.process import driving
from .._systems.system import System
from .experiment import Experiment, draw, given_start

# A user's function is searched for NaN in this many values at a time, and in so many in all,
# which take a few seconds.
_VALUES_AT_ONCE, _MOST_VALUES_SEARCHED = 200_000, 200_000_000


class Protocol(NamedTuple):
    """`sweep`'s arguments of these names, as they were given."""

    noise_model: Any = None
    runs: Any = None
    random_starts: Any = None
    random_times: Any = False
    measured: Any = None
    order: Any = 1
    law: Any = None
    law_options: Any = None


def labelled(given: Any, read: Callable[[Any], Any], name: Callable[[Any], str], what: str) -> dict:
    """Label -> entry, from one entry, a list or a dict."""
    if isinstance(given, Mapping):
        labels, entries = [str(label) for label in given], [read(one) for one in given.values()]
    else:
        entries = [read(one) for one in (given if isinstance(given, list | tuple) else [given])]
        labels = [name(one) for one in entries]
    if not entries:
        raise ValueError(f"The list of {what}s is empty. It must be a {what}, or hold one or more.")
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"Two {what}s are both called {Counter(labels).most_common(1)[0][0]!r}. "
            f"Pass a dict from labels to {what}s."
        )
    return dict(zip(labels, entries, strict=True))


def read_noise_models(given: Any) -> dict[str, AbstractNoise]:
    return labelled(
        given, lambda one: White() if one is None else as_noise(one), repr, "noise model"
    )


def read_runs(given: Any, n_states: int) -> tuple[list[int], np.ndarray | None]:
    """The numbers of runs, which are an axis if `given` is a flat list, and any starts given."""
    if given is None or not np.iterable(given):
        return [1 if given is None else as_count("runs", given)], None
    values = as_numbers("runs", given)
    if values.ndim == 1 and values.size and np.asarray(given).dtype.kind in "iu":
        return [as_count("runs", int(count)) for count in values], None
    if values.ndim != 2 or values.shape[1] != n_states or not values.size:
        raise ValueError(
            "runs must be a whole number, a list of those to compare, or a list of each run's "
            f"start, of shape (run, {n_states})."
        )
    return [len(values)], values


def experiment_of(
    system: System,
    protocol: Protocol,
    key: Array,
    noise: AbstractNoise,
    runs: int,
    columns: tuple[int, ...],
    forecast_times: Any = None,
) -> Experiment:
    """The experiment of one cell, whose sampling `system` has."""
    n_states, words = len(system.names), np.asarray(jax.random.key_data(key))
    check_data_size(runs * len(system.t), n_states)
    if protocol.random_times not in (True, False):
        raise ValueError(f"random_times must be True or False, not {protocol.random_times!r}.")
    if (starts := read_runs(protocol.runs, n_states)[1]) is None:
        states = np.broadcast_to(system.states, (runs, *system.states.shape))
    else:
        states = np.stack([system.replace(initial_condition=start).states for start in starts])
    rule = _random_starts(protocol.random_starts, states[:, 0], listed=starts is not None)
    noise = driving(noise, system)
    check_noise(noise, system.states.shape)
    varies = rule is not None or protocol.random_times
    experiment = Experiment(
        words[[0, -1]],
        jax.device_put(system.t),
        jax.device_put(states),
        noise,
        columns,
        random_times=bool(protocol.random_times),
        random_starts=rule,
        dynamics=Dynamics.of(system) if varies else None,
        forecast_times=None if rule is None else forecast_times,
    )
    check_draws(experiment, key)
    return experiment


def check_draws(experiment: Experiment, key: Array) -> None:
    """Refuse what would not draw each trial from its own part of `key`."""
    if jax.random.key_data(key).size != 2 and not isinstance(experiment.noise, White):
        raise ValueError("With a noise_model, key must be of JAX's default kind, threefry2x32.")
    own_code = has_functions(experiment.noise) or isinstance(experiment.random_starts, Function)
    if own_code and key_of(experiment).text != key_of(experiment).text:
        raise ValueError(
            "The function in noise_model or random_starts computes something else each time that "
            "it is traced, as with np.random. It is compiled once, so every trial would get the "
            "same draw. Draw from its key, with jax.random."
        )


def _random_starts(given: Any, starts: np.ndarray, *, listed: bool) -> np.ndarray | Function | None:
    runs, n_states = starts.shape
    if given is None:
        return None
    values = None if callable(given) else as_numbers("random_starts", given)
    if values is not None and values.ndim == 0 and values > 0:
        if not starts.any():
            raise ValueError("A start of zero has no share to vary by: give random_starts a box.")
        reach = values * np.abs(starts)
        return np.stack([starts - reach, starts + reach], axis=1)
    if listed:
        raise ValueError("runs lists the starts, so random_starts can only be a share of them.")
    if values is None:
        function = Function(given)
        afresh(
            jax.eval_shape, functools.partial(given_start, function, n_states), jax.random.key(0)
        )
        return function
    if values.shape not in ((2,), (2, n_states)) or (values[0] > values[1]).any():
        raise ValueError(
            "random_starts must be a positive share, such as 0.2; the lower and upper corner of a "
            f"box, each one number or {n_states}; or a function of a key. It is {given!r}."
        )
    return np.broadcast_to(values.reshape(2, -1), (runs, 2, n_states)).copy()


def has_gaps(experiment: Experiment, levels: Sequence[float], trials: int) -> bool | None:
    """Whether any trial lacks a value, or None if there are too many to tell."""
    if (complete := experiment.noise.is_complete) is not None:
        return not complete
    size = np.size(experiment.states)
    affordable = size * trials * len(levels) <= _MOST_VALUES_SEARCHED
    width = max(_VALUES_AT_ONCE // size, 1)
    experiment = dataclasses.replace(experiment, forecast_times=None)
    numbers = np.arange(width, dtype=np.int32)
    search = compiled(_gaps, experiment, np.zeros(()), numbers)
    for level in levels:
        usable = False
        for first in range(0, trials if affordable else 1, width):
            found = search(experiment, np.array(level, float), first + numbers)
            gaps, sound = (np.asarray(part)[: trials - first] for part in found)
            if gaps.any():
                return True
            usable |= sound.any()
        if not usable and experiment.dynamics is None:
            raise ValueError(
                f"At the level {level:g}, the noise model {experiment.noise!r} gives infinite "
                "values, or only NaN, in every trial. NaN marks a missing value."
            )
    return False if affordable else None


def _gaps(
    experiment: Experiment, level: Array, numbers: Array
) -> tuple[Bool[Array, " trial"], ...]:
    """The trials that lack some values, and those that lack none. One that lacks all has failed."""
    y = jax.vmap(lambda number: jnp.ravel(draw(experiment, level, number).y))(numbers)
    return jnp.isnan(y).any(axis=1) & ~jnp.isnan(y).all(axis=1), jnp.isfinite(y).all(axis=1)
