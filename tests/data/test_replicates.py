"""Several readings at one time, and an input that steps at one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_smoothing_spline

import isindy_jax as ij
from isindy_jax._data.runs import read_runs
from isindy_jax._methods.breaks import breaks
from isindy_jax._methods.problem import Problem
from isindy_jax._methods.stretches import find_stretches
from isindy_jax._model.inputs import as_inputs

T = np.linspace(0, 6, 34)
THRICE = np.repeat(T, 3)
LINEAR = ij.Polynomial(1)


def spiral(t):
    """The solution of x' = -0.2 x - y, y' = x - 0.2 y."""
    return np.exp(-0.2 * t)[:, None] * np.c_[np.cos(t), np.sin(t)]


def assert_spiral(fit, tolerance):
    expected = np.zeros(fit.coefficients.shape)
    expected[:, 1:3] = [[-0.2, -1], [1, -0.2]]
    assert_allclose(fit.coefficients, expected, rtol=tolerance)


def readings(t, seed=0, noise=0.01):
    return spiral(t) + noise * np.random.default_rng(seed).normal(size=(len(t), 2))


def ragged(seed):
    """Sixty readings, at least one at each time and several at the first."""
    extra = np.random.default_rng(seed).choice(T, 58 - len(T))
    return np.sort(np.r_[T, extra, 0, 0])


@pytest.mark.parametrize("seed", range(3))
def test_the_spline_is_that_of_the_means_weighted_by_their_counts(seed):
    t, penalty = ragged(seed), 0.02
    y = readings(t, seed, 0.1)
    _, place, counts = np.unique(t, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(place, column) / counts for column in y.T], axis=1)
    hat = np.stack([make_smoothing_spline(T, e, counts, penalty)(T) for e in np.eye(len(T))], 1)
    spline, freedom = ij.PenalizedSpline(penalty)(t, y), np.trace(hat)

    assert_allclose(spline.values, (hat @ means)[place], atol=1e-9)
    assert_allclose(spline.degrees_of_freedom, freedom)
    squares = np.sum((y - (hat @ means)[place]) ** 2, axis=0)
    assert_allclose(spline.noise_std, np.sqrt(squares / (len(t) - freedom)))
    between = counts @ (means - hat @ means) ** 2
    assert_allclose(spline.gcv[0], len(T) * between / (len(T) - freedom) ** 2)
    expected = make_smoothing_spline(T, means[:, 0], counts, penalty)
    for order in range(4):
        assert_allclose(spline([0, 2.5], order)[:, 0], expected([0, 2.5], order), atol=1e-7)


def test_a_row_logged_twice_does_not_vouch_for_interpolation():
    t = np.linspace(0, 6, 59)
    rows = np.r_[0, np.arange(len(t))]
    spline = ij.PenalizedSpline()(t[rows], readings(t, noise=0.1)[rows])
    assert np.all(spline.degrees_of_freedom < 15)
    assert_allclose(spline.noise_std, 0.1, rtol=0.25)


def test_every_route_smooths_replicates_alike():
    t, smoother = ragged(0), ij.PenalizedSpline()
    y = readings(t, noise=0.1)
    plain, prepared = smoother(t, y), smoother(t, y, smoother.prepare(t))
    assert_allclose(prepared.values, plain.values, atol=1e-8)
    assert_allclose(prepared.gcv, plain.gcv, rtol=1e-6)
    padded = ij.fit(t, y, method=ij.ISINDy(0.1))
    assert_allclose(padded.states, plain.values, atol=1e-8)
    assert_allclose(padded.noise_std, plain.noise_std)


def test_three_readings_divide_the_errors_by_the_root_of_three():
    once, thrice = (ij.fit(t, readings(t)) for t in (T, THRICE))
    assert_spiral(thrice, 0.03)
    assert thrice.status == 0 and thrice.residuals.shape == (len(THRICE), 2)
    assert_allclose(thrice.states[::3], thrice.states[2::3], atol=1e-9)
    assert_allclose(thrice.noise_std, 0.01, rtol=0.2)
    shrunk = np.sum(thrice.standard_errors) / np.sum(once.standard_errors)
    assert shrunk * np.mean(once.noise_std / thrice.noise_std) == pytest.approx(3**-0.5, rel=0.1)


@pytest.mark.parametrize("method", [ij.SINDy(0.1), ij.InSINDy(0.1)])
def test_a_baseline_fits_the_means(method):
    y = readings(THRICE)
    y[::7, 0] = np.nan
    means = np.nanmean(y.reshape(-1, 3, 2), axis=1)
    fit, expected = (ij.fit(*d, method=method, library=LINEAR) for d in [(THRICE, y), (T, means)])
    assert_allclose(fit.coefficients, expected.coefficients)
    assert_allclose(fit.initial_condition, means[0])
    assert_allclose(fit.noise_std, 0.01, rtol=0.3)
    y[3:6, 1] = np.nan
    with pytest.raises(ValueError, match="missing values"):
        ij.fit(THRICE, y, method=method)


def test_a_fit_of_replicates_can_be_used():
    fit = ij.fit(THRICE, readings(THRICE, noise=0.002), method=ij.ISINDy(0.1), library=LINEAR)
    assert_spiral(fit, 0.05)
    assert fit.warnings == ()
    assert_allclose(fit.simulate().ys, spiral(THRICE), atol=0.02)
    assert fit.score(ragged(1), readings(ragged(1), 1)).r2 > 0.99
    assert_allclose(
        np.median(fit.bootstrap(jax.random.key(0), 5).coefficients, 0), fit.coefficients, atol=0.02
    )


def test_channels_keep_their_own_replicates():
    a, b = ([0, 0, 1, 3 * 0.1 + 1], [1, 2, 3, 4]), ([0, 1.3, 1.3, 1.3, 2], [5, 6, 7, 8, 9])
    (run,), _ = read_runs({"a": a, "b": b}, None)
    assert_allclose(run.t, [0, 0, 1, 1.3, 1.3, 1.3, 2])
    n = np.nan
    assert_array_equal(run.y.T, [[1, 2, 3, 4, n, n, n], [5, n, n, 6, 7, 8, 9]])


def test_replicates_neither_hide_a_gap_nor_make_a_break():
    t = np.repeat(np.r_[np.arange(20.0), 100 + np.arange(20.0)], 3)
    y = np.ones((len(t), 1))
    y[::3] = np.nan
    inputs = (as_inputs(np.sin(t / 3), t),)
    problem = Problem(jnp.asarray(t), jnp.asarray(y), LINEAR, t.shape, inputs)
    assert np.flatnonzero(jax.jit(breaks)(problem)).tolist() == [59, 119]
    stretches = jax.jit(find_stretches)(t, ~np.isnan(y), problem.timeline.continues)
    assert np.unique(stretches.start).tolist() == [0, 60]


def test_bad_replicates_name_their_cause():
    with pytest.raises(ValueError, match=r"stable.*separate experiments"):
        ij.fit(np.tile(T, 3), readings(THRICE))
    with pytest.raises(ValueError, match="different times"):
        ij.fit(THRICE[:6], readings(THRICE[:6]))


def test_an_input_is_smooth_through_replicates_and_jumps_between_them():
    t = np.r_[0, np.repeat([0, 1, 2, 3, 4, 5, 6, 7, 8], 2), 8.0]
    samples = np.r_[-5, np.where(np.arange(18) < 9, t[1:-1] ** 2, -t[1:-1]), 7]
    times = np.array([-0.1, 0, 0.5, 3.5, 4 - 1e-9, 4, 4.5, 8 - 1e-9, 8])
    expected = [-5, 0, 0.25, 12.25, 16, -4, -4.5, -8, 7]
    for read in (lambda u: as_inputs(u, t), jax.jit(lambda u: as_inputs(u, t))):
        assert_allclose(jax.jit(jax.vmap(read(samples).__call__))(times)[:, 0], expected, atol=1e-7)


def heater():
    """x' = 2 u - x from rest, with u stepping up at the start and down later, both logged twice."""
    t = np.sort(np.r_[0, 3, np.linspace(0, 6, 61)])
    u = np.r_[0, np.ones(31), np.zeros(31)]
    return t, 2 * (np.exp(-np.maximum(t - 3, 0)) - np.exp(-t)), u


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (ij.ISINDy(0.1, smoother=None), 2e-3),
        pytest.param(ij.MaximumLikelihood(), 1e-5, marks=pytest.mark.slow),
    ],
)
def test_a_step_at_a_repeated_time_is_fitted_and_simulated(method, tolerance):
    t, x, u = heater()
    fit = ij.fit(t, x, inputs=u, method=method, library=LINEAR)
    assert_allclose(fit.coefficients, [[0, -1, 2]], rtol=tolerance)
    assert np.flatnonzero(fit.estimate.restarts).tolist() == [0]
    assert_allclose(fit.simulate().ys[:, 0], x, atol=2 * tolerance)


