"""Runs too short to fit alone, and inputs that are one number for a whole run."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import isindy_jax as ij
from isindy_jax._data.runs import read_runs

LINEAR = ij.Polynomial(1)
PAPER = ij.ISINDy(0.1)
OSCILLATOR = {(0, "x1"): 1, (1, "x0"): -4, (1, "x1"): -0.5}
PREDATION = {(0, "x0"): 1, (0, "x0 x1"): -0.5, (1, "x1"): -0.8, (1, "x0 x1"): 0.3}


def oscillator(t, x):
    return [x[1], -4 * x[0] - 0.5 * x[1]]


def predation(t, x):
    return [x[0] * (1 - 0.5 * x[1]), x[1] * (0.3 * x[0] - 0.8)]


def experiment(field, lengths, step, missing, noise=0.02):
    """The times, the observations and the true initial conditions."""
    rng, t = np.random.default_rng(0), step * np.arange(max(lengths))
    starts = rng.uniform(1, 4, (2, len(lengths))) - 2.5 * (field is oscillator)

    def every(t, x):
        return np.ravel(field(t, x.reshape(2, -1)))

    x = solve_ivp(every, t[[0, -1]], starts.ravel(), t_eval=t, rtol=1e-9).y
    x = x.reshape(2, len(lengths), -1).transpose(1, 2, 0)
    y = x + noise * x.std(axis=(0, 1)) * rng.normal(size=x.shape)
    y[rng.random(y.shape) < missing] = np.nan
    return [t[:n] for n in lengths], [y[i, :n] for i, n in enumerate(lengths)], starts.T


def assert_terms(fit, terms, tolerance):
    expected = np.zeros(fit.coefficients.shape)
    for (row, term), value in terms.items():
        expected[row, fit.terms.index(term)] = value
    assert_allclose(fit.coefficients, expected, rtol=tolerance)


def test_the_default_method_uses_every_run():
    times, values, starts = experiment(oscillator, [1, 2, *[5] * 20], 0.15, 0.3, 0.005)
    values[2][:, 1], values[3][:] = np.nan, np.nan
    fit = ij.fit(times, values)
    assert_terms(fit, OSCILLATOR, 0.05)
    # The equations tell a state that a run never measures.
    assert_allclose(fit.initial_condition[2], starts[2], atol=0.05)


def test_a_start_that_was_never_measured_is_uncertain():
    times, values, starts = experiment(oscillator, [1, 2, *[5] * 20], 0.15, 0.3, 0.005)
    values[0][:, 0], values[2][:, 1], values[3][:] = np.nan, np.nan, np.nan
    fit = ij.fit(times, values)
    errors = np.asarray(fit.initial_condition_errors)
    assert np.all(np.abs(fit.initial_condition - starts) < 4 * errors)
    assert errors[2, 1] < 0.1 and min(errors[0, 0], *errors[3]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [ij.MaximumLikelihood(), PAPER], ids=["default", "paper"])
@pytest.mark.parametrize(
    ("field", "step", "terms"), [(oscillator, 0.15, OSCILLATOR), (predation, 0.3, PREDATION)]
)
def test_five_hundred_runs_with_holes(method, field, step, terms):
    lengths = [1, 2, *np.random.default_rng(1).integers(5, 11, 498)]
    times, values, _ = experiment(field, lengths, step, 0.3)
    for run in range(5, 500, 25):
        values[run][:, run % 2] = np.nan
    fit = ij.fit(times, values, method=method)
    assert_terms(fit, terms, 0.03)
    assert fit.status == 0 and fit.initial_condition.shape == (500, 2)


@pytest.mark.parametrize("method", [PAPER, ij.SINDy(0.1), ij.InSINDy(0.1)])
def test_a_regression_takes_runs_of_three_samples(method):
    times, values, starts = experiment(oscillator, [1, 2, *[3] * 30], 0.005, 0, 0)
    fit = ij.fit(times, values, method=method, library=None if method is PAPER else LINEAR)
    assert_terms(fit, OSCILLATOR, 0.03)
    assert_allclose(fit.initial_condition, starts, atol=1e-3)


def test_the_papers_method_integrates_no_state_that_it_had_to_make_up():
    times, values, _ = experiment(oscillator, [8] * 12, 0.05, 0, 0)
    values[0][:, 0], values[1][1:, 1], values[2][:5, 0] = np.nan, np.nan, np.nan
    fit = ij.fit(times, values, method=PAPER)
    assert_terms(fit, OSCILLATOR, 0.01)
    restarts = np.asarray(fit.estimate.restarts).reshape(12, 8).sum(axis=1)
    assert_array_equal(restarts, [8, 8, 6, *[1] * 9])


@pytest.mark.parametrize("knots", [None, pytest.param(40, marks=pytest.mark.slow)])
def test_short_runs_are_smoothed_as_far_as_their_values_allow(knots):
    times, values, _ = experiment(oscillator, [60, 3, 3, 3, 1], 0.1, 0, 0.1)
    values[2][1], values[3][1:, 0], values[3][:, 1] = np.nan, np.nan, np.nan
    states = ij.fit(times, values, method=ij.ISINDy(0.1, ij.PenalizedSpline(knots=knots))).states
    assert_allclose(states[2][1], np.nanmean(values[2], axis=0))
    level = values[3][0, 0], np.nanmean(np.concatenate(values)[:, 1])
    assert_allclose(states[3], np.tile(level, (3, 1)))
    assert_allclose(states[4], values[4])
    if knots is None:
        # The long run decides the penalty, and with it how much of a bend three samples keep.
        penalty = np.asarray(ij.PenalizedSpline()(times[0], values[0]).penalty)
        bends = np.diff(states[1], 2, axis=0) / np.diff(values[1], 2, axis=0)
        assert_allclose(bends[0], 1 / (1 + 9 * penalty / 0.1**3), rtol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ij.MaximumLikelihood(), PAPER], ids=["default", "paper"])
def test_short_runs_have_a_gradient(method):
    times, values, _ = experiment(oscillator, [1, 2, *[6] * 12], 0.1, 0.2)
    values[2][:, 1] = np.nan

    def stiffness(stretch):
        stretched = [stretch * t for t in times]
        return ij.fit(stretched, values, method=method, library=LINEAR).coefficients[1, 1]

    value, slope = jax.jit(jax.value_and_grad(stiffness))(1.0)
    # Slowing time by a factor divides every rate by it.
    assert_allclose([value, slope], [stiffness(1.0), -stiffness(1.0)], rtol=1e-3)


def test_channels_may_have_one_value_or_none():
    (run,), _ = read_runs({"a": ([2.0], [5.0]), "b": ([1.0], [6.0]), "c": ([], [])}, None)
    assert_array_equal(run.t, [1, 2])
    assert_array_equal(run.y, [[np.nan, 6, np.nan], [5, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("lengths", "method", "message"),
    [
        ([1] * 9, PAPER, "different times"),
        ([2, 2], PAPER, "'x0' has 4"),
        ([9, 0], PAPER, "none in run 1"),
        ([2] * 9, ij.SINDy(0.1), "span 3 times"),
        ([2] * 9, PAPER, "span 3 times"),
    ],
)
def test_only_the_totals_have_a_minimum(lengths, method, message):
    times = [np.arange(float(n)) for n in lengths]
    with pytest.raises(ValueError, match=message):
        ij.fit(times, [np.exp(t) for t in times], method=method)


T, DOSES = np.linspace(0, 3, 30), [0.5, 1.0, 2.0]


def response(dose):
    """x' = 3 dose - x, from one."""
    return 3 * dose + (1 - 3 * dose) * np.exp(-T)


