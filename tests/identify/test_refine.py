import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import isindy_jax as ij
from benchmarks.learning import lorenz_errors
from isindy_jax._methods.base import Uncertainty

T = np.linspace(0, 6, 121)
LIBRARY = ij.Polynomial(2, bias=False)


def solve(field, start, t=T):
    return solve_ivp(field, t[[0, -1]], start, t_eval=t, rtol=1e-10, atol=1e-12).y.T


def predation(a, b, c, d):
    return ij.SparseODE(LIBRARY, [[a, 0, 0, b, 0], [0, c, 0, d, 0]], names=["x", "y"])


CLEAN = solve(predation(1, -1, -1, 1).to_numpy(), [2, 1])
Y = CLEAN + 0.02 * np.random.default_rng(0).normal(size=CLEAN.shape)
Y[::7, 0] = np.nan
ROUGH = predation(1.3, -0.8, -0.7, 1.2)


@pytest.fixture(scope="module")
def constrained():
    constraints = [ij.Fix("x", "x", 1.01), ij.Equality({("x", "x y"): 1, ("y", "x y"): 1}, 0)]
    options = {"library": LIBRARY, "names": ["x", "y"], "constraints": constraints}
    fit = ij.fit(T, Y, method=ij.ISINDy(0.3), **options)
    errors = Uncertainty(jnp.ones((2, 5)), jnp.ones((1, 2)), jnp.array(9.0))
    return dataclasses.replace(fit, estimate=dataclasses.replace(fit.estimate, uncertainty=errors))


def test_it_finds_the_least_squares_trajectory(capfd):
    result = ij.refine(ROUGH, T, Y)
    assert capfd.readouterr() == ("", "")
    assert result.loss == result.losses[-1] < result.losses[0] / 10

    def errors(p):
        path = solve(lambda t, x: x * (p[[0, 2]] + p[[1, 3]] * x[::-1]), p[4:])
        return np.nan_to_num(path - Y).ravel()

    best = least_squares(errors, [1, -1, -1, 1, 2, 1], diff_step=1e-5).x
    np.testing.assert_allclose(result.model.coefficients, predation(*best[:4]).coefficients, 2e-3)
    np.testing.assert_allclose(result.initial_condition, best[4:], atol=2e-3)


def test_units_and_the_order_of_named_columns_do_not_matter():
    plain = np.asarray(ij.refine(ROUGH, T, Y).model.coefficients)
    factors = np.array([[1, 1, 1, 1e5, 1], [1, 1, 1, 1e-6, 1]]) / 1e3
    scaled = eqx.tree_at(lambda m: m.coefficients, ROUGH, ROUGH.coefficients * factors)
    frame = pd.DataFrame({"y": 1e-5 * Y[:, 1], "x": 1e6 * Y[:, 0]})
    result = ij.refine(scaled, 1e3 * T + 1e6, frame)
    np.testing.assert_allclose(result.model.coefficients / factors, plain, rtol=1e-4)


def test_new_dates_are_counted_in_the_unit_of_the_fit():
    def decay(step, count):
        dates = pd.date_range("2024-01-01", periods=count, freq=step)
        return pd.Series(np.exp(-0.5 * ((dates - dates[0]) / pd.Timedelta("1h"))), dates)

    fit = ij.fit(decay("1h", 12), library=ij.Polynomial(1), method=ij.ISINDy(0.1, None))
    refined = ij.refine(fit, decay("10min", 40)).fit
    assert refined.clock.unit == "hours"
    np.testing.assert_allclose(refined.coefficients, [[0, -0.5]], rtol=1e-4)


@pytest.mark.slow
def test_steps_in_a_sampled_input_and_gaps_bias_nothing():
    t = np.concatenate([np.arange(40.0), 1000 + np.arange(40.0)])
    since = np.maximum(t[:, None] % 1000 - [10.9, 25.1], 0)
    x = np.exp(-0.3 * (t % 1000)) - np.expm1(-0.3 * since) @ [1, -1]
    rough = ij.SparseODE(ij.Polynomial(1), [[0, -0.2, 0.4]], inputs=jnp.cos)
    result = ij.refine(rough, t, x, inputs=(since > 0) @ [1.0, -1.0])
    np.testing.assert_allclose(result.model.coefficients, [[0, -0.3, 0.3]], rtol=1e-4)


def test_any_optimiser_trains_and_none_makes_things_worse():
    trained = ij.refine(ROUGH, T, Y, optimizer=optax.adam(0.05), steps=100)
    np.testing.assert_allclose(
        trained.model.coefficients, predation(1, -1, -1, 1).coefficients, 0.05
    )
    for optimizer in (optax.sgd(1e4), optax.scale(0.1)):  # far too fast, and uphill
        result = ij.refine(ROUGH, T, Y, optimizer=optimizer, steps=5)
        assert result.loss == result.initial_loss
        np.testing.assert_array_equal(result.model.coefficients, ROUGH.coefficients)


