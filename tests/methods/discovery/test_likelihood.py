"""The uncompiled likelihood and the grammar, against dense linear algebra and differences."""

import numpy as np
import pytest
from scipy.linalg import expm

import isindy_jax as ij
from isindy_jax._data.problem import pose
from isindy_jax._methods.discovery.collocation import Linearised, Weights
from isindy_jax._methods.discovery.discrepancy import Spectra
from isindy_jax._methods.discovery.field import field
from isindy_jax._methods.discovery.forms import Layout, Model, Term
from isindy_jax._methods.discovery.grammar import KINDS
from isindy_jax._methods.discovery.record import Record
from isindy_jax._methods.discovery.samples import Samples
from isindy_jax._methods.discovery.scope import Scope

T = np.linspace(0, 3, 100)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(T))


def scope_of(y, order=1, inputs=None):
    record = Record(Samples.of(pose(T, y, ij.Polynomial(0), None, inputs, 1, (), joint=False)[0]))
    return Scope(record, Layout(len(record.spread), len(inputs or ()), order))


def oscillator(memory):
    scope = scope_of(np.cos(2 * T) + NOISE, order=2)
    model = Model.of(scope.layout, {(1, Term((1,))): -4.0, (1, Term((2,))): -0.2}, {})
    return Linearised(scope, Weights(np.full(len(T), 0.05), memory), model, scope.states)


@pytest.mark.parametrize("memory", [2.0, 20.0])
def test_a_linear_law_has_the_likelihood_of_its_gaussian_process(memory):
    step, size = T[1], len(T)
    rates = np.array([[0, 1], [-4, -0.2]])
    flow = expm(rates * step)
    powers = np.array([np.linalg.matrix_power(flow, k) for k in range(size)])
    # Process noise enters the implicit rule, as a defect in the velocity.
    implicit = np.eye(2) - step / 2 * rates + step**2 / 12 * rates @ rates
    kick = np.linalg.solve(implicit, [0, 0.05 / (step * memory**2)])
    lags = np.subtract.outer(np.arange(size), np.arange(1, size))
    effects = np.where(lags >= 0, (powers @ kick)[lags, 0], 0)
    covariance = 0.05**2 * np.eye(size) + effects @ effects.T
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    misfit = np.linalg.lstsq(whiten @ powers[:, 0], whiten @ (np.cos(2 * T) + NOISE))[1][0]

    this = oscillator(memory)
    assert this.misfit == pytest.approx(misfit, rel=1e-4)
    assert this.log_determinant() == pytest.approx(np.linalg.slogdet(covariance / 0.05**2)[1], 1e-4)


def test_a_term_is_screened_by_the_slope_that_fits_it():
    this = oscillator(5.0)
    effect = this.forced(1, this.variables[1:2])
    np.testing.assert_allclose(effect[:, 0], this.columns[:, 1], atol=1e-9)
    directions = np.random.default_rng(0).normal(size=(len(effect), 3))
    np.testing.assert_allclose(
        this.tests(1, directions) @ this.variables[1], directions.T @ effect[:, 0]
    )


def test_every_kind_is_offered_somewhere_and_has_the_slopes_of_its_values():
    amounts = np.c_[3 + np.sin(5 * T), 1.2 + np.cos(3 * T)]
    scopes = scope_of(amounts), scope_of(amounts - [3, 1]), scope_of(T, inputs={"u": np.sin(T)})
    offers = {f.kind: (scope, f) for scope in scopes for f in scope.offers}
    assert set(offers) == set(range(len(KINDS)))
    for scope, factor in offers.values():
        starts, points = scope.starts(factor), scope.record.ends
        assert starts.points.shape == starts.cells.shape == (len(starts.points), factor.size)
        entry = 0, Term((scope.layout.first,), (factor,))
        model = Model.of(
            scope.layout, {entry: 2.0}, {factor: starts.points[len(starts.points) // 2]}
        )
        size = scope.layout.n_states
        slopes = field(scope, model, scope.states, points)[:, 0, 1:]
        direction = 1e-6 * np.random.default_rng(0).normal(size=slopes.shape[1])
        above, below = (
            field(
                scope,
                model._replace(values=model.values + d[size:]),
                scope.states + d[:size],
                points,
            )
            for d in (direction, -direction)
        )
        change = (above - below)[:, 0, 0] / 2
        error = np.quantile(np.abs(slopes @ direction - change), 0.95)
        assert error <= 1e-3 * np.abs(change).max(), KINDS[factor.kind].text


def test_only_smooth_errors_are_put_down_to_a_discrepancy():
    spectra, share = Spectra(scope_of(T + NOISE).record), np.array([0.01])
    variance, smooth = spectra.variances(NOISE, share)
    assert (variance[0], smooth) == (pytest.approx(np.mean(NOISE**2)), False)
    variance, smooth = spectra.variances(NOISE + np.sin(3 * T), share)
    assert smooth
    assert np.mean(NOISE**2) < variance[0] < 3 * np.mean(NOISE**2)
