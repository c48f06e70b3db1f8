"""Run every benchmark in turn, each in a process of its own. `--quick` makes it a smoke run."""

import subprocess
import sys

from .timing import quick

SPEED = (
    "throughput",
    "stages",
    "cores",
    "scale",
    "memory",
    "accelerator",
    "wide",
    "long_records",
    "large_fits",
    "first_answer",
    "waiting",
    "vector_field",
    "gradients",
    "calibration.speed",
    "fields.speed",
)
ACCURACY = (
    "recovery",
    "breadth",
    "noise_models",
    "measurements",
    "hidden_states",
    "experiments",
    "measured_files",
    "false_warnings",
    "learning",
    "maps",
    "fields.recovery",
    "calibration.accuracy",
    "calibration.measured",
)
DISCOVERY = ("laws", "polynomials", "rational", "measured", "speed")

if __name__ == "__main__":
    flags = ["--quick"] if quick(__doc__) else []
    jobs = dict.fromkeys(SPEED + ACCURACY, flags)
    jobs |= {f"discovery.{name}": flags or ["--set", "held-out"] for name in DISCOVERY}
    for name, arguments in jobs.items():
        print(f"## {name}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True)
