"""The default fit as an accelerator gets it, run on the CPU: its loop steps and its agreement."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

import isindy_jax as ij
from isindy_jax._compile.devices import accelerator_path
from isindy_jax._methods.run import run_method

from .loop_steps import counting
from .timing import machine, print_table, quick

LEVELS = (0.0, 0.01, 0.05, 0.2)


def rows(system: ij.systems.System, draws: int) -> Iterator[tuple]:
    """A row for each noise level. The library is `fit`'s own, and the record is padded as there."""
    method, count = ij.MaximumLikelihood(), None
    for level in LEVELS:
        steps, same, apart = [], [], []
        for i in range(draws):
            fit = ij.fit(system.t, np.array(system.observe(jax.random.key(7000 + i), level)))
            padded = fit.problem.padded()
            with accelerator_path():
                count = count or counting(
                    lambda y, like=padded: run_method(method, dataclasses.replace(like, y=y)),
                    padded.y,
                )
                estimate, taken = count(padded.y)
            found, errors = np.asarray(estimate.coefficients), np.asarray(fit.standard_errors)
            chosen = np.asarray(fit.coefficients) != 0
            steps.append(taken)
            same.append(((found != 0) == chosen).all())
            apart.append(np.max(np.abs(found - fit.coefficients)[chosen] / errors[chosen]))
        agreement = f"{sum(same)} of {draws}", f"{max(apart):.0e}"
        yield system.name, f"{level:.0%}", np.median(steps), max(steps), *agreement


if __name__ == "__main__":
    draws = 1 if quick(__doc__) else 5
    systems = [ij.systems.lorenz(), ij.systems.lotka_volterra()][: 1 if draws == 1 else None]
    print(f"1,001 samples, and a cubic library. {machine()}\n")
    print_table(
        ("System", "Noise", "Loop steps", "At most", "The CPU's terms", "Standard errors apart"),
        (row for system in systems for row in rows(system, draws)),
    )
