"""Padding changes no result, and spares all new data a compilation."""

import itertools
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import isindy_jax as ij
from isindy_jax._compile import sizes
from isindy_jax._methods.likelihood.flow import _ONE_PANEL_SAMPLES
from isindy_jax._methods.run import run_method
from isindy_jax._methods.stretches import LONG_RECORD
from isindy_jax._results.resampling import Resampler

INPUT = ij.Polynomial(1, bias=False, variables=[1])
METHODS = {"default": ij.MaximumLikelihood(), "paper": ij.ISINDy(0.1)}
by_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def experiment(lengths, seed, missing=0.0, noise=0.02, push=0.0):
    """Runs of predator and prey at uneven times. No library holds the force `push`."""
    rng, times, values = np.random.default_rng(seed), [], []

    def field(t, x):
        return [x[0] * (1 - 0.5 * x[1]) + push * np.sin(2 * t), x[1] * (0.3 * x[0] - 0.8)]

    for length in lengths:
        t = rng.uniform(0, 5) + np.cumsum(rng.uniform(0.1, 0.2, length))
        y = solve_ivp(field, t[[0, -1]], rng.uniform(1, 3, 2), t_eval=t, rtol=1e-9).y.T
        y += noise * rng.normal(size=y.shape)
        y[5:][rng.random(y[5:].shape) < missing] = np.nan
        times.append(t), values.append(y)
    return times, values


def assert_same(found, expected):
    """The same terms and warnings, and numbers within a small part of their errors."""
    assert_array_equal(np.asarray(found.coefficients) != 0, np.asarray(expected.coefficients) != 0)
    assert int(found.status) == int(expected.status)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_sizes_hold_the_record_and_keep_the_methods_limits():
    for count in [*range(sizes.SIZES[0], 70_000, 37), 10**6, 10**7 + 1]:
        size = sizes.padded_size(count)
        assert (
            count <= size < (4 if count < sizes.ROOMY else 2) * count
            and sizes.padded_size(size) == size
        )
    assert {LONG_RECORD, _ONE_PANEL_SAMPLES} <= set(sizes.SIZES)


