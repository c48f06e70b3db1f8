"""Which device a single fit runs on."""

import contextlib
from typing import Any

import jax

from .._base.arrays import is_concrete
from .devices import setting

# In samples times terms times states squared. A CPU needs some seconds for this much, which is
# the least that could repay an accelerator's longer compilation and its wait at every step.
LARGE = 10_000_000


def suitable_device(work: int, *given: Any) -> contextlib.AbstractContextManager:
    """A block in which JAX's default device is the one for this much `work` on the user's data."""
    device = _choose(work, given)
    return contextlib.nullcontext() if device is None else jax.default_device(device)


def _choose(work: int, given: tuple[Any, ...]) -> Any:
    if setting("jax_default_device") is not None or jax.default_backend() == "cpu":
        return None
    arrays = _arrays(given)
    # Under a transform the fit is part of the caller's program. Even a constant is traced there.
    if not is_concrete((arrays, jax.device_put(0))):
        return None
    if placed := {device for array in arrays if array.committed for device in array.devices()}:
        return placed.pop() if len(placed) == 1 else None
    if work < LARGE:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return jax.local_devices(backend="cpu")[0]
    return None


def _arrays(given: Any) -> list[jax.Array]:
    """Not by `jax.tree.leaves`, which must sort a dict's keys."""
    if isinstance(given, dict | list | tuple):
        parts = given.values() if isinstance(given, dict) else given
        return [array for part in parts for array in _arrays(part)]
    return [given] if isinstance(given, jax.Array) else []
