"""Thresholded least squares against the paper's algorithm, written out with its block inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._linalg.least_squares import BLOCK_ENTRIES, triangle
from isindy_jax._steps.stls import select_from_gram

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
    columns = np.concatenate([features, targets], axis=2)
    found, certain = jax.jit(
        jax.vmap(lambda gram: select_from_gram(gram, ROWS, jnp.asarray(THRESHOLDS)))
    )(columns.mT @ columns)
    expected = jax.vmap(ij.STLS(THRESHOLDS, intercept=False))(features, targets).coefficients
    assert certain[:20].all() and not certain[-20:].any()
    np.testing.assert_allclose(found[certain], expected[certain], rtol=1.5e-8)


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
