"""What the benchmarks share: arguments, clocks, child processes and Markdown tables."""

import argparse
import itertools
import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np


def quick(description: str | None) -> bool:
    """Parse the command line. True if `--quick` asks for a smoke run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smoke run of a few seconds")
    return parser.parse_args().quick


def seconds(function: Callable[[], Any], *, repeats: int = 1) -> float:
    """The least wall-clock time of `repeats` calls, waiting for any JAX result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        if "jax" in sys.modules:
            sys.modules["jax"].block_until_ready(result)
        best = min(best, time.perf_counter() - start)
    return best


def in_turns(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, np.ndarray]:
    """Each contender's figure in each round. Taking turns spreads a slow spell over all of them."""
    figures = np.array([[measure() for measure in contenders.values()] for _ in range(rounds)])
    return dict(zip(contenders, figures.T, strict=True))


def summary(figures: np.ndarray) -> str:
    """The median, and the range."""
    low, middle, high = map(_cell, np.quantile(figures, [0, 0.5, 1]))
    return middle if low == high else f"{middle} ({low} to {high})"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_memory() -> float:
    """This process's peak resident memory, in gigabytes."""
    status = Path("/proc/self/status")
    if status.exists():
        # Linux carries `ru_maxrss` over from the parent process, but not this figure.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


_CHILD = """
import importlib, json, os, sys
module, name, arguments, allowed = json.loads(sys.argv[1])
if allowed:
    os.sched_setaffinity(0, allowed)
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


def start_child(
    function: Callable[..., Any], *arguments: Any, on: Sequence[int] | None = None
) -> Callable[[], Any]:
    """Start `function(*arguments)` in a new process, and return a function that waits for it.

    Arguments and result pass as JSON. `on` pins the child, before it imports anything, to those
    of this process's cores (Linux only).
    """
    spec = sys.modules[function.__module__].__spec__
    assert spec is not None, "Run the benchmark with `python -m`."
    allowed = on and [sorted(os.sched_getaffinity(0))[index] for index in on]
    child = subprocess.Popen(
        [
            sys.executable,
            "-c",
            _CHILD,
            json.dumps([spec.name, function.__name__, arguments, allowed]),
        ],
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parent.parent,
    )

    def wait() -> Any:
        output, _ = child.communicate()
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, function.__name__)
        return json.loads(output.splitlines()[-1])

    return wait


def machine() -> str:
    """One line on the versions and hardware that the figures belong to."""
    import jax

    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, PySINDy {version('pysindy')}; "
        f"{cores()} {platform.machine()} cores; JAX device: {jax.local_device_count()} x "
        f"{jax.local_devices()[0].device_kind}."
    )


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three significant digits or as whole numbers."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
    print(flush=True)


def print_means(header: Sequence[str], cases: Iterable[tuple[Any, Sequence[Any]]]) -> None:
    """A table of each case's mean over its trials, printed as they come, and then that of all."""

    def rows() -> Iterator[tuple]:
        every = []
        for name, trials in cases:
            every += trials
            yield name, *np.mean(trials, axis=0)
        yield "All", *np.mean(every, axis=0)

    print_table(header, rows())
