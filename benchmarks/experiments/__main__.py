"""The default estimator on experiments that are hard to search, and on noise that grows.

Each draw is fitted, and fitted again told the true terms. A search should never lose to that.
"""

import dataclasses

import numpy as np

import isindy_jax as ij

from ..lab_data import Case, selected
from ..recovery import SEED
from ..timing import machine, print_table, quick
from . import development, held_out
from .building import Draw
from .judging import judge


def cases(draw: Draw, count: int) -> list[Case]:
    return [draw(np.random.default_rng([SEED, number])) for number in range(count)]


def search(title: str, experiments: list, count: int) -> None:
    rows = [
        (kind, name, *np.mean([judge(case) for case in cases(draw, count)], axis=0))
        for kind, name, draw in experiments
    ]
    rows.append(("All", "", *np.mean([row[2:] for row in rows], axis=0)))
    header = "True terms", "Named as a rival", "Wrong with no warning", "Outscored by the truth"
    print_table((title, f"{count} draws", *header), rows)


def growing_noise(experiments: list, count: int) -> None:
    def rate(draw: Draw, noise: str) -> float:
        method = ij.MaximumLikelihood(noise=noise)
        told = (
            dataclasses.replace(each, options=each.options | {"method": method})
            for each in cases(draw, count)
        )
        return float(np.mean([selected(case.fit()) == case.terms for case in told]))

    forms = "auto", "proportional"
    rows = (
        (name, *(rate(draw, form) for form in forms))
        for kind, name, draw in experiments
        if kind == "Growing noise"
    )
    print_table((f"True terms in {count} draws", *forms), rows)


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    if smoke:
        search("Development", development.EXPERIMENTS[-1:], 2)
    else:
        search("Development", development.EXPERIMENTS, 20)
        search("Held out", held_out.EXPERIMENTS, 20)
        growing_noise(development.EXPERIMENTS + held_out.EXPERIMENTS, 100)
