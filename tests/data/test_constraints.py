"""Constraints by name become the right positions, and contradictions are refused."""

import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._data.constraints import Ledger
from isindy_jax._data.problem import pose

T = np.arange(8.0)
Y = np.column_stack([T, T**2])
QUADRATIC = ij.Polynomial(2, bias=False)  # a, b, a^2, a b, b^2


def problem_with(*constraints, y=Y, library=QUADRATIC, order=1):
    return pose(T, y, library, ["a", "b"][: y.shape[1]], None, order, constraints, joint=True)[0]


def test_positions():
    found = problem_with(
        ij.Require("a", "a b"),
        ij.Forbid("a'", "b", "b^2"),
        ij.Fix("b", "b", -2),
        ij.Restrict("b", ij.Polynomial(1, bias=False)),
    ).restrictions
    np.testing.assert_array_equal(found.free, [[1, 0, 1, 1, 0], [1, 0, 0, 0, 0]])
    np.testing.assert_array_equal(found.required, [[0, 0, 0, 1, 0], [0, 0, 0, 0, 0]])
    np.testing.assert_array_equal(found.fixed, [[0, 0, 0, 0, 0], [0, -2, 0, 0, 0]])
    assert found.matrix.shape == (0, 2, 5)


def test_bounds_intersect_and_those_that_exclude_zero_require_the_term():
    found = problem_with(
        ij.Bound("a", "a", upper=0),
        ij.Bound("a", "b", 1, np.inf),
        ij.Bound("a", "b", -1, 3),
        ij.Bound("a", "a^2", 2, 2),
        ij.Bound("a", "a b", lower=0),
        ij.Fix("a", "a b", 5),
    ).restrictions
    np.testing.assert_array_equal(found.bounds[:, 0, :2], [[-np.inf, 1], [0, 3]])
    assert np.isfinite(found.bounds).sum() == 3
    np.testing.assert_array_equal(found.required[0], [0, 1, 0, 0, 0])
    np.testing.assert_array_equal(found.fixed[0], [0, 0, 2, 5, 0])
    assert problem_with(ij.Require("a", "b")).restrictions.bounds is None


def test_a_written_term_answers_to_its_text():
    library = problem_with(library=QUADRATIC + ij.Terms("a/(K + a)")).library
    ledger = Ledger(("a", "b"), (), library.terms(("a", "b")), (1, 1), library)
    assert ledger.term("a / (K+a)") == 5
    with pytest.raises(ValueError, match="no term"):
        ledger.term("b/(K + b)")


def test_equalities_are_independent_and_still_hold():
    found = problem_with(
        ij.Conserve({"a": 1, "b": 2}),
        ij.Conserve({"a": 3, "b": 6}),
        ij.Fix("a", "b", 4),
        ij.Forbid("a", "b^2"),
        ij.Forbid("b", "b^2"),
    ).restrictions
    matrix = np.reshape(found.matrix, (4, 10))
    assert np.linalg.matrix_rank(matrix) == 4
    coefficients = (np.linalg.pinv(matrix) @ found.values).reshape(2, 5) + found.fixed
    np.testing.assert_allclose(coefficients[:, 1], [4, -2])
    np.testing.assert_allclose(np.array([1, 2]) @ coefficients, 0, atol=1e-12)


def test_second_order_adds_a_velocity_for_the_kinematic_equation_alone():
    problem = problem_with(
        ij.Require("a''", "sin(a)"),
        y=Y[:, :1],
        library=ij.Trigonometric([1], variables=[0]),
        order=2,
    )
    assert problem.library.terms(("a", "a'")) == ("sin(a)", "cos(a)", "a'")
    np.testing.assert_array_equal(problem.restrictions.free, [[0, 0, 0], [1, 1, 0]])
    np.testing.assert_array_equal(problem.restrictions.fixed, [[0, 0, 1], [0, 0, 0]])
    np.testing.assert_array_equal(problem.restrictions.required, [[0, 0, 0], [1, 0, 0]])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([ij.Require("a", "b*a")], "Did you mean 'a b'"),
        ([ij.Require("a", "b**2")], r"Did you mean 'b\^2'"),
        ([ij.Forbid("A", "b")], "no equation 'A'. Did you mean 'a'"),
        ([ij.Require("a", "b"), ij.Forbid("a", "b")], "both required and forbidden"),
        ([ij.Fix("a", "b", 1), ij.Fix("a", "b", 2)], "both 1 and 2"),
        ([ij.Fix("a", "a b", 1), ij.Restrict("a", ij.Polynomial(1, bias=False))], "both 1 and 0"),
        ([ij.Restrict("a", ij.Polynomial(1))], "'1', which the fit's library lacks"),
        ([ij.Fix("a", "b", 1), ij.Fix("b", "b", 1), ij.Conserve({"a": 1, "b": 1})], "cannot hold"),
        ([ij.Equality({("a", "b"): 1}, 1), ij.Equality({("a", "b"): 2}, 1)], "cannot hold"),
        ([ij.Require("a", "b"), ij.Forbid("b", "b"), ij.Conserve({"a": 1, "b": 1})], "set it to 0"),
        ([ij.Fix("a", "b", np.nan)], "finite number"),
        ([ij.Equality({"a": 1})], r"\(equation, term\)"),
        ([ij.Bound("a", "b")], "needs lower=, upper= or both"),
        ([ij.Bound("a", "b", 2, 1)], "lower=2 above upper=1"),
        ([ij.Bound("a", "b", np.nan)], "finite number"),
        ([ij.Bound("a", "b", 1), ij.Bound("a", "b", upper=0)], "both at least 1 and at most 0"),
        ([ij.Bound("a", "b", 1, 2), ij.Fix("a", "b", 3)], "set to 3, but must be between 1 and 2"),
        ([ij.Forbid("a", "b"), ij.Bound("a", "b", 1)], "forbidden, but must be at least 1"),
        ([ij.Bound("a", "b", 0, 0), ij.Require("a", "b")], "both required and forbidden"),
        (
            [*(ij.Bound(x, y, 1e-9) for x, y in ("aa", "ab", "bb")), ij.Conserve({"a": 1, "b": 1})],
            "while the term 'b' in the equation of 'a' is at least 1e-09 and the term 'b' in",
        ),
        (["a"], "constraints must be"),
    ],
)
def test_refusals(constraints, message):
    with pytest.raises(ValueError, match=message):
        problem_with(*constraints)
