"""Maps: `fit(discrete=True)`, and what is done with one."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._methods.run import _times_valid

STEPS = np.arange(400)
LOGISTIC = [0, 3.8, -3.8, 0]


def iterated(f, start, count=400):
    states = [np.atleast_1d(start)]
    for k in range(count - 1):
        states.append(f(k, states[-1]))
    return np.array(states)


def noisy(states, level, seed=0):
    return states + level * states.std(axis=0) * np.random.default_rng(seed).normal(
        size=states.shape
    )


def logistic(start=0.4, count=400):
    return iterated(lambda _, x: 3.8 * x * (1 - x), start, count)


def check(fit, truth):
    truth = np.atleast_2d(truth)
    assert ((np.asarray(fit.coefficients) != 0) == (truth != 0)).all(), fit
    assert (np.abs(fit.coefficients - truth) <= 4 * fit.standard_errors).all(), fit


@pytest.fixture(scope="module")
def fit():
    return ij.fit(STEPS, noisy(logistic(), 0.1), names=["x"], discrete=True)


def test_a_chaotic_map_is_found_and_printed_as_one(fit):
    check(fit, LOGISTIC)
    assert fit.equations(2) == ["x[k+1] = 3.8 x[k] - 3.8 x[k]^2"]
    assert r"x[k+1] &= 3.8\,x[k] - 3.8\,x[k]^{2}" in fit.to_latex(2)
    assert list(fit.to_frame().index) == ["x[k+1]"]
    assert fit.terms == ("1", "x", "x^2", "x^3")
    assert fit.warnings == ()
    assert "chaotic" in repr(fit)
    assert float(fit.noise_std[0]) == pytest.approx(0.1 * logistic().std(), rel=0.15)


def test_noise_in_the_regressors_does_not_shrink_the_coefficients():
    y = noisy(logistic(), 0.2, 1)[:, 0]
    naive = np.linalg.lstsq(np.column_stack([y[:-1], y[:-1] ** 2]), y[1:])[0]
    assert abs(naive[0] - 3.8) > 0.1
    assert np.abs(ij.fit(STEPS, y, discrete=True).coefficients - np.array(LOGISTIC)).max() < 0.05


def test_gaps_missing_values_replicates_and_runs():
    rng = np.random.default_rng(2)
    first, second = logistic(count=200), noisy(logistic(0.7, 150), 0.05, 3)
    kept = np.sort(rng.choice(200, 220))
    second[rng.random(150) < 0.2] = np.nan
    found = ij.fit([kept, 1000 + STEPS[:150]], [noisy(first[kept], 0.05), second], discrete=True)
    check(found, LOGISTIC)
    assert found.warnings == ()


def test_a_slow_map_is_one_exact_trajectory():
    states = iterated(lambda _, x: 1.03 * x - 0.03 * x**2, 0.02)
    found = ij.fit(STEPS, noisy(states, 0.1), discrete=True)
    check(found, [0, 1.03, -0.03, 0])
    assert np.abs(found.simulate().ys - states).max() < 0.03


def test_a_randomly_driven_map_is_said_to_be():
    kicks = np.random.default_rng(4).normal(size=400)
    found = ij.fit(STEPS, iterated(lambda k, x: 0.8 * x + kicks[k], 0.0), discrete=True)
    check(found, [0, 0.8, 0, 0])
    assert "process noise" in repr(found)
    with pytest.raises(ValueError, match="only the measurement"):
        found.bootstrap(jax.random.key(0))


def test_pure_noise_has_no_terms():
    y = np.random.default_rng(5).normal(size=400)
    assert ij.fit(STEPS, y, discrete=True).equations() == ["x0[k+1] = 0"]


@pytest.mark.slow
def test_the_step_is_the_shortest_interval(fit):
    found = ij.fit(np.round(1900 + STEPS / 3, 3), fit.problem.y, discrete=True)
    assert found.model.step == pytest.approx(1 / 3, rel=1e-4)
    np.testing.assert_allclose(found.coefficients, fit.coefficients, rtol=1e-4)
    assert np.isfinite(found.simulate().ys).all()


def test_traced_times_that_skip_every_step_are_invalid(fit):
    assert _times_valid(fit.problem)
    assert not _times_valid(dataclasses.replace(fit.problem, t=2 * fit.problem.t))


def test_simulation_iterates():
    model = ij.SparseODE(ij.Polynomial(2), [[0, 3.8, -3.8]], step=1)
    np.testing.assert_allclose(ij.simulate(model, 0.4, [0, 1, 1, 7]).ys, logistic()[[0, 1, 1, 7]])
    lost = ij.simulate(model, 2.0, STEPS[:30])
    assert lost.status == ij.Status.DIVERGED
    assert np.isfinite(lost.ys[:, 0]).sum() == lost.stop_time + 1 < 30
    assert ij.simulate(model, 0.4, [0, 9], max_steps=5).status == ij.Status.STEP_LIMIT
    slope = jax.grad(lambda x: ij.simulate(model, x, [0, 2]).ys[-1, 0])(0.4)
    assert slope == pytest.approx(np.prod(3.8 * (1 - 2 * logistic()[:2])))


def test_saving_scoring_and_plots(fit, tmp_path):
    fit.save(tmp_path / "map.json")
    assert repr(ij.load(tmp_path / "map.json")) == repr(fit)
    other = noisy(logistic(0.23), 0.02, 6)
    other[5::7] = np.nan
    assert fit.score(STEPS, other).r2 > 0.995
    present, following = ij.plot.phase(fit).lines[1].get_data()
    np.testing.assert_allclose(np.ravel(following), 3.8 * present * (1 - present), atol=0.02)
    assert (ij.plot.trajectories(fit)[0].lines[2].get_xdata() == STEPS).all()
    plt.close("all")


def test_the_bootstrap_agrees_with_the_standard_errors(fit):
    draws = fit.bootstrap(jax.random.key(0), 20)
    assert 0.3 < np.std(draws.coefficients[:, 0, 2]) / fit.standard_errors[0, 2] < 3
    band = draws.forecast(STEPS[:3])
    assert (np.abs(band.median - logistic()[:3]) < 0.05).all()


@pytest.mark.parametrize(
    ("t", "options", "message"),
    [
        (STEPS**1.1, {}, "whole steps"),
        (np.append(0, 1 + 2 * STEPS[:-1]), {}, "Too few samples for a map"),
        (STEPS, {"order": 2}, "no order"),
        (STEPS, {"hidden": ["h"]}, "hidden"),
        (STEPS, {"method": ij.ISINDy(0.1)}, "cannot take a map"),
    ],
)
def test_what_is_no_map_is_refused(t, options, message):
    with pytest.raises(ValueError, match=message):
        ij.fit(t, logistic(), discrete=True, **options)


def test_what_is_only_for_flows_is_refused(fit):
    with pytest.raises(ValueError, match="whole steps"):
        fit.simulate([0, 0.5])
    with pytest.raises(ValueError, match="takes no solver"):
        fit.simulate(solver=diffrax.Tsit5())
    with pytest.raises(ValueError, match="cannot train a map"):
        ij.refine(fit)
    with pytest.raises(ValueError, match="random_times"):
        ij.sweep(ij.systems.henon(), [0.1], 1, jax.random.key(0), random_times=True)


def test_a_system_as_text_as_a_function_and_by_name():
    text = ij.systems.System("x[k+1] = r*x[k]*(1 - x[k])", STEPS[:20], [0.4], parameters={"r": 3.8})
    function = ij.systems.System(lambda k, x: 3.8 * x * (1 - x), STEPS[:20], [0.4], discrete=True)
    for system in (text, function):
        np.testing.assert_allclose(system.states, logistic()[:20], atol=1e-9)
        np.testing.assert_allclose(system.coefficients(), [LOGISTIC])
    np.testing.assert_allclose(text.replace(t=STEPS[5:20]).states, logistic()[5:20], atol=1e-9)
    np.testing.assert_allclose(ij.systems.get("henon").states[1], [1.2 - 1.4 * 0.36, 0.18])
    with pytest.raises(ValueError, match="mix steps"):
        ij.systems.System("x[k+1] = y[k]; y' = x", STEPS, [1, 1])
    with pytest.raises(ValueError, match=r"not \[k-1\]"):
        ij.systems.System("x[k+1] = x[k-1]", STEPS, [1])


def test_an_input_is_read_at_the_times_that_were_given():
    inputs = {"u": lambda t: jnp.where(t >= 0.8, 1.0, 0.0)}
    model, t = ij.SparseODE(ij.Polynomial(1), [[0, 0, 1]], inputs=inputs, step=0.1), [0.7, 0.8, 0.9]
    assert ij.simulate(model, 0.0, t).ys.ravel().tolist() == [0, 0, 1]
    assert ij.systems.System(model, t, [0.0]).states.ravel().tolist() == [0, 0, 1]


@pytest.mark.slow
def test_a_conserved_sum_is_kept_from_step_to_step():
    matrix = np.array([[0.97, 0.02], [0.03, 0.98]])
    y, rule = noisy(iterated(lambda _, x: matrix @ x, [1.0, 0.0], 100), 0.02), {"x0": 1, "x1": 1}
    options = {"library": ij.Polynomial(1, bias=False), "constraints": ij.Conserve(rule)}
    found = ij.fit(STEPS[:100], y, discrete=True, **options)
    check(found, matrix)
    np.testing.assert_allclose(found.coefficients.sum(axis=0), 1)


@pytest.mark.slow
def test_an_input_acts_on_the_next_step_and_a_parameter_is_learnt():
    u = np.random.default_rng(7).choice([0.0, 0.3], 400)
    states = iterated(lambda k, x: x * np.exp(2.2 - 1.5 * x) + u[k], 0.5)
    library = ij.Polynomial(1) + ij.Terms("x*exp(-b*x)")
    found = ij.fit(
        STEPS, noisy(states, 0.03), names="x", inputs={"u": u}, library=library, discrete=True
    )
    check(found, [0, 0, 1, np.exp(2.2)])
    assert found.parameters["b"] == pytest.approx(1.5, rel=0.02)
    np.testing.assert_allclose(found.simulate().ys[:3], states[:3], atol=0.1)


@pytest.mark.slow
def test_a_sweep_of_a_map_with_random_starts_and_forecasts():
    system, key = ij.systems.logistic_map().replace(t=STEPS[:100]), jax.random.key(0)
    options = {"random_starts": 0.3, "noise_model": ij.noise.White() + ij.noise.Process(scale=0.1)}
    study = ij.sweep(system, [0.02], 4, key, simulate=True, horizon=5, **options)
    assert study.recovery_rate[0] == 1
    assert (study.forecast_time >= 2).all()
    t, y, states = ij.draw(system, 0.02, 1, key, **options)
    np.testing.assert_allclose(states[1:], 3.9 * states[:-1] * (1 - states[:-1]), atol=1e-12)
    np.testing.assert_allclose(
        ij.fit(t, y, discrete=True).coefficients, study.coefficients[0, 1], 1e-4
    )


@pytest.mark.slow
def test_the_gradient_of_a_map_agrees_with_differences():
    states = iterated(lambda _, x: 0.3 - 0.95 * x, 2.0, 40)
    y, move = noisy(states, 0.05), np.random.default_rng(8).normal(size=states.shape)

    def slope(size):
        return ij.fit(
            STEPS[:40], y + size * move, library=ij.Polynomial(1), discrete=True
        ).coefficients[0, 1]

    derivative = jax.jit(jax.grad(slope))(jnp.zeros(()))
    assert float(derivative) == pytest.approx(float(slope(1e-4) - slope(-1e-4)) / 2e-4, rel=1e-3)
