import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import isindy_jax as ij
from benchmarks.calibration import development, measured

T = np.linspace(0, 12, 60)
ORAL = "A' = -a*A; c' = a*A - e*c"


def noise(seed, level, shape=T.shape):
    return level * np.random.default_rng(seed).normal(size=shape)


def oral(t, a, e, dose=10.0):
    """Bateman's solution for the second compartment."""
    return dose * a / (a - e) * (np.exp(-e * t) - np.exp(-a * t))


def logistic(t, r, limit, first):
    return limit / (1 + (limit / first - 1) * np.exp(-r * t))


def calibrate_oral(y, t=T, dose=10.0, **options):
    return ij.calibrate(ORAL, t, y, names=["c"], start={"A": dose, "c": 0}, **options)


Y = oral(T, 1.5, 0.2) + noise(0, 0.1)


def test_values_errors_and_intervals_are_those_of_nonlinear_least_squares():
    best, covariance = curve_fit(lambda t, a, e: oral(t, a, e), T, Y, [1.5, 0.2])
    errors, fit = np.sqrt(np.diag(covariance)), calibrate_oral(Y)
    assert fit.names == ("A", "c")
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-4)
    np.testing.assert_allclose(list(fit.parameter_errors.values()), errors, rtol=1e-2)
    half = stats.t.ppf(0.975, len(T) - 2) * errors[0]
    np.testing.assert_allclose(fit.intervals().parameters["a"] - best[0], [-half, half], rtol=0.02)
    np.testing.assert_allclose(fit.states[:, 0], 10 * np.exp(-best[0] * T), atol=1e-3)
    assert fit.status == 0


@pytest.mark.parametrize(("time", "amount"), [(1e5, 1e-7), (1e-4, 1e9)])
def test_units_change_nothing_but_the_units(time, amount):
    plain, scaled = calibrate_oral(Y), calibrate_oral(amount * Y, time * T, amount * 10)
    for name, value in plain.parameters.items():
        assert scaled.parameters[name] * time == pytest.approx(value, rel=1e-5)


def test_a_start_before_the_first_sample_is_integrated_up_to_it():
    best = curve_fit(lambda t, a, e: oral(t, a, e), T[4:], Y[4:], [1.5, 0.2])[0]
    fit = calibrate_oral(Y[4:], T[4:], t0=0)
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-4)


@pytest.mark.slow
def test_a_bound_holds_and_the_rest_is_fitted_to_it():
    best = curve_fit(lambda t, e: oral(t, 1.2, e), T, Y, [0.2])[0]
    method = ij.MaximumLikelihood(noise="constant")
    fit = calibrate_oral(Y, bounds={"a": (None, 1.2)}, method=method)
    assert fit.parameters["a"] == 1.2
    assert fit.parameters["e"] == pytest.approx(best[0], rel=1e-4)


@pytest.mark.slow
def test_rates_that_can_change_places_are_called_ambiguous_and_a_guess_decides(tmp_path):
    for a, e in (1.5, 0.2), (0.2, 1.5):
        fit = ij.calibrate(ORAL, T, Y, names=["c"], start={"c": 0}, guess={"a": a, "e": e})
        assert fit.parameters["a"] == pytest.approx(a, rel=0.05)
        assert fit.status & ij.Status.AMBIGUOUS
        np.testing.assert_allclose(fit.estimate.parameters.rival[0], [e, a], rtol=0.05)
    for seed in range(5):
        y = oral(T, 0.8, 0.2) + noise(seed, 0.03)
        far = ij.calibrate(ORAL, T, y, names=["c"], start={"c": 0}, guess={"a": 9, "e": 9})
        assert far.status & ij.Status.AMBIGUOUS
    fit.save(tmp_path / "fit.json")
    assert "Other values fit as well: a = 1.5" in ij.load(tmp_path / "fit.json").warnings[0]


@pytest.mark.slow
def test_a_second_optimum_along_a_valley_is_found_and_named():
    law = next(law for law in development.LAWS if law.name.startswith("Bergman"))
    y = law.observe(1000)
    fit = law.calibrate(y)
    np.testing.assert_allclose(law.values(fit), law.least_squares(law.truth, y), rtol=0.01)
    rival = np.append(fit.estimate.parameters.rival[0], fit.initial_condition[0])
    assert rival[1] > 1.3 * fit.parameters["B"]
    assert law.misfit(law.least_squares(rival, y), y) < law.misfit(law.values(fit), y) + 4


