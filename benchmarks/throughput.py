"""Lorenz trials per second in a warm sweep, beside loops of PySINDy fits on the same draws."""

import functools
import itertools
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
METHODS = {"ISINDy": ij.ISINDy(THRESHOLD), "MaximumLikelihood": ij.MaximumLikelihood()}
# Sweeps grow until one takes this share of the time allowed, and the best of three counts.
_SWEEP_SHARE = 0.2


def sweep_speed(method: str, allowed: float) -> dict[str, float]:
    """Trials per second, the first call's seconds, and the recovery rate of a Lorenz sweep."""
    run = functools.partial(
        ij.sweep,
        ij.systems.lorenz(),
        noise=[NOISE],
        key=jax.random.key(0),
        library=ij.Polynomial(3, bias=False),
        method=METHODS[method],
        progress=False,
    )
    first, trials = timing.seconds(lambda: run(trials=1)), 32
    while (
        elapsed := timing.seconds(functools.partial(run, trials=trials))
    ) < _SWEEP_SHARE * allowed:
        trials *= 2
    studies = []
    again = timing.seconds(lambda: studies.append(run(trials=trials)), repeats=2)
    rate = float(studies[0].recovery_rate[0])
    return {"speed": trials / min(elapsed, again), "first": first, "recovery": rate}


def _loop_speed(fit: Callable[..., Any], start: float, duration: float) -> dict[str, float]:
    """Fit on one thread from the clock time `start`. Drawing the noise is not counted."""
    system, key = ij.systems.lorenz(), jax.random.key(0)
    truth = system.coefficients(ij.Polynomial(3, bias=False)) != 0
    draws = [np.array(system.observe(jax.random.fold_in(key, i), NOISE)) for i in range(200)]
    recovered = []
    with threadpool_limits(1):
        fit(system.t, draws[0], THRESHOLD)
        time.sleep(max(start - time.time(), 0))
        begin = time.perf_counter()
        for y in itertools.cycle(draws):
            recovered.append(np.array_equal(fit(system.t, y, THRESHOLD) != 0, truth))
            if (elapsed := time.perf_counter() - begin) > duration:
                break
    return {"speed": len(recovered) / elapsed, "recovery": float(np.mean(recovered[: len(draws)]))}


def plain_speed(start: float, duration: float) -> dict[str, float]:
    return _loop_speed(peers.plain, start, duration)


def main() -> None:
    quick = timing.quick(__doc__)
    allowed, cores = 0.5 if quick else 4.0, timing.cores()
    plain, weak = plain_speed(0, allowed), _loop_speed(peers.weak, 0, allowed)
    # The processes start together, once all have had time to import.
    start = 0 if quick else time.time() + 10
    children = [timing.start_child(plain_speed, start, allowed) for _ in range(cores)]
    parallel = plain | {"speed": sum(wait()["speed"] for wait in children)}
    results = [
        ("PySINDy, smoothed differences", 1, plain),
        ("The same, a process per core", cores, parallel),
        ("PySINDy, weak form", 1, weak),
        *((name, cores, sweep_speed(name, allowed)) for name in METHODS),
    ]

    print(f"Lorenz: 1,001 samples, 19 terms, {NOISE:.0%} noise. {timing.machine()}")
    print("Speeds leave out compilation, which is in the first call. Sweeps include the noise.\n")
    ratios = ["x plain", "x plain, all cores", "x weak"]
    timing.print_table(
        ["Method", "Cores", "Trials/s", *ratios, "Recovery", "First call (s)"],
        [
            [name, used, result["speed"]]
            + [result["speed"] / peer["speed"] for peer in (plain, parallel, weak)]
            + [result["recovery"], result.get("first", "")]
            for name, used, result in results
        ],
    )


if __name__ == "__main__":
    main()
