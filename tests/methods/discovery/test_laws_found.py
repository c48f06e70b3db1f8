"""The search from data to its list, without the default fit that `discover` starts it with."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import isindy_jax as ij
from isindy_jax._data.problem import pose
from isindy_jax._libraries.expressions import write
from isindy_jax._methods.discovery.finding import Request
from isindy_jax._methods.discovery.search import search


def runs(field, starts, end, samples, noise, seed=0):
    t, random = np.linspace(0, end, samples), np.random.default_rng(seed)
    clean = [
        solve_ivp(field, (0, end), x, t_eval=t, rtol=1e-9, max_step=end / 300).y.T for x in starts
    ]
    std = noise * np.concatenate(clean).std(axis=0)
    return [t] * len(starts), [x + std * random.normal(size=x.shape) for x in clean]


def found(t, y, names="x", inputs=None, orders=(1,), hidden=None, deadline=math.inf, report=None):
    problem, *_ = pose(t, y, ij.Polynomial(0), list(names), inputs, orders[0], (), joint=False)
    report = report or (lambda *_: None)
    request = Request(tuple(names), orders, hidden, False, deadline, lambda _: False, report)
    return search(problem, None, request)


def terms(finding):
    """Each coefficient by its state and its term, as in the first run."""
    pairs = zip(finding.entries, finding.values[0], strict=False)
    return {(finding.states[row], write(finding.terms[term])): c for (row, term), c in pairs}


def shapes(finding):
    return dict(zip(finding.shapes, finding.values[0, len(finding.entries) :], strict=True))


def enzyme(_, x):
    return -2 * x / (1.5 + x)


def test_a_law_has_the_values_and_errors_of_least_squares_on_its_solution():
    def gompertz(t, rate, limit, start):
        return limit * np.exp(np.log(start / limit) * np.exp(-rate * t))

    t = np.linspace(0, 12, 100)
    y = gompertz(t, 0.5, 40, 0.3) + np.random.default_rng(0).normal(0, 0.1, len(t))
    best = found(t, y).best[0]
    values, covariance = curve_fit(gompertz, t, y, (0.5, 40, 0.3))
    assert list(terms(best)) == [("x", "x*log(K/x)")]
    errors = np.sqrt(np.diag(covariance))
    ours = np.append(best.values[0], best.trajectory[0])
    np.testing.assert_allclose((ours - values) / errors, 0, atol=0.05)
    np.testing.assert_allclose(np.sqrt(np.diag(best.covariance[0])), errors, rtol=0.02)

    early = curve_fit(gompertz, t[:75], y[:75], values)[0]
    withheld = np.sqrt(np.mean((gompertz(t[75:], *early) - y[75:]) ** 2)) / y.std()
    assert best.withheld == pytest.approx(withheld, rel=0.05)
    assert best.explained == pytest.approx(1 - np.var(y - gompertz(t, *values)) / y.var(), abs=1e-6)


def test_units_change_neither_the_laws_nor_their_odds():
    (t,), (y,) = runs(enzyme, [[10]], 9, 60, 0.005)
    one, other = (found(1e5 * a + t * a, y * b).best for a, b in ((1, 1), (3e4, 2e-7)))
    assert list(terms(one[0])) == [("x", "x/(K + x)")]
    assert [list(terms(each)) for each in other[:2]] == [list(terms(each)) for each in one[:2]]
    assert shapes(other[0])["K"] == pytest.approx(2e-7 * shapes(one[0])["K"], rel=1e-3)
    assert other[1].score - other[0].score == pytest.approx(one[1].score - one[0].score, abs=0.1)


def test_pure_noise_has_no_law():
    y = np.random.default_rng(4).normal(5, 1, 100)
    assert not found(np.arange(100.0), y, orders=(1, 2), hidden="h").best[0].entries


def test_a_blow_up_just_beyond_the_record_is_marked_and_wins_only_on_clear_evidence():
    t = np.linspace(0, 0.9, 80)
    y = 1 / (1 - t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    best = found(t, y).best[0]
    assert best.blows_up
    assert terms(best) == pytest.approx({("x", "x^2"): 1}, rel=0.01)


@pytest.mark.parametrize("reason", ["budget", "interrupted"])
def test_a_search_that_is_stopped_gives_the_best_so_far(reason):
    calls = itertools.count()

    def interrupt(*_):
        if next(calls) == 3:
            raise KeyboardInterrupt

    options = {"deadline": 0.0} if reason == "budget" else {"report": interrupt}
    findings = found(*runs(enzyme, [[10]], 9, 60, 0.005), **options)
    assert findings.stopped == reason
    assert bool(findings.best[0].entries) == (reason == "interrupted")


@pytest.mark.slow
def test_a_saturation_is_shared_by_the_equations_that_have_it():
    def monod(_, z):
        growth = 0.5 * z[0] * z[1] / (2 + z[1])
        return growth - 0.1 * z[0], -2 * growth

    best = found(*runs(monod, [[0.2, 10], [1, 4]], 14, 50, 0.01), names="xs").best[0]
    expected = {("x", "x"): -0.1, ("x", "x*s/(K + s)"): 0.5, ("s", "x*s/(K + s)"): -1}
    assert terms(best) == pytest.approx(expected, rel=0.05)
    assert shapes(best) == pytest.approx({"K": 2}, rel=0.1)


@pytest.mark.slow
def test_the_order_is_chosen_with_the_terms():
    t, y = runs(lambda _, z: (z[1], -9 * np.sin(z[0]) - 0.3 * z[1]), [[2.5, 0]], 8, 100, 0.02)
    best = found(t[0], y[0][:, 0], orders=(1, 2)).best[0]
    assert terms(best) == pytest.approx({("x'", "x'"): -0.3, ("x'", "sin(x)"): -9}, rel=0.03)


@pytest.mark.slow
def test_only_the_value_that_differs_between_runs_is_freed():
    limits = np.array([3, 5, 8])
    t = np.linspace(0, 12, 34)
    y = limits[:, None] / (1 + (limits[:, None] / 0.2 - 1) * np.exp(-0.8 * t))
    y += np.random.default_rng(0).normal(0, 0.03, y.shape)
    best = found([t] * 3, list(y)).best[0]
    assert list(terms(best)) == [("x", "x"), ("x", "x^2")]
    assert best.per_run.tolist() == [False, True]
    np.testing.assert_allclose(-best.values[:, 0] / best.values[:, 1], limits, rtol=0.02)


@pytest.mark.slow
def test_a_hidden_compartment_feeds_a_saturable_elimination():
    t, y = runs(lambda _, z: (z[1] + enzyme(0, z[0]), -1.2 * z[1]), [[0, 20], [0, 5]], 12, 50, 0.01)
    best = found(t, [each[:, 0] for each in y], orders=(1, 2), hidden="h").best[0]
    expected = {("x", "h"): 1, ("x", "x/(K + x)"): -2, ("h", "h"): -1.2}
    assert terms(best) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 2.3])
def test_a_dead_time_is_found_only_where_there_is_one(delay):
    def switch(t):
        return 1.0 * (np.sin(0.31 * np.maximum(t, 0) + 4) > 0)

    (t,), (y,) = runs(lambda t, x: switch(t - delay) - 0.3 * x, [[0]], 50, 100, 0.01)
    best = found(t, y, inputs={"u": switch(t)}).best[0]
    expected = {("x", "x"): -0.3, ("x", "u(t - delay)" if delay else "u"): 1}
    assert terms(best) == pytest.approx(expected, rel=0.03)
    assert shapes(best) == pytest.approx({"delay": delay} if delay else {}, abs=0.25)


@pytest.mark.slow
def test_a_smooth_flaw_in_a_long_record_buys_no_elaborate_law():
    t = np.linspace(0, 10, 3000)
    flaw = 0.1 * np.sin(1.3 * t**1.3) + np.random.default_rng(0).normal(0, 0.01, len(t))
    best = found(t, 20 + 60 * np.exp(-0.4 * t) + flaw).best[0]
    assert terms(best) == pytest.approx({("x", "1"): 8, ("x", "x"): -0.4}, rel=0.02)
    assert best.status == ij.Status.MISFIT
    assert len(best.trajectory) == len(t)


@pytest.mark.slow
def test_a_trajectory_that_balances_on_an_unstable_point_loses_to_a_dead_time():
    t = np.linspace(0, 12, 40)
    y = 2 * (1 - np.exp(-0.6 * np.maximum(t - 4.3, 0)))
    y += 0.02 * np.random.default_rng(0).standard_normal(len(t))
    best = found(t, y, inputs={"u": 1.0 * (t > 3)}).best[0]
    assert terms(best) == pytest.approx({("x", "x"): -0.6, ("x", "u(t - delay)"): 1.2}, rel=0.05)


@pytest.mark.parametrize("seed", [0, 10, 11])
def test_noise_that_grows_with_the_signal_is_not_traced(seed):
    t = np.linspace(0, 12, 40)
    best = found(t, np.exp(0.7 * t + 0.1 * np.random.default_rng(seed).standard_normal(40))).best[0]
    assert terms(best) == pytest.approx({("x", "x"): 0.7}, rel=0.03)


@pytest.mark.slow
def test_a_column_of_zeros_has_no_terms():
    (t,), (y,) = runs(enzyme, [[10]], 9, 40, 0.005)
    best = found(t, np.c_[y, 0 * y], names="xz", orders=(1, 2), hidden="h").best[0]
    assert list(terms(best)) == [("x", "x/(K + x)")]


@pytest.mark.slow
def test_a_long_law_with_white_errors_beats_a_short_one_with_a_discrepancy():
    system = ij.systems.get("hopf")
    noise = np.random.default_rng(1).normal(size=system.states.shape)
    y = np.asarray(system.states + 0.05 * system.states.std(axis=0) * noise)
    fit = ij.discover(system.t, y, progress=False)
    np.testing.assert_array_equal(fit.coefficients != 0, system.model.coefficients != 0)
