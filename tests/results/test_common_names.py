"""Common names. Each expected parameter is worked out by hand from the law beside it."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import isindy_jax as ij
from isindy_jax._libraries.expressions import names_in, parse_law
from isindy_jax._methods.discovery.finding import Finding
from isindy_jax._methods.problem import Problem
from isindy_jax._results.common_names import _statements, _value, common_name
from isindy_jax._results.named_laws import NAMED_LAWS

T = np.linspace(0, 10, 20)
RISING, SWINGING = np.linspace(0.1, 2, 20), 2 * np.cos(T)


def found(text, paths=None, runs=1, **shapes):
    """The law with each coefficient an unknown. Every unknown and start has an error of 1%."""
    law = parse_law(text, ())
    order = law.orders[0]
    places = [(i, j) for i, j in np.argwhere(law.coefficients).tolist() if i % order == order - 1]
    values = np.array([*(law.coefficients[place] for place in places), *shapes.values()])
    paths = paths or [SWINGING if order == 2 else RISING] * len(law.states)
    path = np.column_stack(paths)
    finding = Finding(
        order=order,
        states=law.states,
        terms=law.terms,
        entries=tuple(places),
        shapes=tuple(shapes),
        values=np.tile(values, (runs, 1)),
        per_run=np.zeros(len(values), bool),
        held=np.zeros(len(values), bool),
        covariance=np.tile(np.diag((np.append(values, path[0]) / 100) ** 2), (runs, 1, 1)),
        trajectory=np.tile(path, (runs, 1)),
        restarts=np.zeros(runs * len(T), bool),
        noise_std=np.ones(1),
        noise_parts=np.ones((1, 2)),
        process_noise=0.0,
        status=0,
        freedom=10.0,
        score=0.0,
        explained=1.0,
        withheld=0.0,
        blows_up=False,
    )
    t, y = jax.device_put((np.tile(T, runs), finding.trajectory))
    return finding, Problem(t, y, ij.Polynomial(1), (len(T),) * runs)


def values_of(common):
    return {name: value for name, value, _ in common.parameters}


BOTH = {"paths": [SWINGING, SWINGING]}
CASES = [
    ("x' = -0.5*x", {}, "exponential decay", {"k": 0.5, "half_life": 1.386294}),
    ("x' = 0.1 - 2*x", {}, "Newton's cooling", {"k": 2, "x_inf": 0.05, "tau": 0.5}),
    ("x' = 2*x - 0.5*x*x", {}, "logistic growth", {"r": 2, "K": 4}),
    ("x' = -3*x*(x/C - 1)", {"C": 5}, "logistic growth", {"r": 3, "K": 5}),
    ("x' = 2e-7*x - 1e-16*x^2", {"paths": [1e9 * RISING]}, "logistic growth", {"K": 2e9}),
    ("x' = 0.3*x*log(C/x)", {"C": 7}, "Gompertz growth", {"r": 0.3, "K": 7}),
    ("x' = x - 0.5*x*log(x)", {}, "Gompertz growth", {"r": 0.5, "K": np.e**2}),
    ("x' = 2*x - x^p", {"p": 1.5}, "Richards growth", {"r": 2, "K": 4, "nu": 0.5}),
    ("x' = 2*x - x*x^p", {"p": 0.5}, "Richards growth", {"r": 2, "K": 4, "nu": 0.5}),
    ("x' = 2*x^p - x", {"p": 2 / 3}, "von Bertalanffy growth", {"x_inf": 8}),
    ("x' = 9*sqrt(x) - x", {"paths": [30 * RISING]}, "von Bertalanffy growth", {"x_inf": 81}),
    ("x' = -6*x + 5*x^2 - x^3", {}, "Allee effect", {"r": 6, "A": 2, "K": 3}),
    ("x' = -2*x/(1 + b*x)", {"b": 4}, "Michaelis-Menten", {"Vmax": 0.5, "Km": 0.25}),
    ("x' = 1 - 2*x/(C + x)", {"C": 3}, "Michaelis-Menten with supply", {"s": 1, "Km": 3}),
    ("x' = -2*x^2/(C^2 + x^2)", {"C": -0.7}, "Hill kinetics", {"Vmax": 2, "K": 0.7}),
    ("x' = -2*x^p/(C + x^p)", {"C": 0.125, "p": 3}, "Hill kinetics", {"K": 0.5, "n": 3}),
    ("x' = -2*sqrt(x)", {}, "Torricelli's law", {"k": 2}),
    ("x' = 9.8 - 0.2*x^2", {}, "quadratic drag", {"g": 9.8, "k": 0.2}),
    ("x' = 3*q(t - d) - 0.5*x", {"d": 1.5}, "first-order lag", {"gain": 6, "tau": 2, "delay": 1.5}),
    ("x'' = 8*q - 4*x - x'", {}, "second-order lag", {"gain": 2, "omega": 2, "zeta": 0.25}),
    ("x'' = -2*x - 3*x'", {}, "two first-order stages", {"tau1": 1, "tau2": 0.5}),
    ("x' = h - 2*x; h' = -4*h", {}, "two first-order stages", {"tau1": 0.25, "tau2": 0.5}),
    ("x'' = 2 - 4*x", {}, "harmonic oscillator", {"omega": 2, "x_eq": 0.5, "period": np.pi}),
    ("v' = 2*x - v; x' = -2*v", BOTH, "damped oscillator", {"omega": 2, "zeta": 0.25}),
    ("x'' = -4*x - x' + 3*cos(f*t)", {"f": 7}, "driven damped oscillator", {"G": 3, "W": 7}),
    ("x'' = -9*sin(x) - 0.1*x'", {}, "pendulum", {"omega": 3, "c": 0.1}),
    ("x' = 2*v; v' = -2*sin(x) - v*abs(v)", BOTH, "pendulum", {"omega": 2, "k": 0.5}),
    ("x'' = x - 2*x^3", {}, "Duffing oscillator", {"alpha": -1, "beta": 2}),
    ("x'' = 2*x' - 8*x^2*x' - x", {}, "Van der Pol oscillator", {"mu": 2, "A": 0.5}),
    ("x'' = -x - 0.2*sign(x')", {}, "oscillator with Coulomb friction", {"f": 0.2}),
    ("y' = 3*x*y - 4*y; x' = x - 2*y*x", {}, "Lotka-Volterra", {"beta": 2, "gamma": 4}),
    (
        "p' = n*p/(C + n) - 0.1*p; n' = n - 0.2*n^2 - 2*n*p/(C + n)",
        {"C": 0.4},
        "Rosenzweig-MacArthur",
        {"K": 5, "H": 0.4, "e": 0.5},
    ),
    ("s' = -4*s*b/(C + s); b' = 2*s*b/(C + s)", {"C": 3}, "Monod growth", {"Y": 0.5, "Ks": 3}),
    ("r' = 0.05*i; i' = 2*s*i - 0.05*i; s' = -2*s*i", {}, "SIR epidemic", {"beta": 2, "R0": 4}),
]


@pytest.mark.parametrize(("text", "options", "name", "expected"), CASES, ids=[c[0] for c in CASES])
def test_a_law_is_known_in_any_spelling(text, options, name, expected):
    common = common_name(*found(text, **options))
    assert common.name == name
    assert_allclose([values_of(common)[key] for key in expected], list(expected.values()), 1e-6)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x' = 2*x + 0.5*x^2", {}),
        ("x' = -2*x + 0.5*x^2", {}),
        ("x' = 2*x - 0.5*x^2", {"paths": [-RISING]}),
        ("x' = 2*x - 0.5*x^2 + 1e-5*x^4", {}),
        ("x' = -6*x + x^2 - x^3", {}),
        ("x' = x - x^2 - 1", {}),
        ("x' = -0.3*x*log(C/x)", {"C": 7}),
        ("x' = -2*x/(C + x)", {"C": -5}),
        ("x' = 1 - x^2", {"paths": [SWINGING]}),
        ("x' = q - 2*q(t - d) - x", {"d": 1}),
        ("x' = t - x", {}),
        ("x'' = 4*x", {}),
        ("x'' = -4*x + x'", {}),
        ("x'' = x + x^3", {}),
        ("x'' = -x + 0.2*sign(x')", {}),
        ("x' = 2*v; v' = 2*x - v", BOTH),
        ("x' = x + 2*x*y; y' = 3*x*y - 4*y", {}),
        ("s' = -4*s*b/(C + s); b' = 2*s*b/(D + s)", {"C": 3, "D": 3.1}),
        ("x' = -x; y' = 0", {}),
    ],
)
@pytest.mark.slow
def test_a_near_miss_has_no_name(text, options):
    assert common_name(*found(text, **options)) is None


@pytest.mark.parametrize("law", NAMED_LAWS, ids=lambda law: law.name)
def test_each_usual_form_equals_its_expansion(law):
    expanded, rng = _statements(law.expanded), np.random.default_rng(0)
    known = {name: rng.uniform(0.5, 3, 500) for name in names_in(*expanded.values())}
    known = {left.rstrip("'"): np.ones(500) for left in expanded} | known
    valid = np.ones(500, bool)
    for text in filter(None, law.where.split("; ")):
        valid &= _value(_statements(f"_ = {text}")["_"], known) > 0
    known = {name: values[valid][:5] for name, values in known.items()}
    usual = known | {name: _value(node, known) for name, node in _statements(law.usual).items()}
    assert valid.any()
    for left, side in _statements(law.formula or law.expanded).items():
        assert_allclose(_value(side, usual, 0.3), _value(expanded[left], known, 0.3), 1e-8)


def test_the_formula_has_the_users_names_and_no_needless_part():
    def formula(text, **options):
        return common_name(*found(text, **options)).formula

    assert formula("K' = 2*K - K^2") == "K' = r K (1 - K/K_)"
    assert formula("T' = q - T") == "T' = (gain q - T)/tau"
    assert formula("a'' = -9*sin(a)") == "a'' = -omega^2 sin(a)"
    assert formula("x' = -x^2/(C^2 + x^2)", C=2) == "x' = -Vmax x^2/(K^2 + x^2)"
    text = formula("x' = 2*v; v' = -x - v", **BOTH)
    assert re.fullmatch(r"x'' = -omega\^2 x - 2 zeta omega x'", text)


def test_errors_follow_from_the_covariance():
    """K = a/b, so its relative variance is the sum of theirs less twice their covariance."""
    finding, problem = found("x' = 2*x - 0.5*x^2")
    finding.covariance[0, 0, 1] = finding.covariance[0, 1, 0] = -0.875 * 0.02 * 0.005
    errors = [error for *_, error in common_name(finding, problem).parameters]
    assert_allclose(errors, [0.02, 4 * 0.01 * np.sqrt(2 - 2 * 0.875)], 1e-5)
    finding.covariance[0, 1, 1] = 1e20
    errors = [error for *_, error in common_name(finding, problem).parameters]
    assert_allclose(errors, [0.02, np.inf], 1e-5)


def test_a_hidden_states_scale_is_no_parameter():
    finding, problem = found("x' = h*x - 0.05*x; h' = -0.3*h*x")
    common = common_name(dataclasses.replace(finding, held=np.array([True, False, False])), problem)
    assert common.formula == "h' = -beta h x; x' = h x - gamma x"
    assert [name for name, *_ in common.parameters] == ["beta", "gamma", "R0"]
    assert_allclose(common.parameters[-1][1:], [2, 2 * 0.01 * np.sqrt(2)], 1e-5)


def test_values_by_run_are_listed_and_must_all_fit_the_name():
    finding, problem = found("x' = 2*x - 0.5*x^2", runs=2)
    finding.values[1, 1] = -0.25
    assert values_of(common_name(finding, problem)) == pytest.approx({"r": 2, "K[0]": 4, "K[1]": 8})
    finding.values[1, 1] = 0.25
    assert common_name(finding, problem) is None
