"""`discover`'s arguments, and the fits that it makes of laws which are handed to it."""

import dataclasses
import math
import time

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import isindy_jax as ij
from isindy_jax._identify import discover as entry
from isindy_jax._libraries.expressions import parse
from isindy_jax._methods.discovery.finding import Finding, Findings

T = np.linspace(0, 10, 100)
NOISE = 0.01
DECAY = np.exp(-T / 2)


def solve(field, start):
    return solve_ivp(field, (0, 10), start, t_eval=T, rtol=1e-10, atol=1e-12).y.T


def noisy(values):
    return values + NOISE * np.random.default_rng(0).normal(size=values.shape)


def finding(states, entries, path, shapes=(), order=1, held=(), **fields):
    """`entries` are a row, a term and a value. The errors are 0.01, 0.02, ... in order."""
    shapes, runs = dict(shapes), len(path) // len(T)
    nodes = [parse(text, (*states, "u")) for _, text, _ in entries]
    terms = tuple(dict.fromkeys(nodes))
    values = [*(value for *_, value in entries), *shapes.values()]
    errors = 0.01 * np.arange(1, len(values) + len(states) + 1)
    channels = (len(states) - bool(held)) // order
    found = Finding(
        order=order,
        states=states,
        terms=terms,
        entries=tuple((row, terms.index(n)) for (row, *_), n in zip(entries, nodes, strict=True)),
        shapes=tuple(shapes),
        values=np.array([np.ones(runs) * value for value in values]).reshape(-1, runs).T,
        per_run=np.array([np.ndim(value) > 0 for value in values], bool),
        held=np.isin(np.arange(len(values)), held),
        covariance=np.tile(np.diag(errors**2), (runs, 1, 1)),
        trajectory=path.reshape(-1, len(states)),
        restarts=np.tile(T == 0, runs),
        noise_std=np.full(channels, NOISE),
        noise_parts=np.tile([NOISE, 0], (channels, 1)),
        process_noise=0.0,
        status=0,
        freedom=90.0,
        score=-100.0,
        explained=0.99,
        withheld=0.02,
        blows_up=False,
    )
    return dataclasses.replace(found, **fields)


LINEAR = finding(("x",), [(0, "x", -0.5)], DECAY)


@pytest.fixture
def discover(monkeypatch):
    """`ij.discover`, whose search finds the laws given, and whose first fit gives `first`."""

    def run(found, y, t=T, first=None, stopped="", **options):
        def search(problem, first, request):
            run.request = request
            request.report("saturations", 7)
            return Findings(tuple(found), 7, stopped)

        monkeypatch.setattr("isindy_jax._methods.discovery.search.search", search)
        monkeypatch.setattr(entry, "_default_estimate", lambda problem: first)
        return ij.discover(t, y, **{"names": ["x"]} | options)

    return run


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 0}, "positive number of seconds"),
        ({"budget": math.nan}, "positive number of seconds"),
        ({"order": 5}, "order must be"),
        ({"hidden": ["a", "b"]}, "one hidden state at most"),
        ({"hidden": "h", "order": 2}, "only in laws of first order"),
        ({"hidden": "x0"}, "'x0' is used for 2"),
        ({"names": ["x", "y"]}, "names has 2 entries"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        ij.discover(T, DECAY, **options)


def test_too_many_columns_point_to_fit():
    with pytest.raises(ValueError, match="at most, not 13"):
        ij.discover(T, np.outer(DECAY, np.arange(1, 14)))


@pytest.mark.parametrize("name", ["library", "method", "constraints"])
def test_the_arguments_of_fit_point_to_fit(name):
    with pytest.raises(TypeError, match=f"'{name}'.*use fit"):
        ij.discover(T, DECAY, **{name: None})


@pytest.mark.parametrize(
    "call", [jax.vmap(lambda y: ij.discover(T, y)), jax.jit(lambda _: ij.discover(T, DECAY))]
)
def test_a_transform_is_refused(call):
    with pytest.raises(ValueError, match="cannot run under jit"):
        call(DECAY[None])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ((1, 2), "h", False)),
        ({"hidden": ()}, ((1, 2), None, False)),
        ({"hidden": "gut", "order": 1}, ((1,), "gut", True)),
        ({"inputs": {"h": T, "x'": T**2}}, ((1,), "h1", False)),
    ],
)
def test_what_the_search_is_asked(discover, options, expected):
    discover([LINEAR], DECAY, **options)
    asked = discover.request
    assert (asked.orders, asked.hidden, asked.needs_hidden) == expected
    assert asked.deadline == math.inf


def test_the_budget_counts_from_the_call_and_progress_is_shown_only_on_request(discover, capsys):
    before = time.monotonic()
    assert "ran out of time" in str(discover([LINEAR], DECAY, stopped="budget", budget=30))
    assert before + 30 <= discover.request.deadline <= time.monotonic() + 30
    assert capsys.readouterr() == ("", "")
    discover([LINEAR], DECAY, progress=True)
    assert "Trying" in capsys.readouterr().err


def test_a_polynomial_is_spelled_as_by_fit_and_keeps_the_default_fit_of_its_terms(discover):
    quintic = finding(("x",), [(0, "x^5", -0.3), (0, "1", 0.1)], DECAY, score=-90.0)
    other = discover([finding(("x",), [(0, "x", -0.49)], DECAY, score=3.0)], DECAY).estimate
    best, second = discover([LINEAR, quintic], DECAY, first=other).candidates
    assert best.terms == ij.Polynomial(3).terms(["x"])
    assert best.coefficients.tolist() == [[0, -0.49, 0, 0]] and best.estimate.score == -100
    assert second.terms == ij.Polynomial(5).terms(["x"])
    assert second.coefficients.tolist() == [[0.1, 0, 0, 0, 0, -0.3]]
    np.testing.assert_allclose(second.standard_errors, [[0.02, 0, 0, 0, 0, 0.01]])


