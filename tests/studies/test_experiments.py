import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import isindy_jax as ij
from isindy_jax._studies.axes import read_axes
from isindy_jax._studies.design import design
from isindy_jax._studies.gauge import aligned, gauge_of
from isindy_jax._studies.protocol import Protocol
from tests.studies.toy import LIBRARY, SYSTEM, TRACES, Toy, assert_same, toy_sweep

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
DECAY = ij.systems.System("x' = -x", [0, 0.1, 0.2], [1])
SIR = "S' = -b*S*I; I' = b*S*I - g*I"
SPRING = ij.systems.System("v' = -4*x - 0.4*v; x' = v", np.linspace(0, 6, 61), [0, 1])


def designed(system=SYSTEM, library=None, method=None, trials=40, **protocol):
    axes = read_axes(1, noise=0.1, threshold=None, window=None, step=None, initial_condition=None)
    return design(system, library, method, axes, trials, KEY, None, Protocol(**protocol))


def logistic(t, start):
    return start * np.exp(1.6 * t) / (1 + start * np.expm1(1.6 * t) / 1.6)


def toy_fit(t, y):
    features = np.stack([y[1:] + y[:-1], y[1:] ** 2 + y[:-1] ** 2], axis=1) / 2
    found = np.linalg.lstsq(features, np.diff(y) / np.diff(t))[0]
    return found * (np.abs(found) > 0.5)


def uniform(key, states, level):
    return states + level * jax.random.uniform(key, states.shape, minval=-1)


def test_a_trial_fits_what_the_noise_model_gives_and_no_fit_is_compiled_again():
    white = toy_sweep()
    before = len(TRACES)
    study = toy_sweep(noise_model={"white": ij.noise.White(), "own": uniform})
    assert len(TRACES) == before
    assert study.axes == {"noise_model": ("white", "own"), "noise": (0.05, 0.3)}
    np.testing.assert_array_equal(study.coefficients[0], white.coefficients)
    y = np.asarray(uniform(jax.random.fold_in(KEY, 17), SYSTEM.states, 0.05))
    np.testing.assert_allclose(study.coefficients[1, 0, 17, 0], toy_fit(SYSTEM.t, y[:, 0]))


def test_a_nan_in_any_one_trial_is_a_missing_value():
    rare = jax.random.key_data(jax.random.fold_in(KEY, 39))

    def seldom(key, states, level):
        return states.at[3].multiply(jnp.where((jax.random.key_data(key) == rare).all(), np.nan, 1))

    assert designed(noise_model=seldom, trials=39)[1][0].problem.complete
    assert not designed(noise_model=seldom)[1][0].problem.complete
    assert not designed(noise_model=seldom, trials=10**9)[1][0].problem.complete
    with pytest.raises(ValueError, match=r"'SINDy'.*seldom.*missing values"):
        designed(noise_model=seldom, method=ij.SINDy(0.1))


@pytest.mark.slow
def test_random_starts_and_times_follow_the_closed_form_or_fail():
    options = {"random_starts": (-0.2, 1.0), "random_times": True}
    study = toy_sweep(noise=[0.001], trials=12, **options)
    starts, times = [], []
    for trial in range(12):
        t, y, states = ij.draw(SYSTEM, 0.001, trial, KEY, **options)
        starts.append(states[0, 0])
        times.append(t[1:-1])
        assert (t[0], t[-1]) == (0, 6)
        if starts[-1] < 0:
            assert study.status[0, trial] == ij.Status.INVALID_DATA
            continue
        np.testing.assert_allclose(states[:, 0], logistic(t, starts[-1]), rtol=1e-9)
        np.testing.assert_allclose(study.coefficients[0, trial, 0], toy_fit(t, y[:, 0]), rtol=1e-6)
        error = abs(y[0, 0] - starts[-1]) / states.std()
        assert study.initial_condition_error[0, trial] == pytest.approx(error)
    assert -0.2 < min(starts) < 0 < max(starts) < 1
    assert scipy.stats.kstest(np.ravel(times) / 6, "uniform").pvalue > 0.01


def test_runs_have_their_own_starts_and_noise_and_the_first_is_unchanged():
    t, y, states = ij.draw(SYSTEM, 0.1, 3, KEY, runs=[[0.1], [0.1], [2.0]])
    np.testing.assert_allclose(states[2][:, 0], logistic(t[2], 2.0))
    np.testing.assert_allclose(y[0], SYSTEM.observe(jax.random.fold_in(KEY, 3), 0.1))
    assert (y[0] != y[1]).all()
    outline, cases = designed(runs=[1, 3])
    assert outline.axes["runs"] == (1, 3)
    assert [case.problem.run_lengths for case in cases] == [(31,), (31, 31, 31)]


