import json
import types

import jax
import pytest
from typer.testing import CliRunner

from isindy_cli import benchmark
from isindy_cli.app import app


@pytest.mark.slow
def test_each_method_is_timed_with_its_compiling_apart(monkeypatch):
    methods = benchmark._methods(0.1, False)
    del methods["default"]
    monkeypatch.setattr(benchmark, "_methods", lambda *_: methods)
    result = CliRunner().invoke(app, ["benchmark", "--quick", "--json"])
    ours, theirs = json.loads(result.stdout)["rows"]
    assert [ours["device"], ours["method"], theirs["method"]] == ["CPU", "ISINDy", "PySINDy"]
    assert ours["sweep_compiling"] > ours["trials"] / ours["trials_per_second"]
    assert ours["recovery_rate"] > 0.9


def test_every_accelerator_has_rows_and_one_that_fails_costs_no_other(monkeypatch):
    cpu = jax.local_devices()[0]
    cards = [types.SimpleNamespace(platform="gpu", device_kind="Card", id=i) for i in (0, 1)]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu] if backend else cards)
    chosen, default_device = [], jax.default_device
    monkeypatch.setattr(jax, "default_device", lambda d: chosen.append(d) or default_device(cpu))

    def measure(system, method, trials, quick):
        if chosen[-1] is cards[0]:
            raise RuntimeError("no driver")
        return 1.0, 2.0, 3.0, trials, 4.0, 0.5

    monkeypatch.setattr(benchmark, "_measure", measure)
    result = CliRunner().invoke(app, ["benchmark", "--quick"])
    assert "| Card (1) | default | 1 | 2 | 3 | 128 | 4 | 0.5 |" in result.stdout
    assert "| all 2 accelerators | default | 1 | 2 | 3 | 256 |" in result.stdout
    assert "failed on Card (0): no driver" in result.stderr
