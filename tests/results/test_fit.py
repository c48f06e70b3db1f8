"""`fit` and `Fit`, end to end. Nearly every test uses one shape, so as to share its programs."""

import dataclasses
import os
import pickle
import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import isindy_jax as ij
from isindy_jax._methods.base import AbstractMethod, Alternatives, Estimate, Uncertainty
from isindy_jax._results.resampling import Resampler, separate

T = np.linspace(2, 22, 400)
TRUTH = np.zeros((2, 10))
TRUTH[0, [1, 4]], TRUTH[1, [2, 4]] = (1.0, -1.0), (-1.5, 0.75)
METHOD = ij.ISINDy(0.2)


def solve(field, start, t=T):
    return solve_ivp(field, t[[0, -1]], start, t_eval=t, rtol=1e-10, atol=1e-12).y.T


def predation(t, x):
    return [x[0] - x[0] * x[1], -1.5 * x[1] + 0.75 * x[0] * x[1]]


def lorenz(t, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def noisy(states, level, seed=0):
    return states + level * states.std(0) * np.random.default_rng(seed).normal(size=states.shape)


def edited(fit, **fields):
    """`fit` with parts of its estimate replaced."""
    estimate = dataclasses.replace(fit.estimate, **jax.tree.map(jnp.asarray, fields))
    model = eqx.tree_at(lambda m: m.coefficients, fit.model, estimate.coefficients)
    return dataclasses.replace(fit, model=model, estimate=estimate)


STATES = solve(predation, [5.0, 2.0])
NOISE = 0.001
Y = noisy(STATES, NOISE)


@pytest.fixture(scope="module")
def fit():
    return ij.fit(T, Y, method=METHOD)


@pytest.fixture(scope="module")
def exact(fit):
    return edited(fit, coefficients=TRUTH, initial_conditions=STATES[:1], states=STATES)


class Line(AbstractMethod):
    """x' = c by least squares: it compiles at once, and its sampling law is known."""

    def estimate(self, problem, prepared=None):
        seen = jnp.isfinite(problem.y)
        y, t = jnp.where(seen, problem.y, 0), problem.t[:, None] - problem.t[0]
        mean_t, mean_y = (seen * t).sum(0) / seen.sum(0), y.sum(0) / seen.sum(0)
        slope = (seen * (t - mean_t) * y).sum(0) / (seen * (t - mean_t) ** 2).sum(0)
        states = mean_y + slope * (t - mean_t)
        noise = jnp.sqrt((seen * (y - states) ** 2).sum(0) / (seen.sum(0) - 2))
        return Estimate(slope[:, None], states[:1], states, noise, jnp.int32(0))


def line(t, y, **options):
    return ij.fit(t, y, method=Line(), library=ij.Polynomial(0), **options)


def test_fit_and_its_text(fit):
    np.testing.assert_allclose(fit.coefficients, TRUTH, rtol=0.02)
    np.testing.assert_allclose(fit.initial_condition, [5, 2], rtol=0.02)
    np.testing.assert_allclose(fit.noise_std, NOISE * STATES.std(0), rtol=0.15)
    np.testing.assert_allclose(fit.states + fit.residuals, Y)
    assert fit.warnings == () and fit.standard_errors is None and fit.alternatives == []
    lines = str(fit).splitlines()
    assert lines[:2] == fit.equations()
    assert lines[3].startswith("Initial condition at t = 2: x0 = ")
    assert lines[4].startswith("Noise level: x0 0.001")
    assert lines[5].startswith("Simulation explains: x0 ") and len(lines) == 6
    assert fit.to_latex() in fit._repr_latex_() in fit._repr_markdown_()


def test_pickles(fit):
    assert eqx.tree_equal(pickle.loads(pickle.dumps(fit)), fit)


def test_new_data_thresholds_and_names_reuse_the_program():
    traces = []

    class Counted(AbstractMethod):
        threshold: jax.Array

        def estimate(self, problem, prepared=None):
            traces.append(1)
            return Line().estimate(problem)

    for seed, (t, y) in enumerate(
        [(T, Y), (2 * T, Y.astype(int)), (T, pd.DataFrame(Y).add_prefix("c"))]
    ):
        ij.fit(t, y, method=Counted(METHOD.threshold + seed), library=ij.Polynomial(0))
    assert len(traces) == 1


def test_a_bad_member_spoils_neither_its_neighbours_nor_their_gradients():
    bad = [np.where(Y[7, 0] == Y, np.inf, Y), Y * [1, np.nan], Y]
    ys, ts = np.stack([Y, *bad]), np.stack([T, T, T, T[::-1]])

    @jax.jit
    def run(stretch):
        fits = jax.vmap(lambda t, y: line(stretch * t, y))(ts, ys)
        return fits.coefficients[0, 0, 0], fits

    gradient, fits = jax.grad(run, has_aux=True)(1.0)
    slope = np.polyfit(T, Y[:, 0], 1)[0]
    np.testing.assert_allclose([fits.coefficients[0, 0, 0], gradient], [slope, -slope])
    np.testing.assert_array_equal(fits.status, [0, 1, 1, 1])
    assert np.isnan(fits.coefficients[1:]).all() and fits.initial_condition.shape == (4, 2)
    assert "1 OK, 3 INVALID_DATA" in str(fits)
    assert "could not be fitted" in (text := str(jax.tree.map(lambda leaf: leaf[1], fits)))
    assert "nan" not in text
    with pytest.raises(ValueError, match="not a batch"):
        fits.simulate(T)


def test_a_library_that_is_not_finite_is_a_status_under_jit():
    logarithm = ij.Custom({"log": lambda x: jnp.log(x[0])})
    status = jax.jit(lambda y: ij.fit(T, y, method=Line(), library=logarithm).status)
    assert (status(Y), status(-Y)) == (ij.Status.OK, ij.Status.INVALID_DATA)


def test_simulation_starts_where_the_data_did(exact):
    np.testing.assert_allclose(exact.simulate().ys, STATES, rtol=1e-5)
    later = np.linspace(10, 30, len(T))
    expected = solve(predation, STATES[0], np.append(T[0], later))[1:]
    np.testing.assert_allclose(exact.simulate(later).ys, expected, rtol=1e-5)
    other = exact.simulate(later, initial_condition=[1, 1])
    np.testing.assert_allclose(other.ys, solve(predation, [1, 1], later), rtol=1e-5)
    with pytest.raises(ValueError, match="holds at t = 2"):
        exact.simulate(T - 2)


@pytest.mark.slow
def test_runs_with_inputs_and_dates():
    days = [np.arange(60) / 4, 20 + np.arange(40) / 4]
    dates = [pd.Timestamp("2021-01-01") + pd.to_timedelta(d, "D") for d in days]
    hours = [24 * d for d in days]
    rates = (0.05, 0.08)
    ys = [
        start + np.sin(rate * h) / rate for start, rate, h in zip((1, 4), rates, hours, strict=True)
    ]
    inputs = [np.cos(rate * h) for rate, h in zip(rates, hours, strict=True)]
    found = ij.fit(dates, ys, inputs=inputs, method=METHOD, library=ij.Polynomial(1, variables=[1]))
    np.testing.assert_allclose(found.coefficients, [[0, 1]], rtol=0.02)
    assert found.initial_condition.shape == (2, 1)
    assert [len(states) for states in found.states] == [60, 40]
    assert "run 1 at t = 480" in str(found) and "hours since 2021-01-01" in str(found)
    np.testing.assert_allclose(found.simulate(dates[1], run=1).ys[:, 0], ys[1], atol=0.5)
    driven = found.simulate(run=1, inputs=np.ones(40)).ys[:, 0]
    np.testing.assert_allclose(np.diff(driven), 6 * found.coefficients[0, 1])
    with pytest.raises(ValueError, match="run must be"):
        found.simulate(run=2)
    with pytest.raises(ValueError, match="Pass the values of"):
        found.score(dates[0], ys[0])
    table = pd.DataFrame({"u0": inputs[1], "x0": ys[1]}, dates[1])
    assert found.score(table).r2 > 0.99
    again = found.simulate(dates[1], run=1, inputs=table[["u0"]])
    np.testing.assert_allclose(again.ys[:, 0], ys[1], atol=0.5)
    with pytest.raises(ValueError, match="indexed by other times"):
        found.simulate(dates[1], run=1, inputs=table["u0"].shift(1, "h"))


def test_a_restart_after_a_gap_is_printed_drawn_and_saved(tmp_path):
    t = np.concatenate([np.arange(30), 1000 + np.arange(30)]) / 10
    found = ij.fit(t, np.exp(-(t % 100)), library=ij.Polynomial(1), method=ij.ISINDy(0.1, None))
    found.save(tmp_path / "fit.json")
    assert "starts afresh after a gap, at t = 100\n" in str(ij.load(tmp_path / "fit.json")) + "\n"
    (ax,) = ij.plot.trajectories(found, ax=Figure().subplots())
    assert np.flatnonzero(np.isnan(ax.lines[1].get_ydata())).tolist() == [30]


def test_a_column_that_may_label_runs_is_not_fitted_in_silence():
    table = pd.DataFrame({"x": Y[:, 0], "Run": 1.0}, T)
    with pytest.warns(UserWarning, match="'Run' is fitted as a state"):
        ij.fit(table, method=Line(), library=ij.Polynomial(0))
    with pytest.raises(ValueError, match="read it first"):
        ij.fit("data.csv")


def test_intervals_follow_students_law(exact):
    errors = Uncertainty(jnp.abs(TRUTH) / 10, jnp.array([[0.1, 0.2]]), jnp.array(7.0))
    known = edited(exact, uncertainty=errors)
    width = stats.t.ppf(0.95, 7) * np.array([-1, 1])
    np.testing.assert_allclose(known.intervals(0.9).initial_condition[:, 1], 2 + 0.2 * width)
    row = known.summary(0.9).loc["x1", "x0 x1"]
    np.testing.assert_allclose(row[["low", "high"]], 0.75 + 0.075 * width)
    assert "x1 = 2 +/- 0.2" in str(known)
    with pytest.raises(ValueError, match="between 0 and 1"):
        known.intervals(95.0)
    with pytest.raises(ValueError, match="bootstrap"):
        exact.intervals()


def test_warnings_name_rival_and_collinear_terms(exact):
    rival, distant = TRUTH.copy(), TRUTH.copy()
    rival[0, [1, 3]], distant[1, 9] = (0, 1), 1
    models = jnp.stack([rival, distant, TRUTH])
    others = Alternatives(models, jnp.array([0.5, 30, np.inf]), jnp.array([True, False, False]))
    status = int(ij.Status.AMBIGUOUS | ij.Status.COLLINEAR)
    doubtful = edited(exact, alternatives=others, status=status, collinear=TRUTH == 0.75)
    ambiguous, collinear = doubtful.warnings
    assert collinear.endswith("Dependent terms: x0 x1.")
    assert ambiguous.endswith("Rival terms: x0' with [x0^2] in place of [x0].")
    assert [score for _, score in doubtful.alternatives] == [0.5, 30]
    np.testing.assert_array_equal(doubtful.alternatives[0][0].coefficients, rival)


def test_divergence_is_reported_with_its_time(exact):
    """x' = x^2 / 10 from 5 at t = 2 has its pole at t = 4."""
    explosive = edited(exact, coefficients=0.1 * np.eye(2, 10, 3) * [[1], [0]])
    assert "diverges from the data at t = 4. Try a lower degree" in explosive.warnings[0]
    assert "Warning: The simulation diverges" in str(explosive)
    assert (explosive.score().r2, explosive.score().status) == (-np.inf, ij.Status.DIVERGED)
    assert not re.search(r"\b(nan|inf)\b", f"{explosive} {explosive.score()}")


def test_a_stiff_model_is_not_taken_for_divergent(exact):
    stiff = edited(exact, coefficients=-1e7 * np.eye(2, 10, 1))
    assert not any("diverges" in warning for warning in stiff.warnings)


@pytest.mark.parametrize("level", [0.0, 0.01, 0.05])
def test_van_der_pol_needs_a_cubic_library(level):
    y = noisy(solve(lambda t, x: [x[1], 1.5 * (1 - x[0] ** 2) * x[1] - x[0]], [0.5, 0]), level)
    assert ij.fit(T, y, method=METHOD).warnings == ()
    lacking = ij.fit(T, y, method=METHOD, library=ij.Polynomial(2))
    assert any("may lack a term" in warning for warning in lacking.warnings)


def test_score_of_the_true_model_is_the_noise(exact):
    score = exact.score()
    np.testing.assert_allclose(score.rmse, np.sqrt(np.mean((Y - STATES) ** 2, axis=0)), rtol=1e-3)
    assert float(score) == pytest.approx(1 - NOISE**2, abs=2e-7) and score.segments == 1


def test_score_on_held_out_data(exact):
    states = solve(predation, [1.0, 3.0])
    y = noisy(states, 0.1)
    y[::3, 0] = np.nan
    np.testing.assert_allclose(exact.score(T, y).rmse, 0.1 * states.std(0), rtol=0.12)
    assert edited(exact, coefficients=TRUTH * [[1], [0.3]]).score(T, y).r2 < 0.8
    with pytest.raises(ValueError, match="1 columns"):
        exact.score(T, y[:, 0])


def test_chaos_is_scored_in_segments():
    system = ij.systems.lorenz()
    t = np.linspace(0, 30, 1500)
    states = solve(lorenz, [-8, 7, 27], t)
    library = ij.Polynomial(2)
    lines = line(t, noisy(states, 0.05))
    model = ij.SparseODE(library, system.coefficients(library) * 1.001)
    start = jnp.asarray(states[:1])
    estimate = dataclasses.replace(
        lines.estimate, states=jnp.asarray(states), initial_conditions=start
    )
    chaotic = dataclasses.replace(lines, model=model, estimate=estimate)
    assert chaotic.score(horizon=30).r2 < 0.7
    score = chaotic.score()
    assert score.r2 > 0.99 and score.segments > 3


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_bootstrap_spread_matches_the_sampling_law(correlation):
    rng = np.random.default_rng(1)
    seen = rng.random(len(T)) > 0.3
    design = np.column_stack([T, np.ones_like(T)])[seen]
    lags = np.abs(np.subtract.outer(*[np.flatnonzero(seen)] * 2))
    weights = np.linalg.pinv(design)[0]
    expected = np.sqrt(weights @ (correlation**lags / (1 - correlation**2)) @ weights)
    noise = lfilter([1], [1, -correlation], rng.normal(size=(len(T), 12)), axis=0)
    found = line(T, np.where(seen[:, None], T[:, None] + noise, np.nan))
    spread = np.std(np.asarray(found.bootstrap(jax.random.key(0), 300).coefficients), axis=0)
    assert spread.mean() == pytest.approx(expected, rel=0.12)
    resampled = Resampler.of(np.asarray(found.states), np.asarray(found.residuals), found.problem)(
        jax.random.key(1)
    )
    np.testing.assert_array_equal(np.isnan(resampled), np.isnan(found.problem.y))


def test_bootstrap_finds_the_correlated_noise_that_a_spline_follows():
    noise = lfilter([0.02], [1, -0.7], np.random.default_rng(0).normal(size=Y.shape), axis=0)
    found = ij.fit(T, STATES + noise, method=METHOD)
    _, residuals = separate(METHOD, found.estimate, found.problem)
    assert np.std(np.asarray(found.residuals)) < 0.5 * noise.std()
    assert np.std(residuals - noise) < 0.35 * noise.std()


def test_bootstrap_summaries(fit):
    draws = fit.bootstrap(jax.random.key(0), 40)
    assert draws.failed == 0 and draws.coefficients.shape == (40, 2, 10)
    np.testing.assert_allclose(draws.inclusion, TRUTH != 0, atol=0.15)
    fewer = fit.bootstrap(jax.random.key(0), 7)
    np.testing.assert_array_equal(fewer.coefficients, draws.coefficients[:7])

    # Ten draws fail, and one of the others blows up.
    coefficients = draws.coefficients.at[:10].set(np.nan).at[10].set(np.eye(2, 10, 3))
    status = draws.status.at[:10].set(int(ij.Status.INVALID_DATA))
    damaged = dataclasses.replace(draws, coefficients=coefficients, status=status)
    assert damaged.failed == 10 and np.isfinite(damaged.summary()).all(axis=None)
    band = damaged.forecast(level=0.8)
    assert band.diverged == 1 and np.all((band.low <= band.median) & (band.median <= band.high))
    np.testing.assert_allclose(band.median, STATES, atol=0.4)
    assert np.isinf(damaged.forecast(level=0.99).high[-1]).all()
    with pytest.raises(ValueError, match="key"):
        fit.bootstrap(0)


def test_start_up_is_light_and_float32_warns():
    script = """
import sys, warnings, jax, numpy as np, isindy_jax as ij
programs = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: programs.append(details.get("fun_name", ""))
)
method, t = ij.SINDy(0.1), np.linspace(0, 1, 20)
programs.clear()
with warnings.catch_warnings(record=True) as caught:
    fit = ij.fit(t, np.exp(-t), method=method, library=ij.Polynomial(1))
str(fit), fit.initial_condition, fit.residuals
assert "float32" in str(caught[0].message)
compiled = {name for name in programs if name.startswith("jit(")} - {"jit(<lambda>)"}
assert compiled == {"jit(_estimate)", "jit(_integrate)"}, compiled
assert not {"diffrax", "pandas", "matplotlib", "sympy", "optax"} & set(sys.modules)
"""
    subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"JAX_ENABLE_X64": "0", "ISINDY_NO_CACHE": "1"},
        check=True,
    )


def test_calls_in_the_manner_of_pysindy_are_shown_ours(exact):
    for call, usage in [
        (lambda: ij.fit(Y, t=T), "with the times first"),
        (lambda: ij.fit(T, Y, feature_names=["a", "b"]), "names="),
        (lambda: exact.simulate(Y[0], T), "initial_condition=x0"),
        (lambda: ij.Polynomial(2, include_bias=False), "bias=True"),
        (ij.SINDy, "method=SINDy"),
    ]:
        with pytest.raises(TypeError, match=usage):
            call()
