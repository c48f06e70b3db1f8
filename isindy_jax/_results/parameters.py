"""The parameters inside a fit's terms, by name."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_concrete
from .._libraries.expressions import names_in
from .._libraries.terms import Applied, Opaque, Term
from .._libraries.written import written_parts
from .._methods.problem import Problem
from .._methods.unknowns import Unknowns
from .._model.ode import SparseODE

# A float, an array with a run axis or batch axes, or a traced value.
Estimated = float | np.floating | Float[np.ndarray | Array, "..."]


def differ_by_run(unknowns: Unknowns) -> tuple[bool, ...]:
    """For each parameter. Only written terms have such, and each of their arrays is one."""
    return unknowns.per_run if any(unknowns.per_run) else (False,) * len(unknowns.names)


def in_use(
    model: SparseODE, problem: Problem, coefficients: Any
) -> Bool[np.ndarray, "*draw parameter"]:
    """Which parameters are in a term that `coefficients` keep. A known law uses all of its own."""
    unknowns: Any = problem.unknowns
    if problem.law is not None or not model._is_readable():
        return np.ones(len(unknowns.names), bool)
    written = {name for part in written_parts(model) for name in part.parameters}
    values = np.asarray(unknowns.table(model.library))[0]

    def holds(term: Term, name: str, value: float) -> bool:
        if name in written:
            return name in names_in(*(factor.node for factor in term.written))
        return any(
            isinstance(factor, Opaque)
            or (isinstance(factor, Applied) and value in map(float, factor.parameters))
            for factor, _ in term.powers
        )

    holders = [
        [holds(term, name, value) for name, value in zip(unknowns.names, values, strict=True)]
        for term in model.library.symbolic(model.variables)
    ]
    return (np.asarray(coefficients) != 0).any(axis=-2) @ np.array(holders)


def by_name(model: SparseODE, problem: Problem, table: Any) -> dict[str, Any]:
    """The columns of `(..., run, parameter)` that are in use. A shared one loses its run axis."""
    if table is None or (unknowns := problem.unknowns) is None:
        return {}
    used = in_use(model, problem, model.coefficients)
    # A single known value is then a float, which any other library takes.
    table = np.asarray(table) if is_concrete(table) else table
    return {
        name: table[..., slice(None) if own else 0, column][()]
        for column, (name, own) in enumerate(
            zip(unknowns.names, differ_by_run(unknowns), strict=True)
        )
        if used[column]
    }


def with_parameters(table: Any, problem: Problem, columns: dict[str, dict[str, Any]]) -> Any:
    """A DataFrame by term, followed by a row for each parameter; for a known law, only those.

    `columns` holds each parameter's entries, and the first is their values.
    """
    import pandas as pd

    labels = [
        f"{name}[{run}]" if value.ndim else name
        for name, value in next(iter(columns.values())).items()
        for run in range(value.size)
    ]
    cells = {key: np.hstack([[], *column.values()]) for key, column in columns.items()}
    if problem.law is not None:
        return pd.DataFrame(cells, pd.Index(labels, name="parameter"))
    if not labels:
        return table
    index = pd.MultiIndex.from_product([["parameter"], labels], names=table.index.names)
    return pd.concat([table, pd.DataFrame(cells, index).rename(columns={"value": "coefficient"})])
