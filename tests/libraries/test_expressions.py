"""The language of written terms and laws, by its properties on seeded random trees and text."""

import ast
import contextlib
import math
import random
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy

from isindy_jax._libraries.expressions import (
    Call,
    Lagged,
    Name,
    Number,
    evaluate,
    names_in,
    parse,
    parse_law,
    substitute,
    write,
)
from isindy_jax._libraries.expressions.readable import Readable, tidy

UNARY = ["neg", "exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "sign"]
BINARY = [*"+-*/^" * 2, "min", "max"]
NAMES = [
    "x",
    "x'",
    "a.pin",
    "θ",
    "温度",
    "wind speed",
    "pi",
    "ln",
    "t",
    "a`b",
    "1",
    "",
    "#;\n",
    "e",
]
NUMBERS = [0.0, 1.0, 2.0, -3.0, 0.1, -1e-7, 1e22, math.pi]
POINT = {"x": 0.7, "y": 1.9, "k": -0.4}


def random_tree(rng, depth, names, numbers, lags=False):
    def branch():
        return random_tree(rng, depth - 1, names, numbers, lags)

    draw = rng.random()
    if depth == 0 or draw < 0.1:
        return Name(rng.choice(names)) if rng.random() < 0.6 else Number(rng.choice(numbers))
    if lags and draw < 0.2:
        return Lagged(rng.choice(names), branch())
    if draw < 0.45:
        return Call(rng.choice(["neg", rng.choice(UNARY)]), (branch(),))
    return Call(rng.choice(BINARY), (branch(), branch()))


def value(text, xp=np, **point):
    return evaluate(parse(text), xp, lambda leaf: point[leaf.name])


def test_writing_and_parsing_round_trip():
    rng = random.Random(0)
    for _ in range(100):
        node = random_tree(rng, 4, NAMES, NUMBERS, lags=True)
        assert parse(write(node)) == node
        assert parse(write(node), NAMES) == node


def sympy_value(text):
    """By SymPy's own parser, or None if any part leaves the real numbers or is huge."""
    names = {name: sympy.Float(number) for name, number in POINT.items()}
    names |= {"min": sympy.Min, "max": sympy.Max}
    source = text.replace("^", "**")
    for part in reversed(list(ast.walk(ast.parse(source, mode="eval").body))):
        if isinstance(part, ast.Call | ast.BinOp):
            result = sympy.parse_expr(ast.unparse(part), names).evalf()
            power = isinstance(part, ast.BinOp) and isinstance(part.op, ast.Pow)
            varies = power and not isinstance(part.right, ast.Constant)
            if varies and sympy.parse_expr(ast.unparse(part.left), names) <= 0:
                return None
            if not (result.is_real and 1e-6 < abs(result) < 1e3):
                return None
    return float(sympy.parse_expr(source, names))


def test_values_agree_with_sympy():
    rng, compared = random.Random(1), 0
    for _ in range(120):
        text = write(random_tree(rng, 3, list(POINT), [2.0, 3.0, 0.5, -1.5]))
        if (expected := sympy_value(text)) is not None:
            assert value(text, **POINT) == pytest.approx(expected, rel=1e-9), text
            compared += 1
    assert compared > 60


def test_readable_text_has_the_same_value():
    from sympy.parsing import sympy_parser as reader

    rules = (*reader.standard_transformations, reader.implicit_multiplication, reader.convert_xor)
    rng, symbols = random.Random(2), {name: sympy.Symbol(name) for name in POINT}

    def arithmetic(depth):
        if depth == 0:
            return rng.choice([*map(Name, POINT), Number(-2.0), Number(1.0), Number(0.5)])
        if (operator := rng.choice(["neg", "^", *"+-**//"])) == "neg":
            return Call("neg", (arithmetic(depth - 1),))
        right = Number(rng.choice([2.0, -1.0])) if operator == "^" else arithmetic(depth - 1)
        return Call(operator, (arithmetic(depth - 1), right))

    for _ in range(60):
        node = arithmetic(3)
        text = Readable({}, 6).text(tidy(node))
        assert not any(pair in text for pair in ("+ -", "- -", "--")), text
        with np.errstate(all="ignore"):
            expected = evaluate(node, np, lambda leaf: POINT[leaf.name])
        if np.isfinite(expected) and expected != 0:
            found = sympy.parse_expr(text, symbols, rules).subs(POINT)
            assert float(found) == pytest.approx(expected, rel=1e-9), text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-x*8", 1),
        ("-2^2 + +x", -1),
        ("12/x/2", 2),
        ("10 - x - 2", 5),
        ("ln(exp(x)) + cos(pi)", 2),
        ("1.5e1 \N{MINUS SIGN} .5\N{MIDDLE DOT}x # a comment", 13.5),
        ("(-x)^3 + (-x)^(4/2) + (-x)^-2*9", -17),
    ],
)
def test_precedence_is_that_of_mathematics(text, expected):
    assert value(text, x=3) == pytest.approx(expected)


