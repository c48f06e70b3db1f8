"""Lorenz-96 with 10 to 40 states and a quadratic library: the default, ISINDy and PySINDy.

Each fit has a process of its own, and an empty compile cache. Then the default fits other networks.
"""

import os
import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from . import networks
from .timing import machine, peak_memory, print_table, quick, seconds, start_child

NOISE, THRESHOLD = 0.02, 0.3
METHODS = ("PySINDy", "ISINDy", "default")

# No constant of the screen was chosen on these.
SEED = 100


def measure(method: str, n_states: int, samples: int) -> list:
    """Terms missed and false, the first and the second call's seconds, and the peak memory."""
    network, found = networks.lorenz96(n_states, SEED, NOISE, samples), []
    (t,), (y,) = network.t, network.y
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ISINDY_CACHE_DIR"] = folder
        if method == "PySINDy":
            from .peers import plain

            def fit() -> np.ndarray:
                return plain(t, y, THRESHOLD, degree=2, bias=True)
        else:
            import isindy_jax as ij

            chosen = ij.ISINDy(THRESHOLD) if method == "ISINDy" else None

            def fit() -> np.ndarray:
                return np.asarray(ij.fit(t, y, method=chosen).coefficients)

        first, warm = seconds(lambda: found.append(fit())), seconds(fit)
    return [*network.errors(found[0]), first, warm, peak_memory()]


def growth(sizes: tuple[int, ...], samples: int) -> Iterator[tuple]:
    for n_states in sizes:
        rows = {name: start_child(measure, name, n_states, samples)() for name in METHODS}
        for name, (missed, false, first, warm, memory) in rows.items():
            ratio = warm / rows["PySINDy"][3]
            yield n_states, 4 * n_states, name, missed, false, first, warm, ratio, memory


def recovery(build: Callable, n_states: int, trials: int) -> list:
    right = silent = size = 0
    for seed in range(SEED, SEED + trials):
        network = build(n_states, seed, NOISE)
        fit = network.fit()
        size = fit.coefficients.size
        exact = network.errors(fit.coefficients) == (0, 0)
        right, silent = right + exact, silent + (not exact and int(fit.status) == 0)
    return [build.__name__, n_states, size, trials, right, silent]


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    header = "States", "True terms", "Method", "Missed", "False", "First call, s", "Warm, s"
    rows = growth((10,), 400) if smoke else growth((10, 20, 30, 40), 2000)
    print_table((*header, "Warm / PySINDy", "Peak memory, GB"), rows)
    if not smoke:
        cases = (networks.food_web, 20), (networks.driven, 20)
        header = "Network", "States", "Candidates", "Trials", "Exact", "Wrong with no status"
        print_table(header, (recovery(*case, 3) for case in cases))
