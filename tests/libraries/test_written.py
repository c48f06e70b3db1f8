"""`Terms`: binding, extra rows, and every form in which a model with them is written out."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import isindy_jax as ij
from isindy_jax._compile.keys import key_of
from isindy_jax._libraries import bind, term_position
from isindy_jax._libraries.expressions import parse
from isindy_jax._model.inputs import as_inputs, holding
from isindy_jax._model.padded_inputs import pool
from isindy_jax._model.run_inputs import driven
from isindy_jax._results.saved.libraries import read_library, write_library
from isindy_jax._results.saved.values import Damaged, Entry

VARIABLES = ("x", "v", "q")
T = np.arange(6.0)


def bound(*texts, **values):
    return ij.Terms.of([parse(text) for text in texts], VARIABLES, 2, values)


def model_of(library, *row):
    inputs = as_inputs({"q": 10 + T}, T)
    return ij.SparseODE(library, [row, np.zeros(len(row))], names=["x", "v"], inputs=inputs)


def saved(library, variables=VARIABLES):
    return json.loads(
        json.dumps(write_library(library, variables, np.ones((1, 3))), allow_nan=False)
    )


def test_a_written_monomial_is_the_polynomials():
    library = ij.Polynomial(2, bias=False) + ij.Terms("v*x", "x**2", "v*abs(v)", "x/(K + x)")
    library = bind(library, ["x", "v"], 2)
    assert library.terms(["x", "v"]) == ("x", "v", "x^2", "x v", "v^2", "v abs(v)", "x/(1 + x)")
    assert bind(library, ["x", "v"], 2) is library
    texts = ("abs(v) * v", "x/(K+x)", "v*x", "x/(L + x)", "x +")
    assert [term_position(library, ["x", "v"], text) for text in texts] == [5, 6, 3, None, None]


def test_values_are_the_only_leaves_and_do_not_recompile():
    def library(guess):
        terms = ij.Terms("x^n/(K + x)", "q(t - tau)", guess={"K": guess}, bounds={"n": (2, 4)})
        return bind(terms, VARIABLES, 2)

    first = library(3)
    assert first.parameters == ("n", "K", "tau")
    assert first.guessed == (False, True, False)
    assert first.bounds == ((2, 4), (-np.inf, np.inf), (0, np.inf))
    assert jax.tree.leaves(first) == [3, 3, 1]
    assert key_of(first) == key_of(library(0.25))
    assert not key_of(first).objects


def test_a_guess_may_be_traced():
    def term(constant):
        return ij.Terms("x0/(K + x0)", guess={"K": constant})(jnp.array([2.0]))[0]

    assert jax.jit(jax.grad(term))(1.0) == pytest.approx(-2 / 9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ij.Terms(), "one text for each"),
        (lambda: ij.Terms("x/0"), "no finite value"),
        (lambda: ij.Terms("K*x") + ij.Terms("K*v"), "Write them in one"),
        (lambda: ij.Terms("K*x", guess={"k": 1}), "not a parameter"),
        (lambda: ij.Terms("K*x", bounds={"x": (0, 1)}), "not a parameter"),
        (lambda: ij.Terms("K*x", guess={"K": np.nan}), "finite number"),
        (lambda: ij.Terms("K*x", guess={"K": 2}, bounds={"K": (None, 1)}), "outside its bounds"),
        (lambda: ij.Terms("K*x", bounds={"K": (1, 0)}), "lower below upper"),
        (lambda: ij.Terms("x(t - 1)"), "not an input"),
        (lambda: ij.Terms("q(t - x)"), "not on variables"),
        (lambda: ij.Terms("q(t - -1)"), "negative"),
        (lambda: ij.Terms("q(t - tau)", guess={"tau": -1}), "outside its bounds"),
        (lambda: ij.Terms("sin(y)"), "none of the variables"),
        (lambda: ij.Terms("x*t"), "inputs='time'"),
        (lambda: ij.Terms("x*x'"), "order=2"),
        (lambda: ij.Terms("V*x"), "the variable is 'v'"),
        (lambda: ij.Terms("x*v", "v*x"), "the same"),
        (lambda: bind(ij.Terms("a*b"), ["a", "b"], 2), "Use the same names"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        bind(make(), VARIABLES, 2)


def test_a_missing_default_name_is_no_parameter():
    with pytest.raises(ValueError, match="'x2', but the variables are"):
        bind(ij.Terms("x1*x2"), ["x0", "x1"], 2)


def test_a_bound_library_follows_its_names_to_other_positions():
    library = bind(bound("x/v"), ["v", "x"], 2)
    assert ij.SparseODE(library, [[1], [0]], names=["v", "x"]).to_numpy()(0, [2, 6])[0] == 3


def test_extra_rows_reach_their_own_side_in_every_run():
    left = bound("K*x", "q(t - tau)", K=[2, 3], tau=[0.5, 4])
    model = model_of(left * bound("v", "q(t - 1)") + bound("x"), 1, 10, 100, 1000, 1)
    x = np.array([0.5, 2.0])

    def expected(constant, lagged):
        return np.outer([constant * 0.5, lagged], [2, 12]).ravel() @ [1, 10, 100, 1000] + 0.5

    slopes = jax.jit(jax.vmap(lambda run: driven(model, (), run)(3.0, x)[0]))(np.arange(2))
    # The second run reads q before its record, where it keeps its first value.
    np.testing.assert_allclose(slopes, [expected(2, 12.5), expected(3, 10)])
    assert model.to_numpy()(3.0, x)[0] == pytest.approx(expected(2, 12.5))


def test_pooled_inputs_hold_their_own_first_values():
    pooled = pool((as_inputs(10 + T, T), as_inputs(20 + T, T)), 16, 2)
    read = jax.jit(lambda run: (holding(pooled).at(run, -5.0), pooled.at(run, -5.0)))
    np.testing.assert_array_equal(np.ravel(read(1)), [20, np.nan])


@pytest.mark.parametrize(
    ("text", "value", "coefficient", "plain", "latex"),
    [
        ("k*x*v", 0.0023456, -1, "-0.00235 x v", r"-0.00235\,x\,v"),
        ("k*x", -2, -3, "6 x", r"6\,x"),
        ("k", 2, 1, "2", "2"),
        ("x/(k + x)", 0.31234, 2, "2 x/(0.312 + x)", r"2\,\frac{x}{0.312 + x}"),
        ("x/(v + k)", -0.3, 1, "x/(v - 0.3)", r"\frac{x}{v - 0.3}"),
        ("exp(-k*x)", -0.5, 1, "exp(0.5 x)", r"\exp\left(0.5\,x\right)"),
        ("k*(v - x)", 2, 1, "2 (v - x)", r"2\,\left(v - x\right)"),
        ("1 - x", 0, -1, "-(1 - x)", r"-\left(1 - x\right)"),
        ("x*(1 - x/k)", 200, 1, "x (1 - x/200)", r"x\,\left(1 - \frac{x}{200}\right)"),
        ("k/x", 2, 1, "2/x", r"2 \cdot \frac{1}{x}"),
        ("k^x", 2, 3, "3*2^x", r"3 \cdot 2^{x}"),
        ("x^k", -1.5, 1, "x^(-1.5)", "x^{-1.5}"),
        ("v*abs(v)", 0, 2, "2 v abs(v)", r"2\,v\,\left\vert v\right\vert "),
        ("q(t - k)", 15, 2, "2 q(t - 15)", r"2\,q\left(t - 15\right)"),
        ("x*k", [1, 2], 2, "2 k x", r"2\,k\,x"),
    ],
)
def test_equations_show_the_values(text, value, coefficient, plain, latex):
    model = model_of(bound(text, k=value), coefficient)
    assert model.equations(3)[0] == f"x' = {plain}"
    assert model.to_latex(3).splitlines()[1] == rf"x' &= {latex} \\"


def test_terms_keep_distinct_names():
    library = bound("x", "a*x", "x^n", "-b*x*v", "q(t - c)", a=1, n=1, b=0.123456, c=15)
    assert library.terms(["x", "v", "u"]) == ("x", "1 x", "x^1", "-0.1235 x v", "u(t - 15)")


def test_sympy_is_exact():
    library = bound("a*x/(K + x)", "min(v, 2)*q(t - tau)", "sin(pi*x)", a=1 / 3, K=[1, 2], tau=15)
    x, v, t, constant = sympy.symbols("x v t K")
    lagged = sympy.Min(v, 2) * sympy.Function("q")(t - 15)
    expected = sympy.Float(1 / 3) * x / (constant + x) + 2 * lagged - sympy.sin(sympy.pi * x)
    assert model_of(library, 1, 2, -1).to_sympy()[x] == expected


@pytest.mark.parametrize(
    "name", ["a b", "__import__('os').abort()", r"\input{x}$", "<b>\x1b[2J", "a`b", "pi", "lambda"]
)
def test_any_column_name_stays_text_in_every_export(name):
    quoted = "`" + name.replace("`", "``") + "`"
    library = ij.Terms(f"{quoted}^2/(K + {quoted})", f"{quoted}(t - 2)", guess={"K": 3})
    model = ij.SparseODE(library, [[1, 1]], names=["x"], inputs={name: "time"})
    assert str(model).isprintable()
    assert not any(part in model.to_latex() for part in (r"\input", "<", "x}$", "\x1b"))
    (expression,) = model.to_sympy().values()
    assert expression.free_symbols == {sympy.Symbol(name), sympy.Symbol("t")}
    (lagged,) = expression.atoms(sympy.Function)
    assert lagged.name.isidentifier()
    assert lagged.name != "lambda"
    assert model.to_numpy()(5.0, [0]) == pytest.approx(25 / 8 + 3)
    loaded = read_library(Entry(saved(model.library, model.variables)), model.variables, None)
    assert loaded.nodes == model.library.nodes


def test_a_saved_library_loads_whole():
    nodes = [parse("x/(K + x)"), parse("q(t - tau)")]
    values = {"unused": 1 / 3, "K": [0.1, 0.2], "tau": 2}
    library = ij.Terms.of(nodes, VARIABLES, 2, values, {"K": (0, None)}, ["tau"])
    loaded = read_library(Entry(saved(ij.Polynomial(1) + library)), VARIABLES, None).right
    assert jax.tree.structure(loaded) == jax.tree.structure(library)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, library))


@pytest.mark.parametrize(
    "change",
    [{"terms": ["x +"]}, {"terms": ["y*x"]}, {"terms": []}, {"parameters": []}, {"states": 3}],
)
def test_a_damaged_library_is_refused(change):
    with pytest.raises(Damaged):
        read_library(Entry(saved(bound("K*q(t - 1)", K=2)) | change), VARIABLES, None)
