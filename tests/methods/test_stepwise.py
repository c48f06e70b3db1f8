import jax
import jax.numpy as jnp
import numpy as np

from isindy_jax._methods.stepwise import merits

COUNT, TERMS, PRICE = 200, 30, 20.0
TRUE = {3, 11, 20}


def regression():
    """Column 0 is more like the target than any true one, and column 29 is a twin of 20."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(COUNT, TERMS))
    signal = columns[:, sorted(TRUE)].sum(axis=1)
    columns[:, 0] += 2 * signal
    columns[:, 29] = columns[:, 20] + 0.05 * columns[:, 29]
    target = signal + 0.1 * rng.normal(size=COUNT)
    return columns / np.linalg.norm(columns, axis=0), target / np.linalg.norm(target)


def score(terms):
    columns, target = regression()
    return COUNT * np.log(np.linalg.lstsq(columns[:, sorted(terms)], target)[1][0]) + PRICE * len(
        terms
    )


def found(forbidden=(), required=()):
    columns, target = regression()
    banned, needed = (
        jnp.asarray(np.isin(np.arange(TERMS), x)[None]) for x in (forbidden, required)
    )
    parts = columns.T @ columns, target[None] @ columns, float(COUNT), np.full((1, TERMS), PRICE)
    arguments = *map(jnp.asarray, parts), (~banned, needed, needed)
    return np.asarray(jax.jit(merits, static_argnums=5)(*arguments, 8))[0]


def test_a_merit_is_the_best_move_that_least_squares_finds():
    def merit(term):
        if term in TRUE:
            return score(TRUE - {term}) - score(TRUE)
        return score(TRUE) - min(score(TRUE - {other} | {term}) for other in (*TRUE, None))

    np.testing.assert_allclose(found(), [merit(term) for term in range(TERMS)], atol=1e-5)


def test_a_twin_stands_in_for_a_forbidden_term_and_a_required_one_stays():
    values = found(forbidden=[20], required=[5])
    assert set(np.flatnonzero(values > 0)) == {3, 5, 11, 29}
    assert (values[20], values[5]) == (-np.inf, np.inf)
    np.testing.assert_allclose(values[3], score({5, 11, 29}) - score({3, 5, 11, 29}), atol=1e-5)
