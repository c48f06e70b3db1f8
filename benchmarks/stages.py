"""Where a warm Lorenz trial of ISINDy spends its time, on one core, beside that core's peak.

Each stage is compiled alone and run on batches as a sweep does. Compilation is not counted.
"""

import dataclasses
from typing import Any

from .timing import machine, print_table, quick, seconds, start_child

BATCH = 16
NOISE = 0.1
PEAK_SIZE = 1024


def measure(batches: int) -> dict[str, Any]:
    import jax
    import jax.numpy as jnp
    import numpy as np

    import isindy_jax as ij
    from isindy_jax._compile.kernels import one_at_a_time
    from isindy_jax._methods.isindy import centred, moments
    from isindy_jax._methods.problem import Problem
    from isindy_jax._methods.run import run_method
    from isindy_jax._steps.spline.gcv import GRID_SIZE
    from isindy_jax._steps.stls import select_from_gram

    lorenz, library, method = ij.systems.lorenz(), ij.Polynomial(3, bias=False), ij.ISINDy(0.8)
    t, (samples, states) = jnp.asarray(lorenz.t), lorenz.states.shape
    problem = Problem(t, jnp.asarray(lorenz.states), library, t.shape, complete=True)
    prepared, smoother = method.prepare(problem), ij.PenalizedSpline()
    rows = []

    def stage(name: str, operations: float, function: Any, trials: Any) -> Any:
        @jax.jit
        def program(trials: Any, prepared: Any) -> Any:
            return jax.lax.map(jax.vmap(lambda trial: function(trial, prepared)), trials)

        result = jax.block_until_ready(program(trials, prepared))
        time = seconds(lambda: program(trials, prepared), repeats=5) / (batches * BATCH)
        rows.append([name, time, operations])
        return result

    def products_of(x: Any, _: Any) -> Any:
        return one_at_a_time(moments, problem, x)[0]

    def select(x: Any, products: Any) -> Any:
        thresholds = method.thresholds(problem)
        return select_from_gram(products, lambda: centred(problem, x)[:2], samples, thresholds)

    def whole(y: Any, prepared: Any) -> Any:
        return run_method(method, dataclasses.replace(problem, y=y.T), prepared).coefficients

    # Only the operations in matrix products are counted: three for the lighter half of the GCV
    # curve, which is all that these data need, and one for the Gram.
    curve = 3 * 2 * states * samples * GRID_SIZE // 2
    products = 2 * problem.n_terms * (problem.n_terms + states) * samples
    keys = jax.random.split(jax.random.key(0), (batches, BATCH))
    y = stage("Noise", 0, lambda key, _: lorenz.observe(key, NOISE).T, keys)
    x = stage("Smoothing", curve, lambda y, p: smoother(t, y.T, p.basis).values.T, y)
    gram = stage("Library, integrals and Gram", products, products_of, x)
    _, certain = stage("Thresholding", 0, lambda both, _: one_at_a_time(select, *both), (x, gram))
    stage("Whole fit, with refits by QR", curve + products, whole, y)

    square, multiply = jnp.ones((PEAK_SIZE, PEAK_SIZE)), jax.jit(jnp.matmul)
    peak = 2 * PEAK_SIZE**3 / seconds(lambda: multiply(square, square), repeats=6)
    return {"rows": rows, "peak": peak, "refitted": 1 - float(np.mean(certain))}


def main() -> None:
    result = start_child(measure, 2 if quick(__doc__) else 64, on=[0])()
    peak = result["peak"]
    print(f"Lorenz at {NOISE:.0%} noise: 1,001 samples, 19 terms, one core, warm.\n")
    print_table(
        ["Stage", "µs per trial", "Matrix-product GFLOP/s", "Share of peak"],
        [
            [
                name,
                time * 1e6,
                *([count / time / 1e9, f"{count / time / peak:.0%}"] if count else ["", ""]),
            ]
            for name, time, count in result["rows"]
        ],
    )
    print(f"Peak: {peak / 1e9:.1f} GFLOP/s, in a float64 product of order {PEAK_SIZE:,}.")
    print(f"{result['refitted']:.1%} of trials were too close to a threshold and were refitted.")
    print(machine())


if __name__ == "__main__":
    main()
