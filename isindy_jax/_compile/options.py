"""Compiler options that shorten the wait on a CPU. None is needed, so each is tried before use.

The default estimator is several hundred small kernels, and XLA's defaults spend far longer
optimising them than one fit takes. Options go to each compilation, so nothing global changes.
"""

import functools
import os
from typing import Any

import jax

from .devices import on_cpu


def compiler_options(brief: bool, alone: bool = True) -> dict[str, Any]:
    """The options that this release takes, less any that the user has set in `XLA_FLAGS`.

    A `brief` program compiles about twice as fast, and runs about three times slower. One that
    does not compile `alone` leaves the other cores to the others.
    """
    wanted = {
        # JAX 0.10 still has its earlier code generator, which compiles these programs three times
        # faster and runs them no slower.
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0 if brief else 1,
    }
    if not alone:
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: value
        for name, value in wanted.items()
        if on_cpu() and name not in flags and _is_taken(name, value)
    }


@functools.cache
def _is_taken(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except Exception:  # An unknown option has no error of its own.
        return False
    return True