@pytest.mark.slow
def test_refining_honours_a_step_at_a_repeated_time():
    t, x, u = heater()
    fit = ij.fit(t, x, inputs=u, method=ij.InSINDy(0.2), library=LINEAR)
    assert_allclose(ij.refine(fit).model.coefficients, [[0, -1, 2]], rtol=1e-4)


@pytest.mark.slow
def test_learning_takes_replicates():
    t = np.repeat(np.linspace(0, 10, 50), 2)
    y = np.sin(1.7 * t) + 0.01 * np.random.default_rng(0).normal(size=t.shape)
    library = ij.Trigonometric([1.5], variables=[1], trainable=True)
    fit = ij.learn(t, y, library=library, inputs="time")
    assert_allclose(fit.simulate().ys[:, 0], np.sin(1.7 * t), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ij.MaximumLikelihood(), ij.ISINDy(0.1), ij.SINDy(0.1)])
def test_replicates_under_transforms(method):
    def rate(t, y):
        return ij.fit(t, y, method=method, library=LINEAR).coefficients[0, 2]

    t, y, direction = ragged(0), readings(ragged(0)), readings(ragged(0), 1, 1.0)
    both = jax.jit(jax.vmap(jax.value_and_grad(rate, argnums=1)))
    values, gradients = both(np.stack([t, 0 * t]), np.stack([y, y]))
    difference = (rate(t, y + 1e-5 * direction) - rate(t, y - 1e-5 * direction)) / 2e-5
    assert values[0] == pytest.approx(float(rate(t, y)), rel=1e-5) and np.isnan(values[1])
    assert np.sum(gradients[0] * direction) == pytest.approx(float(difference), rel=0.01)
