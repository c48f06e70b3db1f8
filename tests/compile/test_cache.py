"""Programs on disk: when they are used, when they must not be, and what is left alone."""

import importlib.metadata
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import isindy_jax as ij
from isindy_jax._compile import cache, executables
from isindy_jax._compile.programs import call_compiled
from isindy_jax._linalg.derivatives import ratio

X = np.array([1.0, 2.0])


def run(x=X):
    result = call_compiled(ratio, x, x + 1)
    np.testing.assert_allclose(result, x / (x + 1))
    return result


def entries(folder):
    return sorted(folder.glob("compiled/*"))


def test_a_kept_program_is_not_compiled_again(new_process, tmp_path, compilations):
    run()
    new_process()
    compilations.clear()
    assert not run(3 * X).committed
    assert compilations == [] and len(entries(tmp_path)) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-1] + bytes([data[-1] ^ 1])],
    ids=["emptied", "cut", "one bit"],
)
def test_a_damaged_entry_is_replaced(new_process, tmp_path, damage):
    run()
    (entry,) = entries(tmp_path)
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.read(entry) is None
    new_process()
    run()
    assert cache.read(entry) is not None


def test_an_entry_under_another_name_is_not_run(new_process, tmp_path):
    run(), run(np.arange(3.0))
    first, second = entries(tmp_path)
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    new_process()
    run(), run(np.arange(3.0))
    assert first.read_bytes() != contents[1]


def test_a_layout_can_name_only_this_packages_containers():
    assert executables.read_result(b'["subprocess:Popen", {}]\n') is None
    with pytest.raises(TypeError, match="not a container"):
        executables._build(["subprocess:Popen", {}])


@pytest.mark.parametrize("library", ["diffrax", "optimistix", "lineax"])
def test_an_upgrade_changes_the_key(new_process, monkeypatch, library):
    before, version = cache.entry("program", jax.devices()[0]), importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda n: "99" if n == library else version(n)
    )
    monkeypatch.setattr(cache, "_machine", cache._machine.__wrapped__)
    assert cache.entry("program", jax.devices()[0]) != before
    monkeypatch.setattr(importlib.metadata, "version", version)
    assert cache.entry("program", jax.devices()[0]) == before


def test_settings_of_jax_and_the_source_are_in_the_key(new_process, tmp_path, monkeypatch):
    run()
    with jax.numpy_rank_promotion("raise"):
        run()
    for change in (
        lambda: monkeypatch.setenv("EQX_ON_ERROR", "nan"),
        lambda: monkeypatch.setattr(cache, "_SOURCES", "edited"),
    ):
        change(), new_process(), run()
    assert len(entries(tmp_path)) == 4


@pytest.mark.parametrize(("value", "kept"), [("1", 0), ("true", 0), ("0", 1), ("", 1)])
def test_the_off_switch(new_process, tmp_path, monkeypatch, value, kept):
    monkeypatch.setenv("ISINDY_NO_CACHE", value)
    run()
    assert len(entries(tmp_path)) == kept
    with cache.switched_off():
        assert cache.folder() is None
    assert os.environ["ISINDY_NO_CACHE"] == value


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_no_cache_where_it_cannot_be_made_or_others_can_write(new_process, tmp_path, monkeypatch):
    cache.folder().chmod(0o777)
    run()
    assert cache.folder() is None and not entries(tmp_path)
    monkeypatch.setenv("ISINDY_CACHE_DIR", __file__)
    assert cache.folder() is None


def test_the_entries_used_longest_ago_make_room(new_process, tmp_path, monkeypatch):
    names = [f"f-{'a' * 64}", f"g-{'b' * 64}-cache", f"h-{'c' * 64}", "notes.txt"]
    paths = [cache.folder() / name for name in names]
    for age, path in enumerate(paths):
        path.write_bytes(bytes(100))
        os.utime(path, (1000 - age, 1000 - age))
    cache.read(paths[2])
    monkeypatch.setattr(cache, "MAX_BYTES", 150)
    cache.write(new := cache.folder() / f"i-{'d' * 64}", b"new")
    assert entries(tmp_path) == [paths[2], new, paths[3]]


def test_a_simulation_comes_back_from_disk(new_process, compilations):
    model, t = ij.SparseODE(ij.Polynomial(1), [[0.0, -1.0]]), np.linspace(0, 1, 5)
    ij.simulate(model, 1.0, t)
    new_process()
    compilations.clear()
    np.testing.assert_allclose(ij.simulate(model, 2.0, t).ys, 2 * np.exp(-t)[:, None], rtol=1e-7)
    assert compilations == []


BESIDE_THE_USERS_CACHE = """
import sys, jax, numpy as np, isindy_jax as ij
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
before, t = dict(jax.config.values), np.linspace(0, 1, 20)
fit = ij.fit(t, np.exp(-t), method=ij.SINDy(0.1), library=ij.Polynomial(1))
assert dict(jax.config.values) == before
print(fit.equations(2))
"""


@pytest.mark.slow
def test_jaxs_configuration_and_cache_are_left_to_the_user(tmp_path):
    """Our second folder is filled from JAX's cache, and must serve as well as the first."""
    theirs = tmp_path / "theirs"
    theirs.mkdir()
    (own := theirs / f"own-{'a' * 64}-cache").write_bytes(b"mine")
    for ours in ("first", "first", "second", "second"):
        environment = os.environ | {"ISINDY_CACHE_DIR": str(tmp_path / ours)}
        command = [sys.executable, "-c", BESIDE_THE_USERS_CACHE, theirs]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.stdout == """["x0' = -1 x0"]\n""", result.stderr
    assert own.read_bytes() == b"mine" and not list(theirs.glob("program-*"))


def test_a_sweep_comes_back_from_disk(new_process, compilations):
    system, key = ij.systems.logistic(), jax.random.key(0)
    first = ij.sweep(system, [0.1], 3, key, method=ij.SINDy(0.1)).coefficients
    new_process()
    compilations.clear()
    again = ij.sweep(system, [0.1], 3, key, method=ij.SINDy(0.1)).coefficients
    np.testing.assert_array_equal(again, first)
    assert compilations == []


def test_large_constants_come_back_with_their_program(new_process, compilations):
    t, grid = np.linspace(0, 1, 41), np.linspace(0, 1, 3000)
    table = 4 * grid
    library = ij.Custom({"table": lambda x: jax.numpy.interp(x[0], grid, table)})
    for _ in range(2):
        new_process()
        compilations.clear()
        fit = ij.fit(t, np.exp(-t), library=library, method=ij.SINDy(0.1))
        np.testing.assert_allclose(fit.coefficients, [[-0.25]], rtol=1e-3)
    assert compilations == []
