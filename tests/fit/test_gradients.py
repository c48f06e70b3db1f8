"""Derivatives through the whole of `fit`, with values missing and terms left out."""

import numpy as np
import pytest

import isindy_jax as ij
from benchmarks.gradients import disagreement, outcome, pendulum
from benchmarks.learning import spread_ratios

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "forecast", "arguments"),
    [
        ("ISINDy", True, {"y", "t", "frequency", "penalty"}),
        ("MaximumLikelihood", False, {"y", "t", "frequency"}),
    ],
)
def test_both_modes_agree_with_finite_differences(method, forecast, arguments):
    errors = disagreement(outcome(method, forecast=forecast), pendulum(100))
    assert set(errors) == arguments
    assert np.max(list(errors.values())) < 1e-5


def test_errors_propagated_through_the_jacobian_match_the_spread_over_draws():
    ratios = spread_ratios(ij.ISINDy(0.3), ij.Polynomial(2, bias=False), 300)
    np.testing.assert_allclose(ratios, 1, atol=0.15)
