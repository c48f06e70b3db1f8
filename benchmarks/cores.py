"""A warm Lorenz sweep in a process held to one core, and in one held to two."""

import os

from . import timing
from .throughput import METHODS, sweep_speed


def speeds(methods: list[str], allowed: float) -> list[float]:
    return [sweep_speed(method, allowed)["speed"] for method in methods]


def main() -> None:
    quick = timing.quick(__doc__)
    if timing.cores() < 2 or not hasattr(os, "sched_setaffinity"):
        print("Skipped: this benchmark needs Linux and two cores.")
        return
    methods, allowed = (["ISINDy"], 0.5) if quick else (list(METHODS), 4.0)
    one, two = (timing.start_child(speeds, methods, allowed, on=on)() for on in ([0], [0, 1]))
    print(f"Lorenz trials per second, compilation left out. {timing.machine()}\n")
    timing.print_table(
        ["Method", "One core", "Two cores", "Ratio"],
        [
            [name, slow, fast, fast / slow]
            for name, slow, fast in zip(methods, one, two, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
