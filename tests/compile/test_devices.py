import os
import subprocess
import sys
import types

import jax
import pytest

from isindy_jax._compile import devices
from isindy_jax._compile.options import compiler_options


def test_branches_follow_the_default_device_and_not_the_default_backend(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not devices.on_cpu() and compiler_options(brief=True) == {}
    for chosen in (cpu, "cpu"):
        with jax.default_device(chosen):
            assert devices.on_cpu() and devices.local_devices() == [cpu]
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setattr(devices, "setting", lambda _: types.SimpleNamespace(platform="gpu"))
    assert not devices.on_cpu()


ON_THE_SECOND_DEVICE = """
import jax, numpy as np, isindy_jax as ij
from isindy_jax._studies.running import runner
t, method, used = np.linspace(0, 1, 20), ij.SINDy(0.1), []
call = runner.Resident.__call__
runner.Resident.__call__ = lambda *arguments: used.append(call(*arguments)) or used[-1]
for device in jax.devices():
    with jax.default_device(device):
        fit = ij.fit(t, np.exp(-t), method=method, library=ij.Polynomial(1))
        ij.sweep(ij.systems.logistic(), [0.1], 2, jax.random.key(0), method=method)
    assert fit.equations(2) == ["x0' = -1 x0"] and str(fit)
    assert fit.coefficients.devices() == used[-1]["status"].devices() == {device}
"""


@pytest.mark.slow
def test_fits_and_sweeps_run_on_the_default_device_from_memory_and_from_disk():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    for _ in range(2):
        subprocess.run([sys.executable, "-c", ON_THE_SECOND_DEVICE], env=environment, check=True)
