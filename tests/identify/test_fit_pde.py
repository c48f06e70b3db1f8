"""`fit_pde`, on Cole and Hopf's exact solutions of Burgers' equation. Most tests share one grid."""

import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import isindy_jax as ij
from isindy_cli.app import app
from isindy_jax._libraries.derivatives import Derivatives
from isindy_jax._methods.fields.integrals import integrate, moment_covariance
from isindy_jax._results.fields.periodic import periods

T, X = np.linspace(0, 3, 80), np.linspace(0, 2 * np.pi, 96, endpoint=False)
VISCOSITY = 0.15
TRUTH = {"(u^2)_x": -0.5, "u_xx": VISCOSITY}
# It must open for ever: never regenerate it.
FORMAT_1 = Path(__file__).parents[1] / "results" / "field-fit-format-1.json"


def burgers(t=T, x=X):
    """`u = -2 ν (log φ)_x`, where φ solves the heat equation."""
    fine = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    start = np.exp((np.cos(fine) + 0.3 * np.sin(2 * fine)) / (2 * VISCOSITY))
    k = np.fft.fftfreq(256, 1 / 256)
    waves = np.fft.fft(start) * np.exp(-VISCOSITY * k**2 * t[:, None])
    basis = np.exp(1j * k[:, None] * x)
    return -2 * VISCOSITY * ((1j * k * waves) @ basis).real / (waves @ basis).real


def noisy(u, level, seed=0):
    return u + level * u.std() * np.random.default_rng(seed).normal(size=u.shape)


def selected(fit, field=0):
    return {
        term: c for term, c in zip(fit.terms, fit.coefficients[field].tolist(), strict=True) if c
    }


@pytest.fixture(scope="module")
def fit():
    return ij.fit_pde(T, X, noisy(burgers(), 0.1))


def test_the_equation_its_text_and_its_exports(fit):
    assert selected(fit) == pytest.approx(TRUTH, rel=0.03)
    assert fit.coefficients.shape == fit.standard_errors.shape == (1, 36)
    assert fit.equations(2) == ["u_t = -0.5 (u^2)_x + 0.15 u_xx"]
    assert r"u_{t} &= -0.5\,\left(u^{2}\right)_{x} + 0.15\,u_{xx}" in fit.to_latex(2)
    assert (fit.warnings, int(fit.status)) == ((), 0)
    assert float(fit.noise_std[0]) == pytest.approx(0.1 * burgers().std(), rel=0.05)
    assert list(fit.summary().index) == [("u", term) for term in TRUTH]
    assert fit.to_frame().loc["u_t", "u_xx"] == selected(fit)["u_xx"]
    ((u, side),) = fit.to_sympy().items()
    x, (a, b) = u.args[1], selected(fit).values()
    assert sympy.expand(side.doit() - 2 * a * u * u.diff(x) - b * u.diff(x, 2)) == 0


def test_clean_data_and_a_domain_that_is_not_periodic():
    assert selected(ij.fit_pde(T, X, burgers())) == pytest.approx(TRUTH, rel=1e-4)
    part = ij.fit_pde(T, 1.5 + 0.5 * X, noisy(burgers(x=1.5 + 0.5 * X), 0.05))
    assert selected(part) == pytest.approx(TRUTH, rel=0.03)
    with pytest.raises(ValueError, match="not periodic along x"):
        part.simulate()


@pytest.mark.slow
def test_the_standard_errors_are_the_spread_over_draws():
    fits = [ij.fit_pde(T, X, noisy(burgers(), 0.3, seed)) for seed in range(40)]
    right = [each.summary() for each in fits if set(selected(each)) == set(TRUTH)]
    assert len(right) >= 36
    scores = np.array([(s.coefficient - list(TRUTH.values())) / s.standard_error for s in right])
    assert np.abs(scores.mean(axis=0)).max() < 0.7
    assert (np.abs(scores.std(axis=0) - 1) < 0.35).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-8, 8), min_size=3, max_size=3), st.sampled_from([1, -1]))
