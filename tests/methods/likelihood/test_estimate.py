"""The default estimator on white noise. Most cases share one shape, and so one compilation."""

import re

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import isindy_jax as ij
from benchmarks import lab_data as lab
from isindy_jax._methods.likelihood import linearised, method

T = lab.TIMES
TRUE = np.array([2 / 3, -4 / 3, -1, 1])
ORBIT = lab.solve(lab.predation, lab.START, T)


def draw(seed, level=0.1):
    return lab.noisy(np.random.default_rng(seed), ORBIT, level)


def active(fit, array):
    return np.asarray(array)[np.asarray(fit.coefficients) != 0]


def van_der_pol():
    t = 2 * T
    x = lab.solve(lambda t, x: (x[1], (1 - x[0] ** 2) * x[1] - x[0]), (0.5, 0), t)
    return t, lab.noisy(np.random.default_rng(0), x, 0.02)


def test_clean_data_gives_the_true_model():
    fit = ij.fit(T, ORBIT)
    assert lab.selected(fit) == lab.PREDATION
    np.testing.assert_allclose(active(fit, fit.coefficients), TRUE, rtol=1e-7)
    np.testing.assert_allclose(fit.states, ORBIT, atol=1e-7)
    assert fit.status == ij.Status.OK


def test_estimate_and_errors_are_those_of_least_squares_on_the_trajectory():
    y = draw(0)
    fit = ij.fit(T, y)

    def residuals(p):
        def field(t, x):
            return p[0] * x[0] + p[1] * x[0] * x[1], p[2] * x[1] + p[3] * x[0] * x[1]

        return ((lab.solve(field, p[4:], T) - y) / np.asarray(fit.noise_std)).ravel()

    best = least_squares(residuals, [*TRUE, *lab.START], diff_step=1e-6, xtol=1e-12)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    found = np.concatenate([active(fit, fit.coefficients), fit.initial_condition])
    assert np.all(np.abs(found - best.x) < 0.01 * errors)
    stated = np.concatenate([active(fit, fit.standard_errors), fit.initial_condition_errors])
    np.testing.assert_allclose(stated, errors, rtol=0.01)
    np.testing.assert_allclose(fit.noise_std, 0.1 * ORBIT.std(axis=0), rtol=0.06)


def test_heavy_noise_gives_the_true_terms_and_intervals_that_cover():
    fits = [ij.fit(T, draw(seed, 0.3)) for seed in range(30)]
    right = [fit for fit in fits if lab.selected(fit) == lab.PREDATION]
    assert len(right) >= 29
    scores = [(active(f, f.coefficients) - TRUE) / active(f, f.standard_errors) for f in right]
    assert 0.87 < np.mean(np.abs(scores) < 1.96) < 1


@pytest.mark.parametrize("seed", range(6))
def test_units_and_the_origin_of_time_change_no_term(seed):
    rng = np.random.default_rng(seed)
    y = draw(seed)
    a, b, c = (1e-6, 1e6, 1e6) if seed == 0 else 10 ** rng.uniform(-6, 6, 3)
    plain, scaled, shifted = ij.fit(T, y), ij.fit(c * T, y * [a, b]), ij.fit(T + 1e9, y)
    assert lab.selected(plain) == lab.selected(scaled) == lab.selected(shifted)
    expected = active(plain, plain.coefficients)
    np.testing.assert_allclose(
        active(scaled, scaled.coefficients) * c * [1, b, 1, a], expected, 1e-6
    )
    np.testing.assert_allclose(active(shifted, shifted.coefficients), expected, 1e-6)


def test_pure_noise_has_no_dynamics():
    noises = (np.random.default_rng(seed).normal(seed % 3, 1, ORBIT.shape) for seed in range(20))
    assert sum(not np.any(ij.fit(T, y).coefficients) for y in noises) >= 19


@pytest.mark.parametrize("value", [0.0, 3.7])
def test_a_state_at_rest_has_no_terms_and_is_called_unidentifiable(value):
    y = np.column_stack([lab.noisy(np.random.default_rng(0), np.exp(-T / 3), 0.01), 0 * T + value])
    fit = ij.fit(T, y)
    assert lab.selected(fit) == ({"x0"}, set())
    assert fit.status == ij.Status.AMBIGUOUS | ij.Status.COLLINEAR
    assert fit.noise_std[1] < 1e-12


