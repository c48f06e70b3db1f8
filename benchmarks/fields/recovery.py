"""How often `fit_pde` finds exactly the true terms, beside PySINDy's weak form at its best."""

from collections.abc import Iterator

import numpy as np

import isindy_jax as ij

from ..timing import machine, print_table, quick
from . import peer
from .data import DEVELOPMENT, HELD_OUT, Solution

SEED = 5000  # No constant was chosen on these draws.
LEVELS = {"kuramoto_sivashinsky": (0.5, 1.0), "kdv": (0.5, 1.0), "reaction_diffusion": (0.1,)}
USUAL_LEVEL = 0.2
# PySINDy's library has no derivative of a power beyond the first.
BEYOND_THE_PEER = ("cahn_hilliard", "porous_medium")


def row(name: str, solution: Solution, level: float, draws: int, peer_draws: int) -> tuple:
    errors, covered, silent, size = [], [], 0, 0
    for draw in range(draws):
        fit = ij.fit_pde(solution.t, solution.axes, solution.noisy(level, SEED + draw))
        truth = np.array([[side.get(term, 0) for term in fit.terms] for side in solution.truth])
        found, true, size = np.asarray(fit.coefficients), truth != 0, len(fit.terms)
        if ((found != 0) == true).all():
            errors.append(np.abs(found[true] / truth[true] - 1).max())
            covered.append(
                np.abs(found - truth)[true] < 1.96 * np.asarray(fit.standard_errors)[true]
            )
        else:
            silent += not fit.warnings
    terms = tuple(map(set, solution.truth))
    theirs = [
        [each == terms for each in peer.supports(solution, solution.noisy(level, SEED + draw))]
        for draw in range(peer_draws * (name not in BEYOND_THE_PEER))
    ]
    rates = len(errors) / draws, np.sum(np.array(errors) < 0.05) / draws, silent / draws
    best = np.mean(theirs, axis=0).max() if theirs else ""
    return name, f"{level:.0%}", size, draws, *rates, np.median(errors), np.mean(covered), best


def rows() -> Iterator[tuple]:
    for name, build in (DEVELOPMENT | HELD_OUT).items():
        draws = (100, 10) if len(build().axes) == 1 else (20, 2)
        for level in LEVELS.get(name, (USUAL_LEVEL,)):
            yield row(name, build(), level, *draws)


def pure_noise(draws: int) -> float:
    t, x = np.arange(101.0), np.arange(256.0)
    noise = (np.random.default_rng(SEED + i).normal(size=(len(t), len(x))) for i in range(draws))
    return float(np.mean([not ij.fit_pde(t, x, u).coefficients.any() for u in noise]))


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    header = "Equation", "Noise", "Candidates", "Draws", "Exact", "And within 5%", "Wrong, unwarned"
    found = [row("burgers", DEVELOPMENT["burgers"](), 0.02, 3, 1)] if smoke else rows()
    print_table((*header, "Median worst error", "95% intervals cover", "PySINDy"), found)
    print(f"Pure noise gave u_t = 0 in {pure_noise(3 if smoke else 200):.3f} of draws.")
