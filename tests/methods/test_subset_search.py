import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isindy_jax._methods.subset_search import Subsets

ROWS, EQUATIONS, TERMS = 40, 2, 4
SIZE = EQUATIONS * TERMS
FEES = np.array([0.0, 0.0, 3.0, 6.0])
descend = jax.jit(Subsets.descend)


def regression(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(ROWS, SIZE)) + 2 * rng.normal(size=(ROWS, 1))
    columns /= np.linalg.norm(columns, axis=0)
    target = columns @ (12 * rng.normal(size=SIZE) * (rng.random(SIZE) < 0.5))
    return rng, columns, target + rng.normal(size=ROWS)


def as_subsets(columns, target, centre, free=None, required=None):
    residual = columns @ centre - target
    parts = (columns.T @ columns, columns.T @ residual, residual @ residual, centre)
    free = np.ones(SIZE, bool) if free is None else free
    required = np.zeros(SIZE, bool) if required is None else required
    rest = (np.full(SIZE, 4.0), FEES, free, required, float(ROWS), 1e-12)
    return Subsets(*map(jnp.asarray, (*parts, *rest)))


def score(columns, target, support):
    size, chosen = support.sum(), columns[:, support]
    misfit = np.sum((target - chosen @ np.linalg.lstsq(chosen, target)[0]) ** 2)
    penalty = 4 * size + FEES @ support.reshape(EQUATIONS, TERMS).any(axis=0)
    return ROWS * np.log(misfit) + penalty + 2 * size * (size + 1) / (ROWS - size - 1)


@pytest.mark.parametrize("seed", range(20))
def test_descent_ends_where_no_one_or_two_toggles_pay_and_names_the_best_of_them(seed):
    rng, columns, target = regression(seed)
    subsets = as_subsets(columns, target, rng.normal(size=SIZE))
    found, neighbour = np.asarray(descend(subsets, jnp.asarray(rng.random(SIZE) < 0.5)))
    pairs = itertools.combinations_with_replacement(np.eye(SIZE, dtype=bool), 2)
    best = min(score(columns, target, found ^ (one | other)) for one, other in pairs)
    assert score(columns, target, found) < best + 0.011
    assert score(columns, target, neighbour) == pytest.approx(best)


def test_descent_respects_what_is_forbidden_and_required():
    rng, columns, _ = regression(0)
    target = 50 * columns[:, 0] + rng.normal(size=ROWS)
    index = np.arange(SIZE)
    subsets = as_subsets(columns, target, np.zeros(SIZE), free=index != 0, required=index == 7)
    found = descend(subsets, jnp.ones(SIZE, bool))[0]
    assert not found[0]
    assert found[7]


def test_of_two_identical_columns_the_cheaper_is_kept():
    rng, columns, _ = regression(1)
    columns[:, 3] = columns[:, 0]
    subsets = as_subsets(columns, 80 * columns[:, 0] + rng.normal(size=ROWS), np.zeros(SIZE))
    found = descend(subsets, jnp.arange(SIZE) == 3)[0]
    assert np.flatnonzero(found).tolist() == [0]
