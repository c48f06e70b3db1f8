import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import isindy_jax as ij
from isindy_jax._data.clock import Clock
from isindy_jax._methods.base import AbstractMethod, Alternatives, Estimate, Uncertainty
from isindy_jax._model.inputs import as_inputs
from isindy_jax._results.fit import with_candidates
from tests.results import discovered

# Each must open for ever: never regenerate them. The first was written by release 0.1.0.
FORMAT_1 = Path(__file__).with_name("fit-format-1.json")
FORMAT_2 = FORMAT_1.with_name("fit-format-2.json")
FORMAT_3 = FORMAT_1.with_name("fit-format-3.json")
FORMAT_4 = FORMAT_1.with_name("fit-format-4.json")
FORMAT_5 = FORMAT_1.with_name("fit-format-5.json")
T = np.linspace(0, 2, 9)
Y = np.column_stack([np.exp(-T), np.cos(T)])


class Awkward(AbstractMethod):
    """Fills every field with floats that are hard to print, and compiles in no time."""

    def estimate(self, problem, prepared=None):
        rng = np.random.default_rng(0)
        shape = (problem.n_states, problem.n_terms)
        starts = (len(problem.runs), problem.n_states)

        def draw(*size):
            return jnp.asarray(rng.normal(size=size) * 10.0 ** rng.integers(-300, 300, size))

        return Estimate(
            coefficients=draw(*shape).at[0, 0].set(-0.0),
            initial_conditions=draw(*starts),
            states=jnp.asarray(rng.uniform(size=(len(problem.t), problem.n_states))),
            noise_std=draw(problem.y.shape[1]),
            status=jnp.int32(ij.Status.AMBIGUOUS | ij.Status.MISFIT),
            uncertainty=Uncertainty(draw(*shape), draw(*starts), jnp.array(np.inf, float)),
            alternatives=Alternatives(
                draw(3, *shape), jnp.array([-np.inf, 0.1, np.inf]), jnp.array([True, False, False])
            ),
            collinear=jnp.asarray(rng.random(shape) < 0.5),
            score=jnp.array(np.nan, float),
            noise_parts=draw(problem.y.shape[1], 2),
            process_noise=jnp.array(np.nan, float),
        )


class Bump(eqx.Module):
    width: jax.Array

    def __call__(self, x):
        return jnp.exp(-((x[0] / self.width) ** 2))


def make(t=T, y=Y, **options):
    """A fit that is labelled with a method which can be saved."""
    fit = ij.fit(t, y, method=Awkward(), **{"library": ij.Polynomial(1)} | options)
    return dataclasses.replace(fit, method=ij.ISINDy(0.1))


def assert_identical(loaded, fit):
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(fit), strict=True):
        assert_array_equal(np.asarray(ours), np.asarray(theirs), strict=True)
    assert_array_equal(np.signbit(loaded.coefficients), np.signbit(fit.coefficients))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture(scope="module")
def plain():
    return make(names=['a"\\\n', "β"])


@pytest.mark.parametrize(
    "options",
    [
        {"t": [T, T[:6]], "y": [np.where(Y[3, 0] == Y, np.nan, Y), Y[:6]]},
        {"inputs": {"u": np.where(T == 1, np.nan, T**2), "t": "time"}},
        {"order": 2, "library": ij.Trigonometric([1, 0.1], variables=[0])},
        {"constraints": [ij.Fix("x0", "1", 1 / 3), ij.Require("x1", "x0")]},
        {"constraints": [ij.Bound("x0", "1", upper=1 / 3)], "hidden": ["h"], "order": 3},
        {"constraints": [ij.Conserve({"x0": 1, "x1": 0.1})]},
        {
            "library": ij.Polynomial(2, bias=False, variables=[1]) * ij.Exponential([-0.3])
            + ij.Hill([1.0, 1.0], jnp.array([2.0, 3.1]))
            + ij.Saturation([2 / 3], trainable=True)
        },
    ],
    ids=["runs", "inputs", "order", "constraints", "layout", "equalities", "libraries"],
)
def test_a_round_trip_is_exact(options, path):
    fit = make(**options)
    fit.save(path)
    assert_identical(ij.load(path), fit)
    json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "changes",
    [
        {"method": ij.MaximumLikelihood()},
        {"method": ij.MaximumLikelihood(noise_std=[0.1, 0.2], noise="proportional", outliers=True)},
        {"method": ij.ISINDy([0.1, 0.2], ij.PenalizedSpline([1e-3, 1], knots=5))},
        {"method": ij.ISINDy(0.1, smoother=None)},
        {"method": ij.SINDy(0.3)},
        {"method": ij.InSINDy(0.3)},
        {"clock": Clock("hours", "2024-01-01T10:00:00")},
    ],
)
def test_methods_and_clocks_are_kept(plain, changes, path):
    fit = dataclasses.replace(plain, **changes)
    fit.save(path)
    assert_identical(ij.load(path), fit)