def test_measured_states_come_first_and_the_truth_follows_them():
    linear = ij.Polynomial(1, bias=False)
    for options, hidden in (({"order": 2}, 0), ({"measured": "x"}, 1)):
        outline, (case,) = designed(SPRING, linear, **options)
        assert (outline.names, case.problem.hidden) == (("x", "v"), hidden)
        np.testing.assert_allclose(outline.truth, [[0, 1], [-4, -0.4]])
        np.testing.assert_array_equal(case.problem.y[:, 0], SPRING.states[:, 1])


@pytest.mark.parametrize("shift", [0, 28])
def test_a_rescaled_and_shifted_hidden_state_is_the_true_model(shift):
    library, names = ij.Polynomial(2), ("x", "y", "z")

    def coefficients(text, **values):
        system = ij.systems.System(text, [0, 0.01], [1, 2, 3], parameters=values)
        return system.coefficients(library)

    truth = coefficients("x' = 10*y - 10*x; y' = 28*x - y - x*z; z' = x*y - 2*z")
    # With the true z equal to -3 z + shift.
    text = "x' = 10*y - 10*x; y' = (28 - s)*x - y + 3*x*z; z' = -x*y/3 - 2*z + 2*s/3"
    found = coefficients(text, s=shift)
    gauge, align = gauge_of(truth, library.symbolic(names), 1), jax.jit(aligned)
    errors = 0.01 * np.abs(found)
    errors[1, library.terms(names).index("x z")] = 0
    own, own_errors, start = align(gauge, truth, found, errors, np.array([1.0, 2.0, 5.0]))
    np.testing.assert_allclose(own, truth, rtol=1e-9)
    np.testing.assert_allclose(start, [1, 2, shift - 15])
    assert own_errors[2, library.terms(names).index("x y")] == pytest.approx(0.01)
    assert np.isnan(own_errors[1, library.terms(names).index("x z")])
    # A rate of 20 in place of 28 shows, whichever term holds it.
    other = coefficients(text.replace("28", "20"), s=shift and 20.0)
    own = align(gauge, truth, other, errors, np.zeros(3))[0]
    np.testing.assert_allclose(own, np.where(truth == 28, 20, truth), rtol=1e-6)
    found[0, 0] = 0.5
    own = align(gauge, truth, found, errors, np.zeros(3))[0]
    assert np.argwhere((own != 0) != (truth != 0)).tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("text", "damping", "start"),
    [
        ("x' = 3*h; h' = -4*x/3 - 0.4*h", 0.4, 6.0),
        ("x' = 3*h - 0.4*x; h' = -4*x/3", 0.4, 5.6),  # v = 3 h - 0.4 x
        ("x' = 3*h - 0.5*x; h' = -4*x/3", 0.5, 5.5),
    ],
)
def test_the_damping_may_be_on_either_state_of_a_spring(text, damping, start):
    library = ij.Polynomial(2)
    truth, found = (
        ij.systems.System(law, [0, 0.01], [1, 2]).coefficients(library)
        for law in ("x' = h; h' = -4*x - 0.4*h", text)
    )
    gauge = gauge_of(truth, library.symbolic(("x", "h")), 1)
    own, _, first = jax.jit(aligned)(gauge, truth, found, 0.01 * abs(found), np.array([1.0, 2.0]))
    np.testing.assert_allclose(own, np.where(truth == -0.4, -damping, truth), rtol=1e-8)
    np.testing.assert_allclose(first, [1, start], rtol=1e-8)


def test_a_laws_true_values_are_solved_for():
    outline, _ = designed(law="x0' = r*x0*(1 - x0/K)")
    assert dict(zip(outline.parameters, outline.true_parameters, strict=True)) == pytest.approx(
        {"r": 1.6, "K": 1.6}
    )
    with pytest.warns(UserWarning, match=r"does not determine \['a', 'b'\]"):
        outline, _ = designed(law="x0' = a*b*x0 - c*x0^2")
    assert outline.true_parameters == (None, None, pytest.approx(1))