@pytest.mark.slow
def test_a_measured_expression_and_a_start_written_in_parameters():
    y = 3 * oral(T, 1.5, 0.2) + 2 + noise(1, 0.2)
    best, covariance = curve_fit(lambda t, a, e, b: 3 * oral(t, a, e) + b, T, y, [1.5, 0.2, 2])
    text = ORAL + "; signal = 3*c + b"
    fit = ij.calibrate(text, T, y, names=["signal"], start={"A": "10 + 0*b", "c": 0})
    np.testing.assert_allclose(list(fit.parameters.values()), best, rtol=1e-3)
    errors = list(fit.parameter_errors.values())
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=2e-2)
    np.testing.assert_allclose(fit.residuals[:, 0], y - 3 * oral(T, *best[:2]) - best[2], atol=1e-3)


@pytest.mark.slow
def test_a_product_alone_is_determined():
    fit = ij.calibrate("x' = -a*b*x", T, 5 * np.exp(-0.4 * T) + noise(2, 0.02))
    assert fit.parameters["a"] * fit.parameters["b"] == pytest.approx(0.4, rel=0.01)
    assert np.isinf(list(fit.parameter_errors.values())).all()
    assert np.isfinite(fit.initial_condition_errors).all()


@pytest.mark.slow
def test_shared_and_per_run_parameters_are_those_of_one_joint_fit():
    times = [T[:20], T[::2], T[5:45]]

    def joint(_, r, *own):
        return np.concatenate(
            [logistic(t - t[0], r, own[i], own[3 + i]) for i, t in enumerate(times)]
        )

    truth = [1.3, 20, 50, 35, 1, 2, 4]
    y = joint(None, *truth) + noise(3, 0.3, 90)
    best, covariance = curve_fit(joint, None, y, truth)
    fit = ij.calibrate("x' = r*x*(1 - x/K)", times, np.split(y, [20, 50]), per_run=["K"])
    found = [[fit.parameters["r"]], fit.parameters["K"], fit.initial_condition[:, 0]]
    errors = fit.parameter_errors
    errors = [[errors["r"]], errors["K"], fit.initial_condition_errors[:, 0]]
    np.testing.assert_allclose(np.concatenate(found), best, rtol=1e-3)
    np.testing.assert_allclose(np.concatenate(errors), np.sqrt(np.diag(covariance)), rtol=2e-2)


@pytest.mark.slow
def test_a_long_chaotic_record_is_calibrated_with_a_state_hidden():
    def lorenz(_, v):
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    t = np.linspace(0, 20, 1000)
    x = solve_ivp(lorenz, (0, 20), [-8, 7, 27], t_eval=t, rtol=1e-10, atol=1e-10).y.T[:, ::2]
    text = "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z"
    fit = ij.calibrate(text, t, x + noise(4, 0.4, x.shape), names=["x", "z"])
    np.testing.assert_allclose(list(fit.parameters.values()), [10, 28, 8 / 3], rtol=0.01)
    np.testing.assert_allclose(fit.noise_std, 0.4, rtol=0.1)


@pytest.mark.slow
def test_it_works_under_vmap_and_grad():
    def rate(y):
        fit = ij.calibrate("x' = -k*x", T, y, start={"x": 5.0})
        return fit.parameters["k"]

    ys = 5 * np.exp(-0.4 * T) + noise(5, 0.05, (3, len(T)))
    rates, gradients = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.asarray(ys))
    for k, gradient, y in zip(rates, gradients, ys, strict=True):
        # The implicit function theorem, on the normal equation of the closed form.
        curve = 5 * np.exp(-k * T)
        assert (y - curve) @ (T * curve) == pytest.approx(0, abs=1e-3)
        expected = -T * curve / ((T * curve) @ (T * curve) - (y - curve) @ (T**2 * curve))
        np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_the_score_ranks_laws_beside_a_sparse_fit():
    y = logistic(T, 0.9, 20, 0.5) + noise(6, 0.3)
    right = ij.calibrate("x' = r*x*(1 - x/K)", T, y).estimate.score
    wrong = ij.calibrate("x' = r*x*log(K/x)", T, y).estimate.score
    # The search finds the same curve, and pays a little otherwise for its two terms.
    assert abs(right - ij.fit(T, y).estimate.score) < 6 < wrong - right


