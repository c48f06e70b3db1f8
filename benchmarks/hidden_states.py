"""Exact recovery by the default estimator where much of the state is never seen.

A model with a hidden state is right if it has the true terms, or those of a form that is equal
under rescaling that state and adding a constant to it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import isindy_jax as ij

from .lab_data import Case, noisy, selected, solve
from .recovery import SEED
from .timing import machine, print_table, quick, seconds

STEPS = np.arange(501)
QUADRATIC = ij.Polynomial(2)


@dataclasses.dataclass(frozen=True)
class Unseen(Case):
    """`shifted` holds the other sets of terms that are as right."""

    shifted: tuple[tuple[set[str], ...], ...] = ()

    def is_right(self, fit: ij.Fit) -> bool:
        return selected(fit) in (self.terms, *self.shifted)


def _case(t: Any, y: Any, *forms: str, **options: Any) -> Unseen:
    """Each form lists the equations with `|` between them, and their terms with commas."""
    sets = [tuple(set(filter(None, row.split(","))) for row in form.split("|")) for form in forms]
    return Unseen(t, y, sets[0], options, tuple(sets[1:]))


def lorenz(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    """From a random point of the attractor."""

    def field(t: float, s: Any) -> list[float]:
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    start = np.add((-8, 8, 27), rng.normal(size=3))
    return solve(field, solve(field, start, np.array([0, rng.uniform(1, 5)]))[-1], t)


def sparse_van_der_pol(rng: np.random.Generator) -> Unseen:
    """Van der Pol, μ = 0.5, from position alone: 50 samples, step 2, 7.4% noise, cubic library"""
    t = 2.0 * STEPS[:50]
    x = solve(lambda t, s: (s[1], 0.5 * (1 - s[0] ** 2) * s[1] - s[0]), rng.normal(size=2), t)
    return _case(t, noisy(rng, x[:, 0], 0.074), "x'|x,x',x^2 x'", names="x", order=2)


def lorenz_in_turns(rng: np.random.Generator) -> Unseen:
    """Lorenz, one channel at a time for ten steps of 0.025: 404 values, variance 0.05, cubic"""
    t = 0.025 * STEPS[:404]
    y = lorenz(rng, t) + 0.05**0.5 * rng.normal(size=(len(t), 3))
    y[STEPS[:404, None] // 10 % 3 != np.arange(3)] = np.nan
    return _case(t, y, "x,y|x,y,x z|z,x y", names=["x", "y", "z"])


def lorenz_without_y(rng: np.random.Generator) -> Unseen:
    """Lorenz with y hidden: step 0.01, 1% noise, quadratic library"""
    t = 0.01 * STEPS
    y = noisy(rng, lorenz(rng, t)[:, ::2], 0.01)
    return _case(t, y, "x,y|z,x y|x,y,x z", names=["x", "z"], hidden=["y"], library=QUADRATIC)


def _without_h(
    rng: np.random.Generator, field: Callable, start: Any, step: float, *forms: str, **options: Any
) -> Unseen:
    """The last state is hidden, and the others have 1% noise."""
    t, start = step * STEPS, np.multiply(start, rng.uniform(0.8, 1.2, len(start)))
    y = noisy(rng, solve(lambda t, s: field(*s), start, t)[:, :-1], 0.01)
    return _case(t, y, *forms, names=["x", "y"][: y.shape[1]], hidden=["h"], **options)


def chen(rng: np.random.Generator) -> Unseen:
    """Chen's system with its second state hidden, quadratic library"""

    def field(x: float, y: float, h: float) -> list[float]:
        return [35 * (h - x), x * h - 3 * y, -7 * x - x * y + 28 * h]

    return _without_h(rng, field, (-3, 20, 2), 0.005, "x,h|y,x h|x,h,x y", library=QUADRATIC)


