import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import isindy_jax as ij
from isindy_jax._studies.keeping import store
from isindy_jax._studies.keeping.settings import differences
from isindy_jax._studies.keeping.store import Store
from isindy_jax._studies.keeping.versions import this_version
from tests.studies.toy import SYSTEM, Plain, Toy, assert_same, toy_sweep

ROOT = Path(__file__).parents[3]


def contents(folder):
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.iterdir()}


def test_a_store_holds_the_same_study_and_a_second_call_writes_nothing(tmp_path):
    options = {"method": [Toy(), Plain()], "threshold": [0.5, 1.0, 9.0]}
    stored, expected = toy_sweep(store=tmp_path, **options), toy_sweep(**options)
    before = contents(tmp_path)
    for study in (stored, toy_sweep(store=tmp_path, **options), ij.load(tmp_path)):
        assert_same(study, expected)
        pd.testing.assert_frame_equal(study.summary(), expected.summary())
    assert contents(tmp_path) == before
    stored.save(tmp_path / "whole.npz")
    assert_same(ij.load(tmp_path / "whole.npz"), expected)


KILLED_WHILE_WRITING = """
import os, signal, sys
from tests.studies.toy import toy_sweep

os.environ["ISINDY_NO_CACHE"] = "1"
writes, fsync = [], os.fsync
def die_on_the_fifth(descriptor):
    writes.append(descriptor)
    if len(writes) == 5:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)
os.fsync = die_on_the_fifth
toy_sweep(store=sys.argv[1], chunk_size=7)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_the_same_call_resumes_after_kill_9(tmp_path):
    child = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path], cwd=ROOT)
    assert child.returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    done = {name: file for name, file in contents(tmp_path).items() if name.endswith(".npz")}
    assert len(done) == 3
    with pytest.raises(ValueError, match="59 trials to go"):
        ij.load(tmp_path)

    assert_same(toy_sweep(store=tmp_path), toy_sweep())
    assert done.items() <= contents(tmp_path).items()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("room", [0, 4])
def test_the_same_call_resumes_after_a_full_disk(tmp_path, monkeypatch, room):
    def fsync(descriptor):
        if len(os.listdir(tmp_path)) > room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space left") as caught:
            toy_sweep(store=tmp_path, chunk_size=7)
    assert caught.value.errno == errno.ENOSPC
    assert len(os.listdir(tmp_path)) == room
    assert_same(toy_sweep(store=tmp_path, chunk_size=7), toy_sweep())


def test_damaged_and_deleted_chunks_are_run_again_and_overlaps_count_once(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    toy_sweep(store=first, chunk_size=7)
    (first / "case0-level0-trials7-14.npz").unlink()
    (first / "case0-level1-trials0-7.npz").write_bytes(b"PK, cut short")
    assert_same(toy_sweep(store=first), toy_sweep())
    toy_sweep(store=second)
    shutil.copytree(second, first, dirs_exist_ok=True)
    assert_same(ij.load(first), toy_sweep())


def plain(rate):
    return ij.systems.System(lambda t, x: rate * x - x**2, SYSTEM.t, 0.1, name="logistic")


@pytest.mark.parametrize(
    ("options", "setting"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"trials": 41}, "trials"),
        ({"noise": [0.05, 0.31]}, "noise axis"),
        ({"threshold": [0.5]}, "threshold axis"),
        ({"method": Toy(0.6)}, "method"),
        ({"method": Toy(ceiling=7)}, "method"),
        ({"library": ij.Polynomial(2)}, "terms"),
        ({"simulate": True}, "simulated"),
        ({"system": SYSTEM.replace(initial_condition=0.1001)}, "trajectory"),
        ({"system": SYSTEM.replace(t=SYSTEM.t * 1.01)}, "times"),
        ({"system": plain(1.6001)}, "truth"),
    ],
)
def test_a_store_with_other_settings_is_refused_and_left_intact(tmp_path, options, setting):
    toy_sweep(store=tmp_path)
    (tmp_path / ".0123.partial").write_bytes(b"being written")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"other settings .*{setting}"):
        toy_sweep(store=tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_method_under_two_labels_counts_twice(tmp_path):
    one, other = Toy(), Toy(ceiling=7)
    toy_sweep(store=tmp_path, method={"a": one, "b": one, "c": other})
    with pytest.raises(ValueError, match=r"other settings \(method\)"):
        toy_sweep(store=tmp_path, method={"a": one, "b": other, "c": other})


def test_a_custom_term_is_known_by_its_values(tmp_path):
    def library(frequency):
        return ij.Polynomial(2, False) + ij.Custom({"f": lambda x: jax.numpy.sin(frequency * x[0])})

    toy_sweep(store=tmp_path, library=library(2))
    assert toy_sweep(store=tmp_path, library=library(2)).trials == 40
    with pytest.raises(ValueError, match=r"other settings \(library\)"):
        toy_sweep(store=tmp_path, library=library(3))


def test_a_folder_of_other_files_is_not_used(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(ValueError, match="not a sweep's store"):
            toy_sweep(store=path)
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_a_version_1_store_resumes_with_the_same_draws(tmp_path):
    kept = Path(__file__).parent / "formats" / "store-v1"
    shutil.copytree(kept, tmp_path, dirs_exist_ok=True)
    (tmp_path / "case0-level1-trials0-10.npz").unlink()
    with pytest.warns(UserWarning, match="another version .an earlier release"):
        resumed = toy_sweep(store=tmp_path, trials=10)
    assert_same(ij.load(tmp_path), resumed)
    # The draws have single precision, and processors round it differently.
    np.testing.assert_allclose(resumed.coefficients, ij.load(kept).coefficients, rtol=1e-5)


def test_a_first_store_of_the_default_method_is_still_the_same_sweep():
    outline = Store(Path(__file__).parent / "formats" / "store-v1").outline
    then = {"method": [{"class": "MaximumLikelihood", "noise": "constant"}]}
    now = {"method": [{"class": "MaximumLikelihood", "noise": "auto", "added": 1}]}
    assert differences(outline, then, outline, now, True) == []
    assert differences(outline, then | {"edition": 2}, outline, now, True) == ["method"]
    assert differences(outline, then, outline, now, False) == ["method"]


def test_resuming_under_another_version_says_so_and_records_it(tmp_path, monkeypatch):
    toy_sweep(store=tmp_path)
    first = this_version()
    monkeypatch.setattr(store, "this_version", lambda: first | {"source": "edited"})
    toy_sweep(store=tmp_path)
    next(tmp_path.glob("*.npz")).unlink()
    with pytest.warns(UserWarning, match=f"another version .*{first['source']}.*source edited"):
        toy_sweep(store=tmp_path).save(tmp_path / "whole.npz")
    with np.load(tmp_path / "whole.npz") as saved:
        versions = json.loads(saved["study.json"])["versions"]
    assert [version["source"] for version in versions] == [first["source"], "edited"]
    assert versions[0]["jax"] == jax.__version__


@pytest.mark.parametrize("chunk_size", [None, 7])
def test_a_reused_folder_does_not_feed_an_earlier_study(tmp_path, chunk_size):
    earlier = toy_sweep(store=tmp_path / "store")
    shutil.rmtree(tmp_path / "store")
    toy_sweep(store=tmp_path / "store", key=jax.random.key(1), chunk_size=chunk_size)
    with pytest.raises(ValueError, match="another sweep"):
        earlier.summary()


@pytest.mark.parametrize("links", [True, False])
def test_of_two_sweeps_that_claim_a_new_folder_the_second_is_refused(tmp_path, monkeypatch, links):
    link = os.link

    def overtaken(*paths):
        monkeypatch.setattr(os, "link", link)
        with monkeypatch.context() as patch:
            patch.setattr(store, "PARTIAL_SUFFIX", ".other")  # It leaves this one's draft alone.
            toy_sweep(store=tmp_path, key=jax.random.key(1))
        if not links:
            raise OSError(errno.EPERM, "no links here")
        link(*paths)

    monkeypatch.setattr(os, "link", overtaken)
    with pytest.raises(ValueError, match=r"other settings \(key\)"):
        toy_sweep(store=tmp_path)
    assert_same(ij.load(tmp_path), toy_sweep(key=jax.random.key(1)))


def test_memory_does_not_grow_with_the_trials_in_a_store(tmp_path, monkeypatch):
    monkeypatch.setattr("isindy_jax._studies.running.devices._threads", lambda: 2)
    toy_sweep()
    tracemalloc.start()
    try:
        rates = toy_sweep(store=tmp_path, trials=100_000).recovery_rate
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < rates[1] < rates[0]
    assert peak < sum(path.stat().st_size for path in tmp_path.iterdir()) / 4
