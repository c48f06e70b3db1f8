import os
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._studies.running import devices, host
from tests.studies.toy import LIBRARY, SYSTEM, Toy, assert_same, toy_sweep

CUT = 0.5


def differences(t, y, library, xp=np):
    """What `Toy()` does."""
    features = xp.concatenate([y, y**2], axis=1)
    features = (features[1:] + features[:-1]) / 2
    found = xp.linalg.lstsq(features, xp.diff(y, axis=0) / xp.diff(t)[:, None])[0].T
    return xp.where(abs(found) > CUT, found, 0)


def in_jax(t, y, library):
    return differences(t, y, library, jnp)


def test_an_estimator_gets_the_draws_of_the_other_methods_on_the_host_or_compiled(monkeypatch):
    methods = {"toy": Toy(), "host": ij.External(differences), "jit": ij.External(in_jax, jit=True)}
    study = toy_sweep(method=methods)
    for name in ("coefficients", "initial_condition", "recovered"):
        toy, *others = getattr(study, name)
        np.testing.assert_allclose(others, [toy, toy], rtol=1e-8)
    assert np.isnan(study.standard_errors[1:]).all()
    monkeypatch.setitem(globals(), "CUT", 1e3)
    assert not toy_sweep(method=methods).support[1:].any()


def test_exceptions_and_infinities_are_failed_trials_and_one_warning():
    def fragile(t, y, library):
        if y[0, 0] > 0.2:
            raise np.linalg.LinAlgError("no \x1b luck")
        return np.full((1, 2), np.inf if y[0, 0] < 0 else 1.0)

    first = toy_sweep().initial_condition[..., 0]
    lost = (first > 0.2) | (first < 0)
    text = rf"External\(fragile\) failed in {lost.sum()} of 80 .*LinAlgError: no \\x1b luck"
    with pytest.warns(UserWarning, match=text) as caught:
        study = toy_sweep(method=ij.External(fragile))
    assert len(caught) == 1
    np.testing.assert_array_equal(study.status != 0, lost)
    np.testing.assert_array_equal(study.recovered, ~lost)


@pytest.mark.parametrize(
    ("result", "message"),
    [(np.ones((2, 1)), "transpose"), (None, "NoneType"), (1j * np.ones((1, 2)), "complex")],
)
def test_a_wrong_result_is_an_error_before_any_other_work(result, message):
    calls = []
    good = ij.External(lambda t, y, library: calls.append(None) or np.ones((1, 2)))
    with pytest.raises(ValueError, match=rf"\(1, 2\).*{message}"):
        toy_sweep(method={"good": good, "bad": ij.External(lambda t, y, library: result)})
    assert len(calls) == 1


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"take \(t, y, library\)"):
        ij.External(lambda t, y: 0)
    with pytest.raises(ValueError, match="jit=False"):
        toy_sweep(method=ij.External(differences, jit=True))
    with pytest.raises(ValueError, match="External is for sweep"):
        ij.fit(SYSTEM.t, SYSTEM.states, method=ij.External(differences))


def test_an_interrupted_store_resumes_with_the_same_function_only(tmp_path, monkeypatch):
    calls = []

    def counted(t, y, library):
        calls.append(None)
        if len(calls) == 45:
            raise KeyboardInterrupt
        return differences(t, y, library)

    with pytest.raises(KeyboardInterrupt):
        toy_sweep(method=ij.External(counted), store=tmp_path)
    assert_same(toy_sweep(method=ij.External(counted), store=tmp_path), toy_sweep(), 1e-8)
    assert len(calls) == 45 + 40
    monkeypatch.setitem(globals(), "CUT", 0.5001)
    with pytest.raises(ValueError, match=r"other settings \(method\)"):
        toy_sweep(method=ij.External(counted), store=tmp_path)


@pytest.mark.slow
def test_inputs_standard_errors_and_resimulation():
    linear = ij.Polynomial(1, bias=False)
    system = ij.systems.System(ij.SparseODE(linear, [[-1.0, 2.0]], inputs=jnp.sin), SYSTEM.t, 1.0)

    def oracle(t, y, library, inputs):
        np.testing.assert_allclose(inputs[:, 0], np.sin(t))
        assert library.terms(["x", "u"]) == ("x", "u")
        return [[-1, 2]], [[0.1, 0.2]]

    options = {"library": linear, "noise": 0, "trials": 2, "simulate": True}
    study = toy_sweep(system, method=ij.External(oracle), **options)
    np.testing.assert_array_equal(study.standard_errors[0, 1], [[0.1, 0.2]])
    assert study.simulation_error.max() < 1e-4


