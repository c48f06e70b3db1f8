"""The wait for new data: cold fits, the disk cache, many runs, and what padding costs.

Every figure comes from a new process. Compilation is counted unless a row says warm, and imports
are not. The peer is the package at the commit before padding and stages, taken from git.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .timing import machine, print_table, quick, seconds, summary

ROOT = Path(__file__).parent.parent
PEER = "7e50ee2"
LENGTHS = np.geomspace(20, 1000, 12).round().astype(int).tolist()
# Just above a size, padding costs the most.
WARM_LENGTHS = (20, 105, 409, 1041, 5201)


def series(samples: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Predator and prey from a random start, with 2% noise."""
    from scipy.integrate import solve_ivp

    def field(t: float, x: np.ndarray) -> list[float]:
        return [x[0] * (1 - 0.5 * x[1]), x[1] * (0.3 * x[0] - 0.8)]

    rng, t = np.random.default_rng(seed), np.linspace(0, 10, samples)
    states = solve_ivp(field, (0, 10), rng.uniform(0.5, 1.5, 2), t_eval=t, rtol=1e-9).y.T
    return t, states + 0.02 * states.std(axis=0) * rng.normal(size=states.shape)


def job(kind: str, lengths: list[int]) -> list[float]:
    """Seconds for each length: `cold` fits it and prints, `runs` fits all as one, `warm` refits."""
    import jax

    import isindy_jax as ij

    data = [series(samples, seed) for seed, samples in enumerate(lengths)]
    jax.devices()
    if kind == "cold":
        return [seconds(lambda d=d: str(ij.fit(*d))) for d in data]
    if kind == "runs":
        runs = [list(part) for part in zip(*data, strict=True)]
        first = seconds(lambda: ij.fit(*runs))
        return [first - seconds(lambda: ij.fit(*runs), repeats=3)]
    if kind == "unpadded":
        from isindy_jax._compile import sizes

        sizes.SIZES = tuple(lengths)
    return [seconds(lambda d=d: ij.fit(*d), repeats=12) for d in data]


def measure(kind: str, lengths: list[int], cache: str = "", package: Path = ROOT) -> np.ndarray:
    """`job` in a new process. Without a `cache` it gets an empty one."""
    script = (
        "import json, sys; from benchmarks.waiting import job; sys.path.insert(0, sys.argv[1]);"
        "print(json.dumps(job(*json.loads(sys.argv[2]))))"
    )
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"ISINDY_CACHE_DIR": cache or empty, "ISINDY_NO_CACHE": "0"}
        command = [sys.executable, "-c", script, str(package), json.dumps([kind, lengths])]
        output = subprocess.check_output(command, cwd=ROOT, env=environment)
    return np.array(json.loads(output.splitlines()[-1]))


def check_out(commit: str, folder: Path) -> None:
    archive = folder / "package.tar"
    subprocess.run(["git", "archive", "-o", archive, commit, "isindy_jax"], cwd=ROOT, check=True)
    with tarfile.open(archive) as file:
        file.extractall(folder, filter="data")


def one_round(lengths: list[int], runs: int, peer: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        cold, again = (measure("cold", lengths, cache) for _ in range(2))
    figures = {
        "The first fit, in seconds": cold[0],
        f"All {len(lengths)} series, over the first": cold.sum() / cold[0],
        "All of them in a second process, over that first": again.sum() / cold[0],
    }
    for samples in (lengths[0], 600, lengths[-1]):
        before = measure("cold", [samples], package=peer)[0]
        now = cold[0] if samples == lengths[0] else measure("cold", [samples])[0]
        figures[f"A first fit of {samples:,} samples, over the same at {PEER}"] = now / before
    many, one = (measure("runs", each)[0] for each in ([20] * runs, [20 * runs]))
    return figures | {f"Compiling for {runs} runs, over one run as long": many / one}


def main() -> None:
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    if smoke:
        print_table(["Measure", "Seconds"], [("The first fit", measure("cold", LENGTHS[:1])[0])])
        return
    with tempfile.TemporaryDirectory() as folder:
        peer = Path(folder)
        check_out(PEER, peer)
        rounds = [one_round(LENGTHS, 50, peer) for _ in range(5)]
        rows = [(name, summary(np.array([r[name] for r in rounds]))) for name in rounds[0]]
        print_table(["Measure", "Median of five rounds"], rows)

        # Two turns each, so that a slow spell does not fall on one contender alone.
        lengths, turns = list(WARM_LENGTHS), (("warm", ROOT), ("unpadded", ROOT), ("warm", peer))
        times = [[measure(k, lengths, folder, p) for k, p in turns] for _ in range(2)]
        padded, unpadded, before = np.min(times, axis=0)
    print_table(
        ["Samples", "Warm fit, ms", "Over unpadded", f"Over {PEER}"],
        zip(lengths, 1e3 * padded, padded / unpadded, padded / before, strict=True),
    )


if __name__ == "__main__":
    main()
