"""The default estimator on a wide problem and on long ones, each in a process of its own."""

import numpy as np

from .timing import machine, peak_memory, print_table, quick, seconds, start_child


def fit_once(name: str, samples: int | None, noise: float) -> list:
    import jax

    import isindy_jax as ij

    system = ij.systems.get(name)
    if samples is not None:
        system = system.replace(t=np.linspace(0, 100, samples))
    y, fits = system.observe(jax.random.key(0), noise), []
    first = seconds(lambda: fits.append(ij.fit(system.t, y)) or fits)
    again = seconds(lambda: ij.fit(system.t, y))
    truth = np.asarray(system.coefficients(fits[0].model.library))
    right = np.array_equal(np.asarray(fits[0].coefficients) != 0, truth != 0)
    return [name, len(y), truth.size, "yes" if right else "no", first, again, peak_memory()]


if __name__ == "__main__":
    cases = [("lorenz96", None), ("lorenz", 100_000), ("lorenz", 1_000_000)]
    if quick(__doc__):
        cases = [("logistic", None)]
    print(machine(), end="\n\n")
    header = ("System, 5% noise", "Samples", "Candidates", "True terms")
    rows = [start_child(fit_once, *case, 0.05)() for case in cases]
    print_table((*header, "First fit, s", "Compiled, s", "Peak memory, GB"), rows)