@pytest.mark.slow
@pytest.mark.skipif(not measured.DATA.exists(), reason="the measured data sets are absent")
@pytest.mark.parametrize("source", [measured.influenza, measured.pinene, measured.wells])
def test_measured_files_give_their_reference_values(source):
    rows = list(source())
    assert rows
    assert [row for row in rows if not row.agrees] == []


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (T, {}, "equations come first"),
        (ORAL, {"names": None}, "Say which are measured"),
        (ORAL, {"names": ["C"]}, "'C' is none of the states"),
        (ORAL + "; z = 2*a", {"names": ["z"]}, "without any state"),
        (ORAL, {"start": {"B": 1}}, "no state 'B'"),
        (ORAL, {"start": [1, 2]}, "dictionary"),
        (ORAL, {"start": {"A": [1, 2]}}, "one number"),
        (ORAL, {"start": {"A": np.nan}}, "finite"),
        (ORAL, {"start": {"A": "c", "c": "2*a"}}, "own start is an expression"),
        (ORAL, {"start": {"A": 1}, "guess": {"A": 2}}, "is given"),
        (ORAL, {"guess": {"k": 1}}, "no parameter 'k'"),
        (ORAL, {"guess": {"a": -1}, "bounds": {"a": (0, None)}}, "outside its bounds"),
        (ORAL, {"bounds": {"a": (2, 1)}}, "lower below upper"),
        (ORAL, {"per_run": ["k"]}, "no parameter 'k'"),
        ("c' = -k*c + e^(-t/4)", {}, "Write exp"),
        ("c(0) = 1; c' = -k*c", {}, "start="),
        ("x' = c - k*x", {}, "pass inputs='c'"),
        (ORAL, {"t0": "2024-01-01"}, "t0 must be"),
        (ORAL, {"t0": 1}, "after the first sample"),
        (ORAL, {"attempts": 0}, "attempts"),
        (ORAL, {"inputs": {"u": T}}, "does not use the input 'u'"),
        (ORAL, {"inputs": {"A": T}}, "'A'"),
        (ORAL, {"method": ij.ISINDy(0.1)}, "only MaximumLikelihood"),
        ("c' = -c", {"start": {"c": 1}}, "nothing to estimate"),
        ("c' = " + " + ".join(f"k{i}*c" for i in range(70)), {}, "only 60 measurements"),
    ],
)
def test_bad_arguments_are_named(text, options, message):
    with pytest.raises(ValueError, match=message):
        ij.calibrate(text, T, Y, **{"names": ["c"]} | options)


def test_names_may_not_swap_columns_that_name_states():
    with pytest.raises(ValueError, match="would swap them"):
        ij.calibrate(ORAL, T, {"c": Y, "A": Y}, names=["A", "c"])


@pytest.mark.slow
def test_a_start_written_as_an_input_follows_other_inputs():
    ys = [dose * np.exp(-k * T) + noise(7, 0.01) for dose, k in ((5, 0.5), (2, 0.25))]
    options = {"inputs": {"dose": [5.0, 2.0]}, "start": {"x": "dose"}, "per_run": "k"}
    fit = ij.calibrate("x' = -k*x", [T, T], ys, **options)
    k = fit.parameters["k"][1]
    found = fit.simulate(T, run=1, inputs={"dose": 50.0}).ys[:, 0]
    np.testing.assert_allclose(found, 50 * np.exp(-k * T), rtol=1e-4)
    assert fit.to_numpy(run=1)(0, [3.0]) == pytest.approx(-3 * k)
    band = fit.bootstrap(jax.random.key(0), 3).forecast(T, run=1, inputs={"dose": 50.0})
    np.testing.assert_allclose(band.median[:, 0], found, rtol=0.05)
