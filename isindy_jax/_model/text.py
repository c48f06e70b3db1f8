"""Equations as plain text and as LaTeX."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from .._base.terminal import printable
from .._libraries.expressions import Node
from .._libraries.expressions.readable import Readable, beside
from .._libraries.expressions.tree import PRECEDENCE
from .._libraries.expressions.writing import ATOM, Piece
from .._libraries.terms import Applied, Opaque, Term, Variable, Written, fill, parameter_text

_GREEK = frozenset(
    re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
        "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    )
)
# These are set in maths mode, between pieces of \text: LaTeX, MathJax and KaTeX disagree on
# escapes inside it. The angle brackets are spelled out because a notebook is also HTML.
_SPECIAL = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"{\wedge}",
    "~": r"{\sim}",
    "<": r"{\langle}",
    ">": r"{\rangle}",
    "[": r"\lbrack ",
    "]": r"\rbrack ",
    "|": r"\vert ",
    "`": "{}'",
}

# From the terms' labels to what is written for them, such as their derivatives.
Spelling = Callable[[list[str]], list[str]]


def text_equations(
    coefficients: np.ndarray,
    terms: Sequence[Term],
    left: Sequence[str],
    names: Sequence[str],
    precision: int,
    spelt: Spelling | None = None,
) -> list[str]:
    """One line for each `left` side. `names` are those of the states followed by the inputs."""
    coefficients, terms = _filled(coefficients, terms, precision)
    labels = [_bracket_sum(term, term.factors_text(names, precision), "({})") for term in terms]
    labels = labels if spelt is None else spelt(labels)
    return [
        printable(
            f"{side} = " + _sum(row, terms, labels, lambda c: f"{c:.{precision}g}", Term.times)
        )
        for side, row in zip(left, coefficients, strict=True)
    ]


def latex_equations(
    coefficients: np.ndarray,
    terms: Sequence[Term],
    left: Sequence[str],
    names: Sequence[str],
    precision: int,
    spelt: Spelling | None = None,
) -> str:
    """An `aligned` environment, to be placed in maths mode. With `spelt`, `left` is LaTeX."""
    coefficients, terms = _filled(coefficients, terms, precision)
    labels = [
        _bracket_sum(term, _latex_term(term, names, precision), r"\left({}\right)")
        for term in terms
    ]
    labels, left = (labels, list(map(latex_name, left))) if spelt is None else (spelt(labels), left)
    lines = [
        f"{side} &= "
        + _sum(row, terms, labels, lambda c: _latex_number(f"{c:.{precision}g}"), _latex_times)
        for side, row in zip(left, coefficients, strict=True)
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def latex_name(name: str) -> str:
    """A variable in maths mode: `x0` and `theta` become symbols, anything else stays text."""
    if indexed := re.fullmatch(r"(.+)(\[k(\+1)?\])", name):
        return latex_name(indexed[1]) + indexed[2]
    stem = name.rstrip("'")
    primes = "'" * (len(name) - len(stem))
    match = re.fullmatch(r"([A-Za-z]+)_?([0-9]*)", stem)
    if match and (len(match[1]) == 1 or match[1] in _GREEK):
        letter = match[1] if len(match[1]) == 1 else "\\" + match[1]
        return letter + (f"_{{{match[2]}}}" if match[2] else "") + primes
    return _latex_text(stem) + primes


def _latex_text(text: str) -> str:
    pieces = re.split(f"([{re.escape(''.join(_SPECIAL))}])", printable(text))
    return "{" + "".join(_SPECIAL.get(p, rf"\text{{{p}}}") for p in pieces if p) + "}"


def _latex_number(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else text


class _Latex(Readable):
    def brackets(self, text: str) -> str:
        return rf"\left({text}\right)"

    def number(self, value: float) -> Piece:
        text = super().number(value)[0]
        if value == math.pi:
            return r"\pi", ATOM
        return _latex_number(text), PRECEDENCE["*"] if "e" in text else ATOM

    def name(self, name: str) -> str:
        return latex_name(self.names.get(name, name))

    def lagged(self, name: str) -> str:
        return self.name(name)

    def product(self, left: Node, right: Node) -> str:
        return _latex_beside(*(self.text(each, PRECEDENCE["*"]) for each in (left, right)))

    def quotient(self, left: Node, right: Node) -> Piece:
        return rf"\frac{{{self.text(left)}}}{{{self.text(right)}}}", PRECEDENCE["^"]

    def power(self, base: Node, exponent: Node) -> str:
        return _latex_power(self.text(base, ATOM), self.text(exponent))

    def call(self, function: str, arguments: list[str]) -> str:
        inside = ", ".join(arguments)
        if function == "sqrt":
            return rf"\sqrt{{{inside}}}"
        if function == "abs":
            return rf"\left\vert {inside}\right\vert "
        name = r"\operatorname{sign}" if function == "sign" else "\\" + function
        return name + self.brackets(inside)


def _latex_beside(first: str, second: str) -> str:
    # A number before a fraction of numbers would read as their sum.
    if re.match(r"\\frac\{[0-9]", second):
        return rf"{first} \cdot {second}"
    return beside(first, second, r"\,", r" \cdot ")


def _latex_times(term: Term, number: str, label: str) -> str:
    return _latex_beside(number, label) if term.powers else number


def _latex_power(base: str, exponent: str) -> str:
    """A prime is a superscript already."""
    return (f"{{{base}}}" if base.endswith("'") else base) + f"^{{{exponent}}}"


def _latex_factor(factor: Variable | Applied | Opaque, names: Sequence[str]) -> str:
    if isinstance(factor, Variable):
        return latex_name(names[factor.index])
    if isinstance(factor, Applied):
        numbers = [_latex_number(parameter_text(value)) for value in factor.parameters]
        return fill(factor.formula.latex, latex_name(names[factor.index]), numbers, r"\,")
    return _latex_text(factor.name)


def _latex_term(term: Term, names: Sequence[str], digits: int) -> str:
    text, alone = "", len(term.powers) == 1
    for factor, power in term.powers:
        if isinstance(factor, Written):
            writer = _Latex(dict(zip(factor.variables, names, strict=True)), digits)
            piece = writer.text(factor.node, factor.least_precedence(power, alone))
        else:
            piece = _latex_factor(factor, names)
            raised = power > 1 and not isinstance(factor, Variable)
            if raised or (not alone and Term.of(factor).is_sum):
                piece = rf"\left({piece}\right)"
        piece = piece if power == 1 else _latex_power(piece, str(power))
        text = _latex_beside(text, piece) if text else piece
    return text


def _filled(
    coefficients: np.ndarray, terms: Sequence[Term], digits: int
) -> tuple[np.ndarray, list[Term]]:
    """With the number that a written term is a multiple of moved into its coefficients."""
    pairs = [term.filled(digits) for term in terms]
    with np.errstate(all="ignore"):
        scaled = coefficients * [scale for scale, _ in pairs]
    return np.where(coefficients == 0, 0, scaled), [term for _, term in pairs]


def _bracket_sum(term: Term, label: str, brackets: str) -> str:
    return brackets.format(label) if term.is_sum else label


def _sum(
    row: np.ndarray,
    terms: Sequence[Term],
    labels: Sequence[str],
    number: Callable[[float], str],
    times: Callable[[Term, str, str], str],
) -> str:
    text = ""
    for value, term, label in zip(row.tolist(), terms, labels, strict=True):
        if value == 0:
            continue
        bare = abs(value) == 1 and term.powers
        piece = label if bare else times(term, number(abs(value)), label)
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[value < 0] + piece
    return text or "0"
