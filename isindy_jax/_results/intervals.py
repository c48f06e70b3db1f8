"""Confidence intervals, and the tables that list them by term."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import is_concrete, to_device
from .._methods.base import Estimate, Uncertainty
from .._model.ode import SparseODE


@final
class Intervals(eqx.Module):
    """Lower and upper ends, stacked on the first axis: `low, high = intervals.coefficients`."""

    coefficients: Float[Array, "2 *batch state term"]
    initial_condition: Float[Array, "2 ... state"]

    @staticmethod
    def of(coefficients: np.ndarray, initial_conditions: np.ndarray) -> "Intervals":
        """From ends that have a run axis, which a single run loses."""
        if initial_conditions.shape[-2] == 1:
            initial_conditions = initial_conditions[..., 0, :]
        return Intervals(to_device(coefficients), to_device(initial_conditions))


def tail(level: Any) -> float:
    """The probability left on each side of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2


def normal_theory_intervals(estimate: Estimate, uncertainty: Uncertainty, level: Any) -> Intervals:
    """Estimate plus and minus a quantile of Student's t times the standard error."""
    from scipy.special import stdtrit

    if not is_concrete(estimate):
        raise ValueError(
            "Intervals need known values. Return the fit from jit or vmap and ask there, or use "
            "fit.standard_errors."
        )
    quantile = np.asarray(stdtrit(np.asarray(uncertainty.degrees_of_freedom), 1 - tail(level)))

    def ends(value: Array, error: Array) -> np.ndarray:
        half_width = quantile[..., None, None] * np.asarray(error)
        return np.stack([np.asarray(value) - half_width, np.asarray(value) + half_width])

    return Intervals.of(
        ends(estimate.coefficients, uncertainty.coefficients),
        ends(estimate.initial_conditions, uncertainty.initial_conditions),
    )


def by_term(model: SparseODE, shown: np.ndarray, columns: Mapping[str, Any]) -> Any:
    """A DataFrame of `(state, term)` arrays, with a row wherever `shown` holds."""
    import pandas as pd

    terms = model.terms
    rows = np.argwhere(shown)
    index = pd.MultiIndex.from_arrays(
        [[model.names[i] for i, _ in rows], [terms[j] for _, j in rows]], names=["equation", "term"]
    )
    return pd.DataFrame({name: np.asarray(array)[shown] for name, array in columns.items()}, index)