@st.composite
def experiments(draw):
    total = draw(st.just(sizes.SIZES[0]) | st.integers(40, sizes.SIZES[0]))
    cuts = draw(st.sets(st.integers(1, total // 8 - 1), max_size=4))
    lengths = np.diff([0, *(8 * cut for cut in sorted(cuts)), total])
    faults = st.sampled_from([0.0, 0.15]), st.sampled_from([0.005, 0.05]), st.sampled_from([0, 0.1])
    return experiment(lengths, draw(st.integers(0, 999)), *map(draw, faults))


@by_method
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(data=experiments())
def test_more_padding_changes_nothing(method, data):
    """Where the runs fill the smallest size, the first fit has no padding."""
    less = ij.fit(*data, method=method).estimate
    with mock.patch.object(sizes, "SIZES", sizes.SIZES[1:]):
        assert_same(ij.fit(*data, method=method).estimate, less)


class Wave(eqx.Module):
    rate: jax.Array

    def __call__(self, t):
        return jnp.sin(self.rate * t)


def driven(times, values):
    steps = [np.where(np.arange(len(t)) > len(t) // 2, 1.0, 0.0) for t in times]
    inputs = [{"u": u, "w": Wave(jnp.array(1.0 + i))} for i, u in enumerate(steps)]
    return {"t": times, "y": values, "inputs": inputs, "library": ij.Polynomial(1)}


def second_order(times, values):
    return {"t": times, "y": [y[:, 0] for y in values], "order": 2, "library": ij.Polynomial(2)}


def plain(times, values):
    return {"t": times, "y": values}


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "pose", "missing"),
    [
        pytest.param(METHODS["paper"], driven, 0.1, id="paper with inputs"),
        slow(METHODS["default"], driven, 0.1, id="default with inputs"),
        slow(
            ij.MaximumLikelihood(noise="proportional", outliers=True), second_order, 0.1, id="all"
        ),
        slow(ij.ISINDy(0.1, ij.PenalizedSpline(knots=12)), second_order, 0.1, id="few knots"),
        slow(ij.ISINDy(0.1, smoother=None), plain, 0, id="no smoother"),
        slow(ij.SINDy(0.1), plain, 0, id="SINDy"),
        slow(ij.InSINDy(0.1), plain, 0, id="InSINDy"),
    ],
)
@pytest.mark.slow
def test_a_padded_fit_is_the_fit_with_exact_shapes(method, pose, missing):
    fit = ij.fit(**pose(*experiment([47, 9, 30], 1, missing)), method=method)
    assert_same(fit.estimate, jax.jit(run_method)(method, fit.problem))


@pytest.mark.slow
def test_a_long_record_is_cut_where_it_would_be_without_padding():
    t = 0.05 * np.arange(LONG_RECORD + 3000)
    y = np.c_[np.cos(t), np.sin(t)] + 0.1 * np.random.default_rng(0).normal(size=(len(t), 2))
    fit = ij.fit(t, y, method=METHODS["paper"], library=ij.Polynomial(1))
    assert_same(fit.estimate, jax.jit(run_method)(fit.method, fit.problem))


@by_method
def test_new_lengths_runs_and_gaps_compile_nothing(method, compilations):
    def use(lengths, missing):
        data = jax.device_put(experiment(lengths, 0, missing))
        fit = ij.fit(*data, method=method, names=["prey", f"x{len(lengths)}"])
        assert len(fit.simulate().ys) == lengths[0] and "prey'" in str(fit)
        assert min(fit.score().segments, fit.score(*data).segments) >= len(lengths)
        assert len(fit.bootstrap(key, 2 + len(lengths)).forecast().median) == lengths[0]

    key = jax.random.key(0)
    use([100], 0.0)
    compilations.clear()
    for lengths, missing in itertools.product([[61], [50, 23, 31]], [0.0, 0.1]):
        use(lengths, missing)
    assert compilations == []


def test_nor_do_new_records_of_inputs(compilations):
    for lengths in ([30, 40], [51], [20, 21, 22]):
        compilations.clear()
        times, values = experiment(lengths, 0)
        inputs = [np.cos(t) for t in times]
        fit = ij.fit(times, values, inputs=inputs, method=ij.SINDy(0.1), library=ij.Polynomial(1))
        assert len(fit.simulate(run=-1).ys) == lengths[-1] and "x1'" in str(fit)
        assert compilations == [] or lengths == [30, 40]


def test_runs_with_functions_of_their_own_keep_them():
    t = np.linspace(0, 3, 60)
    inputs, y = [jnp.cos, lambda t: 2 * t], [3 * np.sin(t), 3 * t**2]
    fit = ij.fit([t, t], y, inputs=inputs, method=ij.SINDy(0.1), library=INPUT)
    assert_allclose(fit.coefficients, [[3]], rtol=1e-3)


@pytest.mark.slow
def test_the_batches_of_an_accelerator_give_the_cpus_results(monkeypatch):
    def results():
        fit = ij.fit(*experiment([60, 40], 0), method=METHODS["paper"], library=ij.Polynomial(2))
        draws = fit.bootstrap(jax.random.key(0), 3)
        return draws.coefficients, draws.initial_conditions, draws.forecast().high, fit.score().rmse

    expected = results()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for found, wanted in zip(results(), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-5)


def test_each_run_is_smoothed_at_the_penalty_that_it_would_get_alone():
    system = ij.systems.lotka_volterra()
    t, y = system.t[::5], np.array(system.observe(jax.random.key(0), 0.05))[::5]
    y[7, 0] = np.nan
    times, values = np.split(t, [90, 130]), np.split(y, [90, 130])
    fit = ij.fit(times, values, method=METHODS["paper"])
    for run in (1, 2):
        assert_allclose(fit.states[run], ij.PenalizedSpline()(times[run], values[run]).values)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_bootstrap_draws_what_it_would_without_padding(kind):
    fit, key = ij.fit(*experiment([90], 0), method=METHODS["paper"]), jax.random.key(0, impl=kind)
    found = fit.bootstrap(key, 2).coefficients
    with mock.patch.object(Resampler, "padded", lambda resampler: resampler):
        assert_allclose(found, fit.bootstrap(key, 2).coefficients)
