"""Equations as plain text and as LaTeX."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._base.terminal import printable
from .._libraries.terms import Applied, Factor, Term, Variable, fill, is_compound, parameter_text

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


def text_equations(
    coefficients: np.ndarray, terms: Sequence[Term], names: Sequence[str], precision: int
) -> list[str]:
    """One line per state. `names` are those of the states followed by the inputs."""
    labels = [_bracket_sum(term, term.text(names), "({})") for term in terms]
    return [
        printable(f"{name}' = " + _sum(row, terms, labels, lambda c: f"{c:.{precision}g}", " "))
        for name, row in zip(names, coefficients, strict=False)
    ]


def latex_equations(
    coefficients: np.ndarray, terms: Sequence[Term], names: Sequence[str], precision: int
) -> str:
    """An `aligned` environment with one line per state, to be placed in maths mode."""
    symbols = [latex_name(name) for name in names]
    labels = [_bracket_sum(term, _latex_term(term, symbols), r"\left({}\right)") for term in terms]
    lines = [
        latex_name(name + "'")
        + " &= "
        + _sum(row, terms, labels, lambda c: _latex_number(f"{c:.{precision}g}"), r"\,")
        for name, row in zip(names, coefficients, strict=False)
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def latex_name(name: str) -> str:
    """A variable in maths mode: `x0` and `theta` become symbols, anything else stays text."""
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


def _latex_factor(factor: Factor, symbols: Sequence[str]) -> str:
    if isinstance(factor, Variable):
        return symbols[factor.index]
    if isinstance(factor, Applied):
        numbers = [_latex_number(parameter_text(value)) for value in factor.parameters]
        return fill(factor.formula.latex, symbols[factor.index], numbers, r"\,")
    return _latex_text(factor.name)


def _latex_term(term: Term, symbols: Sequence[str]) -> str:
    pieces = []
    for factor, power in term.powers:
        piece = _latex_factor(factor, symbols)
        if isinstance(factor, Variable):
            piece = f"{{{piece}}}" if power > 1 and piece.endswith("'") else piece
        elif power > 1 or (len(term.powers) > 1 and _is_sum(factor)):
            piece = rf"\left({piece}\right)"
        pieces.append(piece if power == 1 else f"{piece}^{{{power}}}")
    return r"\,".join(pieces)


def _is_sum(factor: Factor) -> bool:
    return not isinstance(factor, Variable | Applied) and is_compound(factor.name, "+-")


def _bracket_sum(term: Term, label: str, brackets: str) -> str:
    """A custom term such as `1 - x` needs brackets after its coefficient."""
    alone = len(term.powers) == 1 and term.powers[0][1] == 1
    return brackets.format(label) if alone and _is_sum(term.powers[0][0]) else label


def _sum(
    row: np.ndarray,
    terms: Sequence[Term],
    labels: Sequence[str],
    number: Callable[[float], str],
    space: str,
) -> str:
    text = ""
    for value, term, label in zip(row.tolist(), terms, labels, strict=True):
        if value == 0:
            continue
        if not term.powers:
            piece = number(abs(value))
        else:
            piece = label if abs(value) == 1 else number(abs(value)) + space + label
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[value < 0] + piece
    return text or "0"