def test_random_text_gives_a_tree_or_a_value_error():
    rng, read = random.Random(3), 0
    pieces = [*"xxyt12+-*/^()(),.'`=;#\n e_\\\0²é\ud800", "sin(", "min(", "q(t-", "**", "1e999"]
    for _ in range(600):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 7)))
        with contextlib.suppress(ValueError):
            assert np.isfinite(parse_law(rng.choice(["", "x'="]) + text, ["x"]).coefficients).all()
        try:
            node = parse(text)
        except ValueError:
            continue
        assert parse(write(node)) == node
        read += 1
    assert read > 25


@pytest.mark.parametrize(
    ("text", "place", "message"),
    [
        ("x + * y", 4, "Expected a number"),
        ("2 x", 2, r"Write \*"),
        ("b S I", 2, "backticks"),
        ("k(1 - x)", 0, "not a function"),
        ("sin x", 4, "needs brackets"),
        ("x/(K + x", 8, "missing"),
        ("x)", 1, "Unexpected"),
        ("1 + min(x)", 4, "2 arguments"),
        ("q(t + 3)", 0, "dead time"),
        ("x[0]", 1, "no meaning"),
        ("x + `y", 4, "never closed"),
        ("__import__('os')", 11, "no meaning"),
    ],
)
def test_errors_point_at_the_place(text, place, message):
    with pytest.raises(ValueError, match=message) as caught:
        parse(text)
    assert str(caught.value).splitlines()[-2:] == ["    " + text, " " * (4 + place) + "^"]


def test_errors_are_short_and_printable():
    with pytest.raises(ValueError, match="no meaning") as caught:
        parse("x*" * 500 + "\x1b[2J" + "y" * 500)
    *_, line, caret = str(caught.value).splitlines()
    assert len(line) < 90
    assert line[len(caret) - 1 :].startswith("?[2J")


@pytest.mark.parametrize(
    "text",
    [
        "(" * 2000 + "x" + ")" * 2000,
        "-" * 2000 + "x",
        "x^" * 600 + "x",
        "x*" * 100 + "x",
        "x" * 10**7,
    ],
    ids=["brackets", "signs", "powers", "factors", "length"],
)
def test_enormous_text_is_refused_quickly(text):
    start = time.process_time()
    for read in (parse, lambda text: parse_law("x' = " + text, [])):
        with pytest.raises(ValueError, match=r"too long|the most is"):
            read(text)
    assert time.process_time() - start < 3


def test_limited_domains_have_finite_values_and_slopes():
    def terms(point):
        texts = ("sqrt(x)", "x^n", "x^0.3", "log(x)", "x^3")
        return jnp.stack([value(text, jnp, x=point[0], n=point[1]) for text in texts])

    points = np.array([[-2, 0.5], [0, 0.5], [1e-310, 0.5], [4, 0.5]])
    every = jax.vmap(lambda point: (terms(point), jax.jacrev(terms)(point)))
    values, slopes = map(np.asarray, jax.jit(every)(points))
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(values[0], [0, 0, 0, math.log(2), -8])
    np.testing.assert_allclose(slopes[3, 1], [0.25, 2 * math.log(4)])


def test_names_and_substitution_reach_into_delays():
    node = parse("a*q(t - tau - 2) + a")
    assert names_in(node) == ("a", "q", "tau")
    assert substitute(node, {"tau": Number(1.0), "q": Name("u")}) == parse("a*u(t - (1 + 2)) + a")


def test_a_column_hides_a_constant():
    assert parse("pi", ["pi"]) == Name("pi")


def test_a_law_becomes_a_matrix_of_terms():
    law = parse_law(
        """
        dS/dt = -flux  # infection
        I' = flux - g*I/2; flux = b*contacts
        contacts = S*I

        d^2x/dt^2 = 3 - 2*(x - 0)
            - c*x'
        """,
        ["I"],
    )
    assert law.orders == (1, 1, 2)
    assert law.states == ("S", "I", "x", "x'")
    assert list(map(write, law.terms)) == ["b*(S*I)", "g*I", "x'", "1", "x - 0", "c*x'"]
    expected = [
        [-1, 0, 0, 0, 0, 0],
        [1, -0.5, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, 3, -2, -1],
    ]
    np.testing.assert_array_equal(law.coefficients, expected)
    assert law.definitions["flux"] == parse("b*(S*I)")


def test_a_law_may_have_hundreds_of_addends():
    law = parse_law("x' = " + " + ".join(f"k{i}*x" for i in range(200)), [])
    assert law.coefficients.shape == (1, 200)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x' = 1; dx/dt = 2", "already has"),
        ("x' = 1; x = 2", "already has"),
        ("x' = -x'", "not a state"),
        ("x'' = y'", "not a state"),
        ("x'' = -dx/dt", "write a derivative as"),
        ("x''''' = x", "highest is 4"),
        ("k = 2", "no differential equation"),
        ("x' = a; a = b; b = a", "in terms of itself"),
        ("m*x'' = -x", "left side"),
        ("-k*x", "no '='"),
        ("t' = 1", "t is time"),
        ("x' = x/k; k = 0", "no finite value"),
        ("x' = sqrt(-1)*x", "no finite value"),
        ("x' = u(t - 1); u = 2*q", "Only an input"),
        ("x' = a30; a0 = x;" + ";".join(f"a{i + 1} = a{i}*a{i}" for i in range(30)), "parts"),
    ],
    ids=lambda each: each[:24],
)
def test_bad_laws_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_law(text, ["x"])
