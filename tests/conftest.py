"""Settings for the whole suite, made before JAX starts."""

import atexit
import gc
import importlib.machinery
import importlib.metadata
import os
import shutil
import sys
import tempfile
from pathlib import Path

import jaxtyping
import pytest

# The suite's time is nearly all compilation, of programs that then run for milliseconds.
_flags = ["--xla_backend_optimization_level=0"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_flags, os.environ.get("XLA_FLAGS", "")]).strip()
os.environ.setdefault("MPLBACKEND", "Agg")

# Each run starts with an empty compile cache, which its workers share. The user's is not touched.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ.update(ISINDY_CACHE_DIR=tempfile.mkdtemp(), ISINDY_NO_CACHE="0")
    atexit.register(shutil.rmtree, os.environ["ISINDY_CACHE_DIR"], ignore_errors=True)

# The hook looks the checker up by name, and imports only the top package.
importlib.import_module("tests.typechecker")
jaxtyping.install_import_hook("isindy_jax", "tests.typechecker.check")


class _Unchecked(importlib.machinery.PathFinder):
    """`discover`'s search names no shapes, and its loops run in Python, where checks are slow."""

    @classmethod
    def find_spec(cls, fullname, path=None, target=None):
        if fullname.startswith("isindy_jax._methods.discovery."):
            return super().find_spec(fullname, path, target)
        return None


sys.meta_path.insert(0, _Unchecked)

# Each compiled program maps hundreds of regions, and Linux aborts a process beyond 65,530.
_MOST_REGIONS = 35_000


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    regions = Path("/proc/self/maps")
    if regions.exists() and regions.read_bytes().count(b"\n") > _MOST_REGIONS:
        importlib.import_module("isindy_jax._compile.programs")._memory.clear()
        importlib.import_module("equinox").clear_caches()
        importlib.import_module("jax").clear_caches()
        gc.collect()
