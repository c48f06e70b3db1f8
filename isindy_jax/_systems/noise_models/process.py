"""Noise that drives the dynamics."""

from typing import cast, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._base.types import Vector
from ..._compile.programs import call_compiled
from ..dynamics import Dynamics, path
from ..noise import standard_normal
from ..system import System
from .base import AbstractNoise, Combined, Signal, setting

# The noise of each part of a sampling interval arrives at its middle. That is Strang's splitting,
# whose error in a variance falls with the square of this number.
_KICKS = 4
_COMPARED_SAMPLES, _SAME_PATH = 10, 1e-4


@final
class Process(AbstractNoise):
    """The states follow `dx = f(t, x) dt + g dW`, from the first of those given.

    `g` is such that by itself the noise would move each state by `scale × level × σ` over the
    record. It acts before any other model, and adds no error of measurement. A run that diverges
    is all NaN. A map gets its share of the noise at each sample.

    Args:
        system: Gives `f` and the times. A sweep uses its own system, and refuses another.
    """

    dynamics: Dynamics | None
    t: tuple[Float[ArrayLike, " time"], ...]
    scale: Float[ArrayLike, "..."]

    def __init__(self, system: System | None = None, scale: Vector = 1.0) -> None:
        if not isinstance(system, System | None):
            raise ValueError(
                f"Process takes a System first, not {system!r}. Write Process(scale=...)."
            )
        self.dynamics = None if system is None else Dynamics.of(system)
        self.t = () if system is None else (system.t,)
        self.scale = setting("scale", scale)

    @property
    def disturbs(self) -> bool:
        return True

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        if self.dynamics is None:
            raise ValueError("Outside a sweep, process noise needs its system: Process(system).")
        t = jnp.asarray(self.t[0]) if signal.t is None else signal.t
        if values.shape != (shape := (len(t), np.size(self.dynamics.sizes))):
            raise ValueError(
                f"The system of this process noise has states of shape {shape}, not {values.shape}."
            )
        steps = jnp.diff(t)[:, None]
        if self.dynamics.field.step:
            size = jnp.sqrt(steps / (t[-1] - t[0])) * self.scale * signal.level * signal.spread
            kicks = size * standard_normal(key, (len(steps), shape[1]))
            return path(self.dynamics, t, values[0], kicks)
        shares = np.append((np.arange(_KICKS) + 0.5) / _KICKS, 1)
        times = (t[:-1, None] + steps * shares).at[:, -1].set(t[1:])
        sizes = (
            jnp.sqrt(steps / (_KICKS * (t[-1] - t[0]))) * self.scale * signal.level * signal.spread
        )
        kicks = sizes[:, None] * standard_normal(key, (len(steps), _KICKS, shape[1]))
        kicks = jnp.pad(kicks, ((0, 0), (0, 1), (0, 0))).reshape(-1, shape[1])
        return path(self.dynamics, jnp.append(t[0], times), values[0], kicks)[:: _KICKS + 1]


def driving(noise: AbstractNoise, system: System) -> AbstractNoise:
    """`noise` with any process noise acting on `system`."""

    def bound(part: AbstractNoise) -> AbstractNoise:
        if not isinstance(part, Process):
            return part
        if part.dynamics is not None and not _same_field(part.dynamics, system):
            raise ValueError(
                "Process was given other equations than the sweep's, which score its data. Write "
                "Process() or Process(scale=...), which take the sweep's."
            )
        return Process(system, cast(Vector, part.scale))

    return Combined(tuple(map(bound, noise.parts))) if isinstance(noise, Combined) else bound(noise)


def _same_field(dynamics: Dynamics, system: System) -> bool:
    if np.size(dynamics.sizes) != len(system.names):
        return False
    found = call_compiled(path, dynamics, system.t, system.initial_condition, brief=True)
    # Chaos parts two integrations of one field in the end, but not at first.
    apart = np.abs(np.asarray(found) - system.states)[:_COMPARED_SAMPLES]
    return bool((apart <= _SAME_PATH * np.abs(system.states).max(axis=0)).all())
