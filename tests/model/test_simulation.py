import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import isindy_jax as ij
from isindy_jax import Status
from isindy_jax._model.simulation import simulate_each

T = np.linspace(0, 2, 21)
LIBRARY = ij.Polynomial(3)
TERMS = LIBRARY.terms(["x", "y"])


def model(x, y):
    """One shape for most tests, so that they share a compiled program."""
    return ij.SparseODE(LIBRARY, [[row.get(term, 0.0) for term in TERMS] for row in (x, y)])


SPRING = model({"y": 1}, {"x": -9})
BLOW_UP = model({"x^2": 1}, {})
# The radius grows as exp(5 t) and the angular speed as its square, so nothing ever overflows.
SPIRAL = model({"x": 5, "x^2 y": -1, "y^3": -1}, {"y": 5, "x^3": 1, "x y^2": 1})


def test_diffrax_takes_the_model_as_it_is():
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(SPRING), diffrax.Heun(), 0, 1, 1e-3, jnp.array([1.0, 0.0])
    )
    assert solution.ys[0, 0] == pytest.approx(np.cos(3), abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_accuracy_does_not_depend_on_units(seed):
    a, b, unit = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 3)
    scaled = model({"y": a / b / unit}, {"1": 900 * b / unit, "x": -900 * b / a / unit})
    result = ij.simulate(scaled, [0, 0], T * unit)
    assert result.status == Status.OK
    exact = np.stack([1 - np.cos(30 * T), 30 * np.sin(30 * T)], axis=1)
    np.testing.assert_allclose(result.ys / np.array([a, b]), exact, atol=2e-5)


@pytest.mark.parametrize(("t", "t0"), [(T + 5, 1.0), (-T, 0.0), (T + 1e9, 1e9), (0 * T, 0.0)])
def test_times_may_start_late_run_backward_or_stand_still(t, t0):
    result = ij.simulate(SPRING, [1, 0], t, t0=t0)
    assert (result.status, result.stop_time) == (Status.OK, t[-1])
    np.testing.assert_allclose(result.ys[:, 0], np.cos(3 * (t - t0)), atol=1e-6)


def test_a_blow_up_is_a_status_with_its_time():
    result = ij.simulate(BLOW_UP, [0.8, 0], T)
    assert result.status == Status.DIVERGED
    assert result.stop_time == pytest.approx(1.25, rel=1e-6)
    np.testing.assert_allclose(result.ys[:13, 0], 1 / (1.25 - T[:13]), rtol=1e-5)
    assert np.isnan(result.ys[13:]).all()


def test_growth_from_a_tiny_seed_is_no_blow_up():
    result = ij.simulate(model({"x": 40, "x^2": -40}, {}), [1e-20, 0], T)
    assert result.status == Status.OK
    np.testing.assert_allclose(result.ys[:, 0], 1 / (1 + 1e20 * np.exp(-40 * T)), rtol=1e-5)


def test_under_vmap_a_failing_member_neither_spoils_nor_stalls_the_rest():
    def run(coefficients, start):
        return ij.simulate(ij.SparseODE(LIBRARY, coefficients), start, T)

    members = [SPRING, BLOW_UP, SPIRAL, model({"x": np.nan}, {}), SPRING]
    starts = np.array([[1.0, 0]] * 4 + [[np.nan, 0]])
    result = jax.vmap(run)(np.stack([each.coefficients for each in members]), starts)
    assert result.status.tolist() == [0, *[Status.DIVERGED] * 3, Status.INVALID_DATA]
    np.testing.assert_allclose(result.ys[0, :, 0], np.cos(3 * T), atol=1e-6)
    # The spiral was given up within 500 turns, a small share of what the step limit allows.
    assert np.exp(10 * result.stop_time[2]) / 10 < 500 * 2 * np.pi


def test_a_stiff_model_gets_a_stiff_solver_unless_one_is_given():
    stiff = model({"x": -1e8, "y": 1e8}, {"y": -1})
    stuck = ij.simulate(stiff, [0, 1], T, solver=diffrax.Tsit5())
    assert stuck.status == Status.STEP_LIMIT
    assert 0 < stuck.stop_time < 0.1
    result = ij.simulate(stiff, [0, 1], T)
    np.testing.assert_allclose(result.ys[1:, 0], np.exp(-T[1:]), rtol=1e-5)

    coefficients = np.stack([stiff.coefficients, SPRING.coefficients])
    paths, status = simulate_each(stiff, np.ones((2, 2)), T[None], T[:1], coefficients)
    assert not status.any()
    expected = [np.exp(-T), np.cos(3 * T) + np.sin(3 * T) / 3]
    np.testing.assert_allclose(paths[..., 0], expected, atol=1e-5)


