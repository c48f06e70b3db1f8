import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import isindy_jax as ij
from tests.studies.toy import REAL_METHODS, Plain, Toy, assert_same, toy_sweep

ON_THREE_DEVICES = """
import sys
import jax
from isindy_jax._studies.running import runner
from tests.studies.toy import REAL_METHODS, Plain, Toy, toy_sweep

call, used = runner.Resident.__call__, set()
def watched(program, *arguments):
    records = call(program, *arguments)
    shards = records["coefficients"].addressable_shards if isinstance(records, dict) else []
    used.update(shard.device for shard in shards if shard.data.shape[0] == 1 and shard.data.any())
    return records
runner.Resident.__call__ = watched
toy_sweep(method=REAL_METHODS, trials=50).save(sys.argv[1])
assert used == set(jax.devices()) and len(used) == 3, used
toy_sweep(method=[Toy(), Plain()], trials=50).save(sys.argv[2])
"""


@pytest.mark.slow
def test_trials_are_sharded_over_all_devices_with_the_same_results(tmp_path):
    subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "study.npz", tmp_path / "toy.npz"],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
    assert_same(ij.load(tmp_path / "toy.npz"), toy_sweep(method=[Toy(), Plain()], trials=50))
    # Rounding can cost the default method one more round, which moves it by its own tolerance.
    assert_same(ij.load(tmp_path / "study.npz"), toy_sweep(method=REAL_METHODS, trials=50), 1e-6)


def test_single_precision_warns_and_draws_the_same_noise():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        single = toy_sweep(method=Toy())
    np.testing.assert_allclose(single.initial_condition, toy_sweep().initial_condition, atol=1e-6)
