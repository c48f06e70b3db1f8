"""The penalised spline against SciPy and against the paper's dense formulas."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline, make_smoothing_spline

from isindy_jax._steps.spline import PenalizedSpline

SIZE = 60
EVEN = np.linspace(0.0, 6.0, SIZE)
UNEVEN = EVEN + np.random.default_rng(0).uniform(-0.04, 0.04, SIZE)


def observe(t, seed=1):
    clean = np.column_stack([np.sin(2 * t), 3 + np.cos(t)])
    return clean + np.random.default_rng(seed).normal(size=clean.shape) * [0.05, 0.3]


def paper_formulas(t, y, knots, penalty):
    """Values, GCV and trace from the B-spline basis R and the roughness Q by Simpson's rule."""
    padded = np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3]
    basis = BSpline(padded, np.eye(len(knots) + 2), 3)
    left, right = knots[:-1], knots[1:]
    roughness = sum(
        basis(at, 2).T @ (basis(at, 2) * (weight * (right - left) / 6)[:, None])
        for at, weight in [(left, 1), ((left + right) / 2, 4), (right, 1)]
    )
    design = basis(t)
    hat = design @ np.linalg.solve(design.T @ design + penalty * roughness, design.T)
    gcv = np.mean((y - hat @ y) ** 2, axis=0) / (1 - np.trace(hat) / len(t)) ** 2
    return hat @ y, gcv, np.trace(hat)


def exact_values(t, y, penalty):
    """Reinsch's equations, solved in 80-digit arithmetic."""
    with decimal.localcontext(prec=80):
        t, y = (np.array([decimal.Decimal(v) for v in array]) for array in (t, y))
        penalty, h, m = decimal.Decimal(penalty), np.diff(t), len(t) - 2
        second, overlap = np.zeros((m + 2, m), object), np.zeros((m + 1, m + 1), object)
        for j in range(m):
            second[j : j + 3, j] = 1 / h[j], -1 / h[j] - 1 / h[j + 1], 1 / h[j + 1]
            overlap[j, j] = (h[j] + h[j + 1]) / 3
            overlap[j, j + 1] = overlap[j + 1, j] = h[j + 1] / 6
        system = np.column_stack([overlap[:m, :m] + penalty * second.T @ second, second.T @ y])
        for j in range(m):
            row = system[j] / system[j, j]
            system = system - np.outer(system[:, j], row)
            system[j] = row
        return (y - penalty * second @ system[:, -1]).astype(float)


@pytest.mark.parametrize("t", [EVEN, UNEVEN])
@pytest.mark.parametrize("penalty", [1e-5, 0.02, 30.0])
def test_spline_and_derivatives_match_scipy(t, penalty):
    y = observe(t)
    spline = PenalizedSpline(penalty)(t, y)
    between = np.linspace(t[0], t[-1], 41)
    for channel in range(2):
        expected = make_smoothing_spline(t, y[:, channel], lam=penalty)
        np.testing.assert_allclose(spline.values[:, channel], expected(t), atol=1e-9)
        for order in range(4):
            found = spline(between, order)[:, channel]
            np.testing.assert_allclose(found, expected(between, order), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("knots", [None, 12])
def test_gcv_matches_the_papers_formula(knots):
    y, penalties = observe(UNEVEN), np.geomspace(1e-5, 1e2, 8)
    spline = PenalizedSpline(penalties, knots)(UNEVEN, y)
    assert spline.knots.shape == (knots or SIZE,)
    dense = [paper_formulas(UNEVEN, y, np.asarray(spline.knots), p) for p in penalties]
    np.testing.assert_allclose(spline.gcv, [gcv for _, gcv, _ in dense], rtol=1e-7)
    for channel, best in enumerate(np.argmin([gcv for _, gcv, _ in dense], axis=0)):
        values, _, trace = dense[best]
        noise = np.sqrt(np.sum((y - values)[:, channel] ** 2) / (SIZE - trace))
        assert spline.penalty[channel] == penalties[best]
        np.testing.assert_allclose(spline.values[:, channel], values[:, channel], atol=1e-9)
        np.testing.assert_allclose(spline.degrees_of_freedom[channel], trace, rtol=1e-8)
        np.testing.assert_allclose(spline.noise_std[channel], noise, rtol=1e-8)


def test_no_penalty_interpolates():
    y = observe(UNEVEN)
    between = np.linspace(0.1, 5.9, 41)
    expected = CubicSpline(UNEVEN, y, bc_type="natural")(between)
    np.testing.assert_allclose(PenalizedSpline(0.0)(UNEVEN, y)(between), expected, atol=1e-10)


def test_no_penalty_does_not_win_a_search_by_rounding():
    y, penalties = observe(UNEVEN), [0.0, 0.02]
    expected = [paper_formulas(UNEVEN, y, UNEVEN, max(each, 1e-10))[1] for each in penalties]
    np.testing.assert_allclose(PenalizedSpline(penalties)(UNEVEN, y).gcv, expected, rtol=1e-3)


def test_it_is_a_straight_line_beyond_the_data():
    spline = PenalizedSpline(0.02)(EVEN, observe(EVEN))
    for end, outside in [(0.0, -2.0), (6.0, 9.0)]:
        line = spline(end) + (outside - end) * spline(end, 1)
        np.testing.assert_allclose(spline(outside), line, atol=1e-12)


def test_default_grid_runs_from_interpolation_to_a_line():
    y = observe(EVEN)
    lightest, *_, heaviest = PenalizedSpline()(EVEN, y).penalties
    assert PenalizedSpline(lightest)(EVEN, y).degrees_of_freedom[0] > 0.99 * SIZE
    assert PenalizedSpline(heaviest)(EVEN, y).degrees_of_freedom[0] < 2.02


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e9), (3600, -5e4)])
def test_unit_and_origin_of_time_change_nothing(unit, origin):
    y = observe(UNEVEN)
    plain, moved = PenalizedSpline()(UNEVEN, y), PenalizedSpline()(UNEVEN * unit + origin, y)
    np.testing.assert_allclose(moved.values, plain.values, atol=1e-6)
    np.testing.assert_allclose(moved.penalty, plain.penalty * float(unit) ** 3, rtol=1e-5)