def test_stiff_growth_is_not_taken_for_a_blow_up():
    """Robertson's kinetics in B and C, with A = 1 - B - C."""
    rates = {"1": 0.04, "x": -0.04, "y": -0.04, "x y": -1e4, "x^2": -3e7}
    kinetics, t = model(rates, {"x^2": 3e7}), np.append(0, np.geomspace(1e-5, 1e5, 20))
    assert ij.simulate(kinetics, [0, 0], t, solver=diffrax.Tsit5()).status == Status.STEP_LIMIT
    exact = solve_ivp(kinetics.to_numpy(), (0, 1e5), [0, 0], "LSODA", t, rtol=1e-10, atol=1e-20)
    np.testing.assert_allclose(ij.simulate(kinetics, [0, 0], t).ys, exact.y.T, 1e-4, 1e-14)


def test_a_fixed_step_solver_takes_the_step_it_is_given():
    result = ij.simulate(lambda t, x, args: -x, 1.0, T, solver=diffrax.Euler(), step_size=0.1)
    np.testing.assert_allclose(result.ys[:, 0], 0.9 ** np.arange(21))


def test_a_model_at_rest_notices_a_short_sampled_pulse():
    t = np.linspace(0, 100, 4001)
    driven = ij.SparseODE(ij.Polynomial(1), [[0, 0, 1]], inputs=jnp.sin)
    for place in (1234, 3777):
        result = ij.simulate(driven, 0.0, t, inputs=1e-9 * (np.arange(4001) == place))
        assert result.status == Status.OK
        assert result.ys[-1, 0] == pytest.approx(1e-9 * 0.025, rel=1e-4, abs=0)
    with pytest.raises(ValueError, match="sampled from t = 0 to 100"):
        ij.simulate(driven, 0.0, t, t0=-1, inputs=t)


def test_a_model_at_rest_crosses_a_jump_in_its_input():
    driven = ij.SparseODE(ij.Polynomial(1), [[0, -1, 1]], inputs=lambda t: 1.0 * (t > 0.77))
    result = ij.simulate(driven, 0.0, T)
    np.testing.assert_allclose(result.ys[:, 0], np.maximum(1 - np.exp(0.77 - T), 0), atol=1e-7)


def test_both_modes_of_differentiation_give_the_exact_derivative():
    def end(point):
        rate, start, time = point
        return ij.simulate(lambda t, x, args: rate * x, start, time[None], t0=0).ys[0, 0]

    reverse = jax.jit(jax.grad(end))
    forward = jax.jit(lambda point: jax.jvp(end, (point,), (np.ones(3),))[1])
    # The second starts at rest, where the solution itself gives error control nothing to see.
    for rate, start, time in ((-0.7, 2.0, 1.5), (-100.0, 0.0, 3.0)):
        exact = np.exp(rate * time) * np.array([start * time, 1, start * rate])
        point = np.array([rate, start, time])
        np.testing.assert_allclose(reverse(point), exact, rtol=1e-5)
        np.testing.assert_allclose(forward(point), exact.sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("start", "t", "options", "message"),
    [
        ([1, np.nan], T, {}, "finite"),
        ([1, 0, 0], T, {}, r"shape \(2,\)"),
        ([[1, 0]], T, {}, "jax.vmap"),
        ([1, 0], [0, 2, 1], {}, "sorted"),
        ([1, 0], T, {"t0": 1}, "lead away"),
        ([1, 0], T.astype("datetime64[D]"), {}, "real numbers"),
        ([1, 0], T, {"rtol": 0}, "positive"),
        ([1, 0], T, {"atol": [1, 2, 3]}, "each of the 2"),
        ([1, 0], T, {"solver": "RK45"}, "diffrax"),
        ([1, 0], T, {"solver": diffrax.Euler()}, "step_size"),
        ([1, 0], T, {"inputs": T}, "has none"),
    ],
)
def test_bad_arguments_are_named(start, t, options, message):
    with pytest.raises(ValueError, match=message):
        ij.simulate(SPRING, start, t, **options)


def test_any_span_survives_the_repeated_times_that_pad_it():
    model = ij.SparseODE(ij.Polynomial(1, bias=False), [[0, 1, 0], [-4, 0, 1]], inputs="time")
    for span in [6, *np.random.default_rng(0).uniform(1, 10, 20)]:
        t = np.linspace(0, span, 121)
        result = ij.simulate(model, [0, 0], t, inputs=np.full(121, 4.0))
        np.testing.assert_allclose(np.asarray(result.ys)[:, 0], 1 - np.cos(2 * t), atol=1e-6)
