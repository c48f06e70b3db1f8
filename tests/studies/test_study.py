import json
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import isindy_jax as ij
from isindy_jax._studies.statistics import wilson_interval
from tests.studies.toy import Toy, assert_same, toy_sweep

KEPT = Path(__file__).parent / "keeping" / "formats"


@pytest.fixture(scope="module")
def study():
    """Several blocks of trials, about a tenth of which fail at the higher noise level."""
    return toy_sweep(trials=40_000, method=Toy(ceiling=0.3))


def test_failed_trials_are_counted_and_never_recovered(study):
    failed = study.initial_condition[..., 0] != study.initial_condition[..., 0]
    table = study.summary()
    assert table["failed"].tolist() == table["flagged"].tolist() == failed.sum(axis=1).tolist()
    assert 2000 < table["failed"][1] < 8000
    np.testing.assert_array_equal(study.status, failed * int(ij.Status.INVALID_DATA))
    assert not study.support[failed].any()
    np.testing.assert_array_equal(study.recovered, study.support.all(axis=(2, 3)))
    np.testing.assert_array_equal(study.recovery_rate, study.recovered.sum(axis=1) / 40_000)
    worst = np.where(failed, np.inf, study.coefficient_error)
    np.testing.assert_allclose(table["median_error"], np.median(worst, axis=1))


def test_bias_and_spread_are_numpys(study):
    np.testing.assert_allclose(study.bias, np.nanmean(study.coefficients, axis=1) - [[1.6, -1]])
    np.testing.assert_allclose(study.spread, np.nanstd(study.coefficients, axis=1, ddof=1))


def test_a_cell_in_which_every_trial_fails_has_a_row():
    table = toy_sweep(method=Toy(ceiling=-9)).summary()
    assert table["failed"].tolist() == [40, 40]
    assert table["recovery_rate"].tolist() == [0, 0]
    assert table[["bias", "spread"]].isna().all(axis=None)


@pytest.mark.parametrize("successes", [0, 1, 17, 40])
def test_the_interval_is_wilsons(successes):
    expected = binomtest(successes, 40).proportion_ci(method="wilson")
    np.testing.assert_allclose(wilson_interval(np.array([successes]), 40)[0], expected, atol=1e-14)


def test_what_was_not_recorded_says_how_to_get_it(study):
    with pytest.raises(ValueError, match="simulate=True"):
        study.forecast_time  # noqa: B018
    assert not hasattr(study, "standard_errors")


def test_a_saved_or_pickled_study_is_the_same_study(tmp_path):
    study = toy_sweep(method={'é, "a"': Toy(), "b": Toy(ceiling=0.1)}, window=[(0, 6)])
    study.save(tmp_path / "study.npz")
    for copy in (ij.load(tmp_path / "study.npz"), pickle.loads(pickle.dumps(study))):
        assert_same(copy, study)
        pd.testing.assert_frame_equal(copy.summary(), study.summary())
    with np.load(tmp_path / "study.npz") as arrays:
        np.testing.assert_array_equal(arrays["coefficients"], study.coefficients)
    with pytest.raises(ValueError, match="to_csv"):
        study.save(tmp_path / "study.csv")


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_still_loads(version):
    saved, stored = ij.load(KEPT / f"study-v{version}.npz"), ij.load(KEPT / f"store-v{version}")
    assert_same(saved, stored)
    assert saved.coefficients.shape == (2, 10, 1, 2)
    np.testing.assert_array_equal(stored.summary()["recall"], saved.support.mean(axis=(1, 2, 3)))


@pytest.mark.parametrize("member", ["study.json", "coefficients.npy", "all"])
def test_a_file_that_unpacks_to_far_more_is_refused_unread(tmp_path, member):
    with zipfile.ZipFile(KEPT / "study-v1.npz") as old:
        members = {name: old.read(name) for name in old.namelist()}
    if member == "all":  # Every size agrees with the header.
        header = json.loads(members["study.json"])
        header["outline"]["trials"] = 10**6
        members = {
            name: data + bytes((len(data) - 128) * 99_999)
            for name, data in members.items()
            if name != "study.json"
        }
        members["study.json"] = json.dumps(header)
    else:
        members[member] += bytes(50_000_000)
    with zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name, data in members.items():
            new.writestr(name, data)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            ij.load(tmp_path / "bomb.npz")
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header: header.update(version=3), "Upgrade"),
        (lambda header: header.update(format="other"), "not a study"),
        (lambda header: header.pop("outline"), "damaged"),
        (lambda header: header["outline"].update(trials=10**12), "damaged"),
        (lambda header: header["outline"].update(truth=[[1]]), "damaged"),
        (lambda header: header["outline"].update(simulated=True), "damaged"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, edit, message):
    with zipfile.ZipFile(KEPT / "study-v1.npz") as old:
        members = {name: old.read(name) for name in old.namelist()}
    edit(header := json.loads(members["study.json"]))
    with zipfile.ZipFile(tmp_path / "edited.npz", "w") as new:
        for name, data in (members | {"study.json": json.dumps(header)}).items():
            new.writestr(name, data)
    with pytest.raises(ValueError, match=message):
        ij.load(tmp_path / "edited.npz")


def test_no_damaged_byte_changes_a_result_silently(tmp_path):
    data, original = (KEPT / "study-v1.npz").read_bytes(), ij.load(KEPT / "study-v1.npz")
    refused = 0
    for position in range(2, len(data), 7):
        damaged = bytearray(data)
        damaged[position] ^= 0x41
        (tmp_path / "damaged.npz").write_bytes(damaged)
        try:
            loaded = ij.load(tmp_path / "damaged.npz")
        except ValueError:
            refused += 1
        else:
            assert_same(loaded, original)
    assert refused > len(data) / 14
