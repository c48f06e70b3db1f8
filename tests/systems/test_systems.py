import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj

import isindy_jax as ij
from isindy_jax import systems
from isindy_jax.systems import System

T = np.linspace(0, 2, 21)


def logistic_curve(t, start=0.1):
    return 1.6 / (1 + (1.6 / start - 1) * np.exp(-1.6 * t))


@pytest.mark.parametrize(
    ("name", "solution"),
    [
        ("logistic", lambda t: [logistic_curve(t)]),
        ("sine", lambda t: [2 * np.arctan(np.tan(0.5) * np.exp(-t))]),
        ("newton_cooling", lambda t: [20 + 70 * np.exp(-0.07 * t)]),
        ("harmonic_oscillator", lambda t: [np.cos(2 * t), -2 * np.sin(2 * t)]),
        ("rigid_body", lambda t: ellipj(t, 0.51)[:3]),
    ],
)
def test_trajectories_match_closed_forms(name, solution):
    system = systems.get(name)
    exact = np.transpose(solution(system.t))
    np.testing.assert_allclose(system.states, exact, rtol=0, atol=1e-11 * np.abs(exact).max())


@pytest.mark.parametrize(
    ("name", "invariant"),
    [
        ("lotka_volterra", lambda x, y: x - np.log(x) + 4 / 3 * y - 2 / 3 * np.log(y)),
        ("seir", lambda *shares: sum(shares)),
        ("rock_paper_scissors", lambda r, p, s: r * p * s),
        ("henon_heiles", lambda x, y, p, q: x**2 + y**2 + p**2 + q**2 + 2 * x**2 * y - y**3 / 1.5),
    ],
)
def test_conserved_quantities_are_conserved(name, invariant):
    values = invariant(*systems.get(name).states.T)
    np.testing.assert_allclose(values, values[0], rtol=1e-10)


def test_the_papers_sampling():
    for name, end, step in [
        ("logistic", 6, 0.01),
        ("lotka_volterra", 10, 0.01),
        ("lorenz", 5, 0.005),
    ]:
        np.testing.assert_allclose(systems.get(name).t, np.arange(0, end + step / 2, step))
    lorenz = systems.lorenz()
    np.testing.assert_allclose(
        lorenz.model(0, lorenz.initial_condition), [150, 0, -130], atol=1e-12
    )


def test_lorenz96_is_the_cyclic_formula():
    x = np.random.default_rng(0).normal(size=5)
    expected = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8
    np.testing.assert_allclose(systems.lorenz96(5).model(0, x), expected)


def test_the_catalogue_is_broad_and_in_the_default_library():
    catalogue = [systems.get(name) for name in systems.textbook()]
    assert len(catalogue) >= 36
    assert {len(system.names) for system in catalogue} == {1, 2, 3, 4, 5}
    for system in catalogue:
        assert system.states.shape == (500, len(system.names))
        assert (system.states.std(axis=0) > 0).all()
        np.testing.assert_array_equal(system.coefficients(), system.model.coefficients)
    sizes = [np.abs(c[c != 0]) for c in (system.coefficients() for system in catalogue)]
    assert max(size.max() / size.min() for size in sizes) >= 1000


def test_get_forgives_spelling_and_suggests():
    assert systems.get("Lotka-Volterra").name == "lotka_volterra"
    with pytest.raises(ValueError, match="Did you mean 'lorenz'"):
        systems.get("lorentz")


@pytest.mark.parametrize("n_states", [1, 2, 3])
def test_random_systems_are_sparse_bounded_and_reproducible(n_states):
    first, again, other = (systems.random_system(jax.random.key(i), n_states) for i in (1, 1, 2))
    np.testing.assert_array_equal(first.coefficients(), again.coefficients())
    assert not np.array_equal(first.coefficients(), other.coefficients())
    assert set(np.count_nonzero(first.coefficients(), axis=1)) <= {2, 3}
    assert first.states.std(axis=0).min() > 0.09
    assert np.abs(first.replace(t=np.linspace(0, 40, 500)).states).max() < 10.1


