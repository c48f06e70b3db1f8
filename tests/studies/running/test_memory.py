import os
import types

import jax
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._compile import batches
from isindy_jax._compile.batches import Batches, share_accelerators
from isindy_jax._compile.devices import NARROW, accelerator_path
from isindy_jax._studies.running import runner
from isindy_jax._studies.running.cluster import _per_host
from tests.studies.toy import LIBRARY, SYSTEM, assert_same, toy_sweep

FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


def card(monkeypatch, figures):
    device = types.SimpleNamespace(memory_stats=lambda: figures)
    monkeypatch.setattr(batches, "local_devices", lambda: [device])


@pytest.mark.parametrize(
    ("figures", "wanted", "compiled", "width"),
    [
        ({"bytes_limit": 60e9}, 4096, [256], 4096),
        ({"bytes_limit": 60e9}, 100, [100], 100),
        ({"bytes_limit": 12e9, "bytes_in_use": 9e9}, 4096, [256], 512),
        (None, 4096, [256], 512),
        ({"bytes_limit": 1e8}, 4096, [256, 16], 4),
    ],
)
def test_a_batch_fills_the_free_memory_and_no_more(monkeypatch, figures, wanted, compiled, width):
    card(monkeypatch, figures)
    measured = []

    def need(width):
        return width * (3_000_000 if width > NARROW else 9_000_000)

    found = Batches.fitted(wanted, 1000, lambda width: measured.append(width) or need(width))
    assert (measured, found.width, found.planned) == (compiled, width, need(width))


@pytest.mark.parametrize("when", ["__init__", "records"])
def test_a_sweep_halves_its_batches_until_they_fit(monkeypatch, when):
    expected, original, widths = toy_sweep(), getattr(runner._Programs, when), []

    def tight(programs, *arguments):
        widths.append((arguments[-2] if when == "__init__" else programs.plan).width)
        if widths[-1] > room:
            raise FULL
        return original(programs, *arguments)

    monkeypatch.setattr(runner._Programs, when, tight)
    room = 32
    assert_same(toy_sweep(), expected)
    assert (widths[0], widths[-1]) == (64, 32)
    if when == "__init__":
        room = 0
        with pytest.raises(MemoryError, match="One fit alone"):
            toy_sweep()


def test_other_errors_are_not_retried():
    with pytest.raises(ValueError, match="invalid literal"):
        (wide := Batches(8)).attempt(lambda width: int("x"))
    assert wide.width == 8


@pytest.mark.slow
def test_chunk_size_does_not_lift_the_limit_and_thresholds_count(monkeypatch):
    expected, made, start = toy_sweep(), [], runner.Runner.__init__
    monkeypatch.setattr(runner.Runner, "__init__", lambda r, *a: start(r, *a) or made.append(r))
    card(monkeypatch, {"bytes_limit": 2_000_000})
    with accelerator_path():
        assert_same(toy_sweep(chunk_size=10**6), expected)
        toy_sweep(chunk_size=10**6, simulate=True, threshold=np.linspace(0.1, 1, 8))
        for each in made:
            taken = each.memory(each.batches.width)
            assert 400_000 < taken < 2_000_000
            assert 1 / 1.5 < each.batches.planned / taken < 1.5
    assert made[1].batches.width < made[0].batches.width


def test_workers_on_one_machine_share_its_gpus(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    share_accelerators(_per_host(["tcp://a:1", "tcp://b:1", "inproc://a/1/2", "inproc://a/1/3"]))
    assert os.environ == {}
    share_accelerators(_per_host(["tcp://a:1", "tcp://a:2", "tcp://a:3", "tcp://b:1"]))
    assert float(os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"]) == 0.25
    share_accelerators(5)
    assert float(os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"]) == 0.25


@pytest.mark.slow
def test_a_bootstrap_halves_its_batches_too(monkeypatch):
    y, key = SYSTEM.observe(jax.random.key(0), 0.05), jax.random.key(1)
    fit = ij.fit(SYSTEM.t, y, library=LIBRARY, method=ij.SINDy(0.1))
    expected = fit.bootstrap(key, 5)

    class Tight(batches.Resident):
        def __init__(self, function, *arguments):
            if len(arguments[-1]) > 2:
                raise FULL
            super().__init__(function, *arguments)

    monkeypatch.setattr("isindy_jax._results.bootstrap.Resident", Tight)
    with accelerator_path():
        found = fit.bootstrap(key, 5)
    np.testing.assert_allclose(found.coefficients, expected.coefficients, rtol=1e-8)
