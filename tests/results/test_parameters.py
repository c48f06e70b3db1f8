"""What a fit says of its parameters, and what can be done with a calibrated one."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.stats import t as student

import isindy_jax as ij
from isindy_jax._data.problem import pose
from isindy_jax._data.unknowns import unknowns_of
from isindy_jax._methods.base import Estimate, Parameters, Uncertainty
from isindy_jax._results.combinations import undetermined
from isindy_jax._results.estimates import with_error

T = np.linspace(0, 6, 20)


def glow(k, a, u, b=0.0, t=T):
    """`2 b`, where a' = -k a and b' = k a - 0.3 b + 0.5 u."""
    fed = a * k / (k - 0.3) * (np.exp(-0.3 * t) - np.exp(-k * t))
    return 2 * (fed + b * np.exp(-0.3 * t) + 0.5 * u / 0.3 * (1 - np.exp(-0.3 * t)))


@pytest.fixture(scope="module")
def fit():
    """`a' = -k*a; b' = k*a - (m + n)*b + g*u; glow = p*b`, with `k` by run and `b` from 0.

    The data are glow(1, 4, 1) and glow(2, 6, 0), with noise of 0.02.
    """
    return ij.load(Path(__file__).with_name("fit-format-3.json"))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.7523, 0.041, "1.75 +/- 0.04"),
        (1.7523, 0.0123, "1.752 +/- 0.012"),
        (31549.0, 720.0, "31500 +/- 700"),
        (-0.001, 0.5, "0.0 +/- 0.5"),
        (5.926e-5, 5.1e-7, "5.93e-05 +/- 0.05e-05"),
        (2 / 3, 1e-15, "0.66666667 +/- 1e-15"),
    ],
)
def test_the_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text


def analysed(values, slopes):
    """Of estimates of which only `slopes @ values` are measured, each to 0.01."""
    values, slopes = np.array(values, float), np.array(slopes, float)
    covariance = np.linalg.inv(slopes.T @ slopes / 0.01**2 + 1e-5 * np.eye(len(values)))
    lost, found = undetermined(values, np.sqrt(np.diag(covariance)), covariance)
    return lost.tolist(), {each.text("abcd"): (each.value, each.error) for each in found}


@pytest.mark.parametrize(
    ("values", "slopes", "lost", "text", "value"),
    [
        ([2, 3, 5], [[3, 2, 0], [0, 0, 1]], [1, 1, 0], "a*b", 6),
        ([2, 3], [[4 / 3, -4 / 9]], [1, 1], "a^2/b", 4 / 3),
        ([2, 3, 5], [[1 / 15, -2 / 45, -2 / 75]], [1, 1, 1], "a/(b*c)", 2 / 15),
        ([2, 7.3], [[1, -2]], [1, 1], "a - 2*b", -12.6),
        ([0, 7.3], [[1, 1]], [1, 1], "a + b", 7.3),
    ],
)
def test_what_is_determined_is_named(values, slopes, lost, text, value):
    found = analysed(values, slopes)
    assert found == (lost, {text: pytest.approx((value, 0.01), rel=0.01)})


def test_values_near_zero_are_determined_and_other_valleys_get_no_false_name():
    assert analysed([1e-4, -1e-3, 5], [[1, 0.5, 0], [0, 1, 0], [1, 0, 1]]) == ([0, 0, 0], {})
    assert analysed([2, 3], [[1, 0.137]]) == ([1, 1], {})


def test_the_printout_gives_only_what_the_data_determine(fit):
    text = " ".join(str(fit).split())
    assert "m not determined n not determined" in text
    assert "a not determined, b = 0 (given)" in text
    for name, value in [("m + n", 0.3), ("g*p", 1.0)]:
        found, _, error = text.split(f" {name} = ")[1].split()[:3]
        assert abs(float(found) - value) < 3 * float(error) < 0.2 * value
    assert not any(word in text for word in ("library", "degree"))


def test_parameters_their_intervals_and_their_table(fit):
    assert list(fit.parameters) == ["k", "m", "n", "g", "p"]
    assert (fit.parameters["k"].shape, fit.parameter_errors["m"].shape) == ((2,), ())
    quantile = student.ppf(0.95, float(fit.estimate.uncertainty.degrees_of_freedom))
    low, high = fit.intervals(0.9).parameters["k"]
    assert_allclose(high - low, 2 * quantile * fit.parameter_errors["k"])
    assert fit.intervals().parameters["g"].tolist() == [0, np.inf]
    assert fit.summary(0.9).loc["k[1]", "high"] == high[1]
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), fit)
    batch = jax.device_put(batch)
    assert batch.intervals().parameters["k"].shape == (2, 3, 2)
    assert_array_equal(jax.vmap(lambda one: one.parameters)(batch)["k"], batch.parameters["k"])


def test_a_simulation_has_its_runs_parameters_under_other_inputs_too(fit):
    for run, expected in [(0, glow(1, 4, 2)), (-1, glow(2, 6, 2))]:
        path = fit.simulate(T, run=run, inputs={"u": np.full(len(T), 2.0)}).ys
        assert_allclose(fit.parameters["p"] * path[:, 1], expected, atol=0.3)


def test_plots_show_hidden_states_bare_and_an_expression_in_its_own_panel(fit):
    axes = ij.plot.trajectories(fit, run=1)
    assert [ax.get_ylabel() for ax in axes] == ["a (hidden)", "b (hidden)", "glow"]
    assert np.isnan(axes[0].lines[0].get_ydata()).all()
    t, simulated = axes[2].lines[-1].get_data()
    assert_allclose(simulated, glow(2, 6, 0, t=t), atol=0.05)
    plt.close(axes[0].figure)


def made_up(library, coefficients, y, t, states=None, errors=None, **options):
    """A fit that was never run, of the one measured state `x`."""
    arguments = t, y, library, ["x"], None, 1, None
    problem, names, _ = pose(*arguments, joint=True, **options)
    unknowns, coefficients = unknowns_of(problem.library), jnp.array(coefficients, float)
    table = unknowns and unknowns.table(problem.library)
    states = jnp.asarray(y[:, None] if states is None else states)
    errors = 0.01 * (coefficients != 0) if errors is None else jnp.array(errors, float)
    estimate = Estimate(
        *(coefficients, states[:1], states, jnp.full(1, 0.01), jnp.zeros((), "int32")),
        uncertainty=Uncertainty(errors, 0 * states[:1] + 0.01, jnp.array(50.0)),
        score=jnp.zeros(()),
        parameters=unknowns and Parameters(table, table / 10),
    )
    model = ij.SparseODE(problem.library, coefficients, names=names)
    problem = dataclasses.replace(problem, unknowns=unknowns)
    return ij.Fit(model, estimate, problem, ij.MaximumLikelihood())


def test_a_search_reports_the_parameters_of_its_own_terms_only():
    library = ij.Terms("x/(K + x)", "exp(-c*x)", guess={"K": 2, "c": 3})
    found = made_up(library, [[-1, 0]], np.exp(-T / 2), T)
    assert found.parameters == {"K": 2}
    assert found.summary().loc[("parameter", "K"), "standard_error"] == 0.2
    assert sorted(eqx.filter_jit(lambda one: one.parameters)(found)) == ["K", "c"]
    assert made_up(ij.Polynomial(1), [[0, -0.5]], np.exp(-T / 2), T).parameters == {}


@pytest.mark.slow
def test_a_hidden_start_is_found_anew_at_any_phase_of_a_cycle():
    t = np.linspace(0, 40, 300)

    def cycle(start):
        def field(_, s):
            return [s[1], -s[0] + s[1] - s[0] ** 2 * s[1]]

        return solve_ivp(field, (0, 40), start, t_eval=t, rtol=1e-9, atol=1e-9).y.T

    # The terms are x, h, x^2, x h, h^2, x^3, x^2 h, x h^2 and h^3.
    coefficients, states = np.zeros((2, 9)), cycle([2, 0])
    coefficients[0, 1], coefficients[1, [0, 1, 6]] = 1, (-1, 1, -1)
    errors = 0.01 * (coefficients != 0) * [[0], [1]]
    library = ij.Polynomial(3, bias=False)
    found = made_up(library, coefficients, states[:, 0], t, states, errors, hidden=["h"])
    assert "up to its scale and offset: it is scaled so that h has the coefficient 1 in x'" in str(
        found
    )
    for start in ([0.1, -0.2], [0.5, 4.0]):
        assert found.score(t, cycle(start)[:, 0]).rmse[0] < 1e-3


@pytest.mark.slow
def test_a_loaded_law_is_bootstrapped_and_scored_with_each_runs_own_parameters(fit):
    draws = fit.bootstrap(jax.random.key(0), 20)
    spread = np.std(draws.parameters["k"], axis=0)
    assert_allclose(np.log(spread / fit.parameter_errors["k"]), 0, atol=np.log(2.5))
    assert np.isinf(draws.intervals().parameters["m"]).all()
    band = draws.forecast(run=1)
    assert ((band.low < band.high)[1:]).all()
    assert_allclose(band.median, fit.simulate(run=1).ys, rtol=0.2, atol=0.05)

    new = glow(4, 3, 0.5, b=1.0) + 0.02 * np.random.default_rng(0).normal(size=len(T))
    assert fit.score(T, new, inputs={"u": np.full(len(T), 0.5)}).rmse[0] < 0.03
