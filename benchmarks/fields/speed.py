"""A warm `fit_pde` beside PySINDy's weak form; its growth with the grid; and its memory."""

import functools
from collections.abc import Iterator

import numpy as np

import isindy_jax as ij

from .. import timing
from . import peer
from .data import DEVELOPMENT, Solution, reaction_diffusion

NOISE = 0.1


def _fit(solution: Solution, u: np.ndarray) -> ij.FieldFit:
    return ij.fit_pde(solution.t, solution.axes, u)


def against_the_peer(name: str, rounds: int) -> tuple:
    solution = DEVELOPMENT[name]()
    u = solution.noisy(NOISE, 0)
    ours, theirs = (functools.partial(each, solution, u) for each in (_fit, peer.fitted))
    first = timing.seconds(ours)
    contenders = {"ours": lambda: timing.seconds(ours), "theirs": lambda: timing.seconds(theirs)}
    mine, others = timing.in_turns(contenders, rounds).values()
    return name, " x ".join(map(str, u.shape)), first, *map(timing.summary, (mine, others / mine))


def growth(factors: tuple[int, ...]) -> Iterator[tuple]:
    """Burgers' solution on finer and finer grids, by splines."""
    from scipy.interpolate import RectBivariateSpline

    coarse = DEVELOPMENT["burgers"]()
    spline = RectBivariateSpline(coarse.t, *coarse.axes, coarse.u[..., 0], kx=5, ky=5)
    for factor in factors:
        t, x = (np.linspace(a[0], a[-1], factor * len(a)) for a in (coarse.t, *coarse.axes))
        solution = Solution(t, (x,), spline(t, x)[..., None], coarse.truth)
        fit = functools.partial(_fit, solution, solution.noisy(NOISE, 0))
        seconds = timing.seconds(fit, repeats=4)
        yield (
            f"{solution.u.size:,}",
            seconds,
            1e9 * seconds / solution.u.size,
            fit().equations(3)[0],
        )


def large(points: int, times: int) -> list:
    """The peak counts the solver and the noise too."""
    solution = reaction_diffusion(points, times)
    u = solution.noisy(NOISE, 0)
    first, warm = (timing.seconds(lambda: _fit(solution, u)) for _ in range(2))
    fit = _fit(solution, u)
    found = tuple({fit.terms[j] for j in np.flatnonzero(row)} for row in fit.coefficients)
    exact = found == tuple(map(set, solution.truth))
    return [" x ".join(map(str, u.shape)), first, warm, timing.peak_memory(), exact]


if __name__ == "__main__":
    smoke = timing.quick(__doc__)
    print(timing.machine(), end="\n\n")
    names = ["burgers", "kuramoto_sivashinsky", "kdv", "reaction_diffusion"][: 1 if smoke else None]
    timing.print_table(
        ("Equation", "Values", "First call, s", "Warm, s", "PySINDy's time over that"),
        (against_the_peer(name, 1 if smoke else 5) for name in names),
    )
    found = growth((1,) if smoke else (1, 4, 16))
    timing.print_table(("Values", "Warm, s", "Nanoseconds a value", "Result"), found)
    timing.print_table(
        ("Values", "First call, s", "Warm, s", "Peak memory, GB", "Exact"),
        [timing.start_child(large, *((48, 40) if smoke else (256, 200)))()],
    )
