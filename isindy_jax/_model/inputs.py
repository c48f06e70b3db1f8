"""Known inputs u(t): sampled, constant, given as functions, or time itself."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from .._base.arrays import as_floats, is_concrete, to_device
from .._compile.user_code import Function
from .interpolation import AbstractCurves, Interpolant, evaluate_all, interpolate

Time = Real[ArrayLike, ""]


class AbstractInputs(eqx.Module):
    """Named signals that can be evaluated at any time."""

    names: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def __call__(self, t: Time) -> Float[Array, " input"]:
        """The inputs at one time. A sampled input is NaN outside its record."""

    @property
    def records(self) -> tuple["SampledInputs", ...]:
        """The sampled inputs among these."""
        return ()

    def check_covers(self, start: Any, stop: Any) -> None:
        """Raise `ValueError` unless known from `start` to `stop`. Traced values are let pass."""
        for record in self.records:
            if not is_concrete((record, start, stop)):
                continue
            spans = np.asarray(record.interpolants.span)
            for name, (low, high), values in zip(
                record.names, spans, np.asarray(record.values).T, strict=True
            ):
                if not low <= min(start, stop) <= max(start, stop) <= high:
                    known = np.asarray(record.t)[~np.isnan(values)]
                    raise ValueError(
                        f"The input {name!r} is sampled from t = {known[0]:g} to {known[-1]:g}, "
                        f"but is needed from {float(start):g} to {float(stop):g}. Pass inputs "
                        "that cover those times, or keep to the times it covers."
                    )


@final
class SampledInputs(AbstractInputs):
    """Inputs interpolated between samples, where NaN marks a missing one.

    Samples that differ at one time are a step there, from the first to the last.
    """

    t: Float[Array, " time"]
    values: Float[Array, "time input"]
    interpolants: Interpolant
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, t: Any, values: Any, names: Sequence[str]) -> None:
        self.t, self.values = to_device(as_floats(t, "t")), to_device(as_floats(values, "An input"))
        self.names = tuple(names)
        self.interpolants = interpolate(self.t, self.values)

    def __call__(self, t: Time) -> Float[Array, " input"]:
        return evaluate_all(self.interpolants, t)

    @property
    def records(self) -> tuple["SampledInputs", ...]:
        return (self,)


@final
class ConstantInput(AbstractInputs):
    """One number for a whole run, such as a dose or a temperature."""

    value: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Time) -> Float[Array, " input"]:
        return self.value[None]


@final
class FunctionInputs(AbstractInputs):
    """Inputs given by a function of time."""

    function: Function
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Time) -> Float[Array, " input"]:
        return jnp.atleast_1d(jnp.asarray(self.function(jnp.asarray(t, float)), float))

    def _uses(self) -> dict[str, Any]:
        return {"function": lambda function, x: jnp.asarray(function(x))}


@final
class TimeInput(AbstractInputs):
    """Time itself."""

    names: tuple[str, ...] = eqx.field(static=True, default=("t",))

    def __call__(self, t: Time) -> Float[Array, " input"]:
        return jnp.asarray(t, float)[None]


@final
class JoinedInputs(AbstractInputs):
    """Inputs of several kinds, side by side."""

    parts: tuple[AbstractInputs, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Time) -> Float[Array, " input"]:
        return jnp.concatenate([part(t) for part in self.parts])

    @property
    def records(self) -> tuple[SampledInputs, ...]:
        return tuple(record for part in self.parts for record in part.records)


def holding(inputs: Any) -> Any:
    """The same inputs, but a sampled one has its first value before its record: for dead times."""

    def is_curves(node: Any) -> bool:
        return isinstance(node, AbstractCurves)

    def held(node: Any) -> Any:
        return dataclasses.replace(node, holds=True) if is_curves(node) else node

    return jax.tree.map(held, inputs, is_leaf=is_curves)


def as_inputs(spec: Any, t: Any, names: Sequence[str] | None = None) -> AbstractInputs:
    """The inputs of one run, from any form a user may give.

    Args:
        spec: Samples at `t`, of shape `(n,)` or `(n, k)` or as a Series or DataFrame; one number;
            a function of time; `"time"`; or a dictionary from names to any of these.
        t: The sample times, or None if nothing is sampled.
        names: The names wanted, in order. They pick from a dictionary or DataFrame, and label
            anything else.
    """
    if isinstance(spec, AbstractInputs):
        if names is not None and tuple(names) != spec.names:
            raise ValueError(f"The inputs must be {list(names)}, but are {list(spec.names)}.")
        return spec
    if isinstance(spec, Mapping) or hasattr(spec, "columns"):
        return _from_named(spec, t, names)
    if isinstance(spec, str):
        if spec != "time":
            raise ValueError(f"The only input known by name is 'time'. Pass {spec!r} as values.")
        return TimeInput(_labels(("t",) if names is None else names, 1))
    if callable(spec):
        return FunctionInputs(function=Function(spec), names=_labels(names, _count_outputs(spec)))
    if names is None and getattr(spec, "name", None) is not None:
        names = (str(spec.name),)
    values = _as_numbers(spec)
    return _from_samples(values, t, names) if values.ndim else _from_number(values, names)


def _labels(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"u{index}" for index in range(count))
    if len(names) != count:
        raise ValueError(f"Expected one input for each of {list(names)}, but got {count}.")
    return tuple(names)


def _from_named(spec: Any, t: Any, names: Sequence[str] | None) -> AbstractInputs:
    pairs = [(str(name), value) for name, value in spec.items()]
    given = dict(pairs)
    if not pairs or len(given) < len(pairs):
        raise ValueError(
            f"Inputs need one name or more, all different, not {[name for name, _ in pairs]}."
        )
    wanted = tuple(given if names is None else names)
    if absent := [name for name in wanted if name not in given]:
        raise ValueError(f"The inputs {absent} are missing: only {list(given)} were given.")
    parts = tuple(as_inputs(given[name], t, (name,)) for name in wanted)
    return parts[0] if len(parts) == 1 else JoinedInputs(parts=parts, names=wanted)


def _count_outputs(function: Any) -> int:
    try:
        shape = jax.eval_shape(lambda t: jnp.asarray(function(t)), jnp.zeros(())).shape
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "An input function cannot be traced by JAX. Write it with jax.numpy instead of NumPy, "
            "SciPy or math, and with jnp.where instead of `if`; or pass its samples."
        ) from error
    if len(shape) > 1 or 0 in shape:
        raise ValueError(f"An input function must return a scalar or a vector, not shape {shape}.")
    return shape[0] if shape else 1


def _as_numbers(spec: Any) -> Any:
    try:
        if hasattr(spec, "to_numpy"):
            spec = spec.to_numpy(dtype=float, na_value=np.nan)
        if is_concrete(spec):
            return np.ma.filled(np.ma.asarray(spec, float), np.nan)
        return jnp.asarray(spec, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Sampled inputs must be numbers: {error}.") from None


def _from_number(value: Any, names: Sequence[str] | None) -> ConstantInput:
    if names is not None and len(names) != 1:
        raise ValueError(f"One number is one input. For {list(names)}, pass a dict of numbers.")
    labels = _labels(names, 1)
    if is_concrete(value) and not np.isfinite(value):
        raise ValueError(f"The input {labels[0]!r} must be a finite number, but is {value}.")
    return ConstantInput(value=to_device(as_floats(value, "An input")), names=labels)


def _from_samples(values: Any, t: Any, names: Sequence[str] | None) -> SampledInputs:
    if t is None:
        raise ValueError(
            "Sampled inputs need their times. Pass a function of time here, or give the samples "
            "to `simulate` as inputs=."
        )
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != len(t) or values.size == 0:
        raise ValueError(
            f"Sampled inputs need a row for each of the {len(t)} times, but have shape "
            f"{values.shape}. For a constant input pass one number, and for several a dict."
        )
    labels = _labels(names, values.shape[1])
    times = np.asarray(t, float) if is_concrete(t) else np.arange(len(t))
    if not np.all(np.diff(times) >= 0):
        raise ValueError("The times of sampled inputs must increase, or repeat. Sort them.")
    if is_concrete(values):
        for name, column in zip(labels, np.asarray(values).T, strict=True):
            if np.isinf(column).any():
                raise ValueError(f"The input {name!r} has an infinite value. Use NaN if missing.")
            known = times[np.isfinite(column)]
            if not len(known) or (known[0] == known[-1] and times[0] < times[-1]):
                raise ValueError(
                    f"The input {name!r} needs two values or more that are not NaN, at different "
                    "times. If it is constant, pass one number."
                )
    inputs = SampledInputs(t, values, labels)
    if is_concrete(t):
        inputs.check_covers(times[0], times[-1])
    return inputs
