"""The default estimator on experiments whose true terms are hard to find."""

import numpy as np
import pytest

import isindy_jax as ij
from benchmarks import lab_data as lab
from benchmarks.experiments import development, judging
from isindy_jax._identify.refine import _starting_point


def draw(rows, seed=0, variant=0):
    return rows[variant][2](np.random.default_rng([7, seed]))


def values(fit):
    coefficients = np.asarray(fit.coefficients)
    return coefficients[coefficients != 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "variant"),
    [
        (development.motor, 0),
        (development.wake, 0),
        (development.wake, 1),
        (development.fast_equilibrium, 1),
        (development.fragments, 0),
        (development.coarse_van_der_pol, 0),
        (development.epidemic, 0),
    ],
    ids=["step", "follower", "noisy follower", "stiff", "short runs", "coarse", "growing noise"],
)
def test_the_search_finds_the_true_terms(rows, variant):
    cases = [draw(rows, seed, variant) for seed in range(3)]
    assert [lab.selected(case.fit()) for case in cases] == [case.terms for case in cases]


@pytest.mark.slow
def test_of_two_terms_that_rest_cannot_tell_apart_the_simpler_is_taken_and_the_other_named():
    case = draw(development.mass_on_a_spring)
    fit = case.fit()
    assert lab.selected(fit) == case.terms
    assert any(f"[{x} u] in place of [{x}]" in fit.warnings[0] for x in "xv")


@pytest.mark.slow
def test_robertson_gives_its_rates_and_simulates():
    case = draw(development.robertson)
    fit = case.fit()
    np.testing.assert_allclose(values(fit), [-0.04, 1e4, 0.04, -1e4, -3e7, 3e7], rtol=1e-3)
    errors = np.asarray(fit.simulate(case.t).ys) - case.y
    assert (np.abs(errors).max(axis=0) < 1e-3 * case.y.max(axis=0)).all()


@pytest.mark.slow
def test_dry_friction_gives_its_four_terms_and_the_noise():
    case = draw(development.dry_friction)
    fit = case.fit()
    np.testing.assert_allclose(values(fit), [-1, 10, -2, -0.2], rtol=0.1)
    np.testing.assert_allclose(fit.noise_std, 0.02 * case.y.std(), rtol=0.1)


@pytest.mark.slow
def test_runs_that_a_cubic_traps_are_freed():
    case = draw(development.community, seed=9)
    fit = case.fit()
    assert lab.selected(fit) == case.terms
    assert "diverges" not in str(fit)


@pytest.mark.parametrize("variant", range(6))
def test_a_fast_and_a_slow_decay_on_log_spaced_times(variant):
    rate, clean = 10.0 ** (-2 - variant // 2), variant % 2 == 0
    fit = draw(development.chain, variant=variant).fit()
    np.testing.assert_allclose(values(fit), [-1, 1, -rate], rtol=1e-4 if clean else 0.04)
    assert not (clean and fit.warnings)


def test_a_fit_told_the_true_terms_scores_the_same_and_one_denied_them_worse():
    case = draw(development.triplicates)
    assert judging.judge(case) == (True, False, False, False)
    poor = ij.fit(case.t, case.y, names=["x"], constraints=[ij.Forbid("x", "x^2")])
    assert poor.estimate.score > judging.told_the_terms(case, poor).estimate.score + 10


@pytest.mark.parametrize(("constant", "share"), [(0.02, 0), (0, 0.02), (0.01, 0.02)])
def test_the_form_of_the_noise_is_found(constant, share):
    t = np.linspace(0, 5, 600)
    x = 5 * np.exp(-t)
    y = x + np.hypot(constant, share * x) * np.random.default_rng(0).normal(size=x.shape)
    fit = ij.fit(t, y)
    assert lab.selected(fit) == ({"x0"},)
    np.testing.assert_allclose(fit.estimate.noise_parts, [[constant, share]], rtol=0.3)
    weights = _starting_point(fit)[1][:, 0]
    assert (weights[-1] > 3 * weights[0]) == (share > 0)


def test_growing_noise_adds_no_term_to_a_cubic_decay():
    cases = [draw(development.cubic_decay, seed) for seed in range(10)]
    assert {frozenset(*lab.selected(case.fit())) for case in cases} == {frozenset({"x^3"})}


def test_a_state_driven_at_random_has_its_drift_found_and_says_so():
    t, rng = np.linspace(0, 60, 600), np.random.default_rng(0)
    x = [1.0]
    for kick in rng.normal(size=len(t) - 1):
        x.append(np.exp(-t[1]) * x[-1] + 0.5 * np.sqrt(t[1]) * kick)
    fit = ij.fit(t, lab.noisy(rng, np.array(x), 0.05))
    assert lab.selected(fit) == ({"x0"},)
    assert abs(values(fit)[0] + 1) < 3 * np.sqrt(2 / t[-1])
    assert "driven by process noise" in str(fit)
