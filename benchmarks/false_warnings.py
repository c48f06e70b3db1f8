"""How often a fit that has exactly the true terms carries a warning, on the textbook catalogue.

Where the states add up to a constant, other models do fit as well, and a warning of that is true.
The warnings were developed on the even-numbered systems, counting from zero.
"""

import numpy as np

import isindy_jax as ij

from .breadth import LEVELS
from .recovery import draws, exact
from .timing import machine, print_table, quick


def conserves_a_sum(states: np.ndarray) -> bool:
    scaled = (states - states.mean(axis=0)) / states.std(axis=0)
    values = np.linalg.svd(scaled, compute_uv=False)
    return bool(values[-1] < 1e-6 * values[0])


def warned(name: str, number: int, level: float, count: int) -> list[bool]:
    """For each exact fit, whether it has a warning that a conserved sum does not explain."""
    system = ij.systems.get(name)
    t, states = np.asarray(system.t), np.asarray(system.states)
    true = ("not identifiable", "linearly dependent") if conserves_a_sum(states) else ()
    fits = [ij.fit(t, y) for y in draws(states, level * states.std(axis=0), count, number)]
    truth = np.asarray(system.coefficients(fits[0].model.library))
    return [
        any(not any(words in text for words in true) for text in fit.warnings)
        for fit in fits
        if exact([fit.coefficients], truth)[0]
    ]


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    rows = []
    for half, title in enumerate(("Developed on", "Held out")):
        names = ij.systems.textbook()[half::2][: 1 if smoke else None]
        for level in LEVELS[: 1 if smoke else None]:
            found = {
                name: warned(name, i, level, 5 if level else 1) for i, name in enumerate(names)
            }
            flags = np.concatenate(list(found.values()))
            culprits = ", ".join(name for name, each in found.items() if any(each))
            rows.append((title, f"{level:.0%}", len(flags), 1 - flags.mean(), culprits))
    print_table(("Systems", "Noise", "Exact fits", "With no false warning", "Warned"), rows)
