import jax
import numpy as np
import pytest

from isindy_jax._linalg.krylov import conjugate_residuals


@jax.jit
def solve(matrix, target):
    return conjugate_residuals(lambda x: matrix @ x, target, 1e-10)


@pytest.mark.parametrize("distance", [0.0, 0.01, 0.6], ids=lambda d: f"{d} from the identity")
def test_it_agrees_with_a_direct_solve(distance):
    rng = np.random.default_rng(0)
    matrix, target = np.eye(50) + distance * rng.normal(size=(50, 50)) / 50**0.5, rng.random(50)
    np.testing.assert_allclose(solve(matrix, target), np.linalg.solve(matrix, target), atol=1e-8)
    np.testing.assert_array_equal(solve(matrix, 0 * target), 0)


def test_a_system_without_a_solution_gives_nan():
    assert np.isnan(solve(np.diag(np.arange(50.0) > 0) * 1.0, np.ones(50))).all()
