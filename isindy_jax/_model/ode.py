"""The model: a sparse combination of library terms."""

import copy
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arguments import as_numbers
from .._base.arrays import is_concrete
from .._base.types import Inputs, Names, Numbers, NumpyVectorField, Scalar, Vector
from .._libraries import AbstractLibrary, bind, default_names
from .._libraries.base import as_float
from .._libraries.terms import Term
from .export import NumpyField, sympy_expressions
from .inputs import AbstractInputs, as_inputs, holding
from .iteration import AbstractStepped
from .text import latex_equations, text_equations

if TYPE_CHECKING:
    import pandas as pd
    import sympy


@final
class SparseODE(AbstractStepped):
    """The vector field `x' = coefficients @ library(x, u(t))`, which `diffrax.ODETerm` takes.

    Args:
        library: The terms, functions of the states followed by the inputs.
        coefficients: One row per state and one column per term.
        names: Of the states, by default `x0`, `x1`, ...
        inputs: A function of time, `"time"`, or a dictionary from names to those.
        step: Makes it the map `x[k+1] = coefficients @ library(x[k], u[k])`, whose steps take this
            much time. Calling it then gives the next state.
    """

    library: AbstractLibrary
    coefficients: Float[Array, "state term"]
    inputs: AbstractInputs | None
    names: tuple[str, ...] = eqx.field(static=True)
    step: float | None = eqx.field(static=True)

    def __init__(
        self,
        library: AbstractLibrary,
        coefficients: Numbers,
        *,
        names: Names | None = None,
        inputs: Inputs | None = None,
        step: Scalar | None = None,
    ) -> None:
        if step is not None and not (np.ndim(step) == 0 and as_numbers("step", step) > 0):
            raise ValueError(f"step must be a positive length of time, not {step!r}.")
        self.step = None if step is None else float(step)
        self.coefficients = as_float(coefficients)
        self.inputs = None if inputs is None else as_inputs(inputs, None)
        if self.coefficients.ndim != 2:
            raise ValueError(
                "The coefficients need a row per state and a column per term, but have shape "
                f"{self.coefficients.shape}."
            )
        n_states, n_terms = self.coefficients.shape
        names = [names] if isinstance(names, str) else names
        self.names = default_names(n_states) if names is None else tuple(map(str, names))
        if len(self.names) != n_states:
            raise ValueError(f"There are {n_states} states but {len(self.names)} names.")
        if len(set(self.variables)) < len(self.variables):
            raise ValueError(f"States and inputs need different names: {list(self.variables)}.")
        self.library = bind(library, self.variables, n_states)
        if (size := self.library.size(len(self.variables))) != n_terms:
            raise ValueError(
                f"The library has {size} terms for {len(self.variables)} states and inputs, but "
                f"the coefficients have {n_terms} columns. They need a row per state."
            )

    def __call__(self, t: Scalar, x: Vector, args: PyTree = None) -> Float[Array, " state"]:
        """The derivative of the state `x` at time `t`, or a map's next state."""
        x = as_float(x)
        if x.shape != (len(self.names),):
            raise ValueError(
                f"The model takes one state of shape ({len(self.names)},), not {x.shape}. "
                "Use jax.vmap for many."
            )
        values = self.library(point_of(self.library, self.inputs, t, x))
        # A term outside the model may overflow or leave its domain, and 0 * NaN is NaN.
        counted = jnp.isfinite(values) | (self.coefficients != 0)
        return jnp.sum(self.coefficients * jnp.where(counted, values, 0), axis=1)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the states, then of the inputs."""
        return self.names + (() if self.inputs is None else self.inputs.names)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each column of `coefficients`."""
        return self.library.terms(self.variables)

    def equations(self, precision: int = 4) -> list[str]:
        """One line per state, such as `x' = 2 x - 0.5 x y`, to `precision` significant digits."""
        return text_equations(*self._used(), *self._sides(), precision)

    def to_latex(self, precision: int = 4) -> str:
        """The equations as an `aligned` environment, to be placed in maths mode."""
        return latex_equations(*self._used(), *self._sides(), precision)

    def to_sympy(self) -> "dict[sympy.Symbol, sympy.Expr]":
        """A dictionary from each state's `sympy.Symbol` to its derivative, or its next value.

        Inputs are symbols too, and a custom term is an undefined function of all the variables.
        A parameter that differs by run is a symbol, and a lagged input is a function of `t`.
        """
        return sympy_expressions(*self._used(), self.variables)

    def to_frame(self) -> "pd.DataFrame":
        """The coefficients as a pandas DataFrame, with a row per state and a column per term."""
        import pandas as pd

        index = pd.Index(self._sides()[0])
        return pd.DataFrame(self._known(), index=index, columns=pd.Index(self.terms))

    def to_numpy(self) -> NumpyVectorField:
        """A function `f(t, x)` of NumPy arrays, which `scipy.integrate.solve_ivp` takes."""
        return NumpyField(*self._used(), self.inputs)

    def __str__(self) -> str:
        return "\n".join(self.equations()) if self._is_readable() else repr(self)

    def _repr_latex_(self) -> str | None:
        return f"$${self.to_latex()}$$" if self._is_readable() else None

    def _uses(self) -> dict[str, Any]:
        rows = len(self.variables) + self.library.n_extras
        return {"library": lambda library, x: library(jnp.full(rows, x))}

    def _unnamed(self) -> "SparseODE":
        """The same field without its states' names, so that other names share its programs."""
        model = copy.copy(self)
        vars(model)["names"] = ("",) * len(self.names)
        return model

    def _sides(self) -> tuple[list[str], list[str]]:
        """The left side of each equation, and how the variables are written on the right."""
        left, right = ("'", "") if self.step is None else ("[k+1]", "[k]")
        return [name + left for name in self.names], [name + right for name in self.variables]

    def _is_readable(self) -> bool:
        return is_concrete((self.coefficients, self.library)) and np.ndim(self.coefficients) == 2

    def _known(self) -> np.ndarray:
        if not self._is_readable():
            raise ValueError(
                "Only a single model with known values can be written out. Do it outside jit and "
                "grad, and pick one of a batch with jax.tree.map(lambda a: a[i], model)."
            )
        return np.array(self.coefficients, float)

    def _used(self) -> tuple[np.ndarray, tuple[Term, ...]]:
        """The coefficients and terms, without the terms that no equation has."""
        coefficients = self._known()
        used = np.flatnonzero(np.any(coefficients != 0, axis=0))
        terms = self.library.symbolic(self.variables)
        return coefficients[:, used], tuple(terms[index] for index in used)


def point_of(library: AbstractLibrary, inputs: AbstractInputs | None, t: Any, x: Array) -> Array:
    """What `library` takes at one time: the state, the inputs, and the first run's extra rows."""
    parts = [x] if inputs is None else [x, inputs(t)]
    parts += [row[None] for row in library.extras(lambda delay: holding(inputs)(t - delay), 0)]
    return jnp.concatenate(parts) if len(parts) > 1 else x
