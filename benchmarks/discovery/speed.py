"""The time of `discover` over that of the default `fit`, and its peak memory.

Each has a fresh process with no compile cache, and one run of 500 samples at 2% noise. A warm
time is the median over further draws.
"""

import functools

import numpy as np

import isindy_jax as ij
from isindy_jax._systems.laws import LAWS

from ..timing import peak_memory, print_table, seconds, start_child
from .judging import SETS, runs
from .options import options

DRAWS, SAMPLES, NOISE = 3, 500, 0.02


def measure(entry: str, name: str, seeds: list[int]) -> tuple[float, float, float]:
    """The first call's time, a warm call's, and the peak memory."""
    call = functools.partial(ij.discover, progress=False) if entry == "discover" else ij.fit
    draws = [runs(LAWS[name], 1, NOISE, seed, SAMPLES) for seed in (*seeds, seeds[-1] + 1)]
    first, *warm = (seconds(functools.partial(call, t, y)) for (t,), (y,) in draws)
    return first, float(np.median(warm)), peak_memory()


def row(name: str, seeds: range) -> tuple:
    (first, warm, memory), (cold_fit, warm_fit, _) = (
        start_child(measure, entry, name, list(seeds))() for entry in ("discover", "fit")
    )
    times = warm, warm_fit, warm / warm_fit, first, cold_fit, first / cold_fit
    return name, len(LAWS[name].starts[0]), *times, memory


def _small(laws: tuple) -> list[str]:
    """The first law of one state, and the first of two."""
    return [next(law.name for law in laws if len(law.starts[0]) == size) for size in (1, 2)]


if __name__ == "__main__":
    everything = {key: [law.name for law in laws] for key, laws in SETS.items()}
    usual = {key: _small(laws) for key, laws in SETS.items()}
    chosen, seeds = options(__doc__, everything, DRAWS, usual)
    header = "Warm, s", "`fit`, s", "Ratio", "First call, s", "`fit`, s", "Ratio", "Peak GB"
    print_table(("Law", "States", *header), (row(name, seeds) for name in chosen))
