import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scipy.special import lambertw

import isindy_jax as ij
from benchmarks.learning import frequency_rate, saturation_rate

T = np.linspace(0, 5, 101)
LIBRARY = ij.Polynomial(2) + ij.Saturation([2.0], trainable=True)


def decay(t, speed, constant, start):
    """The Michaelis-Menten decay in closed form."""
    return constant * lambertw(start / constant * np.exp((start - speed * t) / constant)).real


@pytest.mark.slow
def test_a_frequency_is_learned_from_a_poor_guess():
    assert frequency_rate(3, ij.ISINDy(0.2)) == 1


def test_a_saturation_constant_is_learned():
    assert saturation_rate(8) >= 7 / 8


def test_values_and_standard_errors_are_those_of_nonlinear_least_squares():
    y = decay(T, 1.2, 0.3, 2.5) + 0.01 * np.random.default_rng(1).normal(size=T.shape)
    best, covariance = curve_fit(decay, T, y, [1.2, 0.3, 2.5])
    errors = np.sqrt(np.diag(covariance))

    fit = ij.learn([T], [y], library=LIBRARY)
    constant = jax.tree.leaves(fit.model.library)[0].item()
    assert constant == pytest.approx(best[1], abs=0.1 * errors[1])
    assert fit.parameter_errors["constants"] == pytest.approx(errors[1], rel=0.02)
    assert fit.equations() == [f"x0' = {fit.coefficients[0, 3]:.4g} x0/({constant:.4g} + x0)"]
    assert fit.coefficients[0, 3] == pytest.approx(-best[0], abs=0.1 * errors[0])
    assert fit.standard_errors[0, 3] == pytest.approx(errors[0], rel=0.02)
    assert fit.initial_condition_errors[0] == pytest.approx(errors[2], rel=0.02)


def test_a_trainable_term_that_is_not_needed_stays_out():
    y = 2 / (1 + 9 * np.exp(-1.5 * T)) + 0.01 * np.random.default_rng(2).normal(size=T.shape)
    fit = ij.learn([T], [y], library=LIBRARY)
    np.testing.assert_allclose(fit.coefficients, [[0, 1.5, -0.75, 0]], rtol=0.03)


@pytest.mark.slow
def test_a_driven_second_order_system_is_learned_under_constraints():
    def field(t, x):
        return [x[1], -3 * np.sin(1.6 * x[0]) - 0.3 * x[1] + 0.5 * np.cos(t)]

    t = np.linspace(0, 15, 300)
    x = solve_ivp(field, (0, 15), [1.4, 0], t_eval=t, rtol=1e-10, atol=1e-10).y[0]
    fit = ij.learn(
        t,
        x + 0.01 * np.random.default_rng(0).normal(size=t.shape),
        library=ij.Polynomial(1) + ij.Trigonometric([1.0], trainable=True, variables=[0]),
        names=["x"],
        order=2,
        inputs={"u": np.cos(t)},
        constraints=[ij.Fix("x", "u", 0.5), ij.Forbid("x", "cos(x)")],
    )
    assert fit.model.library.right.frequencies[0] == pytest.approx(1.6, rel=0.02)
    np.testing.assert_allclose(fit.coefficients[1], [0, 0, -0.3, 0.5, -3, 0], rtol=0.03)
    assert fit.coefficients[1, 3] == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"library": ij.Trigonometric([1.0])}, "trainable=True"),
        ({"library": None}, "trainable=True"),
        ({"library": LIBRARY, "starts": 0}, "starts"),
        ({"library": LIBRARY, "key": 3}, "jax.random.key"),
        ({"library": ij.Trigonometric(range(1, 50), trainable=True)}, "refine"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ij.learn(T, np.exp(-T), **options)
