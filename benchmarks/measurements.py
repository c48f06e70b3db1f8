"""Exact recovery by the default estimator from data with the faults of real measurements.

A case is the paper's Lotka-Volterra system, 1,001 samples and 10% noise, unless it says otherwise.
"""

import numpy as np

from . import lab_data
from .recovery import SEED
from .timing import machine, print_table, quick

if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    count = 2 if smoke else 100
    rows = []
    for make in lab_data.CASES[: 1 if smoke else None]:
        cases = (make(np.random.default_rng([SEED, draw])) for draw in range(count))
        right = [lab_data.selected(case.fit()) == case.terms for case in cases]
        rows.append((make.__doc__, float(np.mean(right))))
    print_table(("Data", f"Share of {count} draws with exactly the true terms"), rows)
