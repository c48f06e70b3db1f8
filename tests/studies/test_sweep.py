import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from tests.studies.toy import LIBRARY, SYSTEM, TRACES, Plain, Toy, assert_same, toy_sweep

KEY = jax.random.key(0)
CUBIC = ij.Polynomial(3, bias=False)


def test_the_papers_method_recovers_the_logistic_law_at_the_reference_rates():
    options = {"library": CUBIC, "method": ij.ISINDy(threshold=0.1)}
    study = ij.sweep(ij.systems.logistic(), noise=[0.1, 0.3, 0.5], trials=1000, key=KEY, **options)
    assert study.coefficients.shape == (3, 1000, 1, 3)
    # From an independent NumPy implementation, also over 1,000 draws.
    reference = np.array([0.98, 0.60, 0.39])
    sampling_error = np.sqrt(2 * reference * (1 - reference) / 1000)
    assert (np.abs(study.recovery_rate - reference) < 3 * sampling_error).all()


def test_the_default_method_is_maximum_likelihood_and_reports_standard_errors():
    study = ij.sweep(SYSTEM, noise=0.02, trials=100, key=KEY)
    assert study.terms == ("1", "x0", "x0^2", "x0^3")
    assert study.recovery_rate[0] > 0.85
    right = study.recovered[0]
    spread = study.coefficients[0, right].std(axis=0)
    np.testing.assert_allclose(study.standard_errors[0, right].mean(axis=0), spread, rtol=0.3)


def test_a_trial_is_the_fit_of_the_documented_draw():
    study = toy_sweep()
    y = np.asarray(SYSTEM.observe(jax.random.fold_in(KEY, 17), 0.3))[:, 0]
    features = np.stack([y[1:] + y[:-1], y[1:] ** 2 + y[:-1] ** 2], axis=1) / 2
    expected = np.linalg.lstsq(features, np.diff(y) / 0.2)[0]
    expected *= np.abs(expected) > 0.5
    np.testing.assert_allclose(study.coefficients[1, 17, 0], expected, rtol=1e-9)
    error = np.linalg.norm(expected - [1.6, -1]) / np.linalg.norm([1.6, -1])
    assert study.coefficient_error[1, 17] == pytest.approx(error)
    start_error = abs(y[0] - 0.1) / SYSTEM.states.std()
    assert study.initial_condition_error[1, 17] == pytest.approx(start_error)


def test_chunk_size_trial_count_and_other_levels_change_no_trial():
    study = toy_sweep()
    assert_same(toy_sweep(chunk_size=7), study)
    longer = toy_sweep(noise=[0.3], trials=5000)
    np.testing.assert_allclose(longer.coefficients[0, :40], study.coefficients[1], rtol=1e-10)
    assert len(np.unique(longer.initial_condition)) > 4990


def test_new_numbers_compile_nothing():
    toy_sweep()
    before = len(TRACES)
    toy_sweep(noise=[0.2, 0.1, 0], trials=3000, key=jax.random.key(5), method=Toy(0.7))
    toy_sweep(ij.systems.get("verhulst").replace(t=np.linspace(2, 9, 31)))
    toy_sweep(initial_condition=[0.2, 0.3], window=[(0, 6), (1, 7)])
    assert len(TRACES) == before
    toy_sweep(step=[0.5])
    assert len(TRACES) == before + 1


def test_every_cell_equals_its_own_sweep():
    study = toy_sweep(
        method={"toy": Toy(), "plain": Plain()},
        initial_condition=[0.1, 0.4],
        window=[(0, 6), (1, 7)],
        step=[0.2],
        threshold=[0.5, 1.0, 9.0],
    )
    assert list(study.axes) == [
        "method",
        "initial_condition",
        "window",
        "step",
        "threshold",
        "noise",
    ]
    assert study.coefficients.shape == (2, 2, 2, 1, 3, 2, 40, 1, 2)
    system = SYSTEM.replace(initial_condition=0.4).replace(t=1 + SYSTEM.t)
    alone = toy_sweep(system, method=Toy(1.0))
    np.testing.assert_allclose(study.coefficients[0, 1, 1, 0, 1], alone.coefficients, rtol=1e-9)
    # Both methods see the same noise, and the one without a threshold ignores that axis.
    for threshold in range(3):
        plain = study.coefficients[1, :, :, :, threshold]
        np.testing.assert_allclose(plain, study.coefficients[0, :, :, :, 0], rtol=1e-9)
    assert not study.support[0, :, :, :, 2].any()

    table = study.summary().set_index(list(study.axes)).sort_index()
    cell = table.loc[("toy", 0.4, (1, 7), 0.2, 1.0, 0.3)]
    assert cell["recovery_rate"] == alone.recovery_rate[1]
    assert cell["median_error"] == pytest.approx(np.median(alone.coefficient_error[1]))


