"""The default estimator on the faults of real measurements, simulated and measured."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import isindy_jax as ij
from benchmarks import lab_data as lab
from benchmarks import measured_files

DATA = measured_files.DATA
needs_data = pytest.mark.skipif(not DATA.exists(), reason="the measured data sets are absent")


def equation(fit, row):
    pairs = zip(fit.terms, np.asarray(fit.coefficients)[row], strict=True)
    return {term: value for term, value in pairs if value}


@pytest.mark.slow
@pytest.mark.parametrize("make", lab.CASES, ids=lambda make: make.__name__)
def test_the_true_terms_survive(make):
    cases = [make(np.random.default_rng(seed)) for seed in range(3)]
    assert [lab.selected(case.fit()) for case in cases] == [case.terms for case in cases]


@pytest.mark.slow
def test_outliers_do_not_count_as_noise():
    case = lab.outliers(np.random.default_rng(0))
    spread = lab.solve(lab.predation, lab.START, lab.TIMES).std(axis=0)
    np.testing.assert_allclose(case.fit().noise_std, lab.NOISE * spread, rtol=0.08)


@pytest.mark.slow
def test_correlated_noise_widens_the_errors_as_theory_says():
    rng = np.random.default_rng(0)
    white = ij.fit(lab.TIMES, lab.noisy(rng, lab.solve(lab.predation, lab.START, lab.TIMES)))
    correlated = lab.autocorrelated(rng).fit()
    assert correlated.status & ij.Status.MISFIT
    widening = np.sqrt((1 + 0.7) / (1 - 0.7))
    np.testing.assert_allclose(correlated.standard_errors, widening * white.standard_errors, 0.25)


@pytest.mark.slow
def test_steps_in_a_sampled_input_bias_nothing_and_are_reported():
    fits = [lab.switched(np.random.default_rng(seed)).fit() for seed in range(20)]
    rates = np.array([[fit.coefficients[0, 1], fit.standard_errors[0, 1]] for fit in fits])
    assert abs(np.mean((rates[:, 0] + 0.05) / rates[:, 1])) < 3 / np.sqrt(len(fits))
    assert "starts afresh after a gap or a step in an input" in str(fits[0])


@pytest.mark.slow
def test_a_held_input_is_integrated_exactly():
    t, levels = np.arange(60.0), np.random.default_rng(0).normal(size=60)
    x = lfilter([0, 2 * (1 - np.exp(-0.5))], [1, -np.exp(-0.5)], levels)  # x' = u - x / 2

    def held(time):
        return jnp.asarray(levels)[jnp.searchsorted(t, time, side="right") - 1]

    fit = ij.fit(t, x, inputs=held, library=ij.Polynomial(2))
    assert equation(fit, 0) == pytest.approx({"x0": -0.5, "u0": 1}, rel=1e-4)


@needs_data
def test_lynx_and_hare_follow_lotka_volterra():
    fit = ij.fit(ij.read(DATA / "lynx-hare.csv"))
    assert equation(fit, 0) == pytest.approx({"Lynx": -0.84, "Lynx Hare": 0.026}, rel=0.2)
    assert equation(fit, 1) == pytest.approx({"Hare": 0.55, "Lynx Hare": -0.028}, rel=0.2)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("runs", [(1,), (2,), (3,), (1, 2, 3)], ids=str)
def test_a_measured_pendulum_has_gravity_and_damping_only(runs):
    table = np.loadtxt(DATA / "pendulum.csv", delimiter=",", skiprows=1)
    _, t, theta = zip(*(table[table[:, 0] == run].T for run in runs), strict=True)
    library = ij.Polynomial(1) + ij.Trigonometric([1])
    force = equation(ij.fit(list(t), list(theta), library=library, order=2, names=["theta"]), 1)
    assert force.keys() == {"sin(theta)", "theta'"}
    assert force["sin(theta)"] == pytest.approx(64.05, rel=0.01)
    assert force["theta'"] == pytest.approx(-0.055, rel=0.1)


@needs_data
@pytest.mark.slow
def test_measured_laws_follow_their_data_as_closely_as_least_squares():
    ratios = dict(measured_files.error_ratios())
    assert len(ratios) == 14
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1), abs=0.1)


@needs_data
@pytest.mark.slow
def test_a_measured_heater_keeps_both_time_constants():
    data = ij.read(DATA / "heater-step.csv", states=["T1"], inputs=["Q1"])
    force = equation(ij.fit(data, library=ij.Polynomial(1), order=2), 1)
    rates = np.roots([1, -force["T1'"], -force["T1"]])
    np.testing.assert_allclose(np.sort(-1 / rates), [21.5, 141], rtol=0.05)


@needs_data
@pytest.mark.slow
def test_a_measured_stage_has_its_published_force_and_friction():
    assert measured_files.stage_force() == pytest.approx(measured_files.PUBLISHED, rel=0.1)
