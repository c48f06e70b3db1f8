"""What a trial measures: its data, and the truth behind them."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from .._systems.noise import add_noise


@final
class Draw(eqx.Module):
    """All that differs from one trial of a case to the next. The rest is None.

    Attributes:
        y: The observations.
    """

    y: Float[ArrayLike, "*trial time channel"]


@final
class Experiment(eqx.Module):
    """How a case's data are made. It knows nothing of the method.

    Attributes:
        key: The data of the sweep's random key.
        states: The true states.
    """

    key: UInt32[ArrayLike, " word"]
    states: Float[ArrayLike, "time state"]


def draw(experiment: Experiment, level: Float[Array, ""], number: Int[Array, ""]) -> Draw:
    """The data of trial `number`."""
    key = jax.random.wrap_key_data(jnp.asarray(experiment.key), impl="threefry2x32")
    return Draw(add_noise(jax.random.fold_in(key, number), experiment.states, level))
