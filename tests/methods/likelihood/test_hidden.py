"""States that are never measured, or seldom: hidden ones, high derivatives, and sparse samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import isindy_jax as ij
from benchmarks import hidden_states as unseen
from benchmarks import lab_data as lab
from isindy_jax._data.problem import pose
from isindy_jax._methods.likelihood import hidden, layout, shifts

T = np.linspace(0, 12, 120)
# x' = h and h' = -x - 0.2 h.
DAMPED = np.exp(-0.1 * T) * np.cos(0.99**0.5 * T) + 0.005 * np.random.default_rng(0).normal(
    size=120
)


def posed(names, constraints=(), library=None, hiding="y"):
    y = np.sin(T[:, None] * (1 + np.arange(len(names))))
    library = library or ij.Polynomial(2)
    return pose(T, y, library, list(names), None, 1, constraints, joint=True, hidden=list(hiding))


def tried(constraints):
    problem, names, _ = posed("x", constraints)
    terms = problem.library.terms(names)
    allowed = np.asarray(
        jax.jit(lambda rules: hidden.allowed(problem, rules))(problem.restrictions)
    )
    _, columns, signs = (part[allowed, 0] for part in hidden.listed(problem))
    return [(terms[j], sign) if sign else None for j, sign in zip(columns, signs, strict=True)]


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (ij.Forbid("x", "y"), [None, ("x y", 1)]),
        (ij.Require("y", "x"), [("y", 1), ("x y", 1)]),
        (ij.Fix("x", "x y", -2), [("x y", -1)]),
        (ij.Bound("x", "y", upper=0), [None, ("y", -1), ("x y", 1), ("x y", -1)]),
    ],
    ids=["forbid", "require", "fix", "bound"],
)
def test_the_constraints_decide_which_anchors_are_tried(constraint, expected):
    assert tried([constraint]) == expected


def test_a_second_hidden_state_starts_from_another_slope_than_the_first():
    anchors = hidden.listed(posed("xz", library=ij.Polynomial(1), hiding="ab")[0])
    both = (anchors.signs != 0).all(axis=1)
    assert sorted(map(tuple, anchors.rows[both])) == [(0, 1), (0, 2), (1, 2)]


@pytest.mark.parametrize("number", [0, 2, 3, 5], ids=["1", "x", "z^2", "x^2"])
def test_a_shift_agrees_with_substituting_it(number):
    problem = posed("xz", library=ij.Polynomial(3))[0]
    x, z, y, a = sympy.symbols("x z y a")
    terms = [sympy.prod(np.power([x, z, y], p)) for p in hidden.monomials(problem)[0].T.tolist()]
    field = sympy.Matrix([10 * (y - x), x * y - 3 * z, x * (28 - z) - y])

    def table(field):
        rows = [sympy.Poly(row, x, z, y) for row in field]
        return np.array([[float(row.coeff_monomial(term)) for term in terms] for row in rows])

    shift = jax.tree.map(lambda part: part[number], shifts._shifts(problem))
    g = a * sympy.prod(np.power([x, z, y], shift.powers.tolist()))
    new = field.subs(y, y + g)
    new[2] -= g.diff(x) * new[0] + g.diff(z) * new[1]
    new = new.subs(a, sympy.Rational(7, 10)).expand()
    series, outside = jax.jit(shifts._series, static_argnums=2)(table(field), shift, 4)
    assert outside == (max(int(sympy.total_degree(row)) for row in new) > 3)
    if not outside:
        np.testing.assert_allclose(
            np.polyval(np.asarray(series)[::-1], 0.7), table(new), atol=1e-12
        )


def test_channels_may_be_any_of_the_states():
    values = jnp.array([[1.0, 2.0]])
    np.testing.assert_array_equal(spread := layout.placed(values, (3, 0), 4), [[2, 0, 0, 1]])
    np.testing.assert_array_equal(layout.picked(spread, (3, 0)), values)


@pytest.mark.parametrize(
    "options",
    [{"library": ij.Terms("x", "sin(h)")}, {"constraints": [ij.Forbid("x", "h", "x h", "x^2 h")]}],
    ids=["library", "constraints"],
)
def test_a_hidden_state_that_cannot_act_is_refused(options):
    with pytest.raises(ValueError, match=r"hidden\[0\] cannot act on what is measured"):
        ij.fit(T, DAMPED, names="x", hidden="h", **options)


@pytest.mark.parametrize("method", [ij.ISINDy(0.1), ij.SINDy(0.1), ij.InSINDy(0.1)])
@pytest.mark.parametrize(
    ("options", "what"),
    [
        ({"hidden": "h"}, "hidden states"),
        ({"order": 3}, "order=3"),
        ({"constraints": [ij.Bound("x", "x", upper=0)]}, "a Bound"),
        ({"library": ij.Terms("x/(K + x)")}, "terms with parameters"),
    ],
)
def test_the_thresholded_methods_refuse_by_name(method, options, what):
    with pytest.raises(ValueError, match=f"{type(method).__name__} cannot take {what}"):
        ij.fit(T, DAMPED, names="x", method=method, **options)


@pytest.mark.slow
def test_lorenz_is_found_without_y_in_the_stated_units():
    case = unseen.lorenz_without_y(np.random.default_rng(0))
    fit = case.fit()
    assert case.is_right(fit)
    assert fit.status == 0
    # Ten times y has the coefficient one in x'.
    found = np.asarray(fit.coefficients)
    np.testing.assert_allclose(found[found != 0], [-10, 1, -8 / 3, 0.1, 280, -1, -10], rtol=0.05)


@pytest.mark.slow
def test_a_state_that_nothing_needs_is_left_out():
    t = 0.05 * unseen.STEPS
    y = lab.noisy(np.random.default_rng(0), lab.solve(lab.predation, lab.START, t), 0.02)
    fit = ij.fit(t, y, hidden="h", library=ij.Polynomial(2))
    assert lab.selected(fit) == (*lab.PREDATION, set())
    assert not np.asarray(fit.estimate.states)[:, 2].any()


@pytest.mark.slow
@pytest.mark.parametrize("make", [unseen.sparse_van_der_pol, unseen.lorenz_in_turns])
def test_the_terms_are_found_where_a_spline_cannot_follow(make):
    case = make(np.random.default_rng(0))
    assert case.is_right(case.fit())
