"""ISINDy beyond the paper: measured data, constraints, derivatives and the prepared path."""

import dataclasses
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.linalg import block_diag, null_space

import isindy_jax as ij
from isindy_jax._methods.problem import Problem
from isindy_jax._steps.spline import smooth_runs
from isindy_jax._steps.timeline import Timeline

T = np.linspace(0, 10, 301)
LINEAR = ij.Polynomial(1, bias=False)
SPIRAL = np.array([[-0.3, 2.0], [-1.5, 0.0]])


def solve(field, start, t=T):
    return solve_ivp(field, (t[0], t[-1]), start, t_eval=t, rtol=1e-10, atol=1e-12).y.T


def spiral(start=(1.0, 0.5), t=T):
    return solve(lambda _, x: SPIRAL @ x, start, t)


def noisy(states, level=0.01, seed=0):
    return states + level * np.random.default_rng(seed).normal(size=states.shape)


def assert_model(fit, expected, rtol):
    """The same zeros exactly, and the other coefficients to `rtol`."""
    np.testing.assert_allclose(fit.coefficients, expected, rtol=rtol)


def test_missing_values_uneven_times_and_long_gaps():
    rng = np.random.default_rng(0)
    t = np.sort(np.r_[0, rng.uniform(0, 6, 200), rng.uniform(9, 12, 100)])
    y = noisy(spiral(t=t), 0.002)
    y[rng.random(y.shape) < 0.2] = np.nan
    y[60:150, 1] = np.nan
    fit = ij.fit(t, y, library=LINEAR, method=ij.ISINDy(0.1))
    assert_model(fit, SPIRAL, 0.03)
    np.testing.assert_allclose(fit.initial_condition, [1.0, 0.5], atol=0.02)


def test_runs_share_coefficients_and_have_an_intercept_each():
    times, starts = [T[:101], T[:150] + 3], [(1.0, 0.5), (-2.0, 1.0)]
    runs = [noisy(spiral(start, t)) for start, t in zip(starts, times, strict=True)]
    fit = ij.fit(times, runs, library=LINEAR, method=ij.ISINDy(0.0, smoother=None))
    integrals = [cumulative_trapezoid(y, t, axis=0) for y, t in zip(runs, times, strict=True)]
    design = np.hstack([np.vstack(integrals), block_diag(np.ones((100, 1)), np.ones((149, 1)))])
    expected = np.linalg.lstsq(design, np.vstack([y[1:] for y in runs]))[0]
    np.testing.assert_allclose(fit.coefficients, expected[:2].T, atol=1e-10)
    np.testing.assert_allclose(fit.initial_condition, expected[2:], atol=1e-10)
    np.testing.assert_allclose(fit.noise_std, 0.01, rtol=0.2)


@pytest.mark.parametrize("knots", [None, pytest.param(150, marks=pytest.mark.slow)])
def test_runs_of_any_length_are_smoothed_as_if_alone(knots):
    lengths, y = (180, 121), noisy(spiral())
    t = np.r_[T[:180], 2 * T[:121]]
    smoother = ij.PenalizedSpline(knots=knots)
    values, slopes, noise = jax.jit(smooth_runs)(smoother, t, y, Timeline.of(lengths))
    squares = freedom = 0
    for run in (slice(180), slice(180, None)):
        alone = smoother(t[run], y[run])
        np.testing.assert_allclose(values[run], alone.values, atol=1e-10)
        np.testing.assert_allclose(slopes[run], alone(t[run], 1), atol=1e-9)
        freedom += (own := len(t[run]) - alone.degrees_of_freedom)
        squares += own * alone.noise_std**2
    np.testing.assert_allclose(noise, np.sqrt(squares / freedom))


