"""Arrays that may be traced, and moving between NumPy and JAX without compiling.

Each eager `jnp` call builds a program, so values that can be read are handled in NumPy.
"""

import sys
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np


def is_concrete(tree: Any) -> bool:
    """Whether no leaf of `tree` is being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_fixed(tree: Any) -> Any:
    """`jax.lax.stop_gradient` for a pytree that may hold other things than arrays."""
    if is_concrete(tree):
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def namespace(*trees: Any) -> ModuleType:
    """NumPy where the values can be read, and `jax.numpy` under a transform."""
    return np if is_concrete(trees) else jnp


def to_device(values: Any) -> jax.Array:
    """`values` as a JAX array."""
    return values if isinstance(values, jax.Array) else jax.device_put(np.asarray(values))


def take(array: jax.Array, index: Any) -> jax.Array:
    """`array[index]`."""
    return to_device(namespace(array).asarray(array)[index])


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether `value` is one of the named pandas classes, without importing pandas to ask."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def as_floats(values: Any, what: str) -> Any:
    """Real numbers in any container as a float array, with NaN for masked or missing entries."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    if is_pandas(values, "Series", "Index"):
        values = values.to_numpy(object, na_value=np.nan) if values.hasnans else values.to_numpy()
    if isinstance(values, list | tuple) and len(values) and np.ma.isMaskedArray(values[0]):
        values = np.ma.asarray(values)
    try:
        array = values if np.ma.isMaskedArray(values) else namespace(values).asarray(values)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths: pad them with NaN.") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{what} is complex: fit its real and imaginary parts as two states.")
    if array.dtype.kind in "mM":
        raise ValueError(f"{what} holds dates or durations: pass it as the times, or drop it.")
    try:
        array = array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} is not numeric ({error}): convert it or drop it.") from None
    return array.filled(np.nan) if np.ma.isMaskedArray(array) else array
