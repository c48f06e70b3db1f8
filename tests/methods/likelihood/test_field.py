import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._methods.likelihood.field import vector_field
from isindy_jax._methods.problem import Problem


@pytest.mark.parametrize(
    ("library", "inputs", "samples"),
    [
        (ij.Polynomial(3), None, 5000),
        (ij.Polynomial(4, bias=False), jnp.sin, 7),
        (ij.Polynomial(2, variables=[1, 2]), jnp.sin, 7),
        (ij.Polynomial(0), None, 7),
        (ij.Polynomial(1) * ij.Trigonometric([2.0]), jnp.sin, 7),
    ],
)
def test_the_field_and_its_jacobian_are_the_model_s(library, inputs, samples):
    rng = np.random.default_rng(0)
    t, x = jnp.linspace(0, 3, samples), jnp.asarray(rng.normal(size=(samples, 2)))
    coefficients = rng.normal(size=(2, library.size(2 + bool(inputs))))
    model = ij.SparseODE(library, coefficients, inputs=inputs)
    problem = Problem(t, x, library, (samples,), (model.inputs,) if inputs else ())
    values, jacobian = jax.jit(lambda: vector_field(problem, model.coefficients)(t, x.T))()
    expected = jax.jit(jax.vmap(lambda t, x: (model(t, x), jax.jacfwd(model, 1)(t, x))))(t, x)
    np.testing.assert_allclose(values.T, expected[0], atol=1e-11)
    np.testing.assert_allclose(jacobian.transpose(2, 0, 1), expected[1], atol=1e-11)
