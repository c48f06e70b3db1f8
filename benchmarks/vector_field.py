"""One call of a fitted Lorenz model's right-hand side, beside PySINDy's predict on one state."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import isindy_jax as ij

from . import peers, timing


def main() -> None:
    calls = 50 if timing.quick(__doc__) else 1_000
    system = ij.systems.lorenz()
    peer = peers.fitted(system.t, system.states, peers.THRESHOLDS["lorenz"])
    model = ij.SparseODE(ij.Polynomial(3, bias=False), np.asarray(peer.coefficients()))
    compiled, plain = jax.jit(lambda x: model(0.0, x)), model.to_numpy()
    x = np.array(system.initial_condition)
    on_device = jax.device_put(x)
    contenders: dict[str, Callable[[], Any]] = {
        "PySINDy predict": lambda: peer.predict(x[None]),
        "jax.jit, JAX array in and out": lambda: compiled(on_device).block_until_ready(),
        "jax.jit, NumPy in and out": lambda: np.asarray(compiled(x)),
        "model.to_numpy()": lambda: plain(0.0, x),
    }
    times = {}
    for name, call in contenders.items():
        np.testing.assert_allclose(np.ravel(call()), np.ravel(peer.predict(x[None])), atol=1e-9)

        def loop(call: Callable[[], Any] = call) -> None:
            for _ in range(calls):
                call()

        times[name] = timing.seconds(loop, repeats=5) / calls
    print(f"One state, 19 terms, one core, compilation left out. {timing.machine()}\n")
    timing.print_table(
        ["Call", "Microseconds", "x PySINDy"],
        [[name, 1e6 * each, times["PySINDy predict"] / each] for name, each in times.items()],
    )


if __name__ == "__main__":
    main()
