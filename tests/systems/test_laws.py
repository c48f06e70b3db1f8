"""The textbook laws that are not polynomials, and the benchmarks' judge of a fit's form."""

import collections
import itertools

import numpy as np
import pytest
import sympy

from benchmarks.discovery import judging
from benchmarks.discovery.judging import Form
from isindy_jax import systems
from isindy_jax._systems.laws import LAWS, development, held_out


@pytest.mark.slow
def test_every_law_is_finite_moves_and_is_no_polynomial():
    assert len(systems.laws()) == 48
    assert not set(systems.laws()) & set(systems.names())
    for name, law in LAWS.items():
        system, starts = systems.get(name), systems.starts(name)
        assert starts.shape == (4, len(system.names))
        rates = system.model.to_sympy().values()
        assert not all(rate.is_polynomial(*rate.free_symbols) for rate in rates)
        runs = np.array([judging.trajectory(law, run)[1] for run in range(4)])
        assert np.isfinite(runs).all()
        assert (np.ptp(runs, axis=1).max(axis=1) > 0.05 * np.ptp(runs, axis=(0, 1)).min()).all()
        explored = np.concatenate(runs[:3])
        assert ((explored.min(axis=0) <= starts[3]) & (starts[3] <= explored.max(axis=0))).all()
        # The package's parser and SymPy's read the same law.
        ours = system.model.to_numpy()(0.3, starts[3])
        point = {**law.parameters, **dict(zip(system.names, starts[3], strict=True)), "t": 0.3}
        point = {sympy.Symbol(key): sympy.Float(value) for key, value in point.items()}
        theirs = [float(rate.xreplace(point)) for rate in judging.equations(law).values()]
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_halves_alternate_within_each_kind():
    kinds = collections.defaultdict(list)
    for name in sorted(LAWS):
        kinds[LAWS[name].kind].append(LAWS[name])
    for first, half in enumerate((development, held_out)):
        assert set(half.LAWS) == set(itertools.chain(*(k[first::2] for k in kinds.values())))


def test_a_law_follows_its_solution():
    system = systems.get("Gompertz").replace(initial_condition=systems.starts("gompertz")[1])
    exact = 2500 * (400 / 2500) ** np.exp(-0.1 * system.t)
    np.testing.assert_allclose(system.states[:, 0], exact, rtol=1e-10)
    with pytest.raises(ValueError, match="no non-polynomial law called 'lorenz'"):
        systems.starts("lorenz")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("gompertz", "x' = 0.79*x - 0.101*x*log(x)", Form.TRUE),
        ("gompertz", "x' = -0.11*x*log(x/2400.5)", Form.TRUE),
        ("gompertz", "x' = 0.79*x - 0.101*x*log(x) + 0.001", Form.WRONG),
        ("gompertz", "x' = 0.79*x - 0.101*x*log(x + 0.5)", Form.WRONG),
        ("gompertz", "x' = 10.05*x - 9.294*x^1.01", Form.WRONG),
        ("gompertz", "x' = 7.9*x - 1.01*x*log(x)", Form.WRONG),
        ("gompertz", "x'' = 0.79*x - 0.101*x*log(x)", Form.WRONG),
        ("torricelli", "h' = 0.11 - 0.21*h^0.5", Form.TRUE),
        ("torricelli", "h' = 0.11 - 0.21*h^0.48", Form.FREER),
        ("torricelli", "h' = 0.11 - 0.1*h^0.48 - 0.12*h^0.53", Form.WRONG),
        ("torricelli", "h' = 0.11 - 0.21*h^0.75", Form.WRONG),
        ("smith_growth", "x' = -0.13*x + 2.4*x/(4.3 + x)", Form.TRUE),
        ("smith_growth", "x' = (0.45*x - 0.03*x^2)/(1 + 0.23*x)", Form.TRUE),
        ("smith_growth", "x' = 2.41 - 0.13*x - 10.4/(4.3 + x)", Form.FREER),
        ("smith_growth", "x' = 0.2*x - 0.0133*x^2", Form.WRONG),
        ("pendulum", "x'' = -9.7*sin(x) - 0.31*x'", Form.TRUE),
        ("pendulum", "x'' = -9.7*sin(x)", Form.WRONG),
        ("building_temperature", "x' = 3.7 - 0.24*x - 2.1*cos(0.262*t)", Form.TRUE),
        ("building_temperature", "x' = 3.7 - 0.24*x - 2.1*cos(0.262*t + 0.01)", Form.FREER),
        ("building_temperature", "x' = 3.7 - 0.24*x - 2.1*cos(0.52*t)", Form.WRONG),
    ],
)
def test_a_form_is_judged_whatever_its_spelling(name, text, expected):
    model = systems.System(text, [0, 1], np.ones(1 + text.count("''"))).model
    assert judging.form(model, LAWS[name]) is expected
