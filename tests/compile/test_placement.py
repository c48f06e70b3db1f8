"""A machine with an accelerator is played by one whose default backend has another name."""

import jax
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._compile.placement import LARGE, suitable_device

T = np.linspace(0, 6, 31)


@pytest.fixture
def cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return jax.local_devices(backend="cpu")[0]


def chosen(work, *given):
    with suitable_device(work, *given):
        return jax.config.jax_default_device


def test_only_small_work_that_nobody_has_placed_goes_to_the_cpu(cpu):
    assert chosen(LARGE - 1, T, jax.device_put(T)) == cpu
    assert chosen(LARGE, T, jax.device_put(T)) is None
    assert chosen(LARGE, T, {"x": [jax.device_put(T, cpu)], 0: T}) == cpu
    with jax.default_device("cpu"):
        assert chosen(1, T) == "cpu"
    traced = []
    jax.eval_shape(lambda: traced.append(chosen(1, T)))
    assert traced == [None]


def test_jax_may_have_no_cpu(cpu, monkeypatch):
    def unknown(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", unknown)
    assert chosen(1, T) is None


@pytest.mark.parametrize("name", ["fit", "calibrate", "discover"])
def test_every_entry_point_follows_the_choice(cpu, monkeypatch, name):
    def stop(*_):
        raise InterruptedError(jax.config.jax_default_device)

    monkeypatch.setattr(f"isindy_jax._identify.{name}.run_compiled", stop)
    with pytest.raises(InterruptedError) as caught:
        getattr(ij, name)(*["x' = -k*x"] * (name == "calibrate"), T, np.exp(-T))
    assert caught.value.args == (cpu,)
