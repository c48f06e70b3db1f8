"""How often `discover` and `fit` return exactly the true polynomial, on the same draws.

The development set is the even-numbered systems of the textbook catalogue, counting from zero.
The case `noise` is pure noise in 1 to 3 states, whose true law is x' = 0.
"""

from typing import Any

import numpy as np
import sympy

import isindy_jax as ij

from ..timing import print_means
from .options import options

DRAWS = 2
LEVELS = (0.01, 0.05)
NOISE = "noise"

# Pure noise is one case and quick, so it gets this many draws for each that a system gets.
_NOISE_DRAWS = 12
_SAMPLES = 500


def monomials(model: Any) -> list[set] | None:
    """Each equation's exponents, or None if it is not a polynomial in the states."""
    found = model.to_sympy()
    rates = [sympy.sympify(rate) for rate in found.values()]
    if any(rate.free_symbols - set(found) or not rate.is_polynomial(*found) for rate in rates):
        return None
    return [set(sympy.Poly(rate, *found).as_dict()) for rate in rates]


def both(t: np.ndarray, y: np.ndarray, truth: list[set] | None) -> list[bool]:
    return [monomials(fit) == truth for fit in (ij.discover(t, y, progress=False), ij.fit(t, y))]


def trial(name: str, seed: int) -> list[bool]:
    system = ij.systems.get(name)
    noise = np.random.default_rng([seed, *name.encode()]).normal(size=system.states.shape)
    ys = [system.states + level * system.states.std(axis=0) * noise for level in LEVELS]
    return [right for y in ys for right in both(system.t, y, monomials(system.model))]


def noise_trial(states: int, seed: int) -> list[bool]:
    y = np.random.default_rng([seed, states]).normal(size=(_SAMPLES, states))
    return both(np.arange(float(_SAMPLES)), y, [set()] * states)


if __name__ == "__main__":
    catalogue = ij.systems.textbook()
    sets = {"development": (*catalogue[::2], NOISE), "held-out": (*catalogue[1::2], NOISE)}
    chosen, seeds = options(__doc__, sets, DRAWS)
    if systems := [name for name in chosen if name != NOISE]:
        print(f"{len(seeds)} draws of each system.\n")
        header = [f"`{name}`, {level:.0%}" for level in LEVELS for name in ("discover", "fit")]
        rows = ((name, [trial(name, seed) for seed in seeds]) for name in systems)
        print_means(("System", *header), rows)
    if NOISE in chosen:
        seeds = range(seeds.start, seeds.start + _NOISE_DRAWS * len(seeds) // 3)
        print(f"The share of {len(seeds)} draws fitted as x' = 0.\n")
        rows = ((states, [noise_trial(states, seed) for seed in seeds]) for states in (1, 2, 3))
        print_means(("States of pure noise", "`discover`", "`fit`"), rows)
