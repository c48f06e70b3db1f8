import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import isindy_jax as ij
from isindy_jax.sklearn import SINDyRegressor

# A damped rotation, x' = A x.
A = np.array([[-0.1, 2.0], [-2.0, -0.1]])
STEP = 0.02
T = STEP * np.arange(300)
X = np.exp(-0.1 * T)[:, None] * np.column_stack([np.cos(2 * T), -np.sin(2 * T)])
UNSMOOTHED = ij.ISINDy(0.05, smoother=None)


@pytest.fixture(scope="module")
def model():
    return SINDyRegressor(method=UNSMOOTHED, degree=1).fit(X, STEP, feature_names=["a", "b"])


def test_it_agrees_with_pysindy_call_for_call(model, capsys):
    ps = pytest.importorskip("pysindy")
    theirs = ps.SINDy(ps.STLSQ(0.05, alpha=0), ps.PolynomialLibrary(1))
    theirs.fit(X, STEP, x_dot=X @ A.T, feature_names=["a", "b"])
    assert model.get_feature_names() == theirs.get_feature_names()
    assert_allclose(model.coefficients(), theirs.coefficients(), atol=1e-3)
    assert_allclose(model.predict(X), theirs.predict(X), atol=1e-3)
    assert_allclose(model.simulate(X[0], T), theirs.simulate(X[0], T), atol=3e-3)
    assert model.score(X, x_dot=X @ A.T) == pytest.approx(1, abs=1e-6)
    assert model.equations(2) == ["-0.1 a + 2 b", "-2 a - 0.1 b"]
    model.print(lhs=["da/dt", "db/dt"], precision=2)
    assert capsys.readouterr().out == "da/dt = -0.1 a + 2 b\ndb/dt = -2 a - 0.1 b\n"


def test_predict_takes_columns_by_name_and_lists_of_trajectories(model):
    swapped = pd.DataFrame({"b": X[:, 1], "a": X[:, 0]})
    for derivative in model.predict([swapped, X]):
        assert_allclose(derivative, X @ A.T, atol=1e-3)
    with pytest.raises(ValueError, match="a column for each"):
        model.predict(X[:, :1])


def test_clone_forgets_the_fit_and_pickle_keeps_it(model):
    fresh = clone(model)
    assert fresh.get_params()["degree"] == 1
    with pytest.raises(NotFittedError):
        fresh.predict(X)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X), rtol=0)


def test_a_grid_search_finds_the_threshold_that_keeps_the_true_terms():
    methods = [ij.ISINDy(threshold, smoother=None) for threshold in (3.0, 0.5, 0.05)]
    search = GridSearchCV(SINDyRegressor(degree=1), {"method": methods}, cv=2, error_score="raise")
    search.fit(X, T)
    assert search.cv_results_["rank_test_score"].tolist() == [3, 2, 1]
    assert_allclose(search.best_estimator_.coefficients()[:, 1:], A, atol=1e-3)


def test_named_inputs_over_several_trajectories():
    # x' = -x + u with u = sin(t).
    runs = [(np.sin(T) - np.cos(T)) / 2 + c * np.exp(-T) for c in (1, -2)]
    model = SINDyRegressor(method=UNSMOOTHED, degree=1)
    model.fit(runs, T, u=[np.sin(T)] * 2, feature_names=["level", "pump"])
    assert model.get_feature_names() == ["1", "level", "pump"]
    assert_allclose(model.predict([[2.0]], u=[[5.0]]), [[3.0]], atol=1e-3)
    with pytest.raises(ValueError, match="pump"):
        model.predict(runs[0])


@pytest.mark.parametrize(
    ("settings", "t", "message"),
    [
        ({"threshold": 0.1, "method": UNSMOOTHED}, T, "not both"),
        ({"threshold": 0.1}, None, "times are missing"),
        ({"threshold": 0.1}, -1, "positive step"),
    ],
)
def test_refusals(settings, t, message):
    with pytest.raises(ValueError, match=message):
        SINDyRegressor(**settings).fit(X, t)