@pytest.mark.slow
def test_a_store_knows_its_experiment(tmp_path):
    first = toy_sweep(noise_model=uniform, store=tmp_path)
    assert_same(toy_sweep(noise_model=lambda *given: uniform(*given), store=tmp_path), first)
    for other, name in (
        ({"noise_model": lambda key, x, level: uniform(key, x, 1.001 * level)}, "values"),
        ({}, "noise model"),
        ({"noise_model": uniform, "random_times": True}, "random times"),
    ):
        with pytest.raises(ValueError, match=f"other settings.*{name}"):
            toy_sweep(store=tmp_path, **other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_model": "white"}, "ij.noise"),
        ({"noise_model": ij.noise.White}, "ij.noise"),
        ({"noise_model": lambda key, x, level: x[:, 0]}, r"shape \(31, 1\)"),
        ({"noise_model": lambda key, x, level: np.asarray(x)}, "cannot be traced"),
        ({"noise_model": lambda key, x, level: x + RANDOM.normal(size=x.shape)}, "same draw"),
        ({"random_starts": lambda key: RANDOM.uniform(size=1)}, "same draw"),
        ({"noise_model": ij.noise.Process(DECAY)}, "other equations"),
        ({"noise_model": lambda x: x}, r"f\(key, states, level\)"),
        ({"noise_model": lambda key, x, level: x / 0}, "infinite"),
        ({"noise_model": ij.noise.White([1.0, 2.0])}, "each of the 1 states"),
        ({"runs": 0}, "at least 1"),
        ({"runs": [0.1, 0.5]}, "each run's start"),
        ({"runs": [[0.1]], "initial_condition": [0.2]}, "leave initial_condition out"),
        ({"random_starts": (2, 1)}, "corner"),
        ({"random_starts": lambda key: jnp.zeros(2)}, r"shape \(1,\)"),
        ({"random_times": 0.5}, "True or False"),
        ({"measured": ["y"]}, "no state 'y'"),
        ({"order": 2}, "derivative of 'x0'"),
        ({"system": SPRING, "measured": "x"}, "Toy cannot take hidden"),
        ({"law": "x0' = a*x0"}, "leave library"),
        ({"law": "y' = a*y", "library": None}, "system's names"),
        ({"law": "x0' = a*x0", "library": None}, "Toy cannot take a known law"),
        ({"law_options": {}}, "needs law"),
    ],
)
def test_bad_experiments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        toy_sweep(**{"method": Toy(), "library": LIBRARY, **options})


@pytest.mark.slow
def test_a_sweep_of_calibrate_is_calibrate_on_each_draw():
    t, truth = np.linspace(0, 14, 30), {"b": 0.002, "g": 0.45}
    system = ij.systems.System(SIR, t, [760, 3], parameters=truth)
    options = {"law": SIR, "law_options": {"start": {"S": 760}}, "measured": "I"}
    study = ij.sweep(system, 0.05, 30, KEY, **options)
    assert study.recovery_rate[0] > 0.9
    for name, value in truth.items():
        scores = (study.parameters[name] - value) / study.parameter_errors[name]
        assert abs(scores.mean()) < 0.6 < scores.std() < 1.5


@pytest.mark.slow
def test_a_hidden_state_is_scored_in_the_systems_own_units():
    def estimate(t, y, library):
        # The spring, with v = -2 h.
        return jnp.array([[0.0, -2.0], [2.0, -0.4]])

    options = {"library": ij.Polynomial(1, bias=False), "method": ij.External(estimate, jit=True)}
    study = ij.sweep(SPRING, 0.01, 2, KEY, measured="x", **options)
    assert study.recovered.all()
    np.testing.assert_allclose(study.coefficients[0, 0], [[0, 1], [-4, -0.4]], rtol=1e-9)


@pytest.mark.slow
def test_a_resimulation_follows_its_own_trials_start():
    study = toy_sweep(noise=[0], trials=4, random_starts=(0.05, 1.0), simulate=True, horizon=2)
    assert np.ptp(study.initial_condition) > 0.2
    assert study.simulation_error.max() < 0.05
    np.testing.assert_allclose(study.forecast_time, 8)


@pytest.mark.slow
def test_a_stiff_system_gets_the_stiff_rule():
    system = ij.systems.System(lambda t, x: [-x[0], 1e6 * (x[0] - x[1])], SYSTEM.t, [1.0, 1.0])
    t, _, states = ij.draw(system, 0.0, 0, KEY, random_starts=0.5)
    np.testing.assert_allclose(states[1:] / np.exp(-t[1:, None]), states[0, 0], rtol=1e-5)


def test_process_noise_may_name_the_sweeps_own_system():
    named, bare = (
        ij.draw(SYSTEM, 0.1, 0, KEY, noise_model=ij.noise.Process(given)).y
        for given in (SYSTEM, None)
    )
    np.testing.assert_array_equal(named, bare)


def test_a_window_beyond_a_sampled_input_names_the_input():
    t = np.linspace(0, 1, 20)
    driven = ij.systems.System("x' = u - x", t, [1], inputs={"u": np.sin(t)})
    with pytest.raises(ValueError, match="'u' is sampled from"):
        ij.sweep(driven, 0.1, 1, KEY, window=[(0, 2)])
