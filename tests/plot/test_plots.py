"""Plots show the numbers they are given, on the axes they are given, with users' text as text."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import isindy_jax as ij
from isindy_jax._methods.base import AbstractMethod, Estimate, Uncertainty

# The first is not valid mathtext, and a legend would drop the second.
NAMES = (r"$\frac$", "_b", "c")
T = np.linspace(0, 2, 1000)
RATES = np.array([1.0, 2.0, 100.0])
STATES = np.exp(-np.outer(T, RATES))
Y = STATES + 0.01 * np.random.default_rng(0).normal(size=STATES.shape)


class Told(AbstractMethod):
    """Returns the truth, so that the plots are tested apart from any estimator."""

    def estimate(self, problem, prepared=None):
        states, coefficients = jnp.asarray(STATES), -jnp.diag(RATES)
        errors = Uncertainty(-coefficients / 10, states[:1] / 10, jnp.array(1e9))
        return Estimate(coefficients, states[:1], states, jnp.full(3, 0.01), jnp.int32(0), errors)


@pytest.fixture(scope="module")
def fit():
    return ij.fit(T, Y, names=NAMES, method=Told(), library=ij.Polynomial(1, bias=False))


@pytest.fixture(scope="module")
def draws(fit):
    """Of four draws, one has an extra term."""
    found = fit.bootstrap(jax.random.key(0), 4)
    return dataclasses.replace(found, coefficients=found.coefficients.at[0, 0, 1].set(1.0))


@pytest.fixture(scope="module")
def study():
    return ij.sweep(
        ij.systems.logistic().replace(t=np.linspace(0, 6, 50)),
        noise=[0.3, 0.0, 0.01],
        threshold=[0.1, 5.0],
        trials=4,
        key=jax.random.key(0),
        method={NAMES[0]: ij.SINDy(0.1)},
        library=ij.Polynomial(2, bias=False),
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn_text(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return " ".join(text.get_text() for text in figure.findobj(Text))


def test_trajectories(fit, draws):
    _, given = plt.subplots(3)
    axes = ij.plot.trajectories(fit, bootstrap=draws, ax=given)
    assert list(axes) == list(given) and NAMES[0] in drawn_text(axes)
    data, denoised, simulated = (line.get_ydata() for line in axes[1].lines)
    np.testing.assert_array_equal([data, denoised], [Y[:, 1], STATES[:, 1]])
    np.testing.assert_allclose(simulated, STATES[:, 1], rtol=1e-6)
    band = axes[0].collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(band[band[:, 0] == 2, 1]), [np.exp(-2), 2 * np.exp(-2) - np.exp(-4)], rtol=1e-6
    )
    with pytest.raises(ValueError, match="needs 3 axes"):
        ij.plot.trajectories(fit, ax=given[0])


def test_an_unbounded_band_fills_the_axes(fit, draws):
    explosive = dataclasses.replace(draws, coefficients=draws.coefficients.at[0, 0, 0].set(1e3))
    ax = ij.plot.trajectories(fit, bootstrap=explosive)[0]
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 2, 1]), ax.get_ylim())


def test_a_simulation_that_blows_up_says_when():
    explosive = ij.SparseODE(ij.Polynomial(2), [[0, 0, 1]])
    (ax,) = ij.plot.simulation(ij.simulate(explosive, [1.0], np.linspace(0, 2, 21)))
    assert ax.get_legend().get_texts()[0].get_text() == "stopped at t = 1: diverged"


def test_overview_and_simulation(fit):
    axes = ij.plot.overview(fit)
    np.testing.assert_allclose(axes[2, 1].lines[-1].get_ydata(), (Y - STATES)[:, 2])
    alone = ij.plot.simulation(fit.simulate(), names=NAMES)
    np.testing.assert_allclose(alone[0].lines[0].get_ydata(), STATES[:, 0], rtol=1e-6)
    assert NAMES[0] in drawn_text(axes) and NAMES[0] in drawn_text(alone)


def test_phase_portraits(fit):
    flat = ij.plot.phase(fit, ["c", "_b"])
    np.testing.assert_array_equal(flat.lines[0].get_xydata(), Y[:, [2, 1]])
    solid = ij.plot.phase(fit)
    np.testing.assert_array_equal(solid.lines[0].get_data_3d(), Y.T)
    assert NAMES[0] in drawn_text(solid)
    with pytest.raises(ValueError, match="projection='3d'"):
        ij.plot.phase(fit, NAMES, ax=flat)


def test_coefficients_and_inclusion(fit, draws):
    ax = ij.plot.coefficients(fit)
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, np.outer(-RATES, [1.196, 0.804]), rtol=1e-4)
    assert ax.get_xscale() == "symlog" and NAMES[0] in drawn_text(ax)
    ax = ij.plot.inclusion(draws)
    assert [bar.get_width() for bar in ax.patches] == [1, 1, 1, 0.25]
    assert NAMES[0] in drawn_text(ax)


def test_gcv_marks_the_minimum():
    ax = ij.plot.gcv(ij.PenalizedSpline()(T, Y), names=NAMES)
    assert [line.get_markevery() for line in ax.lines] == [
        [np.argmin(line.get_ydata())] for line in ax.lines
    ]
    assert "_b" in drawn_text(ax)


def test_studies(study):
    rates = study.recovery_rate[0]
    assert rates[0, 1] == 1 and not rates[1].any()
    ax = ij.plot.recovery(study)
    np.testing.assert_array_equal(ax.containers[0][0].get_ydata(), rates[0, [1, 2, 0]])
    assert NAMES[0] in drawn_text(ax)
    np.testing.assert_array_equal(ij.plot.heatmap(study).images[0].get_array(), rates)
    turned = ij.plot.heatmap(study, "threshold", "noise")
    np.testing.assert_array_equal(turned.images[0].get_array(), rates.T)
    assert NAMES[0] in drawn_text(ij.plot.heatmap(study, y="method", at={"threshold": 5}))
    with pytest.raises(ValueError, match="also sweeps threshold"):
        ij.plot.heatmap(study, "noise", "method")
