"""`fit` as a scikit-learn estimator, with PySINDy's method names. It needs the `sklearn` extra."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np

from ._base.arrays import as_floats, is_pandas
from ._base.status import Status
from ._base.types import (
    Inputs,
    InputsByRun,
    Integer,
    Names,
    Numbers,
    Observations,
    Samples,
    Scalar,
    State,
    Times,
    Vector,
)
from ._data.constraints import Constraints
from ._data.containers import rank
from ._identify.fit import fit
from ._libraries import AbstractLibrary, Polynomial, default_names
from ._methods.base import AbstractMethod
from ._methods.baselines import SINDy
from ._methods.isindy import ISINDy
from ._model.simulation import SimulationOptions
from ._results.fit import Fit
from ._steps.elimination import Stepwise

try:
    from sklearn.base import BaseEstimator
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "isindy_jax.sklearn needs scikit-learn: pip install scikit-learn", name=error.name
    ) from None

__all__ = ["SINDyRegressor"]

TimesOrStep: TypeAlias = Times | Scalar | Sequence[Times | Scalar]
"""The times or the step between them, or a list with an entry per trajectory."""

# A simulation that diverges has an R² of minus infinity, which a search cannot average.
WORST_SCORE = -1.0


class SINDyRegressor(BaseEstimator):
    """Sparse identification of differential equations, for `clone` and `GridSearchCV`.

    In a search, pass the times where scikit-learn expects the targets, `search.fit(x, t)`, so
    that each fold keeps its own.

    Args:
        threshold: Short for `method=ISINDy(threshold)`.
        degree: Short for `library=Polynomial(degree)`.
        library: As for `fit`, and so are `method`, `order`, `constraints` and `hidden`.

    Attributes:
        result_: The `Fit`, with its uncertainty, warnings and exports.
        n_features_in_: The number of columns of `x`.
    """

    def __init__(
        self,
        *,
        threshold: Vector | None = None,
        degree: Integer | None = None,
        library: AbstractLibrary | None = None,
        method: AbstractMethod | None = None,
        order: Integer = 1,
        constraints: Constraints = (),
        hidden: Names | None = None,
    ) -> None:
        self.threshold = threshold
        self.degree = degree
        self.library = library
        self.method = method
        self.order = order
        self.constraints = constraints
        self.hidden = hidden

    def fit(
        self,
        x: Observations,
        t: TimesOrStep | None = None,
        *,
        x_dot: Numbers | None = None,
        u: InputsByRun | None = None,
        feature_names: Names | None = None,
    ) -> "SINDyRegressor":
        """Fit the observations `x`, or a list of trajectories.

        Args:
            x: Of shape `(time, state)`.
            t: The times, or the step between them. A DataFrame may have them as its index.
            x_dot: The derivatives, in the form of `x`. The method is then `SINDy`, with
                `threshold` or else with `Stepwise()`.
            u: Known inputs, as samples, one number or a function of time.
            feature_names: Of the states, and optionally then of the inputs.
        """
        for short, long in (("threshold", "method"), ("degree", "library")):
            if getattr(self, short) is not None and getattr(self, long) is not None:
                raise ValueError(f"Give either {short} or {long}, not both.")
        first: Any = cast(Any, x)[0] if _is_several(x) else x
        width = np.shape(first)[1] if rank(first) == 2 else 1
        names = None if feature_names is None else list(feature_names)
        if names is not None and u is not None and len(names) > width:
            names, u = names[:width], _named(u, names[width:], _is_several(x))
        self.result_ = fit(
            _times(x, t),
            x,
            library=self.library if self.degree is None else Polynomial(self.degree),
            method=self._method(x, x_dot, names),
            names=names,
            inputs=u,
            order=self.order,
            constraints=self.constraints,
            hidden=self.hidden,
        )
        self.n_features_in_ = self.result_.problem.y.shape[1]
        self._step = t if rank(t) == 0 else None
        return self

    def predict(
        self,
        x: Samples | Sequence[Samples],
        u: Samples | Scalar | Sequence[Samples | Scalar] | None = None,
    ) -> np.ndarray | list[np.ndarray]:
        """The derivative at each row of states `x` and inputs `u`; a list for a list."""
        model = self._result().model
        if _is_several(x):
            runs = cast(Any, x)
            return [
                cast(np.ndarray, self.predict(*pair))
                for pair in zip(runs, cast(Any, u) if rank(u) else [u] * len(runs), strict=True)
            ]
        inputs = model.variables[len(model.names) :]
        if (u is None) == bool(inputs):
            raise ValueError(
                f"The model needs the inputs {list(inputs)}: pass their values as u."
                if inputs
                else "The model was fitted without inputs, so it takes no u."
            )
        parts = [_matrix(x, model.names, "x")]
        if inputs:
            parts.append(_matrix(u if rank(u) else [u] * len(parts[0]), inputs, "u"))
        if len(parts[0]) != len(parts[-1]):
            raise ValueError(f"x has {len(parts[0])} rows but u has {len(parts[-1])}.")
        terms = np.asarray(model.library.columns(jax.device_put(np.hstack(parts).T)))
        # A term that an equation lacks may be NaN at these states.
        rows = [row[row != 0] @ terms[row != 0] for row in self.coefficients()]
        return np.column_stack(rows)

    def simulate(
        self, x0: State, t: Times, u: Inputs | None = None, **options: Unpack[SimulationOptions]
    ) -> np.ndarray:
        """The trajectory from `x0` at `t[0]`. `options` are those of `isindy_jax.simulate`."""
        simulation = self._result().simulate(t, initial_condition=x0, inputs=u, **options)
        for message in Status(int(simulation.status)).messages:
            stop = float(simulation.stop_time)
            warnings.warn(f"The result is NaN after t = {stop:.6g}. {message}", stacklevel=2)
        return np.array(simulation.ys)

    def score(
        self,
        x: Observations,
        t: TimesOrStep | None = None,
        *,
        x_dot: Numbers | None = None,
        u: InputsByRun | None = None,
    ) -> float:
        """R² of the re-simulated trajectories against `x`, and no lower than -1.

        With `x_dot` it is PySINDy's score: R² of `predict(x, u)` against those derivatives.
        """
        result = self._result()
        if x_dot is None:
            times = _times(x, self._step if t is None else t)
            return max(result.score(times, x, inputs=u).r2, WORST_SCORE)
        predicted = self.predict(cast(Any, x), cast(Any, u))
        if _is_several(x):
            x_dot, predicted = np.concatenate(cast(Any, x_dot)), np.concatenate(predicted)
        return float(r2_score(x_dot, predicted))

    def coefficients(self) -> np.ndarray:
        """One row per state and one column per term."""
        return np.array(self._result().coefficients)

    def get_feature_names(self) -> list[str]:
        """The terms, in the order of the columns of `coefficients()`."""
        return list(self._result().terms)

    def equations(self, precision: int = 4) -> list[str]:
        """The right-hand sides, to `precision` significant digits."""
        model = self._result().model
        # A name may itself hold " = ".
        return [
            line.split(" = ", name.count(" = ") + 1)[-1]
            for name, line in zip(model.names, model.equations(precision), strict=True)
        ]

    def print(self, lhs: Sequence[str] | None = None, precision: int = 4) -> None:
        """Print the equations, with the left-hand sides `lhs` if they are given."""
        lines = self._result().equations(precision)
        if lhs is not None:
            lines = [f"{a} = {b}" for a, b in zip(lhs, self.equations(precision), strict=True)]
        sys.stdout.write("\n".join(lines) + "\n")

    def _method(self, x: Any, x_dot: Any, names: Any) -> AbstractMethod | None:
        if x_dot is None:
            return self.method if self.threshold is None else ISINDy(self.threshold)
        chosen = Stepwise() if self.threshold is None else self.threshold
        if isinstance(self.method, SINDy):
            chosen = self.method.regression or self.method.threshold
        elif self.method is not None:
            raise ValueError(
                f"{type(self.method).__name__} works from the states alone. With x_dot, give a "
                "threshold, method=SINDy(...) or neither."
            )
        runs, slopes = (list(each) if _is_several(x) else [each] for each in (x, x_dot))
        if [len(each) for each in runs] != [len(each) for each in slopes]:
            raise ValueError("x_dot must have a row for each row of x, in every trajectory.")
        first = runs[0]
        names = tuple(first.columns if is_pandas(first, "DataFrame") else names or ())
        names = names or default_names(np.shape(first)[1] if rank(first) == 2 else 1)
        return SINDy(chosen, derivatives=np.vstack([_matrix(d, names, "x_dot") for d in slopes]))

    def _result(self) -> Fit:
        check_is_fitted(self)
        return self.result_


def _is_several(x: Any) -> bool:
    """Whether `x` is a list of trajectories, and not one written as a list of rows."""
    first: Any = x[0] if isinstance(x, list | tuple) and x else None
    return rank(x) == 3 or (getattr(first, "ndim", 0) == 1 and len(x) < len(first))


def _times(x: Any, t: Any) -> Any:
    """The times of `x`, from a step if that is what `t` is."""
    if _is_several(x):
        if rank(t) == 1 and len(t) != len(x):
            return [t] * len(x)
        each = [t] * len(x) if rank(t) == 0 else t
        return None if t is None else [_times(*pair) for pair in zip(x, each, strict=True)]
    if t is None and not is_pandas(x, "DataFrame", "Series"):
        raise ValueError("The times are missing: pass them, or their step, as t after x.")
    if t is None or rank(t) > 0:
        return t
    if not float(t) > 0:
        raise ValueError(f"t must be the times or a positive step, not {t!r}.")
    return float(t) * np.arange(len(x))


def _named(u: Any, names: list[str], several: bool) -> Any:
    """Inputs as a dictionary, which is how `fit` takes their names."""
    if not callable(u) and not rank(u):
        return dict(zip(names, _matrix([u], tuple(names), "u")[0], strict=True))
    if several and not callable(u):
        return [_named(one, names, False) for one in u]
    if callable(u):
        return {name: _Component(u, i) for i, name in enumerate(names)}
    return dict(zip(names, _matrix(np.asarray(u), tuple(names), "u").T, strict=True))


class _Component:
    """One output of a function of time. Unlike a closure, it can be pickled."""

    def __init__(self, function: Any, index: int) -> None:
        self.function, self.index = function, index

    def __call__(self, t: Any) -> Any:
        return jnp.unstack(jnp.ravel(jnp.asarray(self.function(t))))[self.index]


def _matrix(values: Any, names: tuple[str, ...], what: str) -> np.ndarray:
    """`values` with one column per name, in their order."""
    if is_pandas(values, "DataFrame") and set(values.columns) == set(names):
        values = values[list(names)]
    array = np.asarray(as_floats(values, what))
    if array.ndim == 1:
        array = array[:, None] if len(names) == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(
            f"{what} needs a column for each of {list(names)}, not shape {array.shape}."
        )
    return array
