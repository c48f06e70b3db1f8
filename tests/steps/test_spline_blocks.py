"""The spline's filter in blocks against the sequential one, which other tests hold to SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isindy_jax._steps.spline import blocks, natural

SIZE = 400
PENALTIES = np.array([1e-8, 1e-4, 1.0, 1e5, 1e12])
RUNS = {
    "plain": (0, 190),
    "gaps and close pairs": (190, 310),
    "one time": (310, 330),
    "two samples": (330, 332),
    "replicates": (332, SIZE),
}


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.5, 1.5, SIZE)
    steps[[200, 224, 270]], steps[[201, 240, 256]] = 1e4, 1e-7
    steps[316:324] = steps[333::2] = 0
    first = np.isin(np.arange(SIZE), [start for start, _ in RUNS.values()])
    steps[first] = 0
    y = np.sin(np.arange(SIZE) / 9)[:, None] + rng.normal(0, 0.1, (SIZE, 2))
    y[333::2] = y[332::2]
    y[:40, 1] = y[90:170, 1] = y[185:190, 1] = y[330:332, 1] = y[310:330] = np.nan
    y[315:324] = 0.7
    return jnp.asarray(steps), jnp.asarray(y), jnp.asarray(first)


SEARCHES = jax.jit(blocks.residuals), jax.jit(natural.residuals_between)
SOLVERS = (
    jax.jit(
        lambda steps, y, penalty, first: blocks.solve(
            steps[:, None], y, 1 / penalty, first[:, None]
        )
    ),
    jax.jit(natural.solve_runs),
)


@pytest.mark.parametrize("run", RUNS)
def test_the_search_is_the_same(record, run):
    arguments = *record[:2], jnp.asarray(PENALTIES), *map(jnp.asarray, RUNS[run])
    found, expected = (search(*arguments) for search in SEARCHES)
    # Near interpolation both sums are tiny, and their ratio still decides the penalty.
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=0 if run == "plain" else 1e-12)


@pytest.mark.parametrize("penalty", PENALTIES[1:])
def test_the_spline_is_the_same(record, penalty):
    steps, y, first = record
    found, expected = (solve(steps, y, jnp.full(2, penalty), first) for solve in SOLVERS)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8 * np.abs(theirs).max())