@pytest.mark.parametrize("level", [0, 0.02])
def test_a_conserved_sum_is_reported_with_its_terms(level):
    a = 0.25 + 0.75 * np.exp(-0.8 * T)
    fit = ij.fit(T, lab.noisy(np.random.default_rng(0), np.column_stack([a, 1 - a]), level))
    assert fit.status & ij.Status.AMBIGUOUS
    named = np.asarray(fit.estimate.collinear).any(axis=0)
    assert [fit.terms[j] for j in np.flatnonzero(named)] == ["1", "x0", "x1"]
    assert np.any(fit.estimate.alternatives.rivals)


def test_runners_up_are_other_models_in_order():
    fit = ij.fit(T, draw(1))
    others = fit.estimate.alternatives
    scores = np.asarray(others.scores)
    assert np.all(np.isfinite(scores)) and scores[0] > 0 and np.all(np.diff(scores) >= 0)
    supports = np.concatenate([others.coefficients, fit.coefficients[None]]) != 0
    assert len(np.unique(supports, axis=0)) == len(supports)


def test_a_library_that_lacks_a_term_is_reported():
    t, y = van_der_pol()
    assert ij.fit(t, y).status == ij.Status.OK
    assert ij.fit(t, y, library=ij.Polynomial(2)).status & ij.Status.MISFIT


def test_a_known_noise_level_is_used_and_a_wrong_one_is_reported():
    level = 0.1 * ORBIT.std(axis=0)
    fit = ij.fit(T, draw(2), method=ij.MaximumLikelihood(noise_std=level))
    assert fit.status == ij.Status.OK
    np.testing.assert_array_equal(fit.noise_std, level)
    wrong = ij.fit(T, draw(2), method=ij.MaximumLikelihood(noise_std=level / 10))
    assert lab.selected(wrong) == lab.PREDATION
    assert wrong.status & ij.Status.MISFIT
    np.testing.assert_allclose(wrong.standard_errors, fit.standard_errors, rtol=0.1)


@pytest.mark.slow
def test_vmap_in_blocks_agrees_with_single_fits_and_isolates_a_bad_member(monkeypatch):
    batch = np.stack([draw(3), np.full_like(ORBIT, np.inf), draw(4, 0.3)])
    singles = [ij.fit(T, y) for y in batch[::2]]
    # Small enough for three blocks that overlap, as a long record has.
    monkeypatch.setattr(linearised, "_LARGEST_BLOCK", 2**14)
    # Other devices than the CPU run the members side by side.
    monkeypatch.setattr(method, "one_at_a_time", lambda function, *args: function(*args))
    fits = jax.jit(jax.vmap(lambda y: ij.fit(T, y)))(batch)
    assert fits.status.tolist() == [0, ij.Status.INVALID_DATA, 0]
    for member, single in zip(fits.coefficients[::2], singles, strict=True):
        np.testing.assert_allclose(member, single.coefficients, rtol=1e-8)


def test_a_batch_of_wide_fits_makes_no_batched_lapack_call():
    # Two such calls at once can deadlock JAX 0.10's CPU runtime.
    batch = jax.vmap(lambda y: ij.fit(T[:50], y, library=ij.Polynomial(1)))
    text = jax.jit(batch).lower(np.ones((2, 50, 6))).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", text)
    assert operands
    assert all(shape.count("x") == 1 for shape in operands)


@pytest.mark.slow
def test_constraints_hold_exactly():
    constraints = [
        ij.Require("x0", "x1^2"),
        ij.Fix("x1", "x1", -1.0),
        ij.Equality({("x0", "x0 x1"): 3, ("x1", "x0 x1"): 4}),
    ]
    fit = ij.fit(T, draw(5), constraints=constraints)
    assert lab.selected(fit) == ({"x0", "x0 x1", "x1^2"}, lab.PREDATION[1])
    _, prey, _, decay, predator = active(fit, fit.coefficients)
    assert decay == -1
    assert 3 * prey + 4 * predator == pytest.approx(0, abs=1e-12)
    _, prey_error, _, decay_error, predator_error = active(fit, fit.standard_errors)
    assert decay_error == 0
    assert 3 * prey_error == pytest.approx(4 * predator_error)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"noise": "pink"}, "proportional"), ({"noise_std": -1}, "not negative")],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        ij.MaximumLikelihood(**options)


def test_a_noise_level_per_state_must_match_the_states():
    with pytest.raises(ValueError, match="2 states are observed"):
        ij.fit(T, ORBIT, method=ij.MaximumLikelihood(noise_std=[1, 2, 3]))
