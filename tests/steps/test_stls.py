"""Thresholded least squares against the paper's algorithm, written out with its block inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._linalg.least_squares import BLOCK_ENTRIES, WIDE, factorise, triangle
from isindy_jax._steps.stls import Products, Rules, regress, select_from_gram

ROWS, TERMS = 50, 6
THRESHOLDS = np.array([0.3, 0.6])


def problem(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(ROWS, TERMS)) @ rng.normal(size=(TERMS, TERMS)) + 2
    coefficients = rng.normal(size=(TERMS, 2)) * (rng.random((TERMS, 2)) < 0.6)
    return features, features @ coefficients + 0.01 + rng.normal(size=(ROWS, 2))


def paper_algorithm(features, target, threshold):
    """Algorithm 1, with equations (16) and (17) for the coefficients and the intercept."""
    keep, ones = np.ones(TERMS, bool), np.ones(ROWS)
    while True:
        active = features[:, keep]
        projector = np.linalg.inv(active.T @ active) @ active.T
        residual_maker = np.eye(ROWS) - active @ projector
        intercept = ones @ residual_maker @ target / (ones @ residual_maker @ ones)
        coefficients = np.zeros(TERMS)
        coefficients[keep] = projector @ (target - intercept)
        if np.array_equal(keep, np.abs(coefficients) > threshold):
            return coefficients, intercept
        keep = np.abs(coefficients) > threshold


def test_it_matches_the_papers_block_inverse_under_vmap():
    features, targets = map(np.array, zip(*map(problem, range(20)), strict=True))
    found = jax.vmap(ij.STLS(THRESHOLDS))(features, targets)
    for case, state in np.ndindex(20, 2):
        expected = paper_algorithm(features[case], targets[case, :, state], THRESHOLDS[state])
        np.testing.assert_allclose(found.coefficients[case, state], expected[0], rtol=1e-9)
        np.testing.assert_allclose(found.intercept[case, state], expected[1], atol=1e-9)


def test_an_empty_support_keeps_the_intercept_and_says_so():
    features, targets = problem(0)
    found = ij.STLS([1e3, 0.0])(features, targets)
    assert found.status == ij.Status.EMPTY_EQUATION
    assert np.all(found.coefficients[0] == 0) and np.all(found.coefficients[1] != 0)
    assert found.intercept[0] == pytest.approx(targets[:, 0].mean())


def test_dependent_columns_are_named_and_left_out():
    features, _ = problem(1)
    features[:, 2] = features[:, 0] - 3 * features[:, 1]
    features[:, 3] = 0.7
    features[:, 4] = 0.0
    expected = np.array([[1.0, 2.0, 0, 0, 0, -4.0]] * 2)
    found = ij.STLS(THRESHOLDS)(features, features @ expected.T)
    assert found.status == ij.Status.COLLINEAR
    assert np.flatnonzero(found.collinear[0]).tolist() == [2, 3, 4]
    np.testing.assert_allclose(found.coefficients, expected)


def test_it_survives_conditioning_that_defeats_normal_equations():
    features = np.linspace(1.0, 1.1, ROWS)[:, None] ** np.arange(1, TERMS + 1)
    assert np.linalg.cond(features) ** 2 > 1e18
    found = ij.STLS(0.0, intercept=False)(features, features.sum(axis=1))
    np.testing.assert_allclose(found.coefficients, np.ones(TERMS), rtol=1e-4)


def test_a_bad_member_leaves_its_neighbours_alone():
    features, targets = map(np.array, zip(*map(problem, range(20)), strict=True))
    step = jax.vmap(ij.STLS(THRESHOLDS))
    clean = step(features, targets)
    features[0, 3, 3] = np.nan
    spoiled = step(features, targets)
    assert spoiled.status[0] == ij.Status.INVALID_DATA and np.isnan(spoiled.coefficients[0]).all()
    np.testing.assert_array_equal(spoiled.coefficients[1:], clean.coefficients[1:])


def test_second_derivatives_are_right_too():
    (features, targets), (direction, _) = problem(2), problem(3)

    def loss(step):
        return jnp.sum(ij.STLS(THRESHOLDS)(features + step * direction, targets).coefficients ** 2)

    both = jax.jit(lambda step: jax.jvp(jax.grad(loss), (step,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-6)


def test_the_triangle_of_many_blocks_keeps_the_products():
    columns = np.random.default_rng(0).normal(size=(3, BLOCK_ENTRIES))
    upper = jax.jit(triangle)(columns)
    np.testing.assert_allclose(upper.T @ upper, columns @ columns.T, atol=1e-9)


def test_the_normal_equations_are_right_whenever_they_claim_to_be():
    rng = np.random.default_rng(0)
    features, targets = map(np.array, zip(*map(problem, range(200)), strict=True))
    # From well conditioned to hopeless.
    closeness = np.geomspace(1, 1e-10, 200)[:, None]
    features[..., 1] = features[..., 0] + closeness * features[..., 1]
    targets += closeness[..., None] * rng.normal(size=targets.shape)

    def select(*data):
        return select_from_gram(Products.of(*data), lambda: data, ROWS, jnp.asarray(THRESHOLDS))

    found, certain = jax.jit(jax.vmap(select))(features.mT, targets.mT)
    expected = jax.vmap(ij.STLS(THRESHOLDS, intercept=False))(features, targets).coefficients
    # Beyond about the fortieth, only refinement against the data gives certainty.
    assert certain[:70].all() and not certain[-20:].any()
    np.testing.assert_allclose(found[certain], expected[certain], rtol=1.5e-8)


def wide_problem(seed):
    """Correlated terms, which go a few in each round. One is the sum of two others, one zero."""
    rng = np.random.default_rng(seed)
    features = np.cumsum(rng.normal(size=(200, WIDE + 11)), axis=1)
    features[:, 20], features[:, 40] = features[:, 3] + features[:, 18], 0.0
    coefficients = 3.0 * (rng.random((WIDE + 11, 3)) < [0.05, 0.3, 0.9])
    return features, features @ coefficients + 8 * rng.normal(size=(200, 3))


def by_lapack(features, target, threshold, keep, required=()):
    while True:
        coefficients = np.zeros(len(keep))
        coefficients[keep] = np.linalg.lstsq(features[:, keep], target)[0]
        large = (np.abs(coefficients) > threshold) | np.isin(np.arange(len(keep)), required)
        if np.array_equal(keep, large):
            return coefficients
        keep = large


@pytest.mark.slow
def test_a_wide_library_takes_the_same_rounds():
    features, targets = map(np.array, zip(*map(wide_problem, range(8)), strict=True))
    found = jax.vmap(ij.STLS(0.3, intercept=False))(features, targets)
    independent = ~np.isin(np.arange(WIDE + 11), [20, 40])
    assert np.all(found.collinear == ~independent)
    for case, state in np.ndindex(8, 3):
        expected = by_lapack(features[case], targets[case, :, state], 0.3, independent)
        np.testing.assert_allclose(found.coefficients[case, state], expected, rtol=1e-9)


def test_panels_are_as_stable_as_single_columns():
    rng = np.random.default_rng(0)
    turns = [np.linalg.qr(rng.normal(size=(WIDE + 11,) * 2))[0] for _ in range(2)]
    # The first panel alone is as ill conditioned as the whole.
    columns = turns[0] * np.geomspace(1, 1e-2, WIDE + 11) @ turns[1]
    columns[1:6] = columns[0] + 1e-9 * columns[1:6]
    factor = jax.jit(factorise)(columns, columns.sum(axis=0), np.ones(WIDE + 11, bool))
    np.testing.assert_allclose(np.linalg.solve(factor.upper, factor.projection), 1, rtol=1e-4)


def test_a_wide_library_keeps_its_rules_and_its_derivative():
    features, targets = wide_problem(0)
    free, required = np.ones((3, WIDE + 11), bool), np.zeros((3, WIDE + 11), bool)
    free[0, :9], required[1, [7, 20]] = False, True
    rules = Rules(*map(jnp.asarray, (free, required, np.zeros((0, *free.shape)), np.zeros(0))))

    def coefficients(targets):
        columns = jnp.asarray(features.T)
        return regress(columns, targets.T, jnp.linalg.norm(columns, axis=1), jnp.array(0.3), rules)[
            0
        ]

    change = wide_problem(1)[1]
    found, slope = jax.jit(lambda *both: jax.jvp(coefficients, *both))((targets,), (change,))
    free[:, 40] = free[1, 18] = free[2, 20] = False
    for state in range(3):
        needed = np.flatnonzero(required[state])
        expected = by_lapack(features, targets[:, state], 0.3, free[state], needed)
        np.testing.assert_allclose(found[state], expected, rtol=1e-9)
        expected = by_lapack(features, change[:, state], 0.0, expected != 0)
        np.testing.assert_allclose(slope[state], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ij.STLS(-0.1), "zero or more"),
        (lambda: ij.STLS(np.nan), "zero or more"),
        (lambda: ij.STLS("0.1"), "must be a number"),
        (lambda: ij.STLS([[0.1]]), "one per state"),
        (lambda: ij.STLS([0.1] * 3)(*problem(0)), "3 thresholds for 2 states"),
        (lambda: ij.STLS(0.1)(np.ones((5, 2)), np.ones(4)), "shape"),
        (lambda: ij.STLS(0.1)(np.ones((5, 2)), np.full(5, np.inf)), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
