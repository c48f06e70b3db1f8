"""PySINDy's weak form for fields, with its terms put in our spelling."""

import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pysindy as ps

from .data import Solution

_TEST_FUNCTIONS = 200
# STLSQ's default ridge swamps the weak form's small integrals.
_NO_RIDGE = 1e-12
THRESHOLDS = (0.001, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4)


def fitted(solution: Solution, u: np.ndarray, share: int = 20, threshold: float = 0.1) -> ps.SINDy:
    """With test functions whose half-width is one `share` of each axis. 20 is PySINDy's default.

    For one field on a line, the degree and order are those that the true equations need at most,
    which gives 36 candidates.
    """
    np.random.seed(0)  # noqa: NPY002 (PySINDy draws from NumPy's global generator)
    axes = (*solution.axes, solution.t)
    degree, order = (5, 5) if u.shape[-1] == 1 else (3, 2)
    library = ps.WeakPDELibrary(
        function_library=ps.PolynomialLibrary(degree, include_bias=False),
        derivative_order=order,
        spatiotemporal_grid=np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1),
        include_bias=True,
        include_interaction=u.shape[-1] == 1,
        K=_TEST_FUNCTIONS,
        H_xt=[np.ptp(axis) / share for axis in axes],
        p=order + 2,
    )
    model = ps.SINDy(ps.STLSQ(threshold, alpha=_NO_RIDGE), library)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names = list("uv"[: u.shape[-1]])
        return model.fit(
            np.moveaxis(u, 0, -2), t=solution.t[1] - solution.t[0], feature_names=names
        )


def supports(solution: Solution, u: np.ndarray) -> Iterator[tuple[set[str], ...]]:
    """Each field's terms, at each threshold, with plain and unit columns, and for two widths."""
    for share in (20, 8):
        model: Any = fitted(solution, u, share)
        names, features = model.get_feature_names(), np.asarray(model.optimizer.Theta_)
        rates = np.asarray(model.feature_library.convert_u_dot_integral(np.moveaxis(u, 0, -2)))
        units = features / np.linalg.norm(features, axis=0), rates / np.linalg.norm(rates, axis=0)
        for threshold, data in itertools.product(THRESHOLDS, ((features, rates), units)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = ps.STLSQ(threshold, alpha=_NO_RIDGE).fit(*data).coef_
            yield tuple({_ours(names[j]) for j in np.flatnonzero(row)} for row in found)


def _ours(term: str) -> str:
    """`u u_x` is a multiple of `(u^2)_x`. Products with higher derivatives have no such twin."""
    term = re.sub(r"_([12]+)$", lambda m: "_" + m[1].replace("1", "x").replace("2", "y"), term)
    if product := re.fullmatch(r"u(?:\^(\d))?u_x", term):
        return f"(u^{int(product[1] or 1) + 1})_x"
    return term
