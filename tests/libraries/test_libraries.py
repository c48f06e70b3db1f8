import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._libraries import Variables, default_library

XY = ("x", "y")


class Bump(eqx.Module):
    width: jax.Array

    def __call__(self, x):
        return jnp.exp(-((x[0] / self.width) ** 2))


class Powers(ij.AbstractLibrary):
    exponent: jax.Array

    def __call__(self, x):
        return jnp.abs(x) ** self.exponent

    def terms(self, names):
        return tuple(f"|{name}|^{self.exponent:.3g}" for name in names)


def total(x):
    return x.sum()


def columns(library, x):
    return np.asarray(jax.jit(lambda library, x: library.columns(x))(library, x))


@pytest.mark.parametrize(("n", "degree", "bias"), [(1, 5, True), (3, 3, False), (10, 2, True)])
def test_polynomial_is_pysindys(n, degree, bias):
    pysindy = pytest.importorskip("pysindy")
    x = np.random.default_rng(n).normal(size=(7, n))
    theirs = pysindy.PolynomialLibrary(degree, include_bias=bias).fit(x)
    ours = ij.Polynomial(degree, bias=bias)
    assert list(ours.terms([f"x{i}" for i in range(n)])) == theirs.get_feature_names()
    assert ours.size(n) == theirs.n_output_features_
    np.testing.assert_allclose(columns(ours, x.T).T, theirs.transform(x), rtol=1e-13)


def test_values_follow_the_names():
    library = (
        ij.Trigonometric([1, 2.5], variables=[1])
        + ij.Exponential(-1, variables=0)
        + ij.Saturation([0.5], variables=[0])
        + ij.Hill(2, [3], variables=[1])
        + ij.Custom({"x + y": total}) * Variables([0])
    )
    x, y = 0.3, 1.2
    expected = {
        "sin(y)": np.sin(y),
        "cos(y)": np.cos(y),
        "sin(2.5 y)": np.sin(2.5 * y),
        "cos(2.5 y)": np.cos(2.5 * y),
        "exp(-x)": np.exp(-x),
        "x/(0.5 + x)": x / (0.5 + x),
        "y^3/(2^3 + y^3)": y**3 / (8 + y**3),
        "x (x + y)": x * (x + y),
    }
    assert library.terms(XY) == tuple(expected)
    assert library.degrees(2) == (2,) * 7 + (3,)
    np.testing.assert_allclose(jax.jit(library)(np.array([x, y])), list(expected.values()))


def test_a_term_that_arises_twice_is_kept_once():
    x = np.random.default_rng(0).normal(size=(2, 5))
    cubic = ij.Polynomial(3)
    for library in (ij.Polynomial(1) * ij.Polynomial(2), ij.Polynomial(1, bias=False) + cubic):
        assert library.size(2) == 10
        order = [cubic.terms(XY).index(term) for term in library.terms(XY)]
        assert sorted(order) == list(range(10))
        np.testing.assert_allclose(columns(library, x), columns(cubic, x)[order])
    waves = ij.Trigonometric([1])
    assert (waves * waves).terms(["x"]) == ("sin(x)^2", "sin(x) cos(x)", "cos(x)^2")
    assert (ij.Custom({"s": total}) + ij.Custom({"s": total})).size(2) == 1


def test_trainable_terms_are_never_merged():
    waves = ij.Trigonometric([1.0], trainable=True)
    assert (waves + waves).size(1) == 4


def test_a_huge_library_is_counted_without_being_listed():
    assert (ij.Polynomial(40) + ij.Trigonometric([1])).size(20) == 4191844505805495 + 40


def test_default_library():
    assert (default_library(4).degree, default_library(5).degree) == (3, 2)


def test_derivatives_are_finite_at_zero_and_below():
    library = ij.Polynomial(3) + ij.Hill(1.0, 0.5, trainable=True)
    slopes = jax.jit(jax.jacrev(lambda library, x: library(x), argnums=(0, 1)))(
        library, jnp.array([0.0, -0.1])
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    np.testing.assert_allclose(slopes[1][:5, 0], [0, 1, 0, 0, -0.1])


def test_only_trainable_parameters_are_leaves():
    fixed = ij.Polynomial(2) + ij.Trigonometric(np.array([1, 2])) + ij.Custom({"s": total})
    assert jax.tree.leaves(fixed) == []
    partly = ij.Hill(jnp.array([1.5]), 2) + ij.Custom({"bump": Bump(jnp.array(0.25))})
    assert [leaf.item() for leaf in jax.tree.leaves(partly)] == [1.5, 0.25]
    doubled = jax.tree.map(lambda leaf: 2 * leaf, partly)
    assert doubled.terms(["x"]) == ("x^2/(3^2 + x^2)", "bump[width=0.5]")


def test_a_traced_frequency_has_a_derivative_and_a_name():
    def sine(frequency):
        library = ij.Trigonometric([frequency])
        assert library.terms(["x"])[0] == "sin(? x)"
        return library(jnp.array([0.7]))[0]

    assert jax.jit(jax.grad(sine))(1.3) == pytest.approx(0.7 * np.cos(1.3 * 0.7))


def test_a_users_library_joins_the_others():
    library = ij.Polynomial(0) + Powers(jnp.array(1.5)) * Variables([0])
    assert library.terms(XY) == ("1", "x (|x|^1.5)", "x (|y|^1.5)")
    np.testing.assert_allclose(columns(library, np.array([[4.0], [-9.0]]))[:, 0], [1, 32, 108])


def test_libraries_pickle_to_the_same_tree():
    library = ij.Polynomial(2) * ij.Hill(1, 2, trainable=True) + ij.Custom({"s": total})
    library += ij.Trigonometric([2]) + ij.Custom({"bump": Bump(jnp.array(0.25))})
    assert eqx.tree_equal(pickle.loads(pickle.dumps(library)), library)


def evaluate(function):
    return jax.jit(ij.Custom({"f": function}))(np.ones(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ij.Polynomial(-1), "whole number"),
        (lambda: ij.Polynomial(2.5), "whole number"),
        (lambda: ij.Polynomial(0, bias=False), "no terms"),
        (lambda: ij.Polynomial(1, variables=["x"]), "positions"),
        (lambda: ij.Polynomial(1, variables=[2]).size(2), "only 2"),
        (lambda: ij.Trigonometric(3), "not a count"),
        (lambda: ij.Trigonometric([]), "one number or more"),
        (lambda: ij.Trigonometric([1, 1]), "repeat"),
        (lambda: ij.Saturation([-1]), "positive"),
        (lambda: ij.Exponential([np.nan]), "finite"),
        (lambda: ij.Hill([1, 2], [1, 2, 3]), "as many"),
        (lambda: ij.Custom([total]), "dictionary"),
        (lambda: ij.Custom({"f": 3}), "a name and a function"),
        (lambda: (ij.Custom({"f": total}) + ij.Custom({"f": jnp.prod})).size(1), "both named"),
        (functools.partial(evaluate, jnp.sin), "scalar"),
        (functools.partial(evaluate, lambda x: np.sin(x[0])), "jax.numpy"),
        (functools.partial(evaluate, lambda x: x[2]), "only 2"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
