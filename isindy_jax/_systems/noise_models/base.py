"""What a noise model is, how models combine, and a user's function as one."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._base.arguments import as_key, as_numbers
from ..._base.arrays import is_concrete
from ..._base.types import Key, Numbers, Vector
from ..._compile.fingerprint import afresh
from ..._compile.programs import call_compiled
from ..._compile.user_code import Function
from ..noise import checked_signal

NoiseFunction = Callable[[Array, Array, Array], Numbers]

# A key's own draws are counted from zero, so the keys that are derived from it count from here.
_DERIVED = 2**31
# Process noise has this one among them. The other parts of a model count theirs from zero.
_DISTURBING = 999


class Signal(NamedTuple):
    """What is being measured.

    Attributes:
        states: The true states, after any process noise.
        spread: Each state's standard deviation over the noise-free trajectory.
        t: The sample times, if a sweep has its own.
    """

    states: Float[Array, "time state"]
    spread: Float[Array, " state"]
    level: Float[Array, "..."]
    t: Float[Array, " time"] | None


class AbstractNoise(eqx.Module):
    """`model(key, states, level)` gives observations. In `a + b`, `b` acts on what `a` gives."""

    def __call__(self, key: Key, states: Numbers, level: Vector) -> Float[Array, "..."]:
        """One draw. The arguments are those of `add_noise`."""
        clean, level = checked_signal(states, level)
        return call_compiled(_observed, _Call(self, clean), as_key(key), level, brief=True)

    def __add__(self, other: "AbstractNoise | NoiseFunction") -> "Combined":
        return Combined((*self.parts, *as_noise(other).parts))

    def __radd__(self, other: NoiseFunction) -> "Combined":
        return as_noise(other) + self

    def __repr__(self) -> str:
        if not is_concrete(self):
            return type(self).__name__
        given = [f"{name}={value.tolist()}" for name, value in _settings(self).items()]
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def parts(self) -> tuple["AbstractNoise", ...]:
        return (self,)

    @property
    def is_complete(self) -> bool | None:
        """Whether no value is ever missing, or None if that is not known."""
        return True

    @property
    def has_level(self) -> bool:
        """Whether the level makes any difference."""
        return True

    @property
    def disturbs(self) -> bool:
        """Whether it changes the true states, and not only their measurement."""
        return False

    @abc.abstractmethod
    def apply(
        self, key: PRNGKeyArray, values: Float[Array, "time state"], signal: Signal
    ) -> Float[Array, "time state"]:
        """`values`, which the models before it gave, with this one's noise."""


@final
class Combined(AbstractNoise):
    """Several models, each acting on what the one before gave."""

    models: tuple[AbstractNoise, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.models))

    @property
    def parts(self) -> tuple[AbstractNoise, ...]:
        return self.models

    @property
    def is_complete(self) -> bool | None:
        answers = {model.is_complete for model in self.models}
        return False if False in answers else None if None in answers else True

    @property
    def has_level(self) -> bool:
        return any(model.has_level for model in self.models)

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        return observe(self, key, values, signal.level, signal.t)[0]


@final
class Custom(AbstractNoise):
    """Your own `function(key, states, level)`, written with `jax.numpy` and `jax.random`.

    A sweep and `+` take the bare function too.

    Args:
        function: Returns observations in the shape of `states`, with NaN for a missing one.
        complete: Whether it never returns NaN, which permits faster fits. By default a sweep
            looks through its draws, unless they are very many.
    """

    function: Function
    complete: bool | None = eqx.field(static=True)

    def __init__(self, function: NoiseFunction, *, complete: bool | None = None) -> None:
        self.function = Function(_as_function(function))
        self.complete = None if complete is None else bool(complete)

    def __repr__(self) -> str:
        function = self.function.original
        return getattr(function, "__name__", type(function).__name__)

    @property
    def is_complete(self) -> bool | None:
        return self.complete

    def apply(self, key: PRNGKeyArray, values: Array, signal: Signal) -> Array:
        usage = f"The noise model {self!r}, called as f(key, states, level),"
        return traced(usage, values.shape, self.function, key, values, signal.level)


def traced(usage: str, shape: tuple[int, ...], function: Callable, *arguments: Any) -> Array:
    """A user's random `function(*arguments)`, which must give real numbers in this `shape`."""
    try:
        result = jnp.asarray(function(*arguments))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{usage} cannot be traced by JAX. Write it with jax.numpy and jax.random in place of "
            "NumPy, and with jnp.where in place of `if` and of indexing by a mask."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(
            f"{usage} failed when JAX traced it ({error}). It is given JAX arrays and a JAX key."
        ) from error
    if result.shape != shape or result.dtype.kind == "c":
        raise ValueError(
            f"{usage} must return real numbers of shape {shape}, but returns {result.dtype} of "
            f"shape {result.shape}."
        )
    return result.astype(float)


