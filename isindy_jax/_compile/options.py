"""Ways to shorten the wait for a program. None is needed, so each is tried before it is used.

The default estimator is several hundred small kernels, and XLA's defaults spend far longer
optimising them than one fit takes. Options go to each compilation, so nothing global changes.
"""

import contextlib
import gc
import os
from collections.abc import Iterator
from typing import Any

import jax

from .devices import platform

# These take an eighth of the compiler's time, and gain nothing on small arrays.
_PASSES_FOR_LONG_RUNS = (
    "simplify-while-loops",
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "simplify-conditional",
    "reshape-mover",
    "tree_reduction_rewriter",
)


@contextlib.contextmanager
def quick_tracing() -> Iterator[None]:
    """Within the block, tracing skips two chores that each take a tenth of its time."""
    chores = contextlib.ExitStack()
    # It makes many objects and little garbage.
    if gc.isenabled():
        gc.disable()
        chores.callback(gc.enable)
    # With one traceback for all operations, JAX need not record and print one for each.
    with contextlib.suppress(Exception):
        from jax.extend.source_info_util import current, user_context

        chores.enter_context(user_context(current().traceback))
    try:
        yield
    finally:
        # Shown an error, JAX's context would hide its cause behind that traceback.
        chores.close()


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
    if brief:
        wanted["xla_disable_hlo_passes"] = ",".join(_PASSES_FOR_LONG_RUNS)
    if not alone:
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    flags = os.environ.get("XLA_FLAGS", "")
    if platform() != "cpu":
        return {}
    return dict(_taken(tuple(pair for pair in wanted.items() if pair[0] not in flags)))


_known: dict[str, bool] = {}


def _taken(options: tuple[tuple[str, Any], ...]) -> list[tuple[str, Any]]:
    # A trial takes a small compilation, so they are tried singly only if they fail together.
    new = {name: value for name, value in options if name not in _known}
    together = bool(new) and _compiles_with(new)
    _known.update({name: together or _compiles_with({name: new[name]}) for name in new})
    return [pair for pair in options if _known[pair[0]]]


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except Exception:  # An unknown option has no error of its own.
        return False
    return True