@pytest.mark.parametrize("penalty", [1e-8, 0.02, 1e6])
def test_close_samples_and_long_gaps_cost_no_accuracy(penalty):
    t = EVEN.copy()
    t[[1, 20, 21, 22, -1]] = t[[0, 19, 19, 19, -2]] + np.array([1, 1, 2, 3, 1]) * 1e-11
    y = observe(t)
    t[40:] += 1e4
    found = PenalizedSpline(penalty)(t, y).values[:, 0]
    np.testing.assert_allclose(found, exact_values(t, y[:, 0], penalty), atol=1e-8)


def test_heavy_oversampling_needs_no_cap_on_knots():
    t = np.linspace(0.0, 1.0, 100_000)
    penalty, frequency = 1e-2, 40.0
    found = PenalizedSpline(penalty)(t, np.sin(frequency * t)).values
    # Far from the ends, the spline is a filter with this gain.
    gain = 1 / (1 + penalty * t[1] * frequency**4)
    middle = slice(48_000, 52_000)
    np.testing.assert_allclose(found[middle], gain * np.sin(frequency * t[middle]), atol=1e-7)


def test_a_missing_value_is_a_sample_left_out():
    y = observe(UNEVEN)
    y[[0, 1, 17, 30, 31, 32, -1], 0] = np.nan
    seen = ~np.isnan(y[:, 0])
    spline = PenalizedSpline(0.02)(UNEVEN, y)
    expected = make_smoothing_spline(UNEVEN[seen], y[seen, 0], lam=0.02)
    np.testing.assert_allclose(spline.values[2:-1, 0], expected(UNEVEN[2:-1]), atol=1e-9)
    _, gcv, trace = paper_formulas(UNEVEN[seen], y[seen, 0], UNEVEN[seen], 0.02)
    np.testing.assert_allclose([spline.gcv[0, 0], spline.degrees_of_freedom[0]], [gcv, trace])

    few = PenalizedSpline(np.full(8, 0.02), knots=12)(UNEVEN, y)
    values, gcv, _ = paper_formulas(UNEVEN[seen], y[seen, 0], np.asarray(few.knots), 0.02)
    np.testing.assert_allclose(few.values[seen, 0], values, atol=1e-9)
    np.testing.assert_allclose(few.gcv[0, 0], gcv)


def test_constant_data_stays_exactly_constant():
    spline = PenalizedSpline()(UNEVEN, np.full((SIZE, 2), [0.1, 0.0]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(spline))
    assert np.all(spline.values == np.array([0.1, 0.0]))
    assert np.all(spline.noise_std == 0)


@pytest.mark.parametrize("t", [EVEN, UNEVEN, EVEN[:-1]])
def test_preparing_changes_only_the_speed(t):
    smoother, y = PenalizedSpline(), observe(t)
    prepared = smoother.prepare(t)
    assert prepared is not None
    plain, fast = smoother(t, y), smoother(t, y, prepared)
    for expected, found in zip(jax.tree.leaves(plain), jax.tree.leaves(fast), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("penalties", [None, [0.02], [30.0, 1e-5, 0.02]])
def test_a_prepared_search_skips_no_penalty_that_could_win(penalties):
    rng, smoother = np.random.default_rng(0), PenalizedSpline(penalties)
    # From a quick wave to pure noise, which wants the heaviest penalty.
    y = np.geomspace(30, 0.01, 12)[:, None] * np.sin(2 * EVEN) + rng.normal(size=(12, SIZE))
    prepared = smoother.prepare(EVEN)
    for row in y:
        found = smoother(EVEN, row, prepared)
        expected = make_smoothing_spline(EVEN, row, lam=float(found.penalty))(EVEN)
        np.testing.assert_allclose(found.values, expected, atol=1e-5)


def test_every_result_has_the_right_derivative_with_missing_values():
    y = observe(UNEVEN)
    y[[0, 30], 0] = np.nan
    dt, dy = np.random.default_rng(2).normal(size=SIZE) / 10, observe(EVEN, seed=3)

    @jax.jit
    def summary(step):
        spline = PenalizedSpline()(UNEVEN + step * dt, y + step * dy)
        parts = [spline.values[5], spline(2.5, 1), spline.noise_std, spline.degrees_of_freedom]
        return jnp.concatenate(parts)

    expected = (summary(1e-6) - summary(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(summary))(0.0), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PenalizedSpline(-1.0), "not negative"),
        (lambda: PenalizedSpline([]), "one number or a list"),
        (lambda: PenalizedSpline(knots=1), "2 or more"),
        (lambda: PenalizedSpline()(EVEN[::-1], EVEN), "increasing"),
        (lambda: PenalizedSpline()(EVEN, EVEN[1:]), "shape"),
        (lambda: PenalizedSpline()(EVEN[:2], EVEN[:2]), "at least 3"),
        (lambda: PenalizedSpline()(EVEN, EVEN + np.inf), "infinite"),
        (lambda: PenalizedSpline()(EVEN, EVEN + np.nan), "besides NaN"),
        (lambda: PenalizedSpline(0.02)(EVEN, observe(EVEN))(1.0, 4), "derivative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