def as_noise(model: Any) -> AbstractNoise:
    return model if isinstance(model, AbstractNoise) else Custom(_as_function(model))


def _as_function(function: Any) -> Any:
    if isinstance(function, type) and issubclass(function, AbstractNoise):
        raise ValueError(f"A noise model needs its parentheses: ij.noise.{function.__name__}().")
    if isinstance(function, type) or not callable(function):
        raise ValueError(
            "A noise model is one such as ij.noise.Proportional(), or a function "
            f"f(key, states, level), not {function!r}."
        )
    return function


def derived(key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """A key that is independent of `key`'s own draws, and of those with another `number`."""
    return jax.random.fold_in(key, jnp.uint32(_DERIVED) + jnp.asarray(number, jnp.uint32))


def observe(
    noise: AbstractNoise, key: PRNGKeyArray, states: Array, level: Array, t: Array | None = None
) -> tuple[Float[Array, "time state"], Bool[Array, ""]]:
    """Observations, and whether process noise made the run diverge, when they are all NaN.

    The first measurement noise has `key` itself, so that adding others leaves its draws alone.
    """
    _check_settings(noise, states.shape[1])
    signal, lost = Signal(states, jnp.nanstd(states, axis=0), level, t), jnp.zeros((), bool)
    for part in (part for part in noise.parts if part.disturbs):
        signal = signal._replace(
            states=part.apply(derived(key, _DISTURBING), signal.states, signal)
        )
        lost = ~jnp.isfinite(signal.states).all()
    values = signal.states
    for number, part in enumerate(part for part in noise.parts if not part.disturbs):
        values = part.apply(derived(key, number) if number else key, values, signal)
    return jnp.where(lost, jnp.nan, values), lost


def _check_settings(noise: AbstractNoise, n_states: int) -> None:
    if sum(part.disturbs for part in noise.parts) > 1:
        raise ValueError("A noise model takes one Process. Give that a scale for each state.")
    for part in noise.parts:
        for name, value in _settings(part).items():
            if value.shape not in ((), (n_states,)):
                raise ValueError(
                    f"The {name} of {type(part).__name__} must be one number, or one for each of "
                    f"the {n_states} states, but has {value.size}."
                )


def _settings(noise: AbstractNoise) -> dict[str, Any]:
    values = {field.name: getattr(noise, field.name) for field in dataclasses.fields(noise)}
    return {name: value for name, value in values.items() if eqx.is_array(value)}


def use_noise(shape: tuple[int, ...], noise: AbstractNoise, x: Array) -> Array:
    """A call that shows what any user's code in `noise` computes."""
    return observe(noise, jax.random.key(0), jnp.full(shape, x), x)[0]


def check_noise(noise: AbstractNoise, shape: tuple[int, ...]) -> None:
    """Raise `ValueError` unless it can be traced for states of this shape."""
    _check_settings(noise, shape[1])
    if has_functions(noise):
        afresh(jax.eval_shape, functools.partial(use_noise, shape, noise), np.zeros(()))


def has_functions(noise: AbstractNoise) -> bool:
    """Whether it runs a user's function or equations, which its settings do not describe."""
    return any(isinstance(part, Custom) or part.disturbs for part in noise.parts)


def setting(
    name: str, value: Any, low: float = 0.0, high: float = np.inf, *, strict: bool = False
) -> Any:
    """One number or one per state, from `low` to `high`, which `strict` leaves out."""
    if not is_concrete(value):
        return jnp.asarray(value, float)
    values = as_numbers(name, value)
    inside = (low < values) & (values < high) if strict else (low <= values) & (values <= high)
    if values.ndim > 1 or not values.size or not inside.all():
        lower = f"above {low:g}" if strict else f"at least {low:g}"
        upper = f" and {'below' if strict else 'at most'} {high:g}" if high < np.inf else ""
        raise ValueError(f"{name} must be {lower}{upper}, for all states or each, not {value!r}.")
    values.flags.writeable = False
    return values


@final
class _Call(eqx.Module):
    noise: AbstractNoise
    states: Array

    def _uses(self) -> dict[str, Any]:
        return {"noise": functools.partial(use_noise, (*self.states.shape, 1)[:2])}


def _observed(call: _Call, key: PRNGKeyArray, level: Array) -> Array:
    columns = call.states.reshape(len(call.states), -1)
    return observe(call.noise, key, columns, level)[0].reshape(call.states.shape)
