"""Arguments that an executable cannot take as they are."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import isindy_jax as ij

T = np.linspace(0, 1, 41)
DECAY = np.exp(-T)
LINEAR = ij.Polynomial(1, bias=False)


@pytest.mark.filterwarnings("ignore:Fitting in float32")
def test_objects_of_one_precision_work_under_the_other():
    method = ij.SINDy(0.1)
    with jax.enable_x64(False):
        fit = ij.fit(T, DECAY, library=LINEAR, method=method)
    assert fit.coefficients.dtype == np.float32
    assert fit.score().r2 == pytest.approx(1, abs=1e-5)


class Keyed(eqx.Module):
    key: jax.Array

    def __call__(self, t):
        return jnp.exp(-t) + 0 * jax.random.key_data(self.key)[0]


def test_an_input_may_hold_a_random_key_for_each_run():
    inputs = [Keyed(jax.random.key(seed)) for seed in range(2)]
    library = ij.Polynomial(1, bias=False, variables=[1])
    fit = ij.fit([T, T], [DECAY] * 2, inputs=inputs, library=library, method=ij.SINDy(0.1))
    assert_allclose(fit.coefficients, [[-1]], rtol=1e-3)
