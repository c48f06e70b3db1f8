"""Anybody's estimator, as a method for sweeps."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arguments import as_count
from .._base.arrays import namespace
from .._base.types import Integer, Numbers
from .._compile.user_code import Function
from .._libraries import AbstractLibrary
from .base import AbstractMethod, Estimate, Uncertainty
from .problem import Problem

Estimator = Callable[..., Numbers | tuple[Numbers, Numbers]]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@final
class External(AbstractMethod):
    """Your own estimator, which `sweep` gives the same draws as any other method.

    An exception or a result that is not finite is one failed trial, and the sweep warns once.

    Args:
        g: `g(t, y, library)` returns coefficients of shape `(state, term)`, with exact zeros for
            the terms it leaves out, or a pair of those and their standard errors. `y` has shape
            `(time, state)` and NaN where a value is missing. With several runs `t` and `y` are
            lists. `library` is the sweep's own. If `g` has a parameter `inputs`, it is also given
            the inputs at `t`, of shape `(time, input)`.
        jit: Whether `g` is written in JAX, and is to be compiled with the sweep. Otherwise it gets
            NumPy arrays, and moves to a process on each core once it has taken a second.
        processes: The most of those processes. With 1, `g` stays in this one.
    """

    # None within a program, if it runs on the host: all such methods then share one.
    function: Function | None
    jit: bool = eqx.field(static=True)
    processes: int | None = eqx.field(static=True)

    def __init__(
        self, g: Estimator, jit: bool = False, *, processes: Integer | None = None
    ) -> None:
        if not callable(g) or isinstance(g, type):
            raise ValueError(f"g must be a function g(t, y, library), not {g!r}.")
        if jit not in (True, False):
            raise ValueError(f"jit must be True or False, not {jit!r}.")
        if (signature := _signature(g)) is not None:
            try:
                signature.bind("t", "y", "library", **dict.fromkeys(_optional(g)))
            except TypeError as error:
                raise ValueError(f"g must take (t, y, library): {error}.") from None
        self.function, self.jit = Function(g), bool(jit)
        self.processes = None if processes is None else as_count("processes", processes)

    @property
    def g(self) -> Estimator:
        """The function that was given."""
        return cast(Function, self.function).original

    def check(self, problem: Problem) -> None:
        if problem.law is not None or problem.unknowns is not None:
            raise ValueError(
                "External returns coefficients, so it cannot estimate the parameters of a law or "
                "those inside the terms. Write numbers in their place, or use the default method."
            )

    def estimate(self, problem: Problem, prepared: PyTree = None) -> Estimate:
        """`prepared` is what `g` answered on the host, if it is not compiled."""
        coefficients, errors = self._traced(problem) if self.jit else prepared
        # It estimates no states, so each run starts from its first readings.
        firsts = jnp.stack([_first_readings(problem.y[run]) for run in problem.runs])
        starts = jnp.zeros((len(firsts), problem.n_states)).at[:, problem.measured].set(firsts)
        return Estimate(
            coefficients,
            starts,
            states=jnp.full((len(problem.t), problem.n_states), jnp.nan),
            noise_std=jnp.full(problem.y.shape[1], jnp.nan),
            status=jnp.zeros((), jnp.int32),
            uncertainty=Uncertainty(errors, jnp.full_like(starts, jnp.nan), jnp.array(jnp.inf)),
        )

    def _traced(self, problem: Problem) -> Any:
        caller = Caller(self.g, problem)
        try:
            return caller.checked(caller(*data_of(problem), problem.run_lengths))
        except _NEEDS_VALUES as error:
            raise ValueError(
                f"{name_of_function(self.g)} cannot be compiled, since it needs its arrays' "
                "values. Write it with jax.numpy, or pass jit=False."
            ) from error


def on_host(method: AbstractMethod) -> bool:
    """Whether the method runs outside the compiled program."""
    return isinstance(method, External) and not method.jit


def name_of_function(g: Any) -> str:
    while isinstance(g, functools.partial):
        g = g.func
    return f"External({getattr(g, '__name__', type(g).__name__)})"


def data_of(problem: Problem) -> tuple[Array, Array, Array]:
    """The times, observations and inputs, with the runs end to end."""
    return problem.t, problem.y, problem.inputs_at(problem.input_times)


@final
class Caller:
    """A user's estimator, with what it is given in every trial."""

    def __init__(self, g: Callable[..., Any], problem: Problem) -> None:
        self._g, self._optional = g, _optional(g)
        self._library: AbstractLibrary = problem.library
        self.shape = problem.n_states, problem.n_terms

    def __call__(self, t: Any, y: Any, inputs: Any, run_lengths: tuple[int, ...]) -> Any:
        if len(run_lengths) > 1:
            runs = list(itertools.pairwise([0, *itertools.accumulate(run_lengths)]))
            t, y, inputs = ([whole[a:b] for a, b in runs] for whole in (t, y, inputs))
        return self._g(t, y, self._library, **dict.fromkeys(self._optional, inputs))

    def checked(self, result: Any) -> Float[Array | np.ndarray, "2 state term"]:
        """The coefficients and their standard errors, which are NaN if there are none."""
        xp, found = namespace(result), type(result).__name__
        try:
            array = xp.asarray(result)
        except (TypeError, ValueError):
            array = None
        if array is not None and array.dtype.kind in "fiu":
            array, found = array.astype(float), f"shape {array.shape}"
            if array.shape == self.shape:
                return xp.stack([array, xp.full_like(array, np.nan)])
            if array.shape == (2, *self.shape):
                return array
            found += ": transpose it" * (array.shape == self.shape[::-1])
        elif array is not None and array.ndim:
            found = f"an array of {array.dtype}"
        raise ValueError(
            f"{name_of_function(self._g)} must return real coefficients of shape (state, term) = "
            f"{self.shape}, or a pair of those and their standard errors. It returned {found}."
        )


@final
class Reading(eqx.Module):
    """Says how a program uses a compiled `g`, so that a constant it reads can change."""

    call: tuple[External, Problem]

    def _uses(self) -> dict[str, Any]:
        return {"call": lambda call, _: call[0]._traced(call[1])}


def _first_readings(y: Float[Array, "time channel"]) -> Float[Array, " channel"]:
    return jnp.take_along_axis(y, jnp.argmax(~jnp.isnan(y), axis=0)[None], axis=0)[0]


def _signature(g: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(g)
    except (TypeError, ValueError):
        return None


def _optional(g: Callable[..., Any]) -> tuple[str, ...]:
    signature = _signature(g)
    return ("inputs",) if signature and "inputs" in list(signature.parameters)[3:] else ()
