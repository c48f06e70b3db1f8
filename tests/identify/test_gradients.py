"""Derivatives through the whole of `fit`, with values missing and terms left out."""

import jax
import numpy as np
import pytest

import isindy_jax as ij
from benchmarks.gradients import disagreement, outcome, pendulum
from benchmarks.learning import spread_ratios

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("ISINDy", {"y", "t", "frequency", "penalty"}),
        ("MaximumLikelihood", {"y", "t", "frequency"}),
    ],
)
def test_both_modes_agree_with_finite_differences_on_through_a_forecast(method, arguments):
    errors = disagreement(outcome(method, forecast=True), pendulum(100))
    assert set(errors) == arguments
    assert np.max(list(errors.values())) < 1e-5


def test_a_batch_has_each_member_s_gradient_in_any_units_and_beside_bad_data():
    t = np.linspace(0, 4, 40)
    clean = np.stack([np.exp(-t), 1.5 - np.exp(-t)], axis=1)
    rng = np.random.default_rng(0)
    ys = clean + 0.01 * rng.normal(size=(3, *clean.shape))
    ys[0, 7, 1], ys[2, 3, 0] = np.nan, np.inf
    constraints = [ij.Conserve({"x0": 1, "x1": 1}), ij.Forbid("x0", "x1")]

    def rate(y):
        fit = ij.fit(t, y, library=ij.Polynomial(3), constraints=constraints)
        return fit.coefficients[1, 1]

    batched = jax.jit(jax.vmap(jax.value_and_grad(rate)))
    values, gradients = batched(ys)
    change = 1e-5 * rng.normal(size=ys.shape)
    differences = (batched(ys + change)[0] - batched(ys - change)[0]) / 2
    np.testing.assert_allclose(values, [1, 1, np.nan], atol=0.05)
    np.testing.assert_allclose((gradients * change).sum(axis=(1, 2))[:2], differences[:2], 1e-5)
    assert gradients[0, 7, 1] == 0
    np.testing.assert_array_equal(gradients[2], 0)
    for unit in (1e-6, 1e6):
        np.testing.assert_allclose(unit * batched(unit * ys)[1], gradients, atol=1e-5)


def test_errors_propagated_through_the_jacobian_match_the_spread_over_draws():
    ratios = spread_ratios(ij.ISINDy(0.3), ij.Polynomial(2, bias=False), 300)
    np.testing.assert_allclose(ratios, 1, atol=0.15)
