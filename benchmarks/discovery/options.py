"""The flags that the benchmarks of `discover` share."""

import argparse
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..timing import machine

# The held-out figures are also from draws that no choice was made on.
FIRST_SEEDS = {"development": 0, "held-out": 5000}

Cases = Mapping[str, Sequence[str]]


class Options(NamedTuple):
    names: Sequence[str]
    seeds: range


def options(
    description: str | None, sets: Cases, draws: int, usual: Cases | None = None
) -> Options:
    """Parse the command line and print the machine.

    `sets` has the cases of each `--set`, and `usual` those that run without `--only`, if not all.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smoke run: one case, one draw")
    parser.add_argument("--set", choices=FIRST_SEEDS, default="development")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these cases of the set")
    if draws:
        parser.add_argument("--draws", type=int, default=draws, help="for each case")
        parser.add_argument("--first-seed", type=int)
    parser.set_defaults(draws=draws, first_seed=None)
    given = parser.parse_args()
    names = given.only or (usual or sets)[given.set]
    if unknown := [name for name in names if name not in sets[given.set]]:
        parser.error(f"{unknown} are not among the {given.set} cases: {list(sets[given.set])}")
    if draws and given.draws < 1:
        parser.error("--draws must be at least 1")
    first = FIRST_SEEDS[given.set] if given.first_seed is None else given.first_seed
    seeds = range(first, first + given.draws)
    print(machine(), end="\n\n")
    return Options(names[:1], seeds[:1]) if given.quick else Options(names, seeds)


def either_set(names: Sequence[str]) -> Cases:
    """For cases that are not split: the sets then differ only in their seeds."""
    return dict.fromkeys(FIRST_SEEDS, names)
