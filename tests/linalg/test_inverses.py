import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isindy_jax._linalg.inverses import inverse_root, inverses, pseudo_inverse

RNG = np.random.default_rng(0)
TALL, WIDE = RNG.normal(size=(5, 2)), RNG.normal(size=(2, 4))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            lambda a: inverse_root(a.T @ a),
            lambda a: jnp.linalg.inv(jnp.linalg.cholesky(a.T @ a)),
        ),
        (lambda a: pseudo_inverse(a @ WIDE, 1e-10), lambda a: jnp.linalg.pinv(a @ WIDE, 1e-10)),
        (
            lambda a: inverses((jnp.eye(4) + WIDE.T @ a[:4].T / 4)[..., None])[..., 0],
            lambda a: jnp.linalg.inv(jnp.eye(4) + WIDE.T @ a[:4].T / 4),
        ),
    ],
    ids=["root", "pseudo-inverse of deficient rank", "small inverses"],
)
def test_values_and_derivatives_are_those_of_jax(ours, theirs):
    change = np.random.default_rng(1).normal(size=TALL.shape)
    found, expected = (jax.jvp(jax.jit(f), (TALL,), (change,)) for f in (ours, theirs))
    np.testing.assert_allclose(found, expected, atol=1e-10)
