"""The memory of a sweep's batches in the programs that an accelerator gets, compiled on the CPU.

The widths are those for a device that does not report its memory, which counts as 4 GB.
"""

import jax
import numpy as np

import isindy_jax as ij
from isindy_jax._compile.batches import budget
from isindy_jax._compile.devices import NARROW, accelerator_path
from isindy_jax._studies.design import design
from isindy_jax._studies.running.runner import Runner

from .timing import machine, print_table, quick

LIBRARY = ij.Polynomial(3, bias=False)
THRESHOLDS = {"threshold": tuple(np.linspace(0.1, 1, 30))}
# Label -> the method, more axes, the horizon of a re-simulation, and the chunk size.
SWEEPS = {
    "ISINDy": (ij.ISINDy(0.8), {}, None, None),
    "ISINDy, 30 thresholds, re-simulated": (ij.ISINDy(0.8), THRESHOLDS, 5.0, None),
    "Default": (ij.MaximumLikelihood(), {}, None, None),
    "Default, re-simulated": (ij.MaximumLikelihood(), {}, 5.0, None),
    "Default, parallel in time": (ij.MaximumLikelihood(), {}, None, NARROW),
}


def row(label: str) -> tuple:
    method, axes, horizon, chunk_size = SWEEPS[label]
    axes, key = axes | {"noise": (0.05,)}, jax.random.key(0)
    (case,) = design(ij.systems.lorenz(), LIBRARY, method, axes, 1, key, horizon)[1]
    runner = Runner(case, chunk_size)
    width, planned = runner.batches.width, runner.batches.planned
    taken = runner.memory(width)
    return label, taken / width / 1e6, width, planned / 1e6, taken / 1e6, planned / taken


if __name__ == "__main__":
    labels = list(SWEEPS)[: 1 if quick(__doc__) else None]
    print(f"Lorenz: 1,001 samples, 19 terms. A batch may take {budget() / 1e6:,.0f} MB.")
    print(machine(), end="\n\n")
    header = ("Sweep", "MB a trial", "Width", "Planned (MB)", "Compiled (MB)", "Ratio")
    with accelerator_path():
        print_table(header, map(row, labels))
