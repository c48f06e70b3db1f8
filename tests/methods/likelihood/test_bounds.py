"""Bounds on coefficients: in one linear problem against SciPy, and in whole fits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, lsq_linear

import isindy_jax as ij
from isindy_jax._methods.likelihood.prior import Prior
from isindy_jax._methods.likelihood.selection import Effort, as_selection
from isindy_jax._methods.problem import Restrictions

ROWS, SIZE, PRICE = 60, 6, 6.0
NONE, EVERY = np.zeros(SIZE, bool), np.ones(SIZE, bool)


def regression(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(ROWS, SIZE)) + 1.5 * rng.normal(size=(ROWS, 1))
    truth = rng.normal(size=SIZE) * (rng.random(SIZE) < 0.6)
    return rng, columns, columns @ truth + rng.normal(size=ROWS)


def selection(columns, target, bounds, matrix, values):
    extended = np.column_stack([columns, -target])
    required = (bounds[0] > 0) | (bounds[1] < 0)
    parts = EVERY[None], required[None], np.zeros((1, SIZE)), matrix[:, None], values
    rules = Restrictions(*map(jnp.asarray, (*parts, bounds[:, None])))
    prior = Prior(jnp.full(SIZE, PRICE), jnp.zeros(SIZE))
    rest = jnp.ones(SIZE, int), prior, jnp.asarray(float(ROWS)), jnp.asarray(1e-12)
    return as_selection(jnp.asarray(extended.T @ extended), rules.fixed, rules, *rest)


@jax.jit
def solved(problem):
    return problem.coefficients(problem.solve(jnp.asarray(EVERY))[0])[0]


@jax.jit
def searched(problem):
    ranking, _ = problem.search(problem.subsets.required, jnp.asarray(int(Effort.THOROUGH)))
    return problem.coefficients(ranking.values[0])[0]


def reference(columns, target, bounds, matrix, values, support=EVERY):
    """SciPy's bounded least squares, with the equalities as very heavy rows."""
    found = np.zeros(SIZE)
    if support.any():
        rows, right = np.vstack([columns, 1e6 * matrix]), np.append(target, 1e6 * values)
        found[support] = lsq_linear(rows[:, support], right, bounds[:, support], "bvls", 1e-15).x
    return found


@pytest.mark.parametrize("seed", range(20))
def test_bounds_and_equalities_hold_together_at_the_least_squares(seed):
    rng, columns, target = regression(seed)
    inside, matrix = rng.normal(size=SIZE), rng.normal(size=(1, SIZE)) * (np.arange(SIZE) < 3)
    bounds = inside + [[-1], [1]] * rng.choice([0.1, 1, np.inf], (2, SIZE))
    arguments = columns, target, bounds, matrix, matrix @ inside
    found = np.asarray(solved(selection(*arguments)))
    np.testing.assert_allclose(found, reference(*arguments), atol=1e-6)
    assert ((bounds[0] <= found) & (found <= bounds[1])).all()


def test_the_derivative_holds_a_coefficient_on_its_bound():
    rng, columns, target = regression(0)
    rest, move = (
        (np.outer([-0.3, 0.3], EVERY), np.eye(SIZE)[:1], np.zeros(1)),
        rng.normal(size=ROWS),
    )
    problem = selection(columns, target, *rest)

    def moved(step):
        return solved(problem.with_slope(-jnp.dot(columns.T, target + step * move)))

    found, slope = jax.jvp(moved, (0.0,), (1.0,))
    up, down = (reference(columns, target + step * move, *rest) for step in (1e-2, -1e-2))
    assert (np.abs(found) == 0.3).any()
    assert np.abs(slope).max() > 1e-3
    np.testing.assert_allclose(slope, (up - down) / 2e-2, atol=1e-6)


def best_allowed(columns, target, bounds, matrix, values):
    def score(support):
        found, size = reference(columns, target, bounds, matrix, values, support), support.sum()
        broken = np.abs(matrix @ found - values).max() > 1e-8
        if broken or (((bounds[0] > 0) | (bounds[1] < 0)) & ~support).any():
            return np.inf, support
        misfit = ROWS * np.log(np.sum((columns @ found - target) ** 2))
        return misfit + PRICE * size + 2 * size * (size + 1) / (ROWS - size - 1), found

    supports = map(np.array, itertools.product([False, True], repeat=SIZE))
    return min(map(score, supports), key=lambda pair: pair[0])[1]


def test_the_search_finds_the_best_of_all_allowed_models():
    kinds = np.array([(0, np.inf), (-np.inf, 0), (-0.5, 0.5), (0.2, np.inf), (-np.inf, np.inf)])
    matrix, hits = np.array([[1.0, 1, 0, 0, 0, 0]]), 0
    for seed in range(20):
        rng, columns, target = regression(seed)
        bounds = kinds[[rng.integers(5), 4, *rng.integers(5, size=SIZE - 2)]].T
        arguments = columns, target, bounds, matrix, np.zeros(1)
        found = np.asarray(searched(selection(*arguments)))
        assert ((bounds[0] <= found) & (found <= bounds[1])).all()
        assert abs(found[0] + found[1]) < 1e-9
        hits += np.allclose(found, best_allowed(*arguments), atol=1e-6)
    assert hits >= 19


def test_a_tiny_bound_still_brings_in_the_terms_that_its_equality_needs():
    rng, columns, _ = regression(0)
    bounds = np.array([[1e-6, *[-np.inf] * 5], [np.inf] * 6])
    target = columns[:, 4] + rng.normal(size=ROWS)
    found = searched(selection(columns, target, bounds, np.eye(SIZE)[:2].sum(0)[None], np.zeros(1)))
    assert found[0] >= 1e-6
    assert found[1] == pytest.approx(-found[0])


T = np.linspace(0, 10, 100)


def spiral(damping, start=(1.0, 0.0), rates=(2.0, -2.0)):
    matrix = np.array([[0, rates[0]], [rates[1], damping]])
    return solve_ivp(lambda _, x: matrix @ x, (0, 10), start, t_eval=T, rtol=1e-10).y.T


@pytest.mark.slow
def test_a_fit_sits_on_its_bound_and_says_so():
    y = spiral(-0.3) + 0.03 * np.random.default_rng(0).normal(size=(len(T), 2))
    bounds = [ij.Bound("v", "v", -0.28, 0), ij.Bound("x", "x", lower=0), ij.Bound("x", "v", 0)]
    fit = ij.fit(T, y, names=["x", "v"], library=ij.Polynomial(1, bias=False), constraints=bounds)
    found = np.asarray(fit.coefficients)
    assert (found[0, 0], found[1, 1], fit.standard_errors[1, 1]) == (0, -0.28, 0)
    best = least_squares(
        lambda p: ((spiral(-0.28, p[:2], p[2:]) - y) / np.asarray(fit.noise_std)).ravel(),
        [1, 0, 2, -2],
    )
    np.testing.assert_allclose([found[0, 1], found[1, 0]], best.x[2:], rtol=1e-3)
    assert "sits on its lower bound, -0.28" in "".join(fit.notes)
