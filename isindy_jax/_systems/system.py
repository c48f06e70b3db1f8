"""A known model with its sample times and initial condition."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arguments import as_numbers, as_times
from .._base.types import Inputs, Key, Numbers, Scalar, Vector, VectorField
from .._compile.keys import key_of
from .._libraries import AbstractLibrary, bind, default_library, default_names
from .._model.given_field import GivenField
from .._model.iteration import AbstractStepped, check_steps, find_step, step_of
from .._model.labels import state_in_order
from .._model.ode import SparseODE
from .noise import add_noise
from .trajectory import reference_states
from .truth import true_coefficients
from .written import without_indices, written_inputs, written_model


@final
class _PlainField(AbstractStepped):
    """A user's `f(t, x)` or `f(t, x, args)`, called as a `SparseODE` is."""

    function: Any
    takes_args: bool = eqx.field(static=True)
    step: float | None = eqx.field(static=True)

    def __call__(self, t: Any, x: Any, args: PyTree = None) -> Float[Array, "..."]:
        slope = self.function(t, x, args) if self.takes_args else self.function(t, x)
        return jnp.atleast_1d(jnp.asarray(slope, float))


def _as_field(model: Any, n_states: int, step: float | None) -> Any:
    if isinstance(model, SparseODE):
        if len(model.names) != n_states:
            raise ValueError(
                f"The model has {len(model.names)} states, but initial_condition has {n_states}. "
                f"The states are {list(model.names)}."
            )
        if step and not model.step:
            raise ValueError("That model is a differential equation. For a map, give it step=.")
        return model
    for count in (2, 3):
        try:
            inspect.signature(model).bind(*[None] * count)
        except (TypeError, ValueError):
            continue
        field = _PlainField(model, takes_args=count == 3, step=step_of(model) or step)
        try:
            shape = jax.eval_shape(lambda t, x: field(t, x), 0.0, np.zeros(n_states)).shape  # noqa: B023
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "JAX cannot trace the vector field. Write it with jax.numpy, and with jnp.where "
                "in place of `if`."
            ) from error
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"The vector field failed ({error}). It is called as f(t, x), with the time first "
                f"and x of shape ({n_states},)."
            ) from error
        if shape != (n_states,):
            raise ValueError(
                f"The vector field returns shape {shape}, but initial_condition has {n_states} "
                "states. Return one derivative per state."
            )
        return field
    raise ValueError(
        f"model must be text, a SparseODE or a function f(t, x) or f(t, x, args), not {model!r}."
    )


