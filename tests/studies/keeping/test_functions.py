import functools

import jax
import numpy as np
import pytest

from isindy_jax._studies.keeping.functions import digest_of

# Each defines `g`, in which `{}` is a setting.
SOURCES = [
    "g = lambda y: y * {}",
    "K = {}\ndef helper(y): return [K * v for v in y]\ndef g(y): return helper(y)",
    "def make(k): return lambda y: k * y\ng = make({})",
    "def g(y, *, k={}): return k * y",
    "g = functools.partial(np.multiply, np.full(3, {}))",
    "options = dict(k={})\ndef g(y):\n y[0] = options['k']\n return y",
    "k = {}\ndef g(model):\n model.k = k\n return model",
    "class G:\n def __init__(s, k): s.k = k\n def __call__(s, y): return s.k\ng = G({})",
    "class G:\n k = {}\n def fit(s, y): return s.k\ng = G().fit",
    "class G:\n def __call__(s, y): return s.lambda_\ng = G()\ng.lambda_ = {}",
    "class G:\n def set(s, k): s.k = k\n def __call__(s, y): return s.k\ng = G()\ng.set({})",
    "g = functools.partial(map, np.sin if {} == 0.3 else np.tanh)",
    "g = jax.jit(lambda y: y * {})",
    "from sklearn.linear_model import Lasso\nmodel = Lasso({})\ng = lambda y: model.fit(y, y)",
]


def defined(source):
    exec(source, space := {"__name__": "__main__", "np": np, "jax": jax, "functools": functools})
    return space["g"]


@pytest.mark.parametrize("source", SOURCES)
def test_a_function_is_known_by_its_code_and_all_that_it_reads(source):
    first = digest_of(defined(source.format(0.3)))
    assert digest_of(defined("\n\n" + source.format(0.3))) == first
    assert digest_of(defined(source.format(0.31))) != first


def test_running_a_function_does_not_make_it_another():
    g = defined(
        "from sklearn.linear_model import Ridge\n"
        "model, rng, n, log, seen = Ridge(), np.random.default_rng(), 0, [], {'n': 0}\n"
        "def g(y):\n global n\n n += 1\n log.append(rng.normal())\n seen['n'] += 1\n"
        " return model.fit(y, y)"
    )
    before = digest_of(g)
    g(np.eye(3))
    assert digest_of(g) == before
    g = defined(
        "class G:\n def note(s, y): s.last = y\n def fit(s, y): s.note(y)\n"
        "model = G()\ng = lambda y: model.fit(y)"
    )
    before = digest_of(g)
    g(1)
    assert digest_of(g) == before