def test_a_parameter_trained_out_of_its_starting_range_is_kept(path):
    library = ij.Trigonometric([1.0], trainable=True)
    fit = make(library=eqx.tree_at(lambda each: each.frequencies, library, jnp.array([-1.7])))
    fit.save(path)
    assert_identical(ij.load(path), fit)


def test_a_users_method_is_named_but_cannot_be_rerun(plain, path):
    dataclasses.replace(plain, method=Awkward()).save(path)
    loaded = ij.load(path)
    assert loaded.equations() == plain.equations()
    with pytest.raises(ValueError, match="code of Awkward"):
        loaded.method.estimate(loaded.problem)


def test_a_custom_library_is_handed_back_and_gets_its_trained_values(path):
    def library(width, function=jnp.tanh, name="g"):
        terms = {"bump": Bump(jnp.array(width, float)), name: lambda x: function(x[1])}
        return ij.Polynomial(1) + ij.Custom(terms)

    fit = make(library=library(0.7))
    fit.save(path)
    for given in (library(5.0), library(5.0).right):
        loaded = ij.load(path, library=given)
        assert_array_equal(loaded.model(0.0, Y[1]), fit.model(0.0, Y[1]))
    for given, message in [
        (None, "library="),
        (library(0.7, name="h"), "custom terms"),
        (library(0.7, jnp.sin), "'g'.*other values"),
    ]:
        with pytest.raises(ValueError, match=message):
            ij.load(path, library=given)


def test_input_functions_are_handed_back(path):
    inputs = {"u": [jnp.sin, jnp.cos], "t": "time"}
    fit = make([T, T], [Y, Y], inputs=inputs)
    fit.save(path)
    assert_identical(ij.load(path, inputs=inputs), fit)
    with pytest.raises(ValueError, match="inputs="):
        ij.load(path)
    with pytest.raises(ValueError, match="other values"):
        ij.load(path, inputs={"u": jnp.sin})


