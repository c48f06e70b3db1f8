"""STLS with a ridge, SR3 and stepwise elimination, against PySINDy's; and given derivatives."""

import jax
import numpy as np
import pandas as pd
import pysindy as ps
import pytest

import isindy_jax as ij
from isindy_jax.sklearn import SINDyRegressor

TRUTH = np.array([0, 1.5, 0, 0, -0.8, 0, 0.6, 0])


def regression(seed, noise):
    """With features so alike that the regressions disagree."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(60, 1)) + 0.15 * rng.normal(size=(60, len(TRUTH)))
    return features, features @ TRUTH + noise * rng.normal(size=60)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("ours", "theirs", "noise"),
    [
        (ij.STLS(0.3, ridge=1.5, intercept=False), lambda: ps.STLSQ(0.3, alpha=1.5), 0.4),
        (
            ij.SR3(0.3, relaxation=0.5, intercept=False),
            lambda: ps.SR3(0.3**2 / (2 * 0.5), "L0", 0.5, tol=1e-10, max_iter=5000, unbias=True),
            0.4,
        ),
        (ij.Stepwise(intercept=False), lambda: ps.SSR(alpha=0, max_iter=7), 0.01),
    ],
    ids=["ridge", "SR3", "stepwise"],
)
def test_each_gives_pysindys_result(ours, theirs, noise):
    differs = False
    for seed in range(20):
        features, target = regression(seed, noise)
        found = ours(features, target).coefficients
        np.testing.assert_allclose(found, theirs().fit(features, target).coef_[0], atol=1e-8)
        plain = ij.STLS(ours.threshold, intercept=False)(features, target).coefficients
        differs |= not np.allclose(found, plain)
    assert differs


def test_stepwise_takes_no_account_of_units_and_keeps_one_term_or_none():
    features, target = regression(0, 0.01)
    step, units = ij.Stepwise(intercept=False), 10.0 ** np.arange(-4, 4)
    np.testing.assert_allclose(
        step(features * units, target).coefficients * units, TRUTH, atol=0.03
    )
    noise = target - features @ TRUTH
    assert np.flatnonzero(step(features, features[:, 2] + noise).coefficients).tolist() == [2]
    assert not step(features, noise).coefficients.any()


@pytest.fixture(scope="module")
def spiral():
    t = np.linspace(0, 6, 300)
    x = np.exp(-0.3 * t)[:, None] * np.column_stack([np.cos(2 * t), -np.sin(2 * t)])
    matrix = np.array([[-0.3, 2], [-2, -0.3]])
    return t, x, x @ matrix.T, np.pad(matrix, ((0, 0), (1, 3)))


QUADRATIC = ij.Polynomial(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [ij.ISINDy(ij.STLS(0.1, ridge=1e-4)), ij.SINDy(ij.SR3(0.1)), ij.SINDy(ij.Stepwise())]
)
def test_a_method_takes_a_regression_and_saves_it(method, spiral, tmp_path):
    t, x, _, truth = spiral
    fit = ij.fit(t, x, library=QUADRATIC, method=method)
    np.testing.assert_allclose(fit.coefficients, truth, rtol=0.01)
    fit.save(tmp_path / "fit.json")
    loaded = ij.load(tmp_path / "fit.json").method
    assert jax.tree.structure(loaded) == jax.tree.structure(method)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, method))


@pytest.mark.slow
def test_a_regression_keeps_the_constraints(spiral):
    t, x, _, _ = spiral
    rules = [ij.Require("x0", "x0^2"), ij.Forbid("x1", "x1"), ij.Fix("x0", "x1", 2.5)]
    for step in (ij.SR3(0.1), ij.Stepwise()):
        found = ij.fit(t, x, library=QUADRATIC, method=ij.SINDy(step), constraints=rules)
        assert found.coefficients[0, 3] != 0 == found.coefficients[1, 2]
        assert found.coefficients[0, 2] == 2.5
    tied = [ij.Equality({("x0", "x1"): 1, ("x1", "x0"): 1}, 0.1)]
    found = ij.fit(t, x, library=QUADRATIC, method=ij.SINDy(ij.SR3(0.1)), constraints=tied)
    assert found.coefficients[0, 2] + found.coefficients[1, 1] == pytest.approx(0.1)
    with pytest.raises(ValueError, match="no Equality"):
        ij.fit(t, x, library=QUADRATIC, method=ij.SINDy(ij.Stepwise()), constraints=tied)


@pytest.mark.slow
def test_a_threshold_axis_and_a_store_know_the_regression(tmp_path):
    given = ij.systems.logistic(), [0.01], 2, jax.random.key(0)
    study = ij.sweep(
        *given, method=ij.ISINDy(ij.SR3(9.0)), threshold=[0.3, 9], store=tmp_path / "s"
    )
    assert study.recovery_rate.ravel().tolist() == [1, 0]
    with pytest.raises(ValueError, match="method"):
        ij.sweep(*given, method=ij.ISINDy(9.0), threshold=[0.3, 9], store=tmp_path / "s")


def test_given_derivatives_are_used_as_they_are(spiral, tmp_path):
    t, x, slopes, truth = spiral
    given = 3 * slopes
    given[7, 0] = np.nan
    method = ij.SINDy(0.1, derivatives=[given[:100], given[100:]])
    fit = ij.fit([t[:100], t[100:]], [x[:100], x[100:]], library=QUADRATIC, method=method)
    np.testing.assert_allclose(fit.coefficients, 3 * truth, atol=1e-10)
    fit.save(tmp_path / "fit.json")
    np.testing.assert_array_equal(ij.load(tmp_path / "fit.json").method.derivatives, given)
    with pytest.raises(ValueError, match="derivatives that were given"):
        fit.bootstrap(jax.random.key(0))
    with pytest.raises(ValueError, match="own data"):
        ij.sweep(ij.systems.logistic(), [0.1], 1, jax.random.key(0), method=method)


def test_x_dot_gives_pysindys_result(spiral):
    t, x, slopes, truth = spiral
    slopes = slopes + 0.01 * np.random.default_rng(0).normal(size=slopes.shape)
    theirs = ps.SINDy(ps.STLSQ(0.1, alpha=0)).fit(x, t=t, x_dot=slopes).coefficients()
    ours = SINDyRegressor(threshold=0.1, degree=2).fit(x, t, x_dot=slopes).coefficients()
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    table, labelled = (pd.DataFrame(each, columns=["a", "b"]) for each in (x, slopes))
    untuned = SINDyRegressor(degree=2).fit(table, t, x_dot=labelled[["b", "a"]])
    np.testing.assert_allclose(untuned.coefficients(), truth, rtol=0.02)
    untuned.fit(x, t, x_dot=labelled[["b", "a"]], feature_names=["a", "b"])
    np.testing.assert_allclose(untuned.coefficients(), truth, rtol=0.02)
    mixed = table.set_axis(pd.MultiIndex.from_arrays([np.arange(300) % 2, t], names=["run", "t"]))
    with pytest.raises(ValueError, match="Sort both first"):
        untuned.fit(mixed, x_dot=slopes)


def test_stepwise_keeps_a_small_term_beside_large_ones():
    lorenz = ij.systems.lorenz()
    features = np.asarray(ij.Polynomial(2).columns(jax.device_put(lorenz.states.T))).T
    truth = lorenz.coefficients(ij.Polynomial(2))
    slopes = np.asarray(ij.add_noise(jax.random.key(0), features @ truth.T, 0.01))
    found = ij.Stepwise(intercept=False)(features, slopes).coefficients
    np.testing.assert_allclose(found, truth, rtol=0.05)


def test_bad_arguments_are_named(spiral):
    t, x, slopes, _ = spiral
    calls = {
        "ridge must be": lambda: ij.STLS(0.1, ridge=-1),
        "relaxation must be": lambda: ij.SR3(0.1, relaxation=0),
        "derivatives has shape": lambda: ij.fit(t, x, method=ij.SINDy(0.1, derivatives=slopes[1:])),
        "not be infinite": lambda: ij.SINDy(0.1, derivatives=slopes * np.inf),
        "go by position": lambda: ij.SINDy(0.1, derivatives=pd.DataFrame(slopes)),
        "a row for each": lambda: SINDyRegressor().fit(x, t, x_dot=slopes[1:]),
        "states alone": lambda: SINDyRegressor(method=ij.ISINDy(0.1)).fit(x, t, x_dot=slopes),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