def rikitake(rng: np.random.Generator) -> Unseen:
    """Rikitake's dynamo with its third state hidden, quadratic library"""

    def field(x: float, y: float, h: float) -> list[float]:
        return [h * y - 2 * x, (h - 5) * x - 2 * y, 1 - x * y]

    forms = "x,y h|x,y,x h|1,x y", "x,y,y h|y,x h|1,x y"
    return _without_h(rng, field, (2, 1, 3), 0.06, *forms, library=QUADRATIC)


def shimizu_morioka(rng: np.random.Generator) -> Unseen:
    """The Shimizu-Morioka system with its velocity hidden, quadratic library"""

    def field(x: float, y: float, h: float) -> list[float]:
        return [h, x**2 - 0.45 * y, x - 0.75 * h - x * y]

    return _without_h(rng, field, (1, 0.5, 0.3), 0.1, "h|y,x^2|x,h,x y", library=QUADRATIC)


def laser(rng: np.random.Generator) -> Unseen:
    """A laser's intensity, with the inversion hidden, cubic library"""

    def field(x: float, h: float) -> list[float]:
        return [x * (h - 1), 0.1 * (2 - h - x * h)]

    return _without_h(
        rng, field, (0.1, 1.5), 0.1, "x,x h|1,h,x h", "x h|1,x,h,x h", "x,x h|x,h,x h"
    )


def brusselator(rng: np.random.Generator) -> Unseen:
    """The Brusselator with its second state hidden, cubic library"""

    def field(x: float, h: float) -> list[float]:
        return [1 - 4 * x + x**2 * h, 3 * x - x**2 * h]

    return _without_h(rng, field, (1, 1), 0.04, "1,x,x^2 h|x,x^2 h")


def nothing_hidden(rng: np.random.Generator) -> Unseen:
    """A cubic decay that needs no hidden state, given one, cubic library"""
    return _without_h(rng, lambda x, h: (-0.5 * x - x**3, 0), (2, 0), 0.01, "x,x^3|")


def third_order(rng: np.random.Generator) -> Unseen:
    """Arneodo's jerk equation, `order=3`, cubic library"""
    t = 0.06 * STEPS
    x = solve(
        lambda t, s: (*s[1:], 5.5 * s[0] - 3.5 * s[1] - s[2] - s[0] ** 3),
        rng.uniform(0.1, 0.5, 3),
        t,
    )
    return _case(t, noisy(rng, x[:, 0], 0.01), "x'|x''|x,x',x'',x^3", names="x", order=3)


def fourth_order(rng: np.random.Generator) -> Unseen:
    """A strut on a foundation, `x'''' = -3 x'' - x + 0.3 x²`, `order=4`, quadratic library"""
    t, start = 0.1 * STEPS, rng.uniform(0.8, 1.2, 4) * (0.6, 0, -0.9, 0)
    x = solve(lambda t, s: (*s[1:], -3 * s[2] - s[0] + 0.3 * s[0] ** 2), start, t)
    terms = "x'|x''|x'''|x,x'',x^2"
    return _case(t, noisy(rng, x[:, 0], 0.01), terms, names="x", order=4, library=QUADRATIC)


CASES = (
    sparse_van_der_pol,
    lorenz_in_turns,
    lorenz_without_y,
    chen,
    rikitake,
    shimizu_morioka,
    laser,
    nothing_hidden,
    third_order,
    fourth_order,
    brusselator,
)


def measure(make: Callable[[np.random.Generator], Unseen], count: int) -> tuple:
    """A row of the table."""
    cases, fits = [make(np.random.default_rng([SEED, draw])) for draw in range(count)], []
    times = [seconds(lambda case=case: fits.append(case.fit())) for case in cases]
    right = np.array([case.is_right(fit) for case, fit in zip(cases, fits, strict=True)])
    silent = ~right & [int(fit.status) == 0 for fit in fits]
    return make.__doc__, int(right.sum()), int(silent.sum()), float(np.median(times))


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    count = 2 if smoke else 20
    header = "Data", f"Right, of {count} draws", "Wrong with a clean status", "Median seconds"
    print_table(header, [measure(make, count) for make in CASES[: 1 if smoke else None]])
