"""What a trial measures: its data, and the truth behind them."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from .._compile.user_code import Function
from .._systems.dynamics import Dynamics, path
from .._systems.noise_models.base import AbstractNoise, derived, observe, traced, use_noise

# What the keys that are derived from a trial's are for. A noise model counts its parts from zero.
_STARTS, _TIMES, _LATER_RUNS = 1_000, 1_001, 2_000


@final
class Draw(eqx.Module):
    """All that differs from one trial of a case to the next. The rest is None.

    Attributes:
        y: The observations, with the runs end to end. All NaN if a run diverged.
        t: Their times.
        states: The system's noise-free states at those times.
        forecast: Those of the first run at the times of a re-simulation.
    """

    y: Float[ArrayLike, "..."]
    t: Float[ArrayLike, "..."] | None = None
    states: Float[ArrayLike, "..."] | None = None
    forecast: Float[ArrayLike, "..."] | None = None


@final
class Experiment(eqx.Module):
    """How a case's data are made. It knows nothing of the method.

    Attributes:
        key: The data of the sweep's random key.
        t: The times of each run, unless they are random.
        states: The true states, unless the starts or the times are random.
        columns: The states that are measured.
        random_starts: The lower and upper corner of each run's box, or a function of a key.
        dynamics: What integrates a random start, or to random times.
        forecast_times: Those of a re-simulation, if it needs a true trajectory of its own.
    """

    key: UInt32[ArrayLike, " word"]
    t: Float[ArrayLike, " time"]
    states: Float[ArrayLike, "run time state"]
    noise: AbstractNoise
    columns: tuple[int, ...] = eqx.field(static=True)
    random_times: bool = eqx.field(static=True, default=False)
    random_starts: Float[ArrayLike, "run 2 state"] | Function | None = None
    dynamics: Dynamics | None = None
    forecast_times: Float[ArrayLike, " later"] | None = None

    def _uses(self) -> dict[str, Any]:
        shape = np.shape(self.states)[1:]
        return {
            "noise": functools.partial(use_noise, shape),
            "random_starts": lambda function, _: given_start(function, shape[1], jax.random.key(0)),
        }


def draw(experiment: Experiment, level: Float[Array, ""], number: Int[Array, ""]) -> Draw:
    """The data of trial `number`."""
    key = jax.random.wrap_key_data(jnp.asarray(experiment.key), impl="threefry2x32")
    key, states = jax.random.fold_in(key, number), jnp.asarray(experiment.states)
    if len(states) == 1:
        runs = jax.tree.map(lambda x: x[None], _run(experiment, level, key, 0))
    else:
        # The first run has the trial's own key, so that adding runs leaves it alone.
        index = np.arange(len(states))
        keys = jnp.concatenate(
            [key[None], jax.vmap(derived, (None, 0))(key, _LATER_RUNS + index[1:])]
        )
        runs = jax.vmap(functools.partial(_run, experiment, level))(keys, index)
    y, t, states = (part.reshape(-1, *part.shape[2:]) for part in runs[:3])
    y = jnp.where(runs[3].any(), jnp.nan, y)
    if (dynamics := experiment.dynamics) is None:
        return Draw(y)
    later = experiment.forecast_times
    forecast = None if later is None else path(dynamics, later, states[0])
    return Draw(y, t if experiment.random_times else None, states, forecast)


def _run(experiment: Experiment, level: Array, key: PRNGKeyArray, run: Any) -> tuple[Array, ...]:
    """One run's observations, times and true states, and whether it diverged."""
    t, states = jnp.asarray(experiment.t), jnp.asarray(experiment.states)[run]
    diverged = False
    if experiment.random_times:
        t = _random_times(derived(key, _TIMES), t)
    if experiment.dynamics is not None:
        states = path(experiment.dynamics, t, start_of(experiment, key, run))
        diverged = ~jnp.isfinite(states).all()
    y, lost = observe(experiment.noise, key, states, level, t)
    if experiment.columns != tuple(range(states.shape[1])):
        y = y[:, np.array(experiment.columns)]
    return y, t, states, lost | diverged


def start_of(experiment: Experiment, key: PRNGKeyArray, run: Any) -> Float[Array, " state"]:
    """Where the run with this key starts."""
    rule, start = experiment.random_starts, jnp.asarray(experiment.states)[run, 0]
    if rule is None:
        return start
    if isinstance(rule, Function):
        return given_start(rule, len(start), derived(key, _STARTS))
    low, high = jnp.asarray(rule)[run]
    return low + (high - low) * jax.random.uniform(derived(key, _STARTS), start.shape, start.dtype)


def given_start(function: Function, n_states: int, key: PRNGKeyArray) -> Float[Array, " state"]:
    def vector(key: PRNGKeyArray) -> Array:
        return jnp.atleast_1d(jnp.asarray(function(key)))

    return traced("random_starts, called as f(key),", (n_states,), vector, key)


def _random_times(key: PRNGKeyArray, t: Float[Array, " time"]) -> Float[Array, " time"]:
    """The first and the last of `t`, and independent times between, as dense as `t` is there."""
    # Sums of exponential gaps are sorted uniform draws.
    places = jnp.cumsum(jax.random.exponential(key, (len(t) - 1,), t.dtype))
    inner = jnp.interp(places[:-1] / places[-1], jnp.linspace(0, 1, len(t), dtype=t.dtype), t)
    return jnp.concatenate([t[:1], inner, t[-1:]])
