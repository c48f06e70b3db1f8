"""Known partial differential equations on a periodic grid."""

import functools
import itertools
from collections.abc import Mapping
from typing import final

import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_numbers
from .._base.arrays import to_device
from .._base.status import Status
from .._base.types import Fields, Integer, Key, Scalar, Space, Vector
from .._compile.programs import call_compiled
from .._data.grid import read_axes, read_fields, steps_of
from .._data.names import position
from .._libraries import Polynomial
from .._libraries.derivatives import HIGHEST_DERIVATIVE, Derivatives
from .._model.pde import SparsePDE
from .noise import add_noise

# Of each step: far below any noise.
_TOLERANCE, _MOST_STEPS = 1e-9, 2**18
_HIGHEST_DEGREE = 6


@final
class FieldSystem:
    """Known equations of fields on a periodic grid, for `sweep`.

    Args:
        equations: Each field's coefficients by term, spelt as `fit_pde` does:
            `{"u": {"(u^2)_x": -0.5, "u_xx": 0.1}}`.
        t: Evenly spaced times.
        x: Evenly spaced positions over one period, without its end. Or a pair `(x, y)` of those.
        initial_condition: The fields at `t[0]`: an array, or for several a list or a dict by name.
        name: A label for tables and plots.

    Attributes:
        names: Of the fields.
    """

    def __init__(
        self,
        equations: Mapping[str, Mapping[str, Scalar]],
        t: Vector,
        x: Space,
        initial_condition: Fields,
        *,
        name: str = "system",
    ) -> None:
        sides = equations.values() if isinstance(equations, Mapping) else ()
        if not sides or not all(isinstance(side, Mapping) for side in sides):
            raise ValueError("equations must be a dict such as {'u': {'u_xx': 0.1}}.")
        self._axes = tuple(np.array(axis) for axis in read_axes(t, x))
        shape = tuple(map(len, self._axes[1:]))
        self._start, self.names, _ = read_fields(
            initial_condition, shape, equations, "initial_condition"
        )
        self.name, self._model = name, _model(equations, self.names, len(shape))

    def __repr__(self) -> str:
        grid = " x ".join(str(len(axis)) for axis in self._axes)
        return f"FieldSystem({self.name!r}, fields {', '.join(self.names)}, a grid of {grid})"

    @property
    def t(self) -> np.ndarray:
        """The times."""
        return self._axes[0].copy()

    @property
    def x(self) -> np.ndarray | tuple[np.ndarray, ...]:
        """The positions, as `fit_pde` takes them."""
        space = tuple(axis.copy() for axis in self._axes[1:])
        return space if len(space) > 1 else self._axes[1].copy()

    @functools.cached_property
    def states(self) -> Float[np.ndarray, "point field"]:
        """The noise-free fields, with a row for each point of the grid. Time varies slowest."""
        from .._model.spectral import solve_periodic

        given = map(to_device, (steps_of(self._axes[1:]), self._start, self.t - self.t[0]))
        fields, status, reached = call_compiled(
            solve_periodic, self._model, *given, _TOLERANCE, _MOST_STEPS
        )
        if Status(int(status)):
            raise ValueError(
                f"The equations could not be solved beyond t = {self.t[0] + float(reached):.6g}: "
                "they blow up, or the grid is too coarse for them."
            )
        states = np.moveaxis(np.asarray(fields), 1, -1).reshape(-1, len(self.names))
        states.flags.writeable = False
        return states

    def observe(self, key: Key, noise: Vector) -> Float[Array, "..."]:
        """One noisy draw, as `fit_pde` takes it. `noise` is a share of each field's deviation."""
        shape = [*map(len, self._axes), *[-1] * (len(self.names) > 1)]
        return add_noise(key, self.states, noise).reshape(shape)

    def coefficients(
        self, library: Polynomial | None = None, order: Integer | None = None
    ) -> Float[np.ndarray, "field term"]:
        """The true coefficients, laid out as those of `fit_pde` with these arguments."""
        terms = Derivatives.of(library, order, len(self.names), len(self._axes) - 1).terms(
            self.names
        )
        own, found = np.asarray(self._model.coefficients), np.zeros((len(self.names), len(terms)))
        for column in np.flatnonzero(own.any(axis=0)):
            if (term := self._model.terms[column]) not in terms:
                raise ValueError(f"The library lacks the true term {term!r}.")
            found[:, terms.index(term)] = own[:, column]
        return found


def _model(equations: Mapping, names: tuple[str, ...], dimensions: int) -> SparsePDE:
    """In the smallest library that has every term."""
    wanted = {term for side in equations.values() for term in side}
    sizes = itertools.product(range(1, _HIGHEST_DEGREE + 1), range(HIGHEST_DERIVATIVE + 1))
    libraries = [
        Derivatives(degree, True, order, len(names), dimensions) for degree, order in sizes
    ]
    library = next((each for each in libraries if wanted <= set(each.terms(names))), libraries[-1])
    terms = library.terms(names)
    coefficients = np.zeros((len(names), len(terms)))
    for row, side in zip(coefficients, equations.values(), strict=True):
        for term, value in side.items():
            row[position(term, terms, "term")] = as_numbers(f"The coefficient of {term}", value)
    return SparsePDE(library, to_device(coefficients), names)


def kuramoto_sivashinsky() -> FieldSystem:
    """The chaotic `u_t = -u u_x - u_xx - u_xxxx` on a length of 32π: 301 times, 256 positions."""
    x = np.linspace(0, 32 * np.pi, 256, endpoint=False)
    terms = {"(u^2)_x": -0.5, "u_xx": -1, "u_xxxx": -1}
    start = np.cos(x / 16) * (1 + np.sin(x / 16))
    return FieldSystem(
        {"u": terms}, np.linspace(0, 150, 301), x, start, name="kuramoto_sivashinsky"
    )


def kdv() -> FieldSystem:
    """`u_t = -6 u u_x - u_xxx`, with one soliton passing another: 201 times, 256 positions."""
    x = np.linspace(-25, 25, 256, endpoint=False)
    start = sum(c / 2 / np.cosh(c**0.5 / 2 * (x - at)) ** 2 for c, at in ((2.0, -16), (0.7, -6)))
    terms = {"(u^2)_x": -3, "u_xxx": -1}
    return FieldSystem({"u": terms}, np.linspace(0, 16, 201), x, start, name="kdv")


def burgers() -> FieldSystem:
    """`u_t = -u u_x + 0.1 u_xx`, from a Gaussian pulse: 101 times, 256 positions."""
    x = np.linspace(-8, 8, 256, endpoint=False)
    terms, start = {"(u^2)_x": -0.5, "u_xx": 0.1}, np.exp(-((x + 2) ** 2))
    return FieldSystem({"u": terms}, np.linspace(0, 10, 101), x, start, name="burgers")


FIELD_SYSTEMS = {build.__name__: build for build in (kuramoto_sivashinsky, kdv, burgers)}