def test_units_change_no_term(fit, exponents, sign):
    time, length, size = 10.0 ** np.array(exponents) * [1, sign, sign]
    scaled = ij.fit_pde(time * (T + 5), length * (X - 2), size * noisy(burgers(), 0.1))
    units = np.array([length / size, length**2]) / time
    expected = dict(zip(TRUTH, units * list(selected(fit).values()), strict=True))
    assert selected(scaled) == pytest.approx(expected, rel=1e-6, abs=0)


def test_pure_noise_and_a_field_at_rest_have_no_terms():
    noise = np.random.default_rng(1).normal(size=(20, len(T), len(X)))
    for u in (
        *noise,
        5 + noise[0],
        np.sin(X) + 0.1 * noise[0],
        0 * noise[0],
        np.cos(X) + 0 * noise[0],
    ):
        empty = ij.fit_pde(T, X, u)
        assert empty.equations() == ["u_t = 0"]
    assert "No term was found" in empty.warnings[0]


def heat(offset=0.0):
    u = sum(np.exp(-(0.1 * k**2 + 0.2) * T[:, None]) * np.cos(k * X + k) for k in range(1, 5))
    return offset + noisy(u, 0.01)


def test_an_offset_adds_only_a_constant():
    for offset in (293, 1e4):
        found = ij.fit_pde(T, X, heat(offset))
        assert selected(found) == pytest.approx(
            {"1": 0.2 * offset, "u": -0.2, "u_xx": 0.1}, rel=0.03
        )
        assert not found.status & ij.Status.MISFIT
    assert ij.fit_pde(T, X, 7 + 0 * heat()).status == 0


def test_one_mode_cannot_tell_decay_from_diffusion():
    found = ij.fit_pde(T, X, noisy(np.exp(-0.4 * T[:, None]) * np.sin(2 * X), 0.02))
    assert "[u_xx] in place of [u]" in found.warnings[0]


def test_a_repeated_end_is_noticed_under_noise():
    for x, period in ((X, len(X)), (np.linspace(0, 2 * np.pi, len(X)), len(X) - 1)):
        assert periods(ij.fit_pde(T, x, noisy(np.sin(2 * x - 3 * T[:, None]), 0.05))._grid) == [
            period
        ]


def test_noise_that_is_not_white():
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(3).normal(size=U.shape), 1)
    blurred = ij.fit_pde(T, X, U + 0.03 * U.std() * noise / noise.std())
    assert selected(blurred) == pytest.approx(TRUTH, rel=0.05)
    assert "correlated" in blurred.warnings[0]
    growing = ij.fit_pde(T, X, U * (1 + 0.1 * np.random.default_rng(4).normal(size=U.shape)))
    assert any("grows with the signal" in text for text in growing.warnings)


def test_a_missing_source_is_warned_of():
    forced = burgers() + 0.3 * np.sin(4 * T[:, None]) * np.cos(3 * X) ** 2
    assert "more than noise" in ij.fit_pde(T, X, noisy(forced, 0.02)).warnings[0]


def test_the_simulation_solves_the_equation(fit):
    assert np.abs(fit.simulate().ys - burgers()).max() < 0.08
    clean = ij.fit_pde(T, X, burgers())
    later = clean.simulate(T + 1, initial_condition=burgers()[0])
    np.testing.assert_allclose(later.ys, burgers(), atol=1e-4)
    with pytest.raises(ValueError, match="no earlier"):
        fit.simulate(T - 1)


@pytest.mark.slow
def test_a_last_position_that_repeats_the_first():
    x = np.linspace(0, 2 * np.pi, len(X))
    np.testing.assert_allclose(
        ij.fit_pde(T, x, burgers(x=x)).simulate().ys, burgers(x=x), atol=1e-3
    )


def test_the_plot_shows_the_data_the_model_and_their_difference(fit):
    axes = ij.plot.fields(fit)
    (data, model, residual), (rate, side, _) = (
        [a.images[0].get_array() for a in row] for row in axes
    )
    np.testing.assert_allclose(data, noisy(burgers(), 0.1))
    np.testing.assert_allclose(residual, data - model)
    assert np.std(rate - side) < 0.3 * np.std(rate)
    assert 0.5 < np.std(rate) / np.std(np.gradient(burgers(), T, axis=0)) < 1.2
    plt.close("all")


