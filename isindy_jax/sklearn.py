"""A scikit-learn estimator with PySINDy's method names. It needs the `sklearn` extra."""

from ._edges.sklearn import SINDyRegressor

__all__ = ["SINDyRegressor"]
