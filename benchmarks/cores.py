"""A warm Lorenz sweep in a process held to one core, and in one held to two."""

import concurrent.futures
import functools
import multiprocessing
import os
from typing import Any

from . import timing


@functools.cache
def _sweep(method: str, duration: float) -> Any:
    # JAX counts the cores when it starts, so it is imported only once they are set.
    from .throughput import warm_sweep

    return warm_sweep(method, duration)[0]


def speed(method: str, duration: float) -> float:
    return _sweep(method, duration)()


def _held_to(count: int) -> concurrent.futures.Executor:
    allowed = sorted(os.sched_getaffinity(0))[:count]
    spawn = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(1, spawn, os.sched_setaffinity, (0, allowed))


def main() -> None:
    quick = timing.quick(__doc__)
    if timing.cores() < 2 or not hasattr(os, "sched_setaffinity"):
        print("Skipped: this benchmark needs Linux and two cores.")
        return
    duration, rounds = (0.3, 1) if quick else (2.0, 7)
    rows = []
    with _held_to(1) as single, _held_to(2) as double:
        for method in ["ISINDy"] if quick else ["ISINDy", "MaximumLikelihood"]:

            def measure(pool: concurrent.futures.Executor, method: str = method) -> float:
                return pool.submit(speed, method, duration).result()

            turns = {"one": lambda: measure(single), "two": lambda: measure(double)}
            one, two = timing.in_turns(turns, rounds).values()
            rows.append([method, *map(timing.summary, (one, two, two / one))])
    print(f"Lorenz trials per second, compilation left out. {timing.machine()}")
    print(f"Each figure is the median of {rounds} rounds, with their range.\n")
    timing.print_table(["Method", "One core", "Two cores", "Ratio"], rows)


if __name__ == "__main__":
    main()
