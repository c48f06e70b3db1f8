import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from isindy_jax._model.inputs import as_inputs

T = np.linspace(0, 10, 41)
BETWEEN = np.linspace(0, 10, 801)


@jax.jit
def at(inputs, t):
    return jax.vmap(inputs)(t)


@pytest.mark.parametrize("seed", range(3))
def test_smooth_samples_are_interpolated_to_fourth_order(seed):
    rng = np.random.default_rng(seed)
    phase, errors = rng.uniform(0, 6), []
    for n in (41, 321):
        t = np.linspace(0, 10, n)
        t[1:-1] += rng.uniform(-3, 3, n - 2) / n
        values = at(as_inputs(np.sin(t + phase), t), BETWEEN)[:, 0]
        errors.append(np.abs(values - np.sin(BETWEEN + phase)).max())
    assert errors[0] < 1e-4
    assert errors[0] / errors[1] > 8**3.7


@pytest.mark.parametrize("seed", range(5))
def test_steps_and_pulses_do_not_overshoot(seed):
    rng = np.random.default_rng(seed)
    steps = np.repeat(rng.normal(size=41), rng.integers(2, 6, 41))[:41]
    steps[20] = 50
    values = np.asarray(at(as_inputs(steps, T), BETWEEN))[:-1].reshape(40, 20)
    np.testing.assert_allclose(values[:, 0], steps[:-1], atol=1e-12)
    assert (values.max(axis=1) <= np.maximum(steps[:-1], steps[1:]) + 1e-12).all()
    assert (values.min(axis=1) >= np.minimum(steps[:-1], steps[1:]) - 1e-12).all()


def test_missing_values_are_bridged_and_have_no_gradient():
    samples = (T + 1) ** 2
    samples[[0, 7, 8, 30]] = np.nan
    np.testing.assert_allclose(at(as_inputs(samples, T), BETWEEN)[20:, 0], (BETWEEN[20:] + 1) ** 2)
    gradient = jax.jit(jax.grad(lambda u: as_inputs(u, T)(1.9)[0]))(samples)
    assert gradient.sum() == pytest.approx(1)
    assert gradient[7] == 0


def test_two_samples_give_a_line():
    np.testing.assert_allclose(at(as_inputs([1, 21], [0, 10]), BETWEEN)[:, 0], 1 + 2 * BETWEEN)


def test_outside_its_record_an_input_is_not_made_up():
    inputs = as_inputs(np.sin(T), T)
    assert np.isnan(at(inputs, BETWEEN + 10.2)).all()
    assert np.isnan(at(inputs, -BETWEEN - 0.2)).all()
    with pytest.raises(ValueError, match="sampled from t = 0 to 10"):
        inputs.check_covers(0, 11)


def test_named_inputs_are_matched_by_name():
    spec = {"a": 2 * T, "clock": "time", "c": jnp.cos, "unused": T}
    inputs = as_inputs(spec, T, ("c", "a", "clock"))
    np.testing.assert_allclose(at(inputs, BETWEEN).T, [np.cos(BETWEEN), 2 * BETWEEN, BETWEEN])
    assert as_inputs(pd.DataFrame({"p": T, "q": T}), T).names == ("p", "q")
    assert as_inputs(pd.Series(T, name="p"), T).names == ("p",)
    assert as_inputs(lambda t: jnp.stack([t, t]), None).names == ("u0", "u1")


@pytest.mark.parametrize(
    ("spec", "names", "message"),
    [
        (T[:-1], None, "a row for each"),
        (np.where(T > 9, np.inf, T), None, "infinite"),
        (T * np.nan, None, "two values"),
        (np.where(T > 5, np.nan, T), None, "sampled from t = 0 to 5"),
        (["on"] * 41, None, "numbers"),
        ("voltage", None, "'time'"),
        (np.sin, None, "jax.numpy"),
        ({"a": T}, ("b",), "missing"),
        (T, ("a", "b"), "one input for each"),
    ],
)
def test_bad_inputs_are_named(spec, names, message):
    with pytest.raises(ValueError, match=message):
        as_inputs(spec, T, names)
