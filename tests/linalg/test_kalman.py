import contextlib

import jax
import numpy as np
import pytest

from isindy_jax._compile.devices import accelerator_path
from isindy_jax._linalg.kalman import factorise


@pytest.fixture(params=[contextlib.nullcontext, accelerator_path], ids=["in turn", "parallel"])
def form(request):
    with request.param():
        yield


@pytest.mark.parametrize("size", [2, 6], ids=["written out", "matrix routines"])
def test_the_chain_agrees_with_dense_least_squares(size, form):
    rng = np.random.default_rng(size)
    time = 9
    transition = np.eye(size) + 0.3 * rng.normal(size=(time, size, size))
    weight = rng.uniform(0.5, 2, (time, size)) * (rng.random((time, size)) > 0.3)
    slack, drive = rng.uniform(0.01, 1, (time, size)), rng.normal(size=(time, size))
    first_variance, first = rng.uniform(1, 3, size), rng.normal(size=size)

    links = np.eye(time * size)
    for k in range(time - 1):
        links[(k + 1) * size : (k + 2) * size, k * size : (k + 1) * size] = -transition[k]
    deviations = np.sqrt(np.concatenate([first_variance, slack[:-1].ravel()]))
    targets = np.concatenate([first, drive[:-1].ravel()]) / deviations
    expected, cost, *_ = np.linalg.lstsq(
        np.vstack([links / deviations[:, None], np.diag(np.sqrt(weight.ravel()))]),
        np.concatenate([targets, np.zeros(time * size)]),
    )

    smooth = jax.jit(lambda chain, first, drive: factorise(*chain).smooth(first, drive))
    states, innovations = smooth((transition, weight, slack, first_variance), first, drive)
    np.testing.assert_allclose(np.ravel(states), expected, atol=1e-10)
    np.testing.assert_allclose(np.sum(np.square(innovations)), cost[0], rtol=1e-10)


def test_the_derivative_of_the_covariances_agrees_with_finite_differences(form):
    rng = np.random.default_rng(0)
    point = [rng.uniform(0.5, 1, shape) for shape in ((9, 2, 2), (9, 2), (9, 2), (2,))]
    direction = [rng.normal(size=part.shape) for part in point]

    @jax.jit
    def along(s):
        return factorise(*(p + s * d for p, d in zip(point, direction, strict=True))).covariance

    difference = (along(1e-6) - along(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jvp(along, (0.0,), (1.0,))[1], difference, atol=1e-7)


@pytest.mark.parametrize("growth", [1.0, 1.02], ids=["neutral", "unstable"])
def test_the_parallel_filter_keeps_its_digits_under_exact_dynamics_gaps_and_units(growth):
    rng, time, units = np.random.default_rng(1), 3000, np.array([1e-6, 1, 1e6])
    turns = np.linalg.qr(np.eye(3) + 0.05 * rng.normal(size=(time, 3, 3)))[0]
    transition = units[:, None] * turns * [growth, 1, 1 / growth] / units
    weight = 1e6 / units**2 * (rng.random((time, 3)) > [0.2, 0.2, 1])
    slack = np.tile(1e-16 * units**2, (time, 1))
    transition[1200], slack[1200] = 0, 10 * units**2

    def deviations():
        chain = jax.jit(lambda *parts: factorise(*parts))(transition, weight, slack, 10 * units**2)
        return np.sqrt(np.diagonal(chain.covariance, axis1=1, axis2=2))

    with accelerator_path():
        parallel = deviations()
    np.testing.assert_allclose(parallel, deviations(), rtol=1e-5)