@final
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class System:
    """A known model, the times at which it is sampled, and where it starts.

    Attributes:
        model: The true model, callable as `model(t, x, args=None)`.
        t: The sample times.
        initial_condition: The state at `t[0]`.
        name: A label for tables and plots.
        names: The states' names.
        parameters: The values that were written into its text, by name.
    """

    model: SparseODE | PyTree
    t: Float[np.ndarray, " time"]
    initial_condition: Float[np.ndarray, " state"]
    name: str
    names: tuple[str, ...]
    parameters: dict[str, float]

    def __init__(
        self,
        model: str | VectorField | Callable[[Array, Array], Numbers],
        t: Vector,
        initial_condition: Vector | Mapping[str, Scalar],
        *,
        parameters: Mapping[str, Scalar] | None = None,
        inputs: Inputs | None = None,
        name: str = "system",
        names: Sequence[str] | None = None,
        discrete: bool = False,
    ) -> None:
        """`model` is text, a `SparseODE`, or `f(t, x)` or `f(t, x, args)` in `jax.numpy`.

        Text is equations such as `"S' = -b*S*I; I' = b*S*I - g*I"`, in which `t` is time and
        `parameters` gives every other name its value, unless `inputs` does: with a function of
        time, samples at `t`, or text such as `"sin(2*t)"`. `initial_condition` may go by name.

        A map is written as `"x[k+1] = r*x[k]*(1 - x[k])"`, or is a function that gives the next
        state, with `discrete=True`. Its step is the shortest interval of `t`.
        """
        t = as_times(t)
        if isinstance(model, str):
            model, is_map = without_indices(model)
            if discrete and not is_map:
                raise ValueError("Write a map's equations as x[k+1] = ..., in terms of x[k].")
            discrete = is_map
        step = find_step([t]) if discrete else None
        if isinstance(model, str):
            signals = None if inputs is None else written_inputs(inputs, t)
            model = written_model(model, parameters, signals, step)
        elif inputs is not None:
            raise ValueError("inputs= is for a model that is text. A SparseODE takes its own.")
        elif parameters is not None:
            raise ValueError("parameters= is for a model that is written as text.")
        if isinstance(initial_condition, Mapping):
            own = (
                model.names
                if isinstance(model, SparseODE)
                else default_names(len(initial_condition))
            )
            initial_condition = state_in_order(
                initial_condition, own if names is None else tuple(names)
            )
        state = np.atleast_1d(as_numbers("initial_condition", initial_condition))
        if state.ndim != 1 or state.size == 0:
            raise ValueError(f"initial_condition must be a vector, not shape {state.shape}.")
        model = _as_field(model, state.size, step)
        if step := step_of(model):
            check_steps(t, t[0], step, "Number the steps 0, 1, 2, ...")
        if names is None:
            names = model.names if isinstance(model, SparseODE) else default_names(state.size)
        if isinstance(names, str) or not len(set(names)) == len(names) == state.size:
            raise ValueError(f"names must list {state.size} different names, not {names!r}.")
        # `states` is cached, so what it was computed from must not change.
        t.flags.writeable = state.flags.writeable = False
        vars(self).update(model=model, t=t, initial_condition=state, name=name, names=tuple(names))
        vars(self)["parameters"] = {k: float(v) for k, v in (parameters or {}).items()}

    def __repr__(self) -> str:
        return (
            f"System({self.name!r}, states {', '.join(self.names)}, "
            f"{len(self.t)} samples on [{self.t[0]:g}, {self.t[-1]:g}])"
        )

    @property
    def states(self) -> Float[np.ndarray, "time state"]:
        """The noise-free trajectory at `t`, integrated to a relative tolerance of 3e-14.

        That is 1e-10 if a jump in the field needs it.
        """
        # The model may read a constant that has changed since the last time.
        version = key_of(GivenField(self.model, len(self.names))).text
        if vars(self).get("_version") != version:
            states = reference_states(self.model, float(self.t[0]), self.initial_condition, self.t)
            states.flags.writeable = False
            vars(self).update(_states=states, _version=version)
        return vars(self)["_states"]

    def observe(self, key: Key, noise: Vector) -> Float[Array, "time state"]:
        """One draw of noisy observations. `noise` is as `add_noise`'s `level`: 0.1 for 10%."""
        return add_noise(key, self.states, noise)

    def replace(
        self,
        *,
        t: Vector | None = None,
        initial_condition: Vector | Mapping[str, Scalar] | None = None,
    ) -> "System":
        """The same model, sampled at other times or started from another state.

        A new `initial_condition` holds at the result's first time. With `t` alone the
        trajectory is the same one, so `t` may start later than this system's, but not earlier.
        """
        t = self.t if t is None else as_times(t)
        if initial_condition is None:
            initial_condition = self._state_at(float(t[0]), float(t[1] - t[0]))
        other = System(self.model, t, initial_condition, name=self.name, names=self.names)
        other.parameters.update(self.parameters)
        return other

    def _state_at(self, time: float, step: float) -> Float[np.ndarray, " state"]:
        start = float(self.t[0])
        if time < start:
            raise ValueError(
                f"The system starts at t = {start:g}, after t = {time:g}. Start no earlier, or "
                "give an initial condition for the new first time."
            )
        if time == start:
            return self.initial_condition
        step = step_of(self.model) or step
        return reference_states(
            self.model, start, self.initial_condition, np.array([time, time + step])
        )[0]

    def coefficients(
        self, library: AbstractLibrary | None = None
    ) -> Float[np.ndarray, "state term"]:
        """The true coefficients in `library`, by default `fit`'s, laid out as a fit's are.

        Raises `ValueError` if the library cannot express the model.
        """
        if library is None:
            library = default_library(len(self.variables))
        library = bind(library, self.variables, len(self.names))
        truth = true_coefficients(self.model, library, self.t, self.states)
        if isinstance(truth, str):
            raise ValueError(f"{truth} Choose a library that holds each true term once.")
        return truth

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of what a library's terms depend on: the states, then any inputs."""
        inputs = self.model.inputs if isinstance(self.model, SparseODE) else None
        return self.names + (() if inputs is None else tuple(inputs.names))