def test_damaged_foreign_and_newer_files(plain, path):
    plain.save(path)
    text = path.read_text()
    for content, message in [
        (text[: len(text) // 2], "cut short"),
        (text.replace("0.25", "0.26"), "checksum"),
        (text.replace('"version": 5', '"version": 6'), "newer.*Upgrade"),
        ("", "not a saved fit"),
        ("[1]", "not a saved fit"),
        ("[" * 100_000, "damaged"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            ij.load(path)
    path.write_text(json.dumps(json.loads(text), indent=4), encoding="utf-16")
    assert_identical(ij.load(path), plain)


@pytest.mark.parametrize(
    "source", [FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_5], ids=["1", "2", "3", "4", "5"]
)
def test_without_a_checksum_any_wrong_entry_is_still_reported(source, path):
    def broken(node):
        """Copies of `node` with one entry, at any depth, removed or replaced."""
        if isinstance(node, dict):
            for key, value in node.items():
                if key != "equations":
                    yield {other: node[other] for other in node if other != key}
                    yield from (node | {key: bad} for bad in broken(value))
        elif isinstance(node, list) and node and isinstance(node[0], dict):
            yield from ([bad, *node[1:]] for bad in broken(node[0]))
        yield {"kind": "os.system"}

    content = json.loads(source.read_text())
    del content["checksum"]
    for bad in broken(content):
        path.write_text(json.dumps(bad))
        with pytest.raises(ValueError, match="damaged"):
            ij.load(path)


def test_format_1_opens():
    """Two runs of x'' = -4 x + u with u = sin(t), one value missing."""
    fit = ij.load(FORMAT_1)
    assert fit.names == ("x", "x'")
    assert isinstance(fit.method, ij.MaximumLikelihood)
    assert_allclose(fit.model(1.0, np.array([2.0, 3.0])), [3, -8 + np.sin(1)], rtol=0.01)
    assert_allclose(fit.initial_condition, [[1, 1 / 3], [-2, 1 / 3]], atol=0.02)
    assert [int(np.isnan(run).sum()) for run in fit.residuals] == [1, 0]
    assert 0 < fit.standard_errors[1, fit.terms.index("x")] < 0.05
    assert fit.estimate.noise_parts is None and fit.estimate.process_noise is None


def test_format_3_opens_and_is_saved_again_exactly(path):
    """The calibrated fit that `test_parameters.py` describes."""
    fit = ij.load(FORMAT_3)
    assert_allclose(fit.parameters["k"], [1, 2], rtol=0.1)
    fit.save(path)
    assert_identical(ij.load(path), fit)


@pytest.mark.parametrize(
    ("entry", "key", "value"),
    [
        ("law", "orders", [2, 1]),
        ("law", "readings", ["p*nothing"]),
        ("law", "readings", ["__import__('os')"]),
        ("law", "formulas", [None]),
        ("law", "channels", ["glow", "glow"]),
        ("parameters", "names", ["k", "m", "n", "g", "q"]),
        ("parameters", "values", [[1] * 5] * 2),
    ],
)
def test_a_law_that_does_not_fit_together_is_damaged(entry, key, value, path):
    content = json.loads(FORMAT_3.read_text())
    del content["checksum"]
    content[entry][key] = value
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="damaged"):
        ij.load(path)


def test_format_2_opens():
    """x' = -x from 2, read twice at each time, and a run of one sample."""
    fit = ij.load(FORMAT_2)
    assert_array_equal(fit.problem.t, [0, 0, 0.5, 0.5, 1, 1, 1.5, 1.5, 2, 2, 1])
    assert fit.problem.run_lengths == (10, 1)
    assert_allclose(fit.states[0][:, 0], 2 * np.exp(-fit.problem.t[:10]))
    assert_array_equal(fit.estimate.noise_parts, [[0.01, 0.02]])
    assert fit.estimate.process_noise == 0.25


def test_a_discovered_fit_is_kept_whole_with_its_data_once(path):
    """Only the second candidate depends on time."""
    times, clock = discovered.T, Clock("days", "2024-01-01T00:00:00")
    heat = as_inputs({"u": np.full(len(times), 0.123456)}, times)
    timed = as_inputs({"u": np.full(len(times), 0.123456), "t": "time"}, times)
    fits = [
        discovered.candidate(np.ones((1, size)), each.standing, ("x",), clock, 2, (inputs,) * 2)
        for each, size, inputs in zip(
            discovered.discovered().candidates, (6, 10, 6), (heat, timed, heat), strict=True
        )
    ]
    fit = with_candidates(fits, 57, "interrupted")
    fit.save(path)
    assert_identical(ij.load(path), fit)
    assert path.read_text().count("0.123456") == 2 * len(times)
    assert path.read_text().count(repr(float(np.asarray(fit.problem.y)[3, 0]))) == 1
    fit.candidates[1].save(path)
    assert_identical(ij.load(path), fits[1])


def test_format_5_opens():
    """A map, labelled with a method that has all the other new entries."""
    fit = ij.load(FORMAT_5)
    assert fit.equations(2) == ["x[k+1] = 0.5 x[k]"]
    assert_allclose(fit.simulate([0, 4]).ys[:, 0], [1, 0.25], rtol=1e-3)
    assert (type(fit.method.regression), fit.method.regression.relaxation) == (ij.SR3, 2)
    assert_array_equal(fit.method.derivatives, np.ones((9, 1)))


def test_format_4_opens():
    """What `discovered.discovered("budget")` gave."""
    listed = ij.load(FORMAT_4).candidates
    assert (listed.tried, listed.stopped) == (57, "budget")
    assert [fit.equations() for fit in listed[:2]] == [["x' = 0.5 x - 0.5 x^2"], ["x' = 0.42 x"]]
    assert listed[0].standing.common_name.parameters[0] == ("r", 0.5, 0.012)
    assert_allclose(listed.to_frame()["withheld_error"], [0.031, np.nan, np.inf])
    assert_array_equal(listed[2].problem.y, listed[0].problem.y)