@pytest.mark.slow
def test_smoothing_several_runs_has_the_derivative_of_finite_differences():
    t, y, timeline = np.r_[T[:40], 2 * T[:30]], noisy(spiral())[:70], Timeline.of((40, 30))

    @jax.jit
    def total(scale):
        parts = smooth_runs(ij.PenalizedSpline(), t + scale * t**2, y + scale * y**2, timeline)
        return jnp.stack([jnp.sum(part**2) for part in parts])

    expected = (total(1e-6) - total(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(total)(0.0), expected, rtol=1e-5)


def test_second_order_from_positions_with_an_input():
    y = solve(lambda t, x: [x[1], -2 * x[0] - 0.5 * x[1] + 1.5 * np.cos(t)], [1.0, 0.0])[:, 0]
    method = ij.ISINDy(0.1)
    fit = ij.fit(T, noisy(y, 1e-3), library=LINEAR, method=method, order=2, inputs=np.cos(T))
    assert_model(fit, [[0, 1, 0], [-2, -0.5, 1.5]], 0.02)
    np.testing.assert_allclose(fit.initial_condition, [1.0, 0.0], atol=0.02)
    assert fit.status == 0


def test_constraints_give_the_constrained_least_squares():
    y = noisy(spiral(), 0.05)
    design = np.column_stack([cumulative_trapezoid(y, T, axis=0), np.ones(len(T) - 1)])

    def fit(threshold, *constraints):
        method = ij.ISINDy(threshold, smoother=None)
        return ij.fit(T, y, library=LINEAR, method=method, constraints=list(constraints))

    # The unknowns are each equation's two coefficients and its intercept.
    rows = np.array([[1.0, 0, 0, 0, 0, 0], [0, 1, 0, 2, 0, 0]])
    particular, basis = np.linalg.pinv(rows) @ [-0.25, -1.1], null_space(rows)
    joint = block_diag(design, design)
    free = np.linalg.lstsq(joint @ basis, y[1:].T.ravel() - joint @ particular)[0]
    expected = (particular + basis @ free).reshape(2, 3)
    equality = ij.Equality({("x0", "x1"): 1.0, ("x1", "x0"): 2.0}, -1.1)
    found = fit(0.5, ij.Fix("x0", "x0", -0.25), ij.Require("x1", "x1"), equality)
    assert_model(found, expected[:, :2], 1e-8)
    np.testing.assert_allclose(found.initial_condition, expected[:, 2])

    # Both terms are below the threshold, but the equality cannot hold without them.
    found = fit(0.5, ij.Equality({("x0", "x0"): 1.0, ("x1", "x1"): 1.0}, -0.3))
    assert np.trace(found.coefficients) == pytest.approx(-0.3) and found.status == 0

    found = fit(0.1, ij.Forbid("x0", "x0"), ij.Equality({("x0", "x1"): 1.0}, 2.0))
    assert found.coefficients[0].tolist() == pytest.approx([0.0, 2.0], abs=1e-12)


def test_a_conservation_law_holds_although_it_makes_the_library_collinear():
    y = solve(lambda _, x: [-2 * x[0] * x[1], (2 * x[0] - 0.5) * x[1], 0.5 * x[1]], [0.9, 0.1, 0])
    law = ij.Conserve({"x0": 1, "x1": 1, "x2": 1})
    method = ij.ISINDy(0.1, smoother=None)
    fit = ij.fit(T, y, library=ij.Polynomial(2), method=method, constraints=[law])
    np.testing.assert_allclose(fit.coefficients.sum(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(fit.coefficients[2, fit.terms.index("x1")], 0.5, rtol=1e-3)
    assert np.count_nonzero(fit.coefficients) == 4
    assert fit.status == ij.Status.COLLINEAR


def test_a_constant_state_is_at_rest():
    y = np.column_stack([np.exp(-0.5 * T), np.full(len(T), 0.7)])
    fit = ij.fit(T, y, library=LINEAR, method=ij.ISINDy([0.1, 0.0]))
    assert_model(fit, [[-0.5, 0], [0, 0]], 1e-3)
    assert fit.initial_condition[1] == 0.7 and fit.status == 0


def test_a_record_of_a_thousand_oscillations_keeps_its_terms():
    t = np.arange(60_000) * 0.1
    y = noisy(np.column_stack([np.cos(t), -np.sin(t)]), 0.2)
    fit = ij.fit(t, y, library=LINEAR, method=ij.ISINDy(0.1, ij.PenalizedSpline(0.02)))
    assert_model(fit, [[0, 1], [-1, 0]], 0.02)


def test_sindy_is_exact_on_a_parabola_at_uneven_times():
    t = np.sort(np.random.default_rng(0).uniform(0, 3, 40))
    fit = ij.fit(t, np.column_stack([t, t**2]), library=ij.Polynomial(1), method=ij.SINDy(0.1))
    assert_model(fit, [[1, 0, 0], [0, 2, 0]], 1e-9)


@pytest.mark.parametrize("method", [ij.SINDy(0.1), ij.InSINDy(0.1), ij.ISINDy(0.1, smoother=None)])
def test_what_needs_a_smoother_is_refused_by_name(method):
    name, y = type(method).__name__, spiral()
    with pytest.raises(ValueError, match=f"{name}.* cannot take order=2"):
        ij.fit(T, y, method=method, order=2)
    with pytest.raises(ValueError, match="3 thresholds for 2 states"):
        ij.fit(T, y, method=type(method)([0.1] * 3))
    y[5, 0] = np.nan
    with pytest.raises(ValueError, match=f"{name}.* cannot take missing values"):
        ij.fit(T, y, method=method)


@pytest.mark.slow
def test_derivatives_match_finite_differences_in_both_modes_under_vmap():
    t, rng = T[::5], np.random.default_rng(0)
    y = np.stack([noisy(2 * np.arctan(np.exp(-t)), seed=seed) for seed in range(2)])
    y[0, [0, 7, 8]] = np.nan
    dy, dt = rng.normal(size=y.shape), rng.normal(size=t.shape) / 10

    def results(step):
        library = ij.Trigonometric(1.0 + step[:1]) + ij.Polynomial(0)
        method = ij.ISINDy(0.3, ij.PenalizedSpline(0.01 * (1 + step[1])))

        def one(y):
            fit = ij.fit(t + step[2] * dt, y, library=library, method=method)
            return jnp.concatenate([fit.coefficients[0], fit.initial_condition])

        return jax.vmap(one)(y + step[3] * dy)

    zero, value = np.zeros(4), jax.jit(results)
    assert (value(zero)[:, :3] != 0).tolist() == [[True, False, False]] * 2
    expected = np.stack([(value(h) - value(-h)) / 2e-6 for h in 1e-6 * np.eye(4)], axis=-1)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(results))(zero), expected, rtol=1e-5)


@pytest.fixture(scope="module")
def batch():
    """Noisy data sets, of which the last has equal states and so defeats the normal equations."""
    y = np.stack([noisy(spiral(), 0.05, seed) for seed in range(6)])
    y[-1, :, 1] = y[-1, :, 0]
    method = ij.ISINDy(0.2)
    problem = Problem(jnp.asarray(T), jnp.asarray(y[0]), ij.Polynomial(2), T.shape, complete=True)

    def run(y, prepared):
        return jax.vmap(lambda y: method.estimate(dataclasses.replace(problem, y=y), prepared))(y)

    return run, jnp.asarray(y), method.prepare(problem)


def test_preparing_changes_only_the_speed(batch):
    run, y, prepared = batch
    plain, fast = jax.jit(run)(y, None), jax.jit(run)(y, prepared)
    assert plain.status[-1] & ij.Status.COLLINEAR
    assert eqx.tree_equal(fast, plain, rtol=1e-7, atol=1e-10)


def test_a_prepared_fit_has_derivatives(batch):
    run, y, prepared = batch
    direction = jnp.asarray(np.random.default_rng(0).normal(size=y.shape)).at[-1].set(0)
    found = jax.jit(jax.grad(lambda y: run(y, prepared).coefficients[:-1].sum()))(y)
    ahead, behind = (jax.jit(run)(y + h * direction, prepared).coefficients for h in (1e-6, -1e-6))
    np.testing.assert_allclose(jnp.vdot(found, direction), (ahead - behind).sum() / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_it_lowers_for_cuda_without_callbacks(batch, backend, monkeypatch):
    run, y, prepared = batch
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    program = jax.jit(lambda y: (run(y, prepared).coefficients, run(y, None).coefficients))
    text = jax.export.export(program, platforms=["cuda"])(y).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(name.startswith("cu") for name in calls)


def test_no_call_to_lapack_is_batched(batch):
    """Two batched calls at once can deadlock JAX 0.10's CPU runtime, and a sweep runs two."""
    law = ij.Conserve({"x0": 1, "x1": 1})

    def coefficients(y):
        return ij.fit(T, y, library=LINEAR, method=ij.SINDy(0.1), constraints=[law]).coefficients

    text = jax.jit(jax.vmap(coefficients)).lower(batch[1]).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", text)
    assert operands and all(shape.count("x") == 1 for shape in operands)
