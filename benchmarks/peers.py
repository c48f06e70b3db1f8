"""PySINDy's estimators, as functions from data to a `(state, term)` coefficient matrix.

The terms are those of `ij.Polynomial(degree, bias=bias)`, in the same order. JAX is not
imported, so that a process that times PySINDy holds nothing else.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pysindy as ps

# The paper's threshold for each of its systems.
THRESHOLDS = {"logistic": 0.1, "lotka_volterra": 0.3, "lorenz": 0.8}

# STLSQ's default ridge swamps the weak form's small integrals, and then nothing is recovered.
_NO_RIDGE = 1e-12
_TEST_FUNCTIONS = 200
_BAGGED_MODELS = 20


def plain(t: Any, y: Any, threshold: float, *, degree: int = 3, bias: bool = False) -> np.ndarray:
    """STLSQ on smoothed finite differences."""
    return fitted(t, y, threshold, degree=degree, bias=bias).coefficients()


def ensemble(
    t: Any, y: Any, threshold: float, *, degree: int = 3, bias: bool = False, seed: int = 0
) -> np.ndarray:
    """The median of 20 `plain` fits, each to a bootstrap sample of the rows."""
    np.random.seed(seed)  # noqa: NPY002 (PySINDy draws from NumPy's global generator)
    return _sparse(fitted(t, y, threshold, degree=degree, bias=bias, bagging=True), threshold)


def weak(
    t: Any,
    y: Any,
    threshold: float,
    *,
    degree: int = 3,
    bias: bool = False,
    wide: bool = False,
    bagging: bool = False,
    seed: int = 0,
) -> np.ndarray:
    """The weak form with 200 test functions, of half-width T/8 if `wide`, else PySINDy's T/20."""
    np.random.seed(seed)  # noqa: NPY002
    t = np.array(t)
    library = ps.WeakPDELibrary(
        function_library=ps.PolynomialLibrary(degree, include_bias=bias),
        spatiotemporal_grid=t,
        K=_TEST_FUNCTIONS,
        H_xt=(t[-1] - t[0]) / 8 if wide else None,
    )
    model = ps.SINDy(_optimizer(ps.STLSQ(threshold, alpha=_NO_RIDGE), bagging), library)
    return _sparse(_fit(model, t, y), threshold)


# A fair recovery rate for the weak form is the best of these four, cell by cell.
WEAK_SETTINGS: dict[str, Callable[..., np.ndarray]] = {
    "narrow": weak,
    "wide": functools.partial(weak, wide=True),
    "narrow, bagged": functools.partial(weak, bagging=True),
    "wide, bagged": functools.partial(weak, wide=True, bagging=True),
}


def fitted(
    t: Any, y: Any, threshold: float, *, degree: int = 3, bias: bool = False, bagging: bool = False
) -> ps.SINDy:
    """The PySINDy model behind `plain`."""
    model = ps.SINDy(
        _optimizer(ps.STLSQ(threshold), bagging),
        ps.PolynomialLibrary(degree, include_bias=bias),
        ps.SmoothedFiniteDifference(),
    )
    return _fit(model, t, y)


def _optimizer(stlsq: ps.STLSQ, bagging: bool) -> Any:
    return ps.EnsembleOptimizer(stlsq, bagging=True, n_models=_BAGGED_MODELS) if bagging else stlsq


def _fit(model: ps.SINDy, t: Any, y: Any) -> ps.SINDy:
    t = np.array(t)
    steps = np.diff(t)
    # Given even times as a step, PySINDy takes its faster path for differences.
    times = float(steps.mean()) if np.allclose(steps, steps[0], atol=0) else t
    with warnings.catch_warnings():
        # An emptied equation or an ill-conditioned ridge shows in the recovery rate.
        warnings.simplefilter("ignore")
        return model.fit(np.array(y).reshape(len(t), -1), t=times)


def _sparse(model: ps.SINDy, threshold: float) -> np.ndarray:
    """A term in half of the bagged models has a median below the threshold: drop it."""
    coefficients = np.asarray(model.coefficients())
    return np.where(np.abs(coefficients) >= threshold, coefficients, 0.0)
