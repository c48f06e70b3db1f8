import contextlib
import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import jax
import pytest

import isindy_jax as ij
from isindy_jax._studies.design import design
from isindy_jax._studies.keeping.store import Store
from isindy_jax._studies.protocol import Protocol
from isindy_jax._studies.running.cluster import expected_of, run_parcel
from tests.studies.toy import LIBRARY, REAL_METHODS, SYSTEM, Toy, assert_same, toy_sweep

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def worker_process(scheduler):
    """A worker without a nanny, so that one that is killed stays dead."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, *LOOPBACK]
    command += ["--no-nanny", "--nthreads", "2"]
    with subprocess.Popen(command, cwd=Path(__file__).parents[3]) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_worker_killed_midway_loses_no_trial(tmp_path, monkeypatch):
    options = {"trials": 500, "chunk_size": 7}
    cluster = distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with (
        cluster,
        distributed.Client(cluster) as client,
        worker_process(cluster.scheduler_address) as first,
        worker_process(cluster.scheduler_address) as second,
    ):
        client.wait_for_workers(2, timeout=120)
        processes = {process.pid: process for process in (first, second)}
        pids, write, killed = client.run(os.getpid), Store.write, []

        def write_and_kill(store, chunk, block):
            write(store, chunk, block)
            if not killed:
                # The worker that holds the case itself is the worst one to lose.
                holders = client.who_has()
                parcel = next(key for key in holders if key.startswith("bytes"))
                killed.append(holders[parcel][0])
                processes[pids[killed[0]]].kill()

        monkeypatch.setattr(Store, "write", write_and_kill)
        study = toy_sweep(client=client, store=tmp_path, **options)
        assert set(client.nthreads()) == set(pids) - {killed[0]}
        real = toy_sweep(client=client, method=REAL_METHODS)
        fragile = ij.External(lambda t, y, library: [[os.getpid(), 1 / int(y[0, 0] < 0.2)]])
        with pytest.warns(UserWarning, match="ZeroDivisionError"):
            ran_in = toy_sweep(client=client, method=fragile).coefficients[..., 0]
        assert set(ran_in[ran_in > 0]) == set(client.run(os.getpid).values())
    assert_same(study, toy_sweep(**options))
    assert_same(real, toy_sweep(method=REAL_METHODS))
    with pytest.raises(ValueError, match="must be open"):
        toy_sweep(client=client)


GAIN = 1.0


def amplified(x):
    return GAIN * x[0] ** 3


def shaken(key, states, level):
    return states + GAIN * level * jax.random.normal(key, states.shape)


@pytest.mark.parametrize(
    ("library", "noise"), [(LIBRARY + ij.Custom({"amplified": amplified}), None), (LIBRARY, shaken)]
)
def test_a_worker_whose_copy_of_a_module_differs_refuses(monkeypatch, library, noise):
    axes, key = {"noise": (0.1,)}, jax.random.key(0)
    (case,) = design(SYSTEM, library, Toy(), axes, 1, key, None, Protocol(noise))[1]
    parcel = cloudpickle.dumps((case, expected_of(case)))
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "GAIN", 2.0)
        with pytest.raises(ValueError, match="other values on a worker"):
            run_parcel(parcel, None, True, 1, 0.1, 0, 1)
    assert run_parcel(parcel, None, True, 1, 0.1, 0, 1)["status"].shape == (1, 1)