def test_a_forced_law_of_second_order_takes_the_time_and_compiles_nothing(discover, caplog):
    def field(t, x):
        return [x[1], -2 * x[0] - 0.2 * x[1] * abs(x[1]) + 0.5 * np.sin(2.1 * (t - 0.4))]

    path = solve(field, [1, 0])
    terms = [(1, "x'*abs(x')", -0.2), (1, "sin(w*(t - t0))", 0.5), (1, "x", -2.0)]
    found = finding(("x", "x'"), terms, path, {"w": 2.1, "t0": 0.4}, order=2)
    with jax.log_compiles():
        fit = discover([found], noisy(path[:, 0]))
    assert not caplog.records
    assert fit.equations()[1] == "x'' = -2 x - 0.2 x' abs(x') + 0.5 sin(2.1 (t - 0.4))"
    assert fit.parameter_errors == pytest.approx({"w": 0.04, "t0": 0.05})
    np.testing.assert_allclose(fit.initial_condition_errors, [0.06, 0.07])
    np.testing.assert_allclose(fit.to_numpy()(13.0, [0.3, -2.0]), field(13.0, [0.3, -2.0]))
    assert fit.warnings == () and str(fit).startswith("x' = x'")


def test_the_time_goes_by_another_name_beside_a_column_called_t(discover):
    terms = [(0, "t", -0.5), (0, "sin(w*time)", 1.0)]
    fit = discover([finding(("t",), terms, DECAY, {"w": 2.0})], DECAY, names=["t"])
    assert fit.to_numpy()(0.7, [3.0]) == pytest.approx(-1.5 + np.sin(1.4))


def test_values_by_run_give_a_law_with_positive_rates_under_free_names(discover, tmp_path):
    paths = [solve(lambda t, x, v=v: 0.1 - v * x / (0.7 + x), [3]) for v in (0.3, 0.5)]
    terms = [(0, "c1/(K + c1)", [-0.3, -0.5]), (0, "1", 0.1)]
    found = finding(("c1",), terms, np.concatenate(paths), {"K": 0.7})
    found.covariance[:, 0, 2] = found.covariance[:, 2, 0] = -1e-4
    fit = discover([found], list(map(noisy, paths)), [T, T], names=["c1"])
    assert "By name: c1' = c2 - c3 c1/(K + c1)" in str(fit) and fit.standing.parameters == 4
    assert fit.summary()["value"].to_dict() == {"c2": 0.1, "c3[0]": 0.3, "c3[1]": 0.5, "K": 0.7}
    np.testing.assert_allclose(fit.summary()["standard_error"], [0.02, 0.01, 0.01, 0.03])
    assert fit.estimate.parameters.covariance[0, 1, 2] == 1e-4
    assert fit.to_numpy(1)(0.0, [0.7]) == pytest.approx(0.1 - 0.5 / 2)
    fit.save(tmp_path / "fit.json")
    assert str(ij.load(tmp_path / "fit.json")) == str(fit)


def test_what_sets_the_scale_of_a_hidden_state_is_no_parameter(discover):
    path = solve(lambda t, x: [x[1] - 0.3 * x[0], -1.2 * x[1]], [0, 2])
    terms = [(0, "h", 1.0), (0, "x", -0.3), (1, "h", -1.2)]
    fit = discover([finding(("x", "h"), terms, path, held=[0])], noisy(path[:, 0]))
    assert fit.equations() == ["x' = -0.3 x + h", "h' = -1.2 h"] and fit.channels == ("x",)
    assert fit.parameters == {"c1": 0.3, "c2": 1.2} and "h is hidden" in str(fit)


def test_a_shape_that_trades_against_its_coefficient_is_not_determined(discover):
    found = finding(("x",), [(0, "x/(K + x)", -500.0)], DECAY, {"K": 1000.0})
    found.covariance[0, :2, :2] = 25 * np.outer([-500, 1000], [-500, 1000]) + np.eye(2)
    fit = discover([found], noisy(DECAY))
    assert fit.parameter_errors == {"K": math.inf} and "cannot determine K" in fit.warnings[0]


def test_only_a_search_that_explains_nothing_says_so_first(discover):
    empty = finding(("x",), [], 0 * T)
    assert str(discover([empty], noisy(0 * T))).startswith("No law was found")
    assert discover([LINEAR], np.sin(3 * T))._repr_markdown_().startswith("**No law was found")
    for fit in discover([LINEAR, empty], noisy(DECAY)).candidates:
        assert "No law" not in str(fit)


@pytest.mark.parametrize(
    ("found", "y"),
    [
        (finding(("x",), [], 0 * T), np.sin(T)),
        (dataclasses.replace(LINEAR, status=2 + 8 + 16 + 32), DECAY + 0.05 * np.sin(3 * T)),
        (finding(("x",), [(0, "x^2", 1.0)], 1 / (1 + T)), 1 / (1 + T)),
    ],
    ids=["empty", "misfit", "diverging"],
)
def test_only_a_fit_of_a_chosen_library_is_told_of_discover(discover, found, y):
    fit = discover([found], y)
    assert fit.warnings and not any(
        word in str(fit) for word in ("discover", "library", "degree", "order=", "forbid")
    )
    assert "ij.discover" in str(dataclasses.replace(fit, standing=None, shortlist=None))
