import jax
import numpy as np
import pytest

from isindy_jax._linalg.loops import scan_first

ROWS = np.array([2.0, 3.0, 5.0, np.nan])


def products(count, rows, **options):
    return scan_first(count, lambda p, row: (p * row, p), jax.numpy.ones(()), rows, **options)


@pytest.mark.parametrize("reversible", [False, True])
@pytest.mark.parametrize(("backward", "seen"), [(False, [1, 2, 6, 0]), (True, [15, 5, 1, 0])])
def test_only_the_first_rows_are_visited(reversible, backward, seen):
    run = jax.jit(lambda *given: products(*given, backward=backward, reversible=reversible))
    total, outputs = run(3, ROWS)
    assert total == 30
    np.testing.assert_array_equal(outputs, seen)


def test_skipped_rows_do_not_reach_the_gradient():
    gradient = jax.jit(jax.grad(lambda rows, n: products(n, rows, reversible=True)[0]))(ROWS, 3)
    np.testing.assert_array_equal(gradient, [15, 10, 6, 0])
