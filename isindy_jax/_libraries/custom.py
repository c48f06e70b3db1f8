"""Terms given as functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import is_concrete
from .._base.types import Scalar
from .._compile.user_code import Function
from .base import AbstractSymbolicLibrary, Point, as_float
from .terms import Opaque, Term, parameter_text

# More values than this, such as a network's weights, would bury the equation they are shown in.
MOST_PARAMETERS_SHOWN = 4


@final
class Custom(AbstractSymbolicLibrary):
    """Terms by name: `Custom({"tanh(x0)": lambda x: jnp.tanh(x[0])})`.

    Each function takes the vector of variables and returns a scalar, using `jax.numpy`. It may be
    an Equinox module: its arrays are then trainable, and their values follow its name in print.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    functions: tuple[Function, ...]

    def __init__(self, functions: Mapping[str, Callable[[Array], Scalar]]) -> None:
        if not isinstance(functions, Mapping) or not functions:
            raise ValueError(
                "Custom takes a dictionary from names to functions, with one entry or more, "
                "such as {'tanh(x0)': lambda x: jnp.tanh(x[0])}."
            )
        for name, function in functions.items():
            if not isinstance(name, str) or not name.strip() or not callable(function):
                raise ValueError(f"Custom needs a name and a function, not {name!r}: {function!r}.")
        self.names = tuple(functions)
        self.functions = tuple(Function(function) for function in functions.values())

    def __call__(self, x: Point) -> Float[Array, " term"]:
        point = as_float(x)
        pairs = zip(self.names, self.functions, strict=True)
        return jnp.stack([_evaluate(name, function, point) for name, function in pairs])

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        terms = []
        for name, function in zip(self.names, self.functions, strict=True):
            trainable = bool(jax.tree.leaves(function))
            identity = object() if trainable else (name, function.others, function.structure)
            terms.append(Term.of(Opaque(identity, name + _values_text(function), function)))
        return tuple(terms)


def _evaluate(name: str, function: Function, x: Array) -> Array:
    _check_indices(name, function, len(x))
    try:
        value = jnp.asarray(function(x))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"The term {name!r} cannot be traced by JAX. Write it with jax.numpy instead of "
            "NumPy or math, and with jnp.where instead of `if`."
        ) from error
    except TypeError as error:
        raise ValueError(
            f"The term {name!r} failed ({error}). It is given one argument, the vector of all "
            "variables: write lambda x: x[0] * x[1]."
        ) from error
    if value.size != 1:
        raise ValueError(
            f"The term {name!r} must return a scalar, not shape {value.shape}. It is given the "
            "vector of all variables: pick one with x[0]."
        )
    return value.reshape(()).astype(x.dtype)


def _check_indices(name: str, function: Function, n_variables: int) -> None:
    """JAX answers `x[2]` of two variables with `x[1]`. A NumPy vector makes it an error."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda function: function(np.ones(n_variables)), function)
    except IndexError as error:
        raise ValueError(
            f"The term {name!r} uses a variable that does not exist: there are only {n_variables} "
            "states and inputs, counted from 0."
        ) from error
    except Exception:  # It needs a JAX array, or has a fault that the real call will show.
        return


def _values_text(function: Function) -> str:
    leaves = jax.tree.leaves_with_path(eqx.filter(function.original, eqx.is_inexact_array))
    count = sum(leaf.size for _, leaf in leaves)
    if not 0 < count <= MOST_PARAMETERS_SHOWN or not is_concrete(function):
        return ""
    values = [
        jax.tree_util.keystr(path[-1:], simple=True)
        + "="
        + " ".join(parameter_text(np.asarray(value)) for value in np.ravel(np.asarray(leaf)))
        for path, leaf in leaves
    ]
    return f"[{', '.join(values)}]"