UNGUARDED = """
import os, time, jax, numpy as np, isindy_jax as ij
from isindy_jax._studies.running import devices
devices.cores = lambda: 2
parent = os.getpid()
system = ij.systems.logistic().replace(t=np.linspace(0, 6, 31))
def slow(t, y, library):
    time.sleep(0.25 if os.getpid() == parent else 0.01)
    return [[y[0, 0], 1.0]], [[1.0, 1 + 1e-14 * os.getpid()]]
study = ij.sweep(
    system, 0.1, 300, jax.random.key(0), library=ij.Polynomial(2, False), method=ij.External(slow)
)
assert np.array_equal(study.coefficients[0, :, 0, 0], study.initial_condition[0, :, 0])
print(len(np.unique(study.standard_errors[0, :, 0, 1])))
"""


@pytest.mark.slow
def test_a_script_without_a_main_guard_spreads_over_processes(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout in ("2\n", "3\n"), done.stderr
    assert done.stderr == ""


def test_a_function_that_cannot_be_sent_stays_here(monkeypatch):
    monkeypatch.setattr(host, "_SECONDS_HERE", 0.0)
    monkeypatch.setattr(devices, "cores", lambda: 2)
    lock = threading.Lock()

    def locked(t, y, library):
        with lock:
            time.sleep(0.002)
            return [[os.getpid(), 1]]

    assert (toy_sweep(method=ij.External(locked)).coefficients[..., 0] == os.getpid()).all()


@pytest.mark.slow
def test_a_function_that_differs_in_another_process_stays_here(monkeypatch):
    verdicts, agrees = [], host._agrees
    monkeypatch.setattr(host, "_agrees", lambda *a: verdicts.append(agrees(*a)) or verdicts[-1])
    monkeypatch.setattr(host, "_SECONDS_HERE", 0.0)
    monkeypatch.setattr(np, "edited", 7.0, raising=False)

    def edited(t, y, library):
        time.sleep(0.01)
        return [[getattr(np, "edited", 1.0), 1]]

    t = jax.device_put(SYSTEM.t)
    caller = host.Caller(edited, ij._methods.problem.Problem(t, t[:, None], LIBRARY, (31,)))
    data = host.Data(SYSTEM.t, SYSTEM.states, SYSTEM.states, (31,))
    trials = iter(lambda: None if verdicts else data, None)
    assert {found.values[0, 0, 0] for found in host.answers(caller, trials, 2)} == {7.0}
    assert verdicts == [False]


@pytest.mark.slow
def test_runs_come_as_lists_with_their_own_times_and_gaps():
    seen = []

    def looking(t, y, library):
        seen.append((t, y))
        return np.ones((1, 2))

    gaps = ij.noise.White() + ij.noise.Missing(0.2)
    options = {"runs": 2, "random_times": True, "noise_model": gaps}
    toy_sweep(method=ij.External(looking, processes=1), noise=0.1, trials=3, **options)
    drawn = ij.draw(SYSTEM, 0.1, 2, jax.random.key(0), **options)
    for found, expected in zip(seen[2], drawn, strict=False):
        assert isinstance(found, list)
        np.testing.assert_allclose(found, expected)
    assert np.isnan(seen[2][1]).any()


def test_a_state_that_is_not_measured_has_no_start_to_simulate_or_score(tmp_path):
    spring = ij.systems.System("x' = v; v' = -x", np.linspace(0, 6, 31), [0, 1])
    exact = ij.External(lambda t, y, library: [[0, 1], [-1, 0]])
    options = {"library": ij.Polynomial(1, False), "method": exact, "order": 2, "store": tmp_path}
    with pytest.raises(ValueError, match="Leave out simulate"):
        ij.sweep(spring, 0, 1, jax.random.key(0), simulate=True, **options)
    assert ij.sweep(spring, 0, 1, jax.random.key(0), **options).initial_condition_error == 0


def test_a_store_resumes_with_an_estimator_that_its_fits_have_changed(tmp_path):
    ps = pytest.importorskip("pysindy")
    model = ps.SINDy(ps.STLSQ(0.1), ps.PolynomialLibrary(2, include_bias=False))
    method = ij.External(lambda t, y, library: model.fit(y, t=t).coefficients(), processes=1)
    options = {"method": method, "trials": 2, "store": tmp_path}
    assert_same(toy_sweep(**options), toy_sweep(**options))
    model.optimizer.threshold = 0.2
    with pytest.raises(ValueError, match=r"other settings \(method\)"):
        toy_sweep(**options)
