"""Whole-process time to a first answer on examples/yeast.csv, against a PySINDy script.

Imports and compilation are counted. A first run has an empty compile cache.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .timing import machine, print_table, quick, seconds

ROOT = Path(__file__).parent.parent
YEAST = str(ROOT / "examples" / "yeast.csv")
PYSINDY_SCRIPT = """
import sys
import numpy as np
import pysindy as ps

t, y = np.loadtxt(sys.argv[1], delimiter=",", skiprows=2).T
model = ps.SINDy(ps.STLSQ(threshold=1e-4), ps.PolynomialLibrary(3))
model.fit(y[:, None], t=t, feature_names=["yeast"]).print(precision=6)
"""


def run(*arguments: str, cache: str = "") -> None:
    environment = os.environ | {"ISINDY_CACHE_DIR": cache, "ISINDY_NO_CACHE": "0"}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)


def main() -> None:
    smoke = quick(__doc__)
    peer = "PySINDy script"
    methods = {"isindy fit --threshold 1e-4": ["--threshold", "1e-4"]}
    if not smoke:
        methods = {"isindy fit": [], **methods}
    times: dict[str, float] = {}
    # Rounds alternate between the contenders, so that a slow spell falls on all of them.
    for _ in range(1 if smoke else 2):
        with tempfile.TemporaryDirectory() as cache:
            jobs = {
                peer: ["-c", PYSINDY_SCRIPT, YEAST],
                "isindy --help": ["-m", "isindy_cli", "-h"],
            }
            for name, flags in methods.items():
                for which in ("first run", "second run"):
                    jobs[f"{name}, {which}"] = ["-m", "isindy_cli", "fit", YEAST, *flags]
            for name, arguments in jobs.items():
                folder = os.path.join(cache, name.partition(",")[0])
                elapsed = seconds(functools.partial(run, *arguments, cache=folder))
                times[name] = min(elapsed, times.get(name, elapsed))
    print(machine(), end="\n\n")
    print_table(
        ["Whole process", "Seconds", "Times the PySINDy script"],
        [(name, elapsed, elapsed / times[peer]) for name, elapsed in times.items()],
    )


if __name__ == "__main__":
    main()