def test_a_fit_keeps_its_constraints_and_loses_its_standard_errors(constrained):
    result = ij.refine(constrained)
    coefficients = np.asarray(result.fit.coefficients)
    assert result.loss < result.initial_loss
    assert coefficients[0, 0] == 1.01
    assert coefficients[0, 3] == pytest.approx(-coefficients[1, 3], rel=1e-12)
    np.testing.assert_array_equal(coefficients != 0, constrained.coefficients != 0)
    assert result.fit.standard_errors is None
    np.testing.assert_allclose(result.fit.states, CLEAN, atol=0.03)
    np.testing.assert_allclose(result.fit.noise_std, 0.02, rtol=0.2)


def test_second_order_runs_with_their_own_inputs():
    times, speeds = [T, T[:70] + 3], [1.0, 2.5]
    ys = [
        solve(lambda t, x, w=w: [x[1], -4 * x[0] - 0.3 * x[1] + np.sin(w * t)], [1, -w], t)[:, 0]
        for t, w in zip(times, speeds, strict=True)
    ]
    inputs = [np.sin(w * t) for t, w in zip(times, speeds, strict=True)]
    rough = ij.SparseODE(ij.Polynomial(1), [[0, 0, 1, 0], [0, -3, -0.5, 0.6]], inputs=jnp.cos)
    result = ij.refine(rough, times, ys, inputs=inputs, order=2)
    np.testing.assert_array_equal(result.model.coefficients[0], [0, 0, 1, 0])
    np.testing.assert_allclose(result.model.coefficients[1], [0, -4, -0.3, 1], rtol=1e-4)
    np.testing.assert_allclose(result.initial_condition, [[1, -1], [1, -2.5]], rtol=1e-4)


def test_a_sparse_model_and_a_network_train_together():
    class Hybrid(eqx.Module):
        sparse: ij.SparseODE
        network: eqx.nn.MLP

        def __call__(self, t, x, args=None):
            return self.sparse(t, x) + 0.1 * self.network(x)

    def field(t, x):
        return -x + 0.5 * np.sin(3 * x)

    network = eqx.nn.MLP(1, 1, 12, 1, jnp.tanh, key=jax.random.key(0))
    hybrid = Hybrid(ij.SparseODE(ij.Polynomial(1), [[0, -0.7]]), network)
    result = ij.refine(hybrid, T / 3, solve(field, [3.0], T / 3), steps=150)
    assert result.model.sparse.coefficients[0, 0] == 0
    assert result.model.sparse.coefficients[0, 1] != -0.7
    x = np.linspace(0.7, 2.7, 9)[:, None]
    learned = eqx.filter_jit(jax.vmap(lambda x: result.model(0.0, x)))(x)
    (line_error,) = np.polyfit(x[:, 0], field(0, x[:, 0]), 1, full=True)[1]
    assert np.sum((learned - field(0, x)) ** 2) < line_error / 20


@pytest.mark.slow
def test_refining_improves_chaotic_fits():
    before, after = np.median(lorenz_errors(5, told=False), axis=0)
    assert after < min(before, 0.007)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((ROUGH,), {}, "needs data"),
        ((ROUGH, T, Y[:, 0]), {}, "does not match"),
        ((ROUGH, T, pd.DataFrame(Y, columns=["x", "z"])), {}, "columns"),
        ((ROUGH, T[::-1], Y), {}, "increas"),
        ((ROUGH, T, Y), {"steps": 0}, "steps"),
        ((ROUGH, T, Y), {"optimizer": optax.adam}, "optax.adam"),
        ((ROUGH, T, Y), {"inputs": T}, "has none"),
        ((lambda t, x, args: -x, T, Y), {}, "nothing to train"),
        ((predation(-1e9, 1, 1, 1), T, Y), {}, "too stiff"),
        ((predation(np.nan, 1, 1, 1), T, Y), {}, "NaN"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ij.refine(*arguments, **options)


@pytest.mark.parametrize(
    ("terms", "message"),
    [(ij.Terms("q(t - 1)"), "dead time"), (ij.Terms("x^n", bounds={"n": (1, 2)}), "bounds")],
)
def test_what_shooting_cannot_train_is_refused(terms, message):
    model = ij.SparseODE(terms, [[-1.0]], names=["x"], inputs={"q": jnp.sin})
    with pytest.raises(ValueError, match=message):
        ij.refine(model, T, Y[:, 0])
