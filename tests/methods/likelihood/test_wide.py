"""Libraries that are screened. The slow tests share one shape, and so its programs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from benchmarks import networks
from isindy_jax._methods.base import AbstractMethod
from isindy_jax._methods.likelihood.pool import MOST_COLUMNS, Pool, pool_size
from isindy_jax._methods.likelihood.shortlist import columns_of, roomier
from isindy_jax._methods.problem import Problem
from isindy_jax._methods.run import fitter
from tests.studies.toy import SYSTEM

NAMES = tuple(f"x{i}" for i in range(10))
TERMS = ij.Polynomial(2).terms(NAMES)


def blank(n_states):
    return Problem(jnp.arange(8.0), jnp.zeros((8, n_states)), ij.Polynomial(2), (8,))


def test_only_many_states_or_a_library_beyond_memory_are_screened():
    assert [pool_size(*size) for size in [(3, 20), (8, 45), (3, 286), (7, 120)]] == [None] * 4
    for states, terms in [(10, 66), (30, 496), (50, 1326), (4, 1001)]:
        assert 2 * states < pool_size(states, terms) <= min(MOST_COLUMNS, states * terms / 2)


def test_a_pool_picks_columns_of_the_whole_layout():
    pool, rng = Pool(jnp.array([1, 4, 11]), (3, 4)), np.random.default_rng(0)
    by_state, by_term = rng.normal(size=3), rng.normal(size=4)
    whole = np.outer(by_state, by_term).ravel()
    part = pool.products(jnp.asarray(by_state), jnp.asarray(by_term))
    np.testing.assert_allclose(part, pool.narrowed(jnp.asarray(whole)))
    np.testing.assert_allclose(pool.widened(part), whole * np.isin(range(12), [1, 4, 11]))


def test_a_doubt_earns_one_larger_pool_and_crowding_all_that_fit():
    assert roomier(blank(16), ij.Status.OK) is None
    larger = roomier(blank(16), ij.Status.AMBIGUOUS)
    assert columns_of(larger) > columns_of(blank(16))
    assert roomier(larger, ij.Status.AMBIGUOUS) is None
    assert roomier(blank(30), ij.Status.MISFIT) is None
    problem = blank(30)
    while (larger := roomier(problem, ij.Status.CROWDED)) is not None:
        problem = larger
    assert columns_of(problem) == MOST_COLUMNS


def test_hidden_states_are_refused_with_a_library_that_needs_screening():
    with pytest.raises(ValueError, match=r"With hidden states .* 3,000 coefficients"):
        ij.MaximumLikelihood().check(dataclasses.replace(blank(20), hidden=1))


@pytest.fixture(scope="module")
def web():
    return networks.food_web(10, seed=20)


@pytest.mark.slow
def test_screening_gives_the_fit_of_a_library_that_holds_only_the_truth(web):
    rows = web.coefficients != 0
    known = ij.Fix("x0", "x0", web.coefficients[0, 1])
    fit = web.fit(constraints=[known])
    others = [ij.Forbid(x, *np.array(TERMS)[~row]) for x, row in zip(NAMES, rows, strict=True)]
    told = web.fit(constraints=[known, *others])
    assert (web.errors(fit.coefficients), int(fit.status)) == ((0, 0), 0)
    errors = np.asarray(told.standard_errors)
    assert (np.abs(fit.coefficients - told.coefficients) <= 1e-3 * errors).all()
    assert (np.abs(fit.coefficients - web.coefficients) <= 4 * errors).all()
    np.testing.assert_allclose(fit.standard_errors, errors, rtol=1e-4)


@pytest.mark.slow
def test_a_required_term_has_a_place_and_too_many_are_reported(web):
    fit = web.fit(constraints=[ij.Require("x2", "x7 x8")])
    assert web.errors(fit.coefficients) == (0, 1)
    assert fit.coefficients[2, TERMS.index("x7 x8")] != 0
    rules = fit.problem.restrictions
    required = (fit.coefficients != 0) | (jnp.arange(len(TERMS)) > 58)
    many = dataclasses.replace(
        fit.problem, restrictions=dataclasses.replace(rules, required=required)
    )
    estimate = fitter(fit.method, many)(many.y)
    assert ij.Status.CROWDED in ij.Status(int(estimate.status))
    assert fit.method.second_try(many, ij.Status.CROWDED).room > many.room


def test_the_bootstrap_refits_in_the_room_that_the_fit_needed():
    class Cramped(AbstractMethod):
        def second_try(self, problem, status):
            return dataclasses.replace(problem, room=4) if status and problem.room == 1 else None

        def estimate(self, problem, prepared=None):
            found = ij.ISINDy(0.1).estimate(problem)
            status = jnp.asarray(ij.Status.CROWDED * (problem.room == 1), found.status.dtype)
            return dataclasses.replace(found, status=status)

    fit = ij.fit(SYSTEM.t, SYSTEM.observe(jax.random.key(0), 0.02), method=Cramped())
    assert not fit.bootstrap(jax.random.key(1), 2).status.any()