def test_saving(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    loaded = ij.load(path)
    assert repr(loaded) == repr(fit)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, fit))
    content = json.loads(path.read_text())
    del content["checksum"]
    for key, value in {
        "values": "AAAA",
        "t": [0, 1],
        "fields": [],
        "space": [],
        "rivals": 3,
    }.items():
        path.write_text(json.dumps(content | {key: value}))
        with pytest.raises(ValueError, match="damaged"):
            ij.load(path)


def test_format_1_opens():
    old = ij.load(FORMAT_1)
    assert old.equations() == json.loads(FORMAT_1.read_text())["equations"]
    assert selected(old) == pytest.approx(TRUTH, rel=0.03)


def test_names_stay_text(fit):
    odd = ij.fit_pde(T, X, {"$c_1$ <b>\x1b": noisy(burgers(), 0.1)})
    assert odd.terms[11] == "($c_1$ <b>\x1b)_xx"
    assert "\x1b" not in repr(odd)
    assert "<b>" not in odd.to_latex()
    assert str(*odd.to_sympy()).split("(")[0].isidentifier()


U = burgers()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((T, X**1.1, U), {}, "uneven: the steps of x"),
        ((T[::-1], X, U), {}, "t must increase"),
        ((T, X, np.where(U > 1, np.nan, U)), {}, "missing values"),
        ((T, X, np.ma.masked_greater(U, 1)), {}, "missing values"),
        ((T, X, U.T), {}, "axes are swapped"),
        ((T, X, U[1:]), {}, "but the grid has"),
        ((T[:9], X, U[:9]), {}, "Too few points: there are 9 along t"),
        ((T, X[:12], U[:, :12]), {}, "Too few points: there are 12 along x"),
        ((T, np.meshgrid(X, X), U), {}, "not as a mesh"),
        ((T, X, U[..., None] + X), {}, "give its coordinates"),
        ((T, X, U + 0j), {}, "complex"),
        ((T, X, U), {"names": "x"}, "name of an axis"),
        ((T, X, [U, U]), {"names": ["u"]}, "names has 1"),
        ((T, X, U), {"library": ij.Trigonometric([1])}, "must be a Polynomial"),
        ((T, X, U), {"order": 20}, "at most 8"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        ij.fit_pde(*arguments, **options)


def test_the_command_reads_npz_and_mat(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = noisy(burgers(), 0.1)
    np.savez("data.npz", t=T, x=X, u=u)
    scipy.io.savemat("data.mat", {"tt": T[:, None], "r": X, "u": u.T, "nu": 0.1})

    def run(words):
        return CliRunner().invoke(app, ["fit-pde", *words.split()])

    assert run("data.npz --save fit.json").output.startswith(fit.equations()[0])
    assert repr(ij.load("fit.json")) == repr(fit)
    assert "--space" in run("data.mat").output
    swapped = run("data.mat --space r")
    assert (swapped.exit_code, "axes are swapped" in swapped.output) == (2, True)
    found = json.loads(run("data.mat --space r --axes x,t --json").output)
    np.testing.assert_allclose(found["coefficients"], fit.coefficients)
    np.savez("heat.npz", t=T, x=X, T=u, xx=X + 0 * u)
    assert run("heat.npz").output.count("T_t = -0.") == 1
    assert "neither" in run("fit.json").output


@pytest.mark.slow
def test_the_noise_leaves_no_bias_and_the_covariance_that_is_claimed():
    """Over many draws, with the test functions held as they are."""
    library, clean = Derivatives(3, True, 2, 1, 1), burgers(T[::2], X[::2])[None]
    variance = np.array([0.2**2])
    draws = clean + 0.2 * np.random.default_rng(2).normal(size=(600, *clean.shape))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("isindy_jax._methods.fields.integrals.cutoff", lambda *_: jax.numpy.ones(()))
        run = jax.jit(jax.vmap(lambda u, v: integrate(library, u, v), (0, None)))
        found, exact = run(draws, variance), run(clean[None] + 0 * draws, 0 * variance)
    errors = np.array(found.values - exact.values).reshape(600, 11, -1)[:, 1:]
    assert np.abs(errors.mean(axis=(0, 2)) / errors.std(axis=(0, 2))).max() < 0.03
    products = np.einsum("dak,dak->a", errors, errors) / 600
    np.testing.assert_allclose(products, np.diag(found.noise.mean(axis=0))[1:], rtol=0.2)

    weights = np.array([0, 0, 0, 0, 0, 0.3, 0, -0.7, 0, 0, 1.0])
    instruments = np.array(exact.values[0]).reshape(11, -1)[:10]
    moments = np.einsum("ak,c,dck->da", instruments, weights[1:], errors)
    one = jax.tree.map(
        lambda part: part[0], found._replace(values=exact.values, jitter=0 * found.jitter)
    )
    np.testing.assert_allclose(
        moments.var(axis=0),
        np.diag(moment_covariance(library, one, jax.device_put(weights))),
        rtol=0.3,
    )


@pytest.mark.slow
def test_jit_and_vmap(fit):
    batch = np.stack([noisy(burgers(), 0.1), np.where(U > 1, np.nan, U)])
    fits = jax.jit(jax.vmap(ij.fit_pde, (None, None, 0)))(T, X, batch)
    np.testing.assert_allclose(fits.coefficients[0], fit.coefficients, rtol=1e-6)
    assert fits.status.tolist() == [0, ij.Status.INVALID_DATA]
    assert np.isnan(fits.coefficients[1]).all()
    assert "batch" in repr(fits)
    assert repr(jax.tree.map(lambda leaf: leaf[0], fits)) == repr(fit)


@pytest.mark.slow
def test_two_fields_in_two_dimensions():
    """Each wave of `u + iv` decays at its own rate, and all turn alike."""
    t, x, y = T[::2], X[::2], X[::3]
    w = sum(
        np.exp(
            1j * (a * x[:, None] + b * y + a) - (0.05 * a**2 + 0.1 * b**2 + 2j) * t[:, None, None]
        )
        for a, b in ((1, 0), (0, 2), (3, -1), (-2, 2), (1, 3))
    )
    fields = {"p": noisy(w.real, 0.05), "q": noisy(w.imag, 0.05, 1)}
    fit = ij.fit_pde(t, (x, y), fields, library=ij.Polynomial(2))
    assert selected(fit, 0) == pytest.approx({"q": 2, "p_xx": 0.05, "p_yy": 0.1}, rel=0.03)
    assert selected(fit, 1) == pytest.approx({"p": -2, "q_xx": 0.05, "q_yy": 0.1}, rel=0.03)
    np.testing.assert_allclose(fit.simulate().ys, np.stack([w.real, w.imag], axis=-1), atol=0.1)
    axes = ij.plot.fields(fit, time=0)
    np.testing.assert_allclose(axes[2, 0].images[0].get_array(), fields["q"][0].T)
    plt.close("all")


@pytest.mark.slow
def test_a_sweep_fits_each_draw(tmp_path):
    system, key = ij.systems.FieldSystem({"u": TRUTH}, T, X, burgers()[0]), jax.random.key(0)
    np.testing.assert_allclose(system.states, burgers().reshape(-1, 1), atol=1e-6)
    study = ij.sweep(system, [0.05, 0.2], 4, key, store=tmp_path / "store")
    assert study.recovery_rate.tolist() == [1, 1]
    one = ij.fit_pde(system.t, system.x, system.observe(jax.random.fold_in(key, 3), 0.2))
    np.testing.assert_allclose(study.coefficients[1, 3], one.coefficients, rtol=1e-6)
    swept = CliRunner().invoke(
        app, ["sweep", "burgers", "--noise", "5%", "--trials", "2", "--json"]
    )
    assert json.loads(swept.output)["recovery_rate"] == [1]
    assert ij.load(tmp_path / "store").summary().equals(study.summary())
    for message, options in {
        "no method": {"method": ij.ISINDy(0.1)},
        "no runs": {"runs": 2},
        "drops values": {"noise_model": ij.noise.White() + ij.noise.Missing(0.1)},
        "lacks the true term": {"library": ij.Polynomial(1)},
    }.items():
        with pytest.raises(ValueError, match=message):
            ij.sweep(system, [0.1], 1, key, **options)


@pytest.mark.slow
def test_equations_that_blow_up_say_when():
    with pytest.raises(ValueError, match=r"beyond t = (0\.9999|1\b)"):
        _ = ij.systems.FieldSystem({"u": {"u^2": 1, "u_xx": 0.1}}, T, X, 1 + 0 * X).states
