"""The sweep's compiled program, inspected without running it."""

import re

import jax
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._compile.devices import accelerator_path
from isindy_jax._studies.design import design
from isindy_jax._studies.experiment import Draw
from isindy_jax._studies.running.program import Plan, Slots, draw_chunk, fit_chunk
from isindy_jax._studies.trial import run_trial

SYSTEM = ij.systems.lotka_volterra()
# No other test has this many samples, so none shares a trace that was made for an accelerator.
OTHER = SYSTEM.replace(t=np.linspace(0, 10, 203))


def only_case(method, system=SYSTEM, **axes):
    return design(system, None, method, axes | {"noise": (0.1,)}, 1, jax.random.key(0), None)[1][0]


def assert_runs_wholly_on_a_gpu(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.$]+)", text))
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    assert "stablehlo.while" in text


@pytest.mark.parametrize("method", [ij.ISINDy(0.3), ij.MaximumLikelihood()], ids=type)
def test_sweep_and_fit_lower_for_cuda_without_host_callbacks(method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    case = only_case(method, OTHER)
    prepared = method.prepare(case.problem)

    def chunk(level, bounds):
        slots = Slots(bounds, Plan(256, 1, 1), None)
        return fit_chunk(case, prepared, draw_chunk(case.experiment, level, slots), slots)

    assert_runs_wholly_on_a_gpu(chunk, np.array(0.1), np.array([[0, 100]], np.int32))
    assert_runs_wholly_on_a_gpu(
        lambda t, y: ij.fit(t, y, method=method).coefficients, OTHER.t, OTHER.states
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [ij.ISINDy(0.3), ij.MaximumLikelihood()], ids=type)
def test_the_program_for_an_accelerator_gives_the_same_results(method):
    system, key = SYSTEM.replace(t=np.linspace(0, 10, 207)), jax.random.key(0)
    expected = ij.sweep(system, [0.1], 4, key, method=method).coefficients[0]
    jax.clear_caches()
    with accelerator_path():
        found = ij.sweep(system, [0.1], 4, key, method=method).coefficients[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_smoothing_is_not_repeated_per_threshold():
    case = only_case(ij.ISINDy(0.3), threshold=tuple(np.linspace(0.1, 0.5, 137)))
    prepared = case.method.prepare(case.problem)
    lowered = jax.jit(run_trial).lower(case, prepared, Draw(case.problem.y))
    shapes = [set(shape.split("x")) for shape in re.findall(r"tensor<(\w+)>", lowered.as_text())]
    assert any("137" in shape for shape in shapes)
    assert any("1001" in shape for shape in shapes)
    assert not any({"137", "1001"} <= shape for shape in shapes)
