"""`discover` on SINDy-PI's x' = 0.6 - 1.5 x/(0.3 + x), from 4 runs of 160 samples.

The cases are the absolute levels of the noise.
"""

import numpy as np

import isindy_jax as ij
from isindy_jax._systems.laws import Law

from ..timing import print_table
from .judging import has_true_form, runs
from .options import either_set, options

DRAWS = 20
SAMPLES, STEP = 160, 0.05
LAW = Law(
    "enzyme with an influx",
    "rational",
    "Kaheman, Kutz and Brunton 2020",
    "x' = j - V*x/(K + x)",
    {"j": 0.6, "V": 1.5, "K": 0.3},
    STEP * (SAMPLES - 1),
    ((0.5,), (1.0,), (2.0,), (1.5,)),
)


def trial(noise: float, seed: int) -> tuple[bool, bool]:
    t, clean = runs(LAW, 4, 0, samples=SAMPLES)
    y = clean + noise * np.random.default_rng(seed).normal(size=np.shape(clean))
    fit = ij.discover(t, list(y), names=["x"], progress=False)
    right = [has_true_form(candidate, LAW) for candidate in fit.candidates]
    return right[0], any(right)


if __name__ == "__main__":
    levels, seeds = options(__doc__, either_set(("0.02", "0.04")), DRAWS)
    print(f"{len(seeds)} draws at each level.\n")
    rows = ((level, *np.mean([trial(float(level), s) for s in seeds], axis=0)) for level in levels)
    print_table(("Absolute noise", "True form first", "Among the candidates"), rows)
