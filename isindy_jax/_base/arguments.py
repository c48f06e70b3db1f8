"""Checks of arguments that several entry points share."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

_Function = TypeVar("_Function", bound=Callable[..., Any])


def with_usage(usage: str) -> Callable[[_Function], _Function]:
    """Decorate a function that is often called as PySINDy's is, to say how ours differs."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{error}. {usage}") from None
            return function(*args, **kwargs)

        return cast(_Function, checked)

    return decorate


def as_key(key: Any) -> PRNGKeyArray:
    """One typed random key, from a typed key or the result of `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # pyright: ignore[reportReturnType]
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def as_count(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def as_numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    """`values` as a new array of finite floats."""
    try:
        if np.asarray(values).dtype.kind not in "iufO":
            raise TypeError
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers, in rows of equal length, not {values!r}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def as_times(t: Any) -> Float[np.ndarray, " time"]:
    """`t` as at least two increasing times."""
    times = as_numbers("t", t)
    if times.ndim != 1 or times.size < 2:
        raise ValueError(f"t must be a vector of at least two times, not shape {times.shape}.")
    if not (np.diff(times) > 0).all():
        raise ValueError("t must be strictly increasing. Sort it and remove repeated times.")
    return times
