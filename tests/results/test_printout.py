"""What a printed fit says. Estimates are built by hand, from SciPy's trajectories."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import isindy_jax as ij
from isindy_jax._methods.base import Estimate
from isindy_jax._methods.problem import Problem
from isindy_jax._model.inputs import as_inputs
from isindy_jax._results.runge_kutta import along, step

T = np.linspace(0, 20, 300)
CUBIC = ij.Polynomial(3)


def ode(*rows, **options):
    names = ["x", "y", "z"][: len(rows)]
    terms = CUBIC.terms([*names, *["u"] * bool(options)])
    values = [[row.get(term, 0.0) for term in terms] for row in rows]
    return ij.SparseODE(CUBIC, values, names=names, **options)


def solve(field, start, t=T):
    field = field.to_numpy() if isinstance(field, ij.SparseODE) else field
    return solve_ivp(field, t[[0, -1]], start, "LSODA", t, rtol=1e-10, atol=1e-16).y.T


def noisy(states, level=0.01, seed=0):
    return states + level * states.std(0) * np.random.default_rng(seed).normal(size=states.shape)


def made(model, states, y=None, t=T, lengths=None, inputs=(), method=None, **fields):
    states = np.reshape(states, (len(t), -1))
    y = noisy(states) if y is None else np.reshape(y, (len(t), -1))
    lengths, order = lengths or (len(t),), states.shape[1] // y.shape[1]
    problem = Problem(jnp.asarray(t), jnp.asarray(y), model.library, lengths, inputs, order=order)
    parts = {
        "initial_conditions": states[[run.start for run in problem.runs]],
        "states": states,
        "noise_std": np.std(y - states[:, ::order], axis=0),
        "status": np.int32(fields.pop("status", 0)),
        "score": 0.0,
    }
    estimate = Estimate(model.coefficients, **jax.tree.map(jnp.asarray, parts | fields))
    return ij.Fit(model, estimate, problem, method or ij.MaximumLikelihood())


def figures(fit, line="Simulation explains"):
    """The shares in percent and the RMS errors, as printed."""
    (text,) = (each for each in str(fit).splitlines() if each.startswith(line))
    return np.array(re.findall(r"([\d.]+)% \(RMS error (.*?)\)", text), float).T


LOGISTIC = ode({"x": 0.5, "x^2": -0.5})
GROWTH = 1 / (1 + 49 * np.exp(-T / 2))[:, None]


@pytest.mark.parametrize(("stiff", "order"), [(False, 5), (True, 4)])
def test_each_rule_has_its_order(stiff, order):
    """x' = -2 t x^2 has the solution 1 / (1 + t^2)."""

    @jax.jit
    def errors(length):
        curve = step(lambda t, x: -2 * t * x**2, jnp.ones(()), jnp.array([0.5]), length, stiff)[0]
        shares = jnp.array([1, 0.4])
        found = 0.5 + jax.vmap(lambda share: along(curve, share)[0])(shares)
        return found - 1 / (1 + (1 + shares * length) ** 2)

    at_end, within = np.log2(np.abs(errors(np.float64(0.01)) / errors(np.float64(0.005))))
    assert at_end > order + 0.6 and within > order - 0.4


def test_the_figures_are_those_of_the_exact_solution_and_of_the_score():
    fit = made(LOGISTIC, GROWTH, y := noisy(GROWTH, 0.2))
    share, error = figures(fit)
    assert error == pytest.approx(np.sqrt(np.mean((y - GROWTH) ** 2)), rel=5e-3)
    assert share == pytest.approx(100 * (1 - np.mean((y - GROWTH) ** 2) / y.var()), abs=0.06)
    assert share == pytest.approx(100 * fit.score().r2, abs=0.06)
    assert fit.warnings == fit.notes == ()


def test_hundreds_of_short_runs_with_replicates():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.integers(0, 9, rng.integers(1, 5))) / 4 for _ in range(300)]
    states = np.concatenate([rng.uniform(1, 2) * np.exp(-t) for t in times])
    fit = made(ode({"x": -1}), states, states, np.concatenate(times), tuple(map(len, times)))
    assert figures(fit)[1] < 1e-7 and fit.score().rmse < 1e-7 and fit.warnings == ()


