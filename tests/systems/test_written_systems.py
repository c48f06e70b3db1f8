"""Systems written as text."""

import jax
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax.systems import System

T = np.linspace(0, 4, 60)
SIR = "S' = -b*S*I; I' = b*S*I - g*I"


def test_a_second_order_law_with_time_follows_its_solution():
    system = System("x'' = -w^2*x + t", T, {"x'": 0.25, "x": 1}, parameters={"w": 2})
    assert system.variables == ("x", "x'", "t")
    np.testing.assert_allclose(system.states[:, 0], np.cos(2 * T) + T / 4, atol=1e-10)


def test_jumps_in_the_field_are_crossed():
    # Each half period of this mass on a dry surface loses 0.06 of its amplitude.
    turns = np.arange(13)
    system = System("x'' = -x - 0.03*sign(x')", np.pi * turns, [1, 0])
    np.testing.assert_allclose(system.states[:, 0], (-1) ** turns * (1 - 0.06 * turns), atol=1e-8)


def test_coefficients_in_a_polynomial_library_are_exact():
    system = System(SIR, T, [9, 1], parameters={"b": 0.3, "g": 0.7})
    assert str(system.model) == "S' = -0.3 S I\nI' = 0.3 S I - 0.7 I"
    expected = [[0, 0, 0, 0, -0.3, 0], [0, 0, -0.7, 0, 0.3, 0]]
    np.testing.assert_array_equal(system.coefficients(ij.Polynomial(2)), expected)


def test_a_librarys_parameters_take_the_systems_values():
    text = "x' = -V*y*x/(x + K); y' = exp(-0.5*x)"
    system = System(text, T, [2, 1], parameters={"V": 2, "K": 0.312345})
    library = ij.Terms("x", "x*y/(c + x)", "exp(-k*x)")
    np.testing.assert_allclose(system.coefficients(library), [[0, -2, 0], [0, 0, 1]], atol=1e-9)


@pytest.mark.parametrize(
    ("start", "parameters", "message"),
    [
        ([9, 1], {"b": 1}, r"no value for \['g'\]"),
        ([9, 1], {"b": 1, "g": 1, "S": 2}, r"\['S'\] are not parameters"),
        ([9, 1], {"b": 1, "g": np.nan}, "finite number"),
        ({"S": 9, "R": 1}, {"b": 1, "g": 1}, "the states are"),
        ([9], {"b": 1, "g": 1}, r"\['S', 'I'\]"),
    ],
)
def test_mistakes_are_named(start, parameters, message):
    with pytest.raises(ValueError, match=message):
        System(SIR, T, start, parameters=parameters)


@pytest.mark.slow
def test_a_sweep_takes_written_terms():
    system = System("x'' = -4*x - 0.3*x'*abs(x')", np.linspace(0, 10, 300), [2, 0])
    library = ij.Polynomial(1) + ij.Terms("x'*abs(x')")
    study = ij.sweep(
        system, 0.01, 4, jax.random.key(0), library=library, method=ij.ISINDy(0.1), simulate=True
    )
    np.testing.assert_allclose(study.truth, [[0, 0, 1, 0], [0, -4, 0, -0.3]])
    assert np.all(study.recovered)
    assert np.all(study.simulation_error < 0.1)
