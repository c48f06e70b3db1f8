"""Moving between NumPy and JAX without compiling: each eager `jnp` call builds a program."""

import sys
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.tracing import is_concrete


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
