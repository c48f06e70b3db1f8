"""Settings for the whole suite, made before JAX starts."""

import importlib.metadata
import os

import jaxtyping

# The suite's time is nearly all compilation, of programs that then run for milliseconds.
_flags = ["--xla_backend_optimization_level=0"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_flags, os.environ.get("XLA_FLAGS", "")]).strip()
os.environ.setdefault("MPLBACKEND", "Agg")

# The hook looks the checker up by name, and imports only the top package.
importlib.import_module("tests.typechecker")
jaxtyping.install_import_hook("isindy_jax", "tests.typechecker.check")