def test_a_plain_field_is_scored_as_its_model_is():
    plain = toy_sweep(ij.systems.System(lambda t, x: 1.6 * x - x**2, SYSTEM.t, 0.1))
    np.testing.assert_array_equal(plain.recovered, toy_sweep().recovered)
    assert 0 < plain.recovered.mean() < 1


def test_a_library_that_lacks_a_true_term_is_never_scored_as_right():
    allee = ij.systems.get("allee").replace(t=SYSTEM.t)
    with pytest.warns(UserWarning, match=r"lacks the true terms 'x\^3'"):
        study = toy_sweep(allee, method=Toy(0.0))
    assert study.support.all()
    assert not study.recovery_rate.any()
    assert np.isnan(study.summary()[["median_error", "bias"]].to_numpy()).all()


def test_a_systems_inputs_reach_the_library():
    linear = ij.Polynomial(1, bias=False)
    model = ij.SparseODE(linear, [[-1.0, 2.0]], inputs={"u": jnp.sin})
    study = toy_sweep(ij.systems.System(model, SYSTEM.t, 1.0), library=linear, noise=0, trials=1)
    assert study.terms == ("x0", "u")
    np.testing.assert_allclose(study.coefficients[0, 0], [[-1, 2]], rtol=0.02)


def test_resimulation_matches_the_closed_form():
    study = toy_sweep(noise=[0.3], trials=64, simulate=True, horizon=2, method=Toy(0.7))
    t, spread = np.arange(41) * 0.2, SYSTEM.states.std()

    def solution(a, b, start):
        growth = np.expm1(a * t) / a if a else t
        denominator = 1 - b * start * growth
        return np.where(denominator > 0, start * np.exp(a * t) / denominator, np.inf)

    for trial in range(64):
        fitted = solution(*study.coefficients[0, trial, 0], study.initial_condition[0, trial, 0])
        distance = np.abs(fitted - solution(1.6, -1, 0.1)) / spread
        error = np.sqrt(np.mean(distance[:31] ** 2))
        assert study.simulation_error[0, trial] == pytest.approx(error, rel=1e-4)
        valid = np.argmax(np.append(distance, 1) > 0.4)
        assert study.forecast_time[0, trial] == pytest.approx(t[max(valid - 1, 0)])
        assert bool(study.simulation_status[0, trial]) == np.isinf(fitted[-1])
    assert np.isinf(study.simulation_error).any()
    assert study.forecast_time.max() == pytest.approx(8)


def test_progress_shows_in_a_terminal_and_not_in_a_pipe(monkeypatch):
    for terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        toy_sweep()
        assert "/80" in stream.getvalue() if terminal else stream.getvalue() == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": SYSTEM.model}, "systems.System"),
        ({"noise": []}, "noise must be a list"),
        ({"noise": None}, "noise must"),
        ({"noise": [-0.1]}, "negative"),
        ({"noise": "5%"}, "real numbers"),
        ({"trials": 0}, "at least 1"),
        ({"trials": 1e3}, "integer"),
        ({"trials": 10**9}, "store=DIR"),
        ({"key": 0}, "jax.random.key"),
        ({"library": 3}, "Polynomial"),
        ({"library": ij.Polynomial(5000)}, "too large"),
        ({"method": ij.ISINDy}, "must be a method"),
        ({"method": [Toy(), Toy()]}, "dict from labels"),
        ({"method": Plain(), "threshold": [0.1]}, "no threshold"),
        ({"method": ij.ISINDy([0.1, 0.2])}, "threshold"),
        ({"threshold": [[0.1, 0.2]]}, "threshold must be a list"),
        ({"window": (0, 3)}, "pair"),
        ({"window": [(3, 1)]}, "end after"),
        ({"window": [(-1, 3)]}, "starts at t = 0"),
        ({"window": [(0, 0.3)]}, "Too few samples"),
        ({"step": [0]}, "positive"),
        ({"step": [1e-12]}, "Too many samples"),
        ({"initial_condition": [[1, 2]]}, "initial_condition must"),
        ({"initial_condition": [-1]}, "blows up"),
        ({"horizon": 3}, "simulate=True"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"client": "scheduler"}, "Client"),
        ({"store": 3}, "path of a folder"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        toy_sweep(**options)


def test_uneven_times_are_windowed_not_resampled():
    uneven = SYSTEM.replace(t=np.linspace(0, 3, 61) ** 2)
    inside = uneven.replace(t=uneven.t[20:51])
    windowed = toy_sweep(uneven, window=[(1, 6.25)], library=LIBRARY)
    np.testing.assert_allclose(windowed.coefficients[0], toy_sweep(inside).coefficients)
    with pytest.raises(ValueError, match="uneven"):
        toy_sweep(uneven, window=[(1, 10)])
