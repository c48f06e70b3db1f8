"""Fits per second of a vmapped `calibrate`, over those of `least_squares` with `solve_ivp`.

SciPy starts from the true values and `calibrate` from no guess. Compilation is not counted.
"""

import functools

import jax
import numpy as np

from ..timing import in_turns, machine, print_table, quick, seconds
from . import held_out
from .judging import SAME_OPTIMUM, Law

BATCH, BY_SCIPY, FIRST_SEED = 64, 6, 2000

# Of SciPy's solver. Its optima then have the χ² of ours, which the last column checks.
TOLERANCE = 1e-7


def compare(law: Law, batch: int, rounds: int) -> tuple:
    ys = np.stack([law.observe(FIRST_SEED + draw) for draw in range(batch)])
    ours = functools.partial(jax.jit(jax.vmap(law.calibrate)), ys)

    def theirs() -> list[np.ndarray]:
        return [law.least_squares(law.truth, y, TOLERANCE) for y in ys[:BY_SCIPY]]

    found = zip(law.values(ours()), theirs(), ys, strict=False)
    same = [law.misfit(a, y) < law.misfit(b, y) + SAME_OPTIMUM for a, b, y in found]
    rates = in_turns(
        {"ours": lambda: batch / seconds(ours), "theirs": lambda: len(same) / seconds(theirs)},
        rounds,
    )
    ratio = np.median(rates["ours"] / rates["theirs"])
    return law.name, np.median(rates["ours"]), np.median(rates["theirs"]), ratio, np.mean(same)


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    laws, sizes = (held_out.LAWS[:1], (2, 1)) if smoke else (held_out.LAWS, (BATCH, 2))
    rows = [compare(law, *sizes) for law in laws]
    print_table(("Law", "`calibrate`, per s", "SciPy, per s", "Ratio", "As good a fit"), rows)
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log([row[3] for row in rows]))):.3g}")
