"""A constant that a user's function reads may change, and the answer must change with it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import isindy_jax as ij
from isindy_jax._compile.keys import key_of
from isindy_jax._model.given_field import GivenField

T = np.linspace(0, 1, 41)
DECAY = np.exp(-T)
INPUT = ij.Polynomial(1, bias=False, variables=[1])
METHOD = ij.InSINDy(0.0)
K = 1.0
TABLE = np.ones(2000)


@pytest.fixture
def set_constant(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "K", value)


def term(x):
    return K * x[0]


def push(t):
    return K * jnp.exp(-t)


def field(t, x, args=None):
    return -jitted(x)


class Scaled(ij.AbstractLibrary):
    def __call__(self, x):
        return K * x[:1]

    def terms(self, names):
        return ("scaled",)


class Model(eqx.Module):
    rate: jax.Array

    def __call__(self, t, x, args=None):
        return K * self.rate * x


@jax.jit
def jitted(x):
    return K * x


class Jitted(Scaled):
    def columns(self, x):
        return jitted(x[:1])


CUSTOM = ij.Custom({"term": term})
BRANCHING = ij.Custom({"term": lambda x: jax.lax.cond(x[0] > 0, term, term, x)})
FITS = {
    "a term": lambda y: ij.fit(T, y, library=CUSTOM, method=METHOD),
    "a library": lambda y: ij.fit(T, y, library=Scaled(), method=METHOD),
    "a jit": lambda y: ij.fit(T, y, library=Jitted(), method=METHOD),
    "a cond": lambda y: ij.fit(T, y, library=BRANCHING, method=METHOD),
    "an input": lambda y: ij.fit(T, y, library=INPUT, inputs=push, method=METHOD),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_fit_follows_a_constant_in_memory_and_on_disk(fit, set_constant, new_process, compilations):
    first = fit(DECAY).coefficients
    assert_allclose(first, [[-1]], rtol=0.02)
    set_constant(2.0)
    assert_allclose(fit(DECAY).coefficients, np.asarray(first) / 2)
    new_process()
    compilations.clear()
    for value in (2.0, 1.0):
        set_constant(value)
        assert_allclose(fit(DECAY).coefficients, np.asarray(first) / value)
    assert compilations == []


def test_so_does_a_fit_under_vmap(set_constant):
    batch = jax.vmap(lambda y: FITS["a jit"](y).coefficients)
    first = batch(DECAY[None])
    set_constant(2.0)
    assert_allclose(batch(DECAY[None]), first / 2)


@pytest.mark.slow
def test_so_does_the_default_method(set_constant):
    for value in (1.0, 4.0):
        set_constant(value)
        assert_allclose(ij.fit(T, DECAY, library=CUSTOM).coefficients, [[-1 / value]], rtol=1e-4)


@pytest.mark.parametrize("model", [field, ij.SparseODE(CUSTOM, [[-1.0]])], ids=["plain", "sparse"])
def test_so_does_simulate(model, set_constant):
    for value in (1.0, 2.0):
        set_constant(value)
        assert_allclose(ij.simulate(model, 1.0, T).ys[:, 0], DECAY**value, rtol=1e-6)


def test_so_does_the_numpy_function_of_a_model(set_constant):
    slope = ij.SparseODE(INPUT, [[1.0]], inputs=push).to_numpy()
    for value in (1.0, 2.0):
        set_constant(value)
        assert_allclose(slope(0.0, [0.0]), [value])


def test_so_do_a_sweep_and_its_system(set_constant):
    system = ij.systems.System(field, T, [1.0])
    for value in (1.0, 2.0):
        set_constant(value)
        assert_allclose(system.states[:, 0], DECAY**value)
        study = ij.sweep(system, [0.0], 1, jax.random.key(0), library=CUSTOM, method=METHOD)
        assert_allclose(study.coefficients.ravel(), [-1], rtol=0.03)


@pytest.mark.slow
def test_so_does_refine(set_constant):
    for value in (1.0, 1.25):
        set_constant(value)
        refined = ij.refine(Model(jnp.array(-0.9)), T, DECAY)
        assert_allclose(refined.model.rate, -1 / value, rtol=1e-3)


def test_a_constant_that_a_transform_traces_is_never_kept(set_constant):
    def end(value):
        set_constant(value)
        return ij.simulate(field, 1.0, T).ys[-1, 0]

    for values in (np.array([1.0, 2.0]), np.array([3.0, 4.0])):
        assert_allclose(jax.vmap(end)(values), np.exp(-values), rtol=1e-6)


def key(function):
    return key_of(GivenField(function, 1))


class Settings:
    gain = 1.0

    def field(self, t, x, args):
        return self.gain * x


@jax.custom_jvp
def with_rule(x):
    return x


with_rule.defjvp(lambda primals, tangents: (primals[0], K * tangents[0]))


def in_a_loop(t, x, args):
    return jax.lax.fori_loop(0, 3, lambda _, x: K * x, x)


def test_every_route_to_a_constant_changes_the_key(set_constant):
    settings, table = Settings(), TABLE.copy()
    routes = [
        (field, lambda: set_constant(1.0 + 2e-16)),
        (in_a_loop, lambda: set_constant(2.0)),
        (lambda t, x, args: with_rule(x), lambda: set_constant(3.0)),
        (settings.field, lambda: setattr(settings, "gain", 2.0)),
        (lambda t, x, args: jnp.interp(x, np.arange(2e3), table), lambda: table.put(999, 2.0)),
    ]
    for function, change in routes:
        before = key(function)
        assert key(function) == before and not before.objects
        change()
        assert key(function) != before


def test_equal_code_shares_a_key_unless_it_calls_back_into_python():
    assert key(lambda t, x, args: 2 * x) == key(lambda t, x, args: 2 * x)

    def calling(function):
        return lambda t, x, args: jax.pure_callback(function, x, x)

    assert key(calling(np.sin)).objects
    assert key(calling(np.sin)) != key(calling(np.cos))


def test_the_values_of_arrays_are_not_in_the_key_but_all_else_is():
    def of(degree=1, value=1.0, dtype=float):
        return key_of(ij.Polynomial(degree), np.array([value], dtype))

    assert of() == of(value=2.0)
    assert (
        len({of(), of(degree=2), of(dtype=np.float32), key_of(1), key_of(1.0), key_of(True)}) == 6
    )
