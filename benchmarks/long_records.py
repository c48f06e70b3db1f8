"""One ISINDy fit of a long record: its terms, its memory, and how its time grows.

Each case is fitted at a tenth of its length and in full, in a process of its own.
"""

import functools
import time
from typing import Any

from .timing import machine, peak_memory, print_table, quick, seconds, start_child

# Each case's sampling step (None keeps the span at DENSE_SPAN) and noise level. At the usual step
# the smoother's bias does not shrink with the record: at 5% noise it costs x1' its term in x1.
CASES = {"dense, short span": (None, 0.05), "usual step, long span": (0.005, 0.02)}
DENSE_SPAN = 10.0


def measure(case: str, samples: int) -> dict[str, Any]:
    import jax
    import numpy as np

    import isindy_jax as ij

    step, noise = CASES[case]
    lorenz, library = ij.systems.lorenz(), ij.Polynomial(3, bias=False)
    t = np.linspace(0, DENSE_SPAN if step is None else step * (samples - 1), samples)
    states = ij.simulate(lorenz.model, lorenz.initial_condition, t, max_steps=samples).ys
    y = np.asarray(ij.add_noise(jax.random.key(0), states, noise))
    truth = np.asarray(lorenz.coefficients(library))

    fits = []
    for length in (samples // 10, samples):
        # The shorter record has the same span if the sampling is what grows, else the same step.
        part = np.s_[:: samples // length] if step is None else np.s_[:length]
        run = functools.partial(ij.fit, t[part], y[part], library=library, method=ij.ISINDy(0.8))
        start = time.perf_counter()
        coefficients = np.asarray(run().coefficients)
        first, warm = time.perf_counter() - start, seconds(run)
        right = bool(np.array_equal(coefficients != 0, truth != 0))
        error = float(np.linalg.norm(coefficients - truth) / np.linalg.norm(truth))
        fits.append([length, "yes" if right else "no", error, first, warm, peak_memory()])
    return {"fits": fits, "growth": fits[1][4] / fits[0][4]}


def main() -> None:
    samples = 30_000 if quick(__doc__) else 1_000_000
    rows = []
    for case, (_, noise) in CASES.items():
        result = start_child(measure, case, samples)()
        for fit, growth in zip(result["fits"], ["", result["growth"]], strict=True):
            rows.append([case, f"{noise:.0%}", f"{fit[0]:,}", *fit[1:], growth])
    print("Lorenz, 3 states, 19 terms. Memory is the whole process's peak.\n")
    header = ["Record", "Noise", "Samples", "True terms", "Relative error"]
    header += ["With compilation (s)", "Warm (s)", "Memory (GB)", "Warm time over the tenth's"]
    print_table(header, rows)
    print(machine())


if __name__ == "__main__":
    main()
