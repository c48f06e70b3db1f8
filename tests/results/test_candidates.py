"""The short list of a discovered fit."""

import dataclasses
import xml.etree.ElementTree as ET

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isindy_jax._results.candidates import Standing, odds, standing_lines
from isindy_jax._results.fit import with_candidates
from tests.results.discovered import candidate, discovered


def test_it_is_a_sequence_of_fits_with_the_fit_first():
    fit = discovered()
    listed = fit.candidates
    assert len(listed) == 3 and listed[0] is fit
    assert [each.equations() for each in listed[1:]] == [["x' = 0.42 x"], ["x' = 0.3 x + x^2"]]
    assert listed[-1] is listed[::-1][0] is listed[np.int64(2)]
    with pytest.raises(IndexError, match="holds 3"):
        listed[3]


def test_the_table():
    lines = [line.split() for line in str(discovered("budget").candidates).splitlines()]
    assert lines[1] == ["0", "1", "2", "99.93%", "3.1%", "logistic", "growth"]
    assert " ".join(lines[2]) == "x' = 0.5 x - 0.5 x^2"
    assert lines[3][:4] == ["1", "1:12", "1", "95.0%"]
    # exp(4990 / 2) is 10^1083.6, which no float holds.
    assert lines[5] == ["2", "1:1e1084", "2", "50.0%", "diverges", "BLOWS", "UP"]
    assert "ran out of time" in " ".join(lines[-1])
    assert "The search" not in str(discovered().candidates)


def test_a_slice_keeps_its_numbers_and_odds():
    frame = discovered().candidates[1:].to_frame()
    assert list(frame.index) == [1, 2] and list(frame["blows_up"]) == [False, True]
    assert_allclose(frame["odds"], [1 / 12, 0])
    assert_allclose(frame["withheld_error"], [np.nan, np.inf])
    assert discovered().candidates[:0].to_frame().empty


def test_long_equations_fit_a_terminal_and_names_stay_text():
    names = ("<b>prey", "a & b", "$x$", "\x1b[2J")
    coefficients = np.random.default_rng(0).normal(size=(4, 15))
    fit = candidate(coefficients, Standing(60, 0.0, 0.9, 0.1, False), names)
    text = str(fit.candidates)
    assert max(map(len, text.splitlines())) <= 80 and "\x1b" not in text
    assert all(equation in " ".join(text.split()) for equation in fit.equations())
    page = ET.fromstring(f"<div>{fit.candidates._repr_html_().replace('<br>', '')}</div>")
    assert [code.text for code in page.iter("code")] == fit.equations()


def test_the_printout_names_the_law_and_the_runner_up():
    fit = discovered()
    assert standing_lines(fit.standing, fit.shortlist) == [
        "Common name: logistic growth, x' = r x (1 - x/K)",
        "  r = 0.500 +/- 0.012, K = 1",
        "The runner-up is 12 times less likely: see fit.candidates",
    ]
    wild = dataclasses.replace(fit.candidates[2], standing=Standing(2, 0.0, 1.0, 0.0, True))
    fit = with_candidates([fit, wild], 2, "")
    assert "150 times more likely, but blows up" in standing_lines(fit.standing, fit.shortlist)[-1]
    assert odds(10.0) == "150:1"


def test_an_ordinary_fit_is_its_own_only_candidate():
    fit = candidate([[0, 0.5, -0.5]], None)
    assert len(fit.candidates) == 1 and fit.candidates[0] is fit
    assert "ij.discover" in str(fit.candidates)
    with pytest.raises(ValueError, match=r"ij\.discover"):
        fit.candidates.to_frame()


def test_a_discovered_fit_is_a_pytree_even_with_nan_in_a_standing():
    def with_nan():
        fit = discovered()
        standing = dataclasses.replace(fit.standing, withheld=float("nan"))
        return dataclasses.replace(fit, standing=standing)

    assert jax.tree.structure(with_nan()) == jax.tree.structure(with_nan())
    assert jax.tree.structure(with_nan()) != jax.tree.structure(discovered())
    assert str(jax.jit(lambda fit: fit)(discovered()).candidates) == str(discovered().candidates)
