"""The default estimator in the forms that an accelerator gets, run on the CPU."""

import jax
import numpy as np
import pytest
from jax.extend import core

import isindy_jax as ij
from isindy_jax._compile.devices import NARROW, accelerator_path, batch_of


def loop_lengths(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.params.get("length", 0) if equation.primitive.name == "scan" else 0
        for inner in core.jaxprs_in_params(equation.params):
            yield from loop_lengths(inner)


def test_a_narrow_batch_has_no_loop_over_the_samples():
    t = np.linspace(0, 10, 1003)
    with accelerator_path():
        traced = jax.make_jaxpr(lambda y: ij.fit(t, y).coefficients)(np.tanh(t))
    assert 10 <= max(loop_lengths(traced.jaxpr)) < len(t) / 5


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, NARROW + 1], ids=["parallel in time", "in blocks"])
def test_stiff_driven_runs_with_gaps_give_the_results_of_the_cpu(width):
    from scipy.integrate import solve_ivp

    rng, t = np.random.default_rng(0), np.r_[0, np.geomspace(0.002, 30, 60)]
    runs, inputs = [], []
    for pace in (0.2, 0.1):

        def slope(t, x, pace=pace):
            return 40 * np.sin(pace * t) - 20 * x

        clean = solve_ivp(slope, t[[0, -1]], [3.0], "LSODA", t, rtol=1e-10, atol=1e-12).y.T
        runs.append(clean + 0.02 * rng.normal(size=clean.shape))
        runs[-1][rng.integers(1, len(t), 4)] = np.nan
        inputs.append(lambda t, pace=pace: jax.numpy.sin(pace * t))

    def fit():
        return ij.fit([t, t], runs, inputs=inputs, library=ij.Polynomial(1))

    expected = fit()
    with accelerator_path(), batch_of(width):
        found = fit()
    np.testing.assert_allclose(expected.coefficients, [[0, -20, 40]], rtol=0.05)
    apart = np.abs(found.coefficients - expected.coefficients)
    assert (apart <= 1e-3 * expected.standard_errors).all()
    np.testing.assert_allclose(found.standard_errors, expected.standard_errors, rtol=1e-4)