def test_each_run_has_its_own_input_which_may_step_at_a_repeated_time():
    t = np.sort(np.append(np.arange(41) / 10, 2))
    sizes, on = (1.0, -3.0), np.arange(42) > 20
    inputs = tuple(as_inputs(size * on, t, ["u"]) for size in sizes)
    states = np.concatenate([size * on * (1 - np.exp(2 - t)) for size in sizes])
    model = ode({"x": -1, "u": 1}, inputs=inputs[0])
    assert figures(made(model, states, states, np.tile(t, 2), (42, 42), inputs))[1] < 1e-7


def test_a_pulse_of_an_input_function_is_noticed_between_two_samples():
    model = ode({"u": 1}, inputs={"u": lambda t: 1.0 * (jnp.abs(t - 2.43) < 0.02)})
    t = np.arange(6.0)
    fit = made(model, states := 0.04 * (t > 2), states, t, inputs=(model.inputs,))
    assert figures(fit)[1] < 1e-6


def test_a_second_order_model_is_judged_by_its_positions():
    states = np.column_stack([np.cos(T), -np.sin(T)])
    fit = made(ode({"y": 1}, {"x": -1}), states, np.cos(T) + 0.01 * (-1) ** np.arange(300))
    assert figures(fit)[1].tolist() == [0.01] and fit.warnings == ()


def test_a_relaxation_oscillator_is_followed_through_spikes_that_the_samples_miss():
    model, t = ode({"y": 1}, {"x": -1, "y": 1000, "x^2 y": -1000}), np.linspace(0, 2000, 200)
    states = solve(lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], t)
    fit = made(model, states, states, t)
    assert (figures(fit)[1] < 1e-4 * np.ptp(states, axis=0)).all() and fit.warnings == ()


def test_dry_friction_is_followed_while_it_sticks():
    model = ij.SparseODE(ij.Custom({"sign(x)": lambda x: jnp.sign(x[0])}), [[-0.1]])
    states = np.maximum(1 - T / 10, 0)
    assert figures(made(model, states, states))[1] < 0.01


def test_chaos_is_named_and_raises_no_alarm():
    rows = {"x": -10, "y": 10}, {"x": 28, "y": -1, "x z": -1}, {"z": -8 / 3, "x y": 1}
    t = np.linspace(0, 25, 1000)

    def lorenz(t, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    states = solve(lorenz, [-8, 7, 27], t)
    fit = made(ode(rows[0], rows[1] | {"x": 28.01}, rows[2]), states, t=t)
    assert (figures(fit, "The model is chaotic")[0] > 99).all() and fit.warnings == ()


def test_a_gap_that_the_simulation_cannot_bridge_is_a_note():
    t = np.append(T[:150], 100 + T[:150])
    fit = made(ode({"x": -0.3}), np.exp(-0.3 * (t % 100)), t=t, restarts=t % 100 == 0)
    assert figures(fit, "Started afresh")[0] > 99.9
    assert fit.warnings == () and "not across them" in fit.notes[0]


def test_a_pole_beyond_the_record_is_found_but_exponential_growth_is_none():
    (warning,) = made(ode({"x^2": 1}), 1 / (25 - T)).warnings
    assert "blows up at t = 25," in warning and "may be real" in warning
    # This falls ever more slowly until t = 18, and reaches minus infinity at t = 32.
    rate = np.pi / 28
    t, model = T[100:], ode({"1": -rate, "x^2": -rate})
    (warning,) = made(model, np.tan(rate * (18 - t)), t=t).warnings
    assert "blows up at t = 32," in warning and "lower degree" in warning
    assert made(ode({"x": 2}), np.exp(2 * T)).warnings == ()


def best_cubic(y, guess):
    """The least-squares trajectory of a full cubic, as a fit."""

    def path(p):
        return solve_ivp(lambda t, x: np.polyval(p[:0:-1], x), (0, 20), p[:1], t_eval=T, rtol=1e-7)

    p = least_squares(lambda p: path(p).y[0] - y[:, 0], guess, x_scale="jac", max_nfev=15).x
    return made(ij.SparseODE(CUBIC, [p[1:]], names=["x"]), path(p).y[0], y)


def test_a_cubic_is_accused_of_standing_in_only_where_another_law_does_better():
    gompertz = 50 * np.exp(-np.log(50) * np.exp(-0.4 * T))[:, None]
    (warning,) = best_cubic(noisy(gompertz, 0.02), [1, 1.8, 0.63, -0.02, 1.4e-4]).warnings
    assert "standing in for another kind of law" in warning and "x log(x)" in warning
    true = ode({"1": 1.5, "x": -2.75, "x^2": 1.5, "x^3": -0.25})
    assert made(true, solve(true, [2.1])).warnings == ()


def test_a_pendulum_is_told_from_a_softening_spring():
    swing = solve(lambda t, x: [x[1], -np.sin(x[0])], [1.0, 0])
    spring = ode({"y": 1}, {"x": -0.9975, "x^3": 0.1565})
    states = solve(spring, [1.0, 0])
    assert "[sin(x)] in place of [x, x^3]" in made(spring, states, noisy(swing)).warnings[0]
    stiffer = ode({"y": 1}, {"x": -1, "x^3": 0.1})
    assert made(stiffer, solve(stiffer, [1.0, 0])).warnings == ()


def logistic_map():
    values = [0.3]
    while len(values) < len(T):
        values.append(4 * values[-1] * (1 - values[-1]))
    return np.array(values)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (np.random.default_rng(0).normal(size=300), "cannot be told from noise"),
        (logistic_map(), "map in discrete time"),
        (np.exp(-T / 5) - np.exp(-T), "try order=2"),
        (np.tile(GROWTH[::2, 0], 2), "jump at t = 10.03: .* run of its own"),
        (np.ones(300), "cannot be told from noise"),
    ],
    ids=["noise", "map", "hump", "two runs", "constant"],
)
def test_an_empty_model_is_called_empty_with_what_to_try(y, words):
    status = ij.Status.COLLINEAR | ij.Status.AMBIGUOUS
    fit = made(ode({}), np.full(300, y.mean()), y, status=status)
    (warning,) = fit.warnings
    assert re.match(f"The model is empty.*{words}", warning)
    assert not re.search(r"\b(nan|inf)\b", f"{fit} {fit.score()}")


