"""Results as tidy tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.ode import SparseODE


def by_term(model: SparseODE, shown: np.ndarray, columns: Mapping[str, Any]) -> Any:
    """A DataFrame of `(state, term)` arrays, with a row wherever `shown` holds."""
    import pandas as pd

    terms = model.terms
    rows = np.argwhere(shown)
    index = pd.MultiIndex.from_arrays(
        [[model.names[i] for i, _ in rows], [terms[j] for _, j in rows]], names=["equation", "term"]
    )
    return pd.DataFrame({name: np.asarray(array)[shown] for name, array in columns.items()}, index)
