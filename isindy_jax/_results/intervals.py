"""Confidence intervals, and the tables that list them by term."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import is_concrete, to_device
from .._methods.base import Estimate, Uncertainty
from .._methods.problem import Problem
from .._model.ode import SparseODE
from .._model.pde import SparsePDE
from .parameters import by_name


@final
class Intervals(eqx.Module):
    """Lower and upper ends, stacked on the first axis: `low, high = intervals.coefficients`.

    `parameters` has those of each parameter, by name.
    """

    coefficients: Float[Array, "2 *batch state term"]
    initial_condition: Float[Array, "2 ... state"]
    parameters: dict[str, Float[Array, "2 ..."]] = eqx.field(default_factory=dict)

    @staticmethod
    def of(
        coefficients: np.ndarray, initial_conditions: np.ndarray, parameters: dict[str, np.ndarray]
    ) -> "Intervals":
        """From ends that have a run axis, which a single run loses."""
        if initial_conditions.shape[-2] == 1:
            initial_conditions = initial_conditions[..., 0, :]
        named = {name: to_device(ends) for name, ends in parameters.items()}
        return Intervals(to_device(coefficients), to_device(initial_conditions), named)


def tail(level: Any) -> float:
    """The probability left on each side of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2


def half_widths(uncertainty: Uncertainty, level: Any, errors: Any) -> np.ndarray:
    """A quantile of Student's t times `errors`, which have two axes after those of a batch."""
    from scipy.special import stdtrit

    quantile = np.asarray(stdtrit(np.asarray(uncertainty.degrees_of_freedom), 1 - tail(level)))
    return quantile[..., None, None] * np.asarray(errors)


def normal_theory_intervals(
    model: SparseODE, estimate: Estimate, problem: Problem, uncertainty: Uncertainty, level: Any
) -> Intervals:
    """Each estimate plus and minus its half width, cut off at its bounds."""
    if not is_concrete(estimate):
        raise ValueError(
            "Intervals need known values. Return the fit from jit or vmap and ask there, or use "
            "fit.standard_errors."
        )

    def ends(value: Array, error: Array, limits: Any) -> np.ndarray:
        half_width = half_widths(uncertainty, level, error)
        both = np.stack([np.asarray(value) - half_width, np.asarray(value) + half_width])
        if limits is None:
            return both
        return both.clip(*(np.asarray(end)[..., None, :] for end in (limits.lower, limits.upper)))

    coefficients = ends(estimate.coefficients, uncertainty.coefficients, None)
    if (rules := problem.restrictions) is not None and rules.bounds is not None:
        coefficients = coefficients.clip(*np.moveaxis(np.asarray(rules.bounds), -3, 0))
    found = estimate.parameters
    return Intervals.of(
        coefficients,
        ends(estimate.initial_conditions, uncertainty.initial_conditions, problem.law),
        by_name(model, problem, found and ends(found.values, found.errors, problem.unknowns)),
    )


def parameter_ends(intervals: Intervals) -> dict[str, dict[str, Any]]:
    """The columns `low` and `high` of a table of parameters."""
    ends = intervals.parameters.items()
    return {
        key: {name: np.asarray(both)[side] for name, both in ends}
        for side, key in enumerate(("low", "high"))
    }


def by_term(model: SparseODE | SparsePDE, shown: np.ndarray, columns: Mapping[str, Any]) -> Any:
    """A DataFrame of `(state, term)` arrays, with a row wherever `shown` holds."""
    import pandas as pd

    terms = model.terms
    rows = np.argwhere(shown)
    index = pd.MultiIndex.from_arrays(
        [[model.names[i] for i, _ in rows], [terms[j] for _, j in rows]], names=["equation", "term"]
    )
    return pd.DataFrame({name: np.asarray(array)[shown] for name, array in columns.items()}, index)