@pytest.mark.parametrize(
    ("size", "words"), [(0.01, "Note: The residuals"), (0.1, "Warning: The resid"), (0.4, "poor")]
)
def test_a_misfit_is_graded_by_what_the_simulation_misses(size, words):
    y = GROWTH + size * np.sin(2 * T)[:, None]
    fit = made(LOGISTIC, GROWTH, y, status=ij.Status.MISFIT)
    assert words in str(fit) and len(fit.warnings + fit.notes) == 1


def test_outliers_are_named_and_graded():
    y = noisy(GROWTH)
    y[[30, 200], 0] += 0.1, -0.2
    (warning,) = made(LOGISTIC, GROWTH, y).warnings
    assert f"x at t = {T[200]:.4g}, x at t = {T[30]:.4g}." in warning and "outliers=True" in warning
    robust = made(LOGISTIC, GROWTH, y, method=ij.MaximumLikelihood(outliers=True))
    assert robust.warnings == () and "discounted" in robust.notes[0]


def test_noise_that_grows_with_the_signal_is_no_outlier_and_hides_none():
    model, states = ode({"x": -0.5}), np.exp(-T / 2)
    y = states * (1 + 0.03 * np.random.default_rng(0).normal(size=300))
    for known in ({}, {"noise_parts": [[0, 0.03]] * np.ones((1, 2))}):
        fit = made(model, states, y, **known)
        assert fit.warnings == fit.notes == ()
    assert "Noise level: x 3.0% of the signal\n" in str(fit)
    y[120] *= 1.5
    assert f"t = {T[120]:.4g}." in made(model, states, y, **known).warnings[0]


def test_the_noise_is_put_in_words():
    both = made(LOGISTIC, GROWTH, noise_parts=np.array([[0.02, 0.125]]), process_noise=0.0)
    assert "x 0.02 and 12% of the signal" in str(both) and "process noise" not in str(both)
    assert "driven by process noise" in str(made(LOGISTIC, GROWTH, process_noise=0.1))
    assert "x could not be estimated" in str(made(LOGISTIC, GROWTH, noise_std=np.array([np.nan])))


def test_log_spaced_samples_are_drawn_on_a_log_axis_with_a_curve_throughout():
    t = np.geomspace(1e-3, 1e3, 60)
    fit = made(ode({"x^2": -1}), 1 / (1 + t), t=t)
    (ax,) = ij.plot.trajectories(fit, ax=Figure().subplots())
    assert ax.get_xscale() == "log"
    assert np.diff(np.log10(ax.lines[2].get_xdata())).max() < 0.02
