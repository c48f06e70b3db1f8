"""The time and peak memory of a million logistic trials, and of fewer in a store."""

import tempfile
import time

import jax

import isindy_jax as ij

from . import timing


def run(trials: int, stored: bool) -> list[float]:
    """Seconds, peak gigabytes and recovery rate of a whole process's sweep and summary."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        study = ij.sweep(
            ij.systems.logistic(),
            noise=[0.1],
            trials=trials,
            key=jax.random.key(0),
            library=ij.Polynomial(3, bias=False),
            method=ij.ISINDy(threshold=0.1),
            store=folder if stored else None,
            progress=False,
        )
        rate = float(study.summary()["recovery_rate"][0])
    return [time.perf_counter() - start, timing.peak_memory(), rate]


def main() -> None:
    quick = timing.quick(__doc__)
    runs = [(2_000, True)] if quick else [(1_000_000, False), (20_000, True), (200_000, True)]
    print(f"ISINDy on the logistic system at 10% noise, compilation counted. {timing.machine()}\n")
    timing.print_table(
        ["Trials", "Results kept in", "Seconds", "Peak memory (GB)", "Recovery"],
        [
            [
                f"{trials:,}",
                "a store" if stored else "memory",
                *timing.start_child(run, trials, stored)(),
            ]
            for trials, stored in runs
        ],
    )


if __name__ == "__main__":
    main()
