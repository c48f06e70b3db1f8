"""Random sparse polynomial systems."""

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arguments import as_count, as_key
from .._base.types import Key
from .._libraries import default_library
from .._model.ode import SparseODE
from .polynomial import exponents, polynomial_field
from .system import System
from .textbook import SAMPLES
from .trajectory import sample

# Coefficients and initial values are of order one, so this span holds a few oscillations.
_SPAN = 10.0
_MAGNITUDES = (0.5, 2.0)
_TERMS_PER_EQUATION = (2, 3)
# The odds of drawing a constant, linear, quadratic or cubic term.
_DEGREE_ODDS = np.array([1.0, 5.0, 3.0, 1.0])
# The chance that a draw stays bounded falls quickly with the number of states.
_MAX_STATES = 5
_ATTEMPTS = 20_000

# What a trajectory must meet. Candidates are screened at a loose tolerance, and one that needs
# more steps than this moves too fast for the sampling.
_SCREENING_TOLERANCE = 1e-7
_SCREENING_STEPS = 150
_BOUND = 10.0
# The bound must hold this many spans, or a slow escape would pass for a bounded trajectory.
_BOUNDED_SPANS = 4
_LEAST_SPREAD = 0.1
# Every state still moves after the first tenth of the record, by this share of its range.
_LEAST_LATE_RANGE = 0.2
# Every term, less what its equation's other terms can imitate, is this share of the derivative.
_LEAST_TERM_SHARE = 0.05


def random_system(key: Key, n_states: int = 3) -> System:
    """A random polynomial system in the default library, with 500 samples on [0, 10].

    Each equation has two or three terms, with coefficients of size 0.5 to 2. Draws are rejected
    until the trajectory is bounded, every state moves, and every term has an effect of its own.
    """
    if as_count("n_states", n_states) > _MAX_STATES:
        raise ValueError(
            f"n_states must be at most {_MAX_STATES}: larger random systems are rarely "
            "bounded. Use lorenz96(n_states) for a large system."
        )
    from scipy.integrate import DOP853

    generator = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    library = default_library(n_states)
    powers = exponents(library, n_states)
    t = np.linspace(0, _SPAN, SAMPLES)
    tolerance, end = _SCREENING_TOLERANCE, _BOUNDED_SPANS * _SPAN
    for _ in range(_ATTEMPTS):
        coefficients = _draw_coefficients(generator, powers)
        start = generator.uniform(-2, 2, n_states).round(2)
        field = polynomial_field(coefficients, powers)
        with np.errstate(all="ignore"):
            solver = DOP853(field, 0.0, start, end, rtol=tolerance, atol=tolerance)
            states = sample(solver, t, _SCREENING_STEPS, _BOUND)
            if states is None or not _is_informative(states, coefficients, powers):
                continue
            later = sample(solver, np.array([end]), _BOUNDED_SPANS * _SCREENING_STEPS, _BOUND)
        if later is not None:
            return System(SparseODE(library, coefficients), t, start, name="random")
    raise ValueError(f"No bounded system was found in {_ATTEMPTS} draws. Try another key.")


def _draw_coefficients(
    generator: np.random.Generator, powers: Int[np.ndarray, "term state"]
) -> Float[np.ndarray, "state term"]:
    degrees = powers.sum(axis=1)
    odds = _DEGREE_ODDS[degrees] / np.bincount(degrees)[degrees]
    coefficients = np.zeros(powers.shape[::-1])
    for state, row in enumerate(coefficients):
        count = generator.choice(_TERMS_PER_EQUATION)
        terms = generator.choice(len(odds), count, replace=False, p=odds / odds.sum())
        signs = generator.choice([-1, 1], count)
        # An odd power of the equation's own state is made a damping, as growth rarely stays
        # bounded. One state alone has no other source of motion.
        if len(coefficients) > 1:
            own = (powers[terms, state] == degrees[terms]) & (degrees[terms] % 2 == 1)
            signs[own] = -1
        row[terms] = signs * generator.uniform(*_MAGNITUDES, count).round(2)
    return coefficients


def _is_informative(
    states: Float[np.ndarray, "time state"],
    coefficients: Float[np.ndarray, "state term"],
    powers: Int[np.ndarray, "term state"],
) -> bool:
    late_range = np.ptp(states[len(states) // 10 :], axis=0)
    if (states.std(axis=0) < _LEAST_SPREAD).any():
        return False
    if (late_range < _LEAST_LATE_RANGE * np.ptp(states, axis=0)).any():
        return False
    for row in coefficients:
        parts = row[row != 0] * np.prod(states[:, None] ** powers[row != 0], axis=2)
        for index, part in enumerate(parts.T):
            others = np.delete(parts, index, axis=1)
            own = part - others @ np.linalg.lstsq(others, part)[0]
            if np.linalg.norm(own) < _LEAST_TERM_SHARE * np.linalg.norm(parts.sum(axis=1)):
                return False
    return True
