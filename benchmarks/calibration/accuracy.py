"""How often `calibrate` reaches the optimum with no guesses, and how often its intervals cover."""

import numpy as np

from ..timing import machine, print_table, quick
from . import development, held_out
from .judging import SAME_OPTIMUM, Law, Trial, trial

DRAWS, FIRST_SEED = 40, 3000

# SciPy from all ones can take a minute to fail, so it gets the first few draws only.
DRAWS_FROM_ONES = 5


def _row(name: str, hidden: str, trials: list[Trial]) -> tuple:
    ours = np.mean([each.ours < SAME_OPTIMUM for each in trials])
    ones = np.mean([each.ones < SAME_OPTIMUM for each in trials if each.ones is not None])
    return name, hidden, ours, ones, np.mean(np.concatenate([each.covered for each in trials]))


def report(laws: tuple[Law, ...], draws: int) -> None:
    rows, every = [], []
    for law in laws:
        trials = [trial(law, FIRST_SEED + draw, draw < DRAWS_FROM_ONES) for draw in range(draws)]
        rows.append(_row(law.name, ", ".join(law.hidden), trials))
        every += trials
    header = "Law", "Hidden", "`calibrate`", "SciPy from ones", "Coverage"
    print_table(header, [*rows, _row("All", "", every)])


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    if smoke:
        report(development.LAWS[:1], 2)
    else:
        report(held_out.LAWS, DRAWS)
