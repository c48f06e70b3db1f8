"""Parameters inside terms, against closed forms fitted by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import isindy_jax as ij
from isindy_jax._data.problem import pose
from isindy_jax._data.unknowns import unknowns_of
from isindy_jax._libraries import bind
from isindy_jax._methods.guesses import sought

T = np.linspace(0, 4, 101)
NOISE = np.random.default_rng(3).normal(size=T.shape)
POWER = ij.Polynomial(1) + ij.Terms("x^n", bounds={"n": (None, 3)})


def decay(t, rate, n, start):
    """The solution of x' = -rate x^n."""
    return (start ** (1 - n) + (n - 1) * rate * t) ** (1 / (1 - n))


def test_unknowns_are_named_and_limited():
    library = bind(ij.Hill([1, 2], 3, trainable=True) + ij.Exponential([-1]) + POWER, ["x"], 1)
    assert unknowns_of(library).names == ("n",)
    every = unknowns_of(library, every_array=True)
    assert every.names == ("constants[0]", "constants[1]", "exponents[0]", "exponents[1]", "n")
    assert every.table(library).tolist() == [[1, 2, 3, 3, 1]]
    assert (np.asarray(every.lower) > 0).tolist() == [True] * 4 + [False]
    assert unknowns_of(ij.Polynomial(2), every_array=True) is None


def test_starts_follow_the_units_and_keep_to_the_bounds():
    library = ij.Terms("exp(k*x)", "x/(K + x)", "x^n", bounds={"K": (0, None), "n": (2, 3)})
    problem, *_ = pose(T, 1e6 * np.exp(-T), library, ["x"], None, 1, (), joint=True)
    unknowns = sought(problem).unknowns
    size = 1e6 * np.sqrt(np.mean(np.exp(-2 * T)))
    np.testing.assert_allclose(unknowns.centres, [1 / size, size, 2.5], rtol=0.01)
    k, constant, n = jax.jit(jax.vmap(unknowns.draw, (0, None)))(np.arange(200), jnp.array(True)).T
    assert 80 < np.sum(np.asarray(k) < 0) < 120
    assert 0 < np.min(constant) < size / 30 < 30 * size < np.max(constant)
    assert 2 <= np.min(n) < np.max(n) <= 3


def test_another_method_does_not_leave_parameters_unestimated():
    library = ij.Terms("x^n", guess={"n": 2})
    with pytest.raises(ValueError, match=r"ISINDy cannot .* parameters"):
        ij.fit(T, np.exp(-T), names=["x"], library=library, method=ij.ISINDy(0.1))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e5])
def test_an_exponent_is_that_of_least_squares_in_any_units(unit):
    y = decay(T, 1, 1.6, 4) + 0.01 * NOISE
    best, covariance = curve_fit(decay, T, y, [1, 1.6, 4])
    errors = np.sqrt(np.diag(covariance))
    fit = ij.fit(T, unit * y, names=["x"], library=POWER)
    assert fit.parameters["n"] == pytest.approx(best[1], abs=0.01 * errors[1])
    assert fit.parameter_errors["n"] == pytest.approx(errors[1], rel=0.01)
    assert fit.initial_condition_errors[0] == pytest.approx(unit * errors[2], rel=0.01)
    expected = [[0, 0, -best[0] * unit ** (1 - best[1])]]
    np.testing.assert_allclose(fit.coefficients, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_bound_holds_and_a_term_that_is_left_out_has_no_estimate():
    capped = ij.fit(T, decay(T, 1, 3.05, 2) + 0.002 * NOISE, names=["x"], library=POWER)
    assert capped.parameters["n"] == 3
    linear = ij.fit(T, np.exp(-T) + 0.01 * NOISE, names=["x"], library=POWER)
    np.testing.assert_allclose(linear.coefficients, [[0, -1, 0]], rtol=0.02)
    assert linear.parameters == {}
    assert linear.estimate.parameters.errors[0, 0] == np.inf


@pytest.mark.slow
def test_gradients_in_a_batch_are_those_of_least_squares():
    def exponent(y):
        return ij.fit(T, y, names=["x"], library=POWER).parameters["n"]

    def reference(y):
        return curve_fit(decay, T, y, [1, 1.6, 4], xtol=1e-14, ftol=1e-14)[0][1]

    ys = np.stack([decay(T, 1, n, 4) + 0.01 * NOISE for n in (1.6, 2.3)])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(exponent)))(ys)
    move = 0.002 * np.sin(3 * T)
    for y, value, gradient in zip(ys, values, gradients, strict=True):
        assert value == pytest.approx(reference(y), rel=1e-4)
        difference = (reference(y + move) - reference(y - move)) / 2
        assert gradient @ move == pytest.approx(difference, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("logged_twice", [False, True])
def test_a_dead_time_is_found_without_a_guess(logged_twice):
    moments, sizes = np.array([30, 210, 420]), np.array([50, -30, 45])
    t = np.sort(np.append(np.arange(600.0), moments if logged_twice else []))
    before = np.append(np.diff(t) == 0, False)
    q = ((t - before / 2)[:, None] >= moments) @ sizes
    elapsed = np.maximum(t[:, None] - moments - 15.3, 0)
    y = (0.153 + 0.00467 * -np.expm1(-0.00667 * elapsed) @ sizes) / 0.00667
    y += 0.1 * np.random.default_rng(5).normal(size=t.shape)
    library = ij.Polynomial(1) + ij.Terms("q(t - tau)")
    fit = ij.fit(t, y, names=["T"], inputs={"q": q}, library=library)
    assert fit.status == 0
    np.testing.assert_allclose(fit.coefficients, [[0.153, -0.00667, 0, 0.00467]], rtol=0.02)
    # A step that is logged once is taken to lie midway between its two samples.
    assert fit.parameters["tau"] == pytest.approx(15.3 if logged_twice else 15.8, abs=0.25)
