"""ISINDy and its baselines against the figures printed in the paper."""

import jax
import numpy as np
import pytest

import isindy_jax as ij
from benchmarks.paper import published
from benchmarks.paper.published import LIBRARY


def nonzero(fit):
    coefficients = np.asarray(fit.coefficients)
    return coefficients[coefficients != 0]


@pytest.mark.parametrize("name", published.EXPERIMENTS)
def test_noise_free_columns(name):
    system, table = ij.systems.get(name), published.EXPERIMENTS[name]
    methods = [
        ij.ISINDy(table.threshold, smoother=None),
        ij.InSINDy(table.threshold),
        ij.ISINDy(table.threshold),
    ]
    fits = [ij.fit(system.t, system.states, library=LIBRARY, method=method) for method in methods]
    for fit in fits:
        np.testing.assert_array_equal(fit.coefficients != 0, system.coefficients(LIBRARY) != 0)
        assert fit.status == 0
    np.testing.assert_allclose(nonzero(fits[0]), table.isindy, rtol=0, atol=1e-4)
    np.testing.assert_allclose(fits[0].initial_condition, table.start, rtol=0, atol=1e-4)
    np.testing.assert_allclose(nonzero(fits[1]), table.insindy, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", published.SINE_STUDIES)
def test_sine_table(name):
    study, t = published.SINE_STUDIES[name], np.linspace(0, 5, 501)
    method = ij.ISINDy(study.threshold, smoother=None)
    for start in published.SINE_STARTS:
        exact = 2 * np.arctan(np.tan(start / 2) * np.exp(-t))
        fit = ij.fit(t, exact, library=study.library, method=method)
        column = published.SINE_STARTS[5:].index(abs(start))
        expected = {term: row[column] for term, row in study.coefficients.items()}
        pairs = zip(fit.terms, fit.coefficients[0].tolist(), strict=True)
        assert {term: value for term, value in pairs if value} == pytest.approx(expected, abs=2e-4)
        assert fit.initial_condition[0] == pytest.approx(
            np.sign(start) * study.start[column], abs=2e-4
        )


def test_recovery_rates_match_an_independent_implementation():
    name = "lorenz"
    levels, rates = map(np.array, zip(*published.REFERENCE_RATES[name].items(), strict=True))
    method, trials = ij.ISINDy(published.EXPERIMENTS[name].threshold), 300
    study = ij.sweep(
        ij.systems.get(name), levels, trials, jax.random.key(0), library=LIBRARY, method=method
    )
    error = np.sqrt(rates * (1 - rates) * (1 / trials + 1 / published.REFERENCE_DRAWS))
    assert np.all(np.abs(study.recovery_rate - rates) < 3 * error)
