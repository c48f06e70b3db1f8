import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import isindy_jax as ij

HOSTILE = [
    "__import__('os').getcwd()",
    r"}\input{notes}$%#&_^~",
    "<b>x</b>[y](z)`",
    "\x1b[2Jx\ny",
    "{0} {x}",
    "lambda",
    "E",
]


def first_squared(x):
    return x[0] ** 2


def pendulum(names=("theta", "theta'")):
    library = ij.Polynomial(1) + ij.Trigonometric([1], variables=[0])
    return ij.SparseODE(library, [[0, 0, 1, 0, 0], [2e-7, 0, -0.05, -9.81234, 0]], names=names)


def test_text_and_latex():
    assert str(pendulum()) == "theta' = theta'\ntheta'' = 2e-07 - 0.05 theta' - 9.812 sin(theta)"
    assert pendulum().to_latex(2).splitlines()[2] == (
        r"\theta'' &= 2 \times 10^{-7} - 0.05\,\theta' - 9.8\,\sin(\theta)"
    )
    assert ij.SparseODE(ij.Polynomial(1), [[0, 0]]).equations() == ["x0' = 0"]
    assert ij.SparseODE(ij.Custom({"1 - x": first_squared}), [[-2]]).equations() == [
        "x0' = -2 (1 - x)"
    ]


def test_frame():
    frame = pendulum().to_frame()
    assert frame.shape == (2, 5)
    assert frame.loc["theta''", "sin(theta)"] == -9.81234


def test_sympy_and_numpy_agree_with_the_model():
    library = ij.Polynomial(2) * ij.Trigonometric([1.5], trainable=True) + ij.Exponential([-0.3])
    library += ij.Saturation([2]) + ij.Hill([0.7], [2.5])
    rng = np.random.default_rng(0)
    model = ij.SparseODE(library, rng.normal(size=(2, library.size(3))), inputs="time")
    symbolic = sympy.lambdify(sympy.symbols("x0 x1 t"), list(model.to_sympy().values()), "math")
    for t, *x in rng.normal(size=(4, 3)):
        expected = eqx.filter_jit(model)(np.array(t), np.array(x))
        np.testing.assert_allclose(symbolic(*x, t), expected, rtol=1e-10)
        np.testing.assert_allclose(model.to_numpy()(t, x), expected, rtol=1e-10)


def test_scipy_solves_the_exported_field():
    model = ij.SparseODE(ij.Polynomial(1) + ij.Custom({"square": first_squared}), [[0, 1, -1]])
    field = pickle.loads(pickle.dumps(model.to_numpy()))
    solution = solve_ivp(field, (0, 2), [0.1], rtol=1e-8, atol=1e-10, vectorized=True)
    assert solution.y[0, -1] == pytest.approx(1 / (1 + 9 * np.exp(-2)), rel=1e-6)


@pytest.mark.parametrize("name", HOSTILE)
def test_names_stay_text(name):
    model = pendulum((name, "v"))
    assert all(line.isprintable() for line in model.equations())
    x, v = sympy.Symbol(name), sympy.Symbol("v")
    assert model.to_sympy() == {x: v, v: 2e-7 - 0.05 * v - 9.81234 * sympy.sin(x)}

    latex = model.to_latex()
    allowed = "begin end text sin times backslash wedge sim langle rangle lbrack rbrack lambda"
    assert set(re.findall(r"\\([A-Za-z]+)", latex)) <= set(allowed.split())
    bare = re.sub(r"\\.", "", latex)
    assert not set(bare) & set("$%#<>[]`~\x1b")
    assert (bare.count("&"), bare.count("\n")) == (2, 3)
    depth = np.cumsum([(c == "{") - (c == "}") for c in bare])
    assert depth.min() == depth[-1] == 0


def test_a_term_outside_the_model_may_be_nan():
    library = ij.Polynomial(1) + ij.Custom({"log": lambda x: jnp.log(x[0])})
    assert ij.SparseODE(library, [[0, 2, 0]])(0.0, jnp.array([-1.0])) == -2
    assert np.isnan(ij.SparseODE(library, [[0, 2, 1]])(0.0, jnp.array([-1.0])))


def test_models_pickle_even_with_lambdas():
    model = ij.SparseODE(
        ij.Polynomial(1), [[0, 1, 2, 3]], inputs={"t": "time", "u": lambda t: jnp.cos(t)}
    )
    assert pickle.loads(pickle.dumps(model))(2.0, np.ones(1)) == pytest.approx(5 + 3 * np.cos(2))


def test_a_batch_prints_but_has_no_equations():
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), pendulum())
    assert "SparseODE" in str(batch)
    assert batch._repr_latex_() is None
    with pytest.raises(ValueError, match="single model"):
        batch.equations()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ij.SparseODE(ij.Polynomial(1), [0, 1]), "a row per state"),
        (lambda: ij.SparseODE(ij.Polynomial(1), [[0, 1, 2]]), "has 2 terms"),
        (lambda: pendulum(("a",)), "2 states but 1 names"),
        (lambda: pendulum(("a", "a")), "different names"),
        (lambda: pendulum()(0.0, np.ones(3)), "jax.vmap"),
        (lambda: ij.SparseODE(ij.Polynomial(1), [[0, 1, 2]], inputs=np.ones(5)), "their times"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
