"""Lorenz trials per second in a warm sweep, beside loops of PySINDy fits on the same draws."""

import concurrent.futures
import functools
import itertools
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import isindy_jax as ij

from . import peers, timing

NOISE = 0.05
THRESHOLD = peers.THRESHOLDS["lorenz"]
LIBRARY = ij.Polynomial(3, bias=False)
METHODS = {"ISINDy": ij.ISINDy(THRESHOLD), "MaximumLikelihood": ij.MaximumLikelihood()}
PLAIN, PARALLEL, WEAK = "PySINDy, smoothed differences", "The same, on every core", "PySINDy, weak"


def warm_sweep(method: str, duration: float) -> tuple[Callable[[], float], float]:
    """A function that sweeps for about `duration` and gives its speed; the first call's seconds."""
    run = functools.partial(
        ij.sweep,
        ij.systems.lorenz(),
        noise=[NOISE],
        key=jax.random.key(0),
        library=LIBRARY,
        method=METHODS[method],
        progress=False,
    )
    first, trials = timing.seconds(lambda: run(trials=1)), 32
    while timing.seconds(functools.partial(run, trials=trials)) < duration * 2 / 3:
        trials *= 2
    return lambda: trials / timing.seconds(lambda: run(trials=trials)), first


@functools.cache
def _draws() -> tuple[np.ndarray, list[np.ndarray]]:
    system, key = ij.systems.lorenz(), jax.random.key(0)
    return system.t, [
        np.array(system.observe(jax.random.fold_in(key, i), NOISE)) for i in range(50)
    ]


def loop_speed(fit: Callable[..., Any], duration: float) -> float:
    """Fits per second on one thread. Drawing the noise is not counted."""
    t, draws = _draws()
    with threadpool_limits(1):
        fit(t, draws[0], THRESHOLD)
        begin, count, cycle = time.perf_counter(), 0, itertools.cycle(draws)
        while (elapsed := time.perf_counter() - begin) < duration:
            fit(t, next(cycle), THRESHOLD)
            count += 1
    return count / elapsed


def main() -> None:
    duration, rounds = (0.3, 1) if timing.quick(__doc__) else (2.0, 7)
    cores = timing.cores()
    sweeps = {name: warm_sweep(name, duration) for name in METHODS}
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(cores, spawn) as pool:

        def parallel() -> float:
            return sum(pool.map(loop_speed, [peers.plain] * cores, [duration] * cores))

        parallel()  # The processes start, and import.
        speeds = timing.in_turns(
            {
                PARALLEL: parallel,
                PLAIN: lambda: loop_speed(peers.plain, duration),
                **{name: speed for name, (speed, _) in sweeps.items()},
                WEAK: lambda: loop_speed(peers.weak, duration),
            },
            rounds,
        )

    print(f"Lorenz: 1,001 samples, 19 terms, {NOISE:.0%} noise. {timing.machine()}")
    print("Speeds leave out compilation, which is in the first call. Sweeps include the noise.")
    print(f"Each figure is the median of {rounds} rounds, with their range.\n")
    ratios = ["x plain", "x plain, all cores", "x weak"]
    timing.print_table(
        ["Method", "Cores", "Trials/s", *ratios, "First call (s)"],
        [
            [name, 1 if name in (PLAIN, WEAK) else cores, timing.summary(speed)]
            + [timing.summary(speed / speeds[peer]) for peer in (PLAIN, PARALLEL, WEAK)]
            + [sweeps[name][1] if name in sweeps else ""]
            for name, speed in speeds.items()
        ],
    )


if __name__ == "__main__":
    main()
