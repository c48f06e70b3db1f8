import os
import signal
import sys

import pytest

from isindy_jax._studies.store import Store
from tests.studies.toy import assert_same, toy_sweep

distributed = pytest.importorskip("distributed")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_worker_killed_midway_loses_no_trial(tmp_path, monkeypatch):
    options = {"trials": 700, "chunk_size": 7}
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        pids, write, killed = client.run(os.getpid), Store.write, []

        def write_and_kill(store, chunk, block):
            write(store, chunk, block)
            if not killed and len(os.listdir(tmp_path)) > 20:
                # The worker that holds the case itself is the worst one to lose.
                holders = client.who_has()
                parcel = next(key for key in holders if key.startswith("bytes"))
                killed.append(holders[parcel][0])
                os.kill(pids[killed[0]], signal.SIGKILL)

        monkeypatch.setattr(Store, "write", write_and_kill)
        study = toy_sweep(client=client, store=tmp_path, **options)
        assert killed[0] not in client.nthreads()
    assert_same(study, toy_sweep(**options))
    with pytest.raises(ValueError, match="must be open"):
        toy_sweep(client=client)
