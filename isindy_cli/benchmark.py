"""`isindy benchmark`."""

import functools
import importlib.util
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import isindy_jax as ij
from isindy_jax._studies.keeping.versions import in_words, this_version
from isindy_jax._studies.running.devices import cores

from . import console

_NOISE = 0.05
_DEGREE = 3
# The paper's threshold for each system.
_THRESHOLDS = {"lorenz": 0.8, "logistic": 0.1}
# Trials in a sweep, on a CPU and on each accelerator: several batches of either.
_TRIALS = {"default": (64, 2_048), "ISINDy": (8_192, 32_768), "PySINDy": (512, 0)}
_QUICK_SHARE = 16
_REPEATS = 3


class Row(NamedTuple):
    """Times are in seconds. Compiling is what a first call takes beyond a later one."""

    device: str
    method: str
    fit_compiling: float
    fit: float
    sweep_compiling: float
    trials: int
    trials_per_second: float
    recovery_rate: float


_HEADINGS = (
    "Device",
    "Method",
    "Fit: compiling (s)",
    "Fit (s)",
    "Sweep: compiling (s)",
    "Trials",
    "Trials/s",
    "Recovered",
)


def run(options: Any) -> int:
    system = ij.systems.get("logistic" if options.quick else "lorenz")
    machine = (
        f"{in_words(this_version())}, Python {platform.python_version()}, "
        f"{cores()} {platform.machine()} cores"
    )
    rows = _rows(system, options.quick)
    if options.json:
        found = [row._asdict() for row in rows]
        console.show_json({"system": system.name, "machine": machine, "rows": found})
        return 0
    task = f"{system.name}: {len(system.t):,} samples, a cubic library, {_NOISE:.0%} noise."
    console.show([task, machine, "", _line(_HEADINGS), _line(["---"] * len(_HEADINGS))])
    for row in rows:
        console.show([_line(row)])
        sys.stdout.flush()
    return 0


def _rows(system: ij.systems.System, quick: bool) -> Iterator[Row]:
    threshold = _THRESHOLDS[system.name]
    for label, device, accelerators in _devices():
        with jax.default_device(device):
            for name, method in _methods(threshold, bool(accelerators)).items():
                on_cpu, on_each = _TRIALS[name]
                trials = (accelerators * on_each or on_cpu) // (_QUICK_SHARE if quick else 1)
                try:
                    yield Row(label, name, *_measure(system, method, trials, quick))
                except (RuntimeError, MemoryError) as error:
                    # One device's fault must not cost the user the other rows.
                    console.warn(f"{name} failed on {label}: {error}")


def _devices() -> list[tuple[str, Any, int]]:
    """A label, what `jax.default_device` takes, and the number of accelerators."""
    found: list[tuple[str, Any, int]] = []
    try:
        found.append(("CPU", jax.local_devices(backend="cpu")[0], 0))
    except RuntimeError:
        console.warn("JAX_PLATFORMS leaves out the CPU, so it has no rows.")
    others = [device for device in jax.local_devices() if device.platform != "cpu"]
    found += [(f"{each.device_kind} ({each.id})", each, 1) for each in others]
    if len(others) > 1:
        found.append((f"all {len(others)} accelerators", others[0].platform, len(others)))
    return found


def _methods(threshold: float, accelerator: bool) -> dict[str, Any]:
    methods: dict[str, Any] = {"default": ij.MaximumLikelihood(), "ISINDy": ij.ISINDy(threshold)}
    if not accelerator and importlib.util.find_spec("pysindy"):
        methods["PySINDy"] = ij.External(functools.partial(_pysindy, threshold=threshold))
    return methods


def _measure(system: ij.systems.System, method: Any, trials: int, quick: bool) -> tuple[Any, ...]:
    library, key = ij.Polynomial(_DEGREE, bias=False), jax.random.key(0)
    t, y = np.asarray(system.t), np.asarray(system.observe(key, _NOISE))

    def fit() -> Any:
        if isinstance(method, ij.External):
            return method.g(t, y, library)
        return np.asarray(ij.fit(t, y, library=library, method=method).coefficients)

    def sweep() -> ij.Study:
        return ij.sweep(system, _NOISE, trials, key, library=library, method=method)

    repeats = 1 if quick else _REPEATS
    fit_compiling, one, _ = _timed(fit, repeats)
    sweep_compiling, many, study = _timed(sweep, repeats)
    rate = float(study.recovery_rate[0])
    return fit_compiling, one, sweep_compiling, trials, trials / many, rate


def _timed(work: Callable[[], Any], repeats: int) -> tuple[float, float, Any]:
    """The first call's extra seconds, the least seconds of the later ones, and the result."""
    seconds, result = [], None
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return max(seconds[0] - min(seconds[1:]), 0.0), min(seconds[1:]), result


def _pysindy(t: np.ndarray, y: np.ndarray, library: Any, threshold: float) -> np.ndarray:
    import pysindy as ps

    terms = ps.PolynomialLibrary(library.degree, include_bias=False)
    model = ps.SINDy(ps.STLSQ(threshold), terms, ps.SmoothedFiniteDifference())
    with warnings.catch_warnings(action="ignore"):
        return model.fit(y, t=float(t[1] - t[0])).coefficients()


def _line(cells: Any) -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, str):
            return cell
        return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"

    return f"| {' | '.join(map(text, cells))} |"