def test_new_times_follow_the_same_trajectory_and_a_new_start_does_not():
    late = systems.logistic().replace(t=3 + T)
    np.testing.assert_allclose(late.states[:, 0], logistic_curve(3 + T), rtol=1e-11)
    restarted = late.replace(initial_condition=0.5)
    np.testing.assert_allclose(restarted.states[:, 0], logistic_curve(T, 0.5), rtol=1e-11)
    with pytest.raises(ValueError, match="starts at t = 3"):
        late.replace(t=T)


@pytest.mark.parametrize(
    "field", [lambda t, x: 1.6 * x - x**2, lambda t, x, _: [1.6 * x[0] - x[0] ** 2]]
)
def test_a_plain_field_has_a_trajectory_and_true_terms(field):
    system = System(field, 1e9 + np.arange(9) / 4, 0.1)
    np.testing.assert_allclose(system.states[:, 0], logistic_curve(np.arange(9) / 4), rtol=1e-11)
    np.testing.assert_allclose(system.coefficients(), [[0, 1.6, -1, 0]], rtol=1e-10)


def test_a_weak_term_of_a_plain_field_is_still_a_true_term():
    system = System(lambda t, x: -x + 1e-7 * x**3, T, 1.0)
    np.testing.assert_allclose(system.coefficients(), [[0, -1, 0, 1e-7]], rtol=1e-6)


def test_a_stiff_system_is_integrated():
    system = System(ij.SparseODE(ij.Polynomial(1, False), [[-1, 0], [1e6, -1e6]]), T, [1, 1])
    np.testing.assert_allclose(system.states[:, 0], np.exp(-T), rtol=1e-10)


def test_true_terms_are_matched_by_name():
    library = ij.Polynomial(2) + ij.Trigonometric([2, 1])
    truth = dict(zip(library.terms(["x0"]), systems.sine().coefficients(library)[0], strict=True))
    assert {term: value for term, value in truth.items() if value} == {"sin(x0)": -1}


def test_a_term_under_another_name_is_found_and_a_false_name_is_not_believed():
    linear = ij.Polynomial(1, bias=False)
    renamed = linear + ij.Custom({"crowding": lambda x: 2 * x[0] ** 2})
    np.testing.assert_allclose(systems.logistic().coefficients(renamed), [[1.6, -0.5]])
    with pytest.raises(ValueError, match="cannot express"):
        systems.logistic().coefficients(linear + ij.Custom({"x0^2": lambda x: x[0] ** 3}))


def test_a_library_that_only_imitates_the_truth_on_the_trajectory_is_refused():
    # With S + I = 1, the term S I equals I - I^2 all along the trajectory.
    with pytest.raises(ValueError, match="lacks the true terms 'S I'"):
        systems.get("sis").coefficients(ij.Polynomial(2, variables=[1]))


def test_a_system_pickles_and_cannot_be_edited():
    system = pickle.loads(pickle.dumps(systems.logistic()))
    np.testing.assert_allclose(system.states[:, 0], logistic_curve(system.t))
    with pytest.raises(ValueError, match="read-only"):
        system.states[0] = 0


@pytest.mark.parametrize(
    ("model", "t", "start", "message"),
    [
        (lambda t, x: x**2, T, 1.0, "beyond t = 1"),
        (lambda t, x: jnp.log(x), T, -1.0, "not finite"),
        (lambda t, x: x[:1], T, [1.0, 2.0], "one derivative per state"),
        (lambda t, x: np.sin(x), T, 1.0, "jax.numpy"),
        (lambda x: x, T, 1.0, r"f\(t, x\)"),
        (lambda t, x: x, T[::-1], 1.0, "increasing"),
        (lambda t, x: x, T, np.nan, "finite"),
        (lambda t, x: x, T, "1", "real numbers"),
        (systems.lorenz().model, T, 1.0, "3 states"),
    ],
)
def test_bad_systems_are_named(model, t, start, message):
    with pytest.raises(ValueError, match=message):
        System(model, t, start).states  # noqa: B018
