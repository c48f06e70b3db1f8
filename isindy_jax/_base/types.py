"""Names for the forms that users' data takes.

They serve editors and type checkers. The entry points check the values themselves.
"""

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np
from jaxtyping import PyTree

if TYPE_CHECKING:
    from pandas import Period
    from pandas.api.typing import NaTType, NAType
else:  # pandas is slow to import.
    Period = NaTType = NAType = type("PandasScalar", (), {})


@runtime_checkable
class SupportsArray(Protocol):
    """An array or scalar of NumPy or JAX, or a DataFrame, Series or Index of pandas."""

    def __array__(self) -> np.ndarray: ...


Integer: TypeAlias = int | np.integer
"""A whole number."""

Scalar: TypeAlias = float | np.number | np.ndarray | jax.Array
"""One number, which may be an array without axes."""

Vector: TypeAlias = Scalar | SupportsArray | Sequence[Scalar]
"""One number, or a flat list or array of them."""

Numbers: TypeAlias = Vector | Sequence[Vector] | Sequence[Sequence[Vector]]
"""An array, or nested lists that make one."""

Key: TypeAlias = jax.Array | np.ndarray
"""From `jax.random.key` or `jax.random.PRNGKey`."""

Names: TypeAlias = str | Iterable[str]
"""One name, or several, such as a table's `columns`."""

Positions: TypeAlias = Integer | Sequence[Integer] | np.ndarray
"""Of variables, counted from 0: the states, then the inputs."""

FilePath: TypeAlias = str | os.PathLike[str]
"""Of a file or a folder."""

State: TypeAlias = Vector | Mapping[str, Scalar]
"""A number for each state, in order or by name."""

_Date: TypeAlias = datetime.date | datetime.timedelta | Period | NaTType

Times: TypeAlias = SupportsArray | Sequence[Vector | _Date]
"""One run's times, as numbers, dates or durations."""

_Value: TypeAlias = Scalar | NAType | None

Samples: TypeAlias = SupportsArray | Sequence[_Value | SupportsArray | Sequence[_Value]]
"""A row per time. NaN, a masked entry, `None` and `pd.NA` mark a missing value."""

_Run: TypeAlias = Samples | Mapping[str, Samples | Times | Sequence[Times | Samples]]

Observations: TypeAlias = _Run | Sequence[_Run]
"""Samples, a dict of columns or of `(times, values)` pairs, or a list with an entry per run."""

_RunTimes: TypeAlias = Times | Mapping[str, Times]

TimesOrTable: TypeAlias = _RunTimes | Sequence[_RunTimes] | str | Observations
"""Times, a list of them, the name of a time column, or observations that hold their own times."""

_Signal: TypeAlias = Samples | Scalar | Callable[[jax.Array], Numbers] | str

Inputs: TypeAlias = _Signal | Mapping[str, _Signal]
"""One run's inputs: samples, a number, a function of time, `"time"`, or a dict of those by name."""

InputsByRun: TypeAlias = Inputs | Sequence[Inputs] | Mapping[str, _Signal | Sequence[_Signal]]
"""Inputs, names of columns, or a list with an entry per run."""

Space: TypeAlias = Vector | Sequence[Vector]
"""The positions along one axis of a grid, or a pair of those."""

Fields: TypeAlias = Numbers | Mapping[str, Numbers]
"""Values on a grid: one field, a list or a dict of them, or an array with a last axis of fields."""

VectorField: TypeAlias = Callable[[jax.Array, jax.Array, PyTree], Numbers]
"""`f(t, x, args)`, such as a `SparseODE`."""

NumpyVectorField: TypeAlias = Callable[[Scalar, Numbers], np.ndarray]
"""`f(t, x)`, as SciPy calls it."""

Label: TypeAlias = str | float | tuple[float, ...]
"""A place along an axis of a sweep: a method's name, a number, or several, as in a window."""