def dosed(inputs):
    values = [response(dose) for dose in DOSES]
    return ij.fit([T] * 3, values, inputs=inputs, method=ij.SINDy(0.1), library=LINEAR)


def test_an_input_may_be_one_number_per_run(tmp_path):
    fit = dosed([{"dose": dose} for dose in DOSES])
    assert_allclose(fit.coefficients, [[0, -1, 3]], rtol=0.01)
    fit.save(tmp_path / "fit.json")
    for each in (fit, ij.load(tmp_path / "fit.json")):
        assert_allclose(each.simulate(run=2).ys[:, 0], response(2), rtol=0.01)
        # A number, unlike samples, holds beyond the record.
        assert_allclose(each.simulate([0, 50], run=2).ys[-1], 6, rtol=0.01)
    for inputs in (4, {"dose": 4.0}):
        assert_allclose(fit.simulate(inputs=inputs).ys[:, 0], response(4), rtol=0.01)
    with pytest.raises(ValueError, match=r"run 1.*'dose' must be a finite number"):
        dosed([{"dose": dose} for dose in (1, np.nan, 2)])


def test_a_run_of_one_sample_has_sampled_inputs_too():
    times = [T, T, T[:1]]
    values = [response(dose)[: len(t)] for dose, t in zip(DOSES, times, strict=True)]
    inputs = [np.full(len(t), dose) for dose, t in zip(DOSES, times, strict=True)]
    fit = ij.fit(times, values, inputs=inputs, method=ij.SINDy(0.1), library=LINEAR)
    assert_allclose(fit.coefficients, [[0, -1, 3]], rtol=0.01)


@pytest.mark.slow
def test_a_simulation_has_a_derivative_in_a_constant_input():
    fit = dosed([{"dose": dose} for dose in DOSES])
    slope = jax.grad(lambda dose: fit.simulate(inputs=dose).ys[-1, 0])(1.0)
    assert slope == pytest.approx(3 * (1 - np.exp(-3)), rel=0.01)


@pytest.mark.slow
def test_refining_takes_short_runs_with_their_own_inputs():
    rng, times = np.random.default_rng(0), [T[: 1 + run % 6] for run in range(200)]
    doses = rng.uniform(0, 2, len(times))
    values = [response(dose)[: len(t)] for dose, t in zip(doses, times, strict=True)]
    model = ij.SparseODE(LINEAR, [[0, -1.2, 2.5]], inputs={"dose": 1.0})
    refined = ij.refine(model, times, values, inputs=[{"dose": dose} for dose in doses])
    assert_allclose(refined.model.coefficients, [[0, -1, 3]], rtol=1e-4)
