"""What each term must gain in χ² to be selected: minus twice the log of its prior odds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._libraries import default_names
from ..._libraries.terms import Variable
from ..problem import Problem
from .layout import depths, owners, picked, placed

# Each degree beyond the first makes a term about four times rarer in textbook models, and one
# in proportion to the equation's own state (growth, decay, mass action) is four times commoner.
PER_DEGREE = 3.0
OWN_STATE = 3.0

# Where a smoother finds no signal, the search can still fit chance with a free rate and a free
# start. Terms cost up to this much more as noise goes from this share of the variance to that.
_NO_SIGNAL = 8.0
_NO_SIGNAL_RANGE = (0.25, 0.75)

_LEAST_PENALTY = 2.0  # Akaike's

# The cleaner the data, the more precisely a coefficient must be stated, and the more that costs.
# This is half the asymptotic cost, since a real coefficient may be far below the largest.
_PRECISION_SHARE = 0.5


class Prior(NamedTuple):
    """
    Attributes:
        penalties: For each coefficient in the support.
        entry_fees: For each term that any equation uses. A term's degree is paid for once, since
            an interaction usually acts on every state that takes part in it.
    """

    penalties: Float[Array, " column"]
    entry_fees: Float[Array, " term"]


def degrees(problem: Problem) -> np.ndarray:
    """The degree of each coefficient's term, as `(state, term)`."""
    row = problem.library.degrees(problem.n_states + problem.n_inputs)
    return np.tile(row, (problem.n_states, 1))


def linear_terms(problem: Problem) -> np.ndarray:
    """Which term is each state itself, as a `(state, term)` mask."""
    names = [f"variable{i}" for i in range(problem.n_states + problem.n_inputs)]
    terms = problem.library.terms(names)
    return np.array([[term == name for term in terms] for name in names[: problem.n_states]])


def _own_factors(problem: Problem) -> np.ndarray:
    """Which terms are proportional to each equation's own state, as a `(state, term)` mask."""
    terms = problem.library.symbolic(default_names(problem.n_states + problem.n_inputs))
    states = map(Variable, range(problem.n_states))
    own = np.array([[(state, 1) in term.powers for term in terms] for state in states])
    # An equation of higher order owns its function and all the derivatives.
    for state in np.flatnonzero(depths(problem.orders)):
        own[state] |= own[state - 1]
    return own


def price(count: Array, candidates: Array, noise: Float[Array, " channel"]) -> Float[Array, ""]:
    """What any coefficient costs, before its kind of term is known."""
    precision = _PRECISION_SHARE * jnp.log1p(noise**-2).mean()
    return jnp.log(count.astype(noise.dtype) * jnp.maximum(candidates, 1)) + precision


def blankness(noise: Float[Array, " channel"]) -> Float[Array, " channel"]:
    """What a term costs more where the noise is so large a share of the spread."""
    low, high = _NO_SIGNAL_RANGE
    return _NO_SIGNAL * jnp.clip((noise**2 - low) / (high - low), 0, 1)


def prior(
    problem: Problem, count: Array, candidates: Array, noise: Float[Array, " channel"]
) -> Prior:
    """For `count` observations whose `noise` is that share of the spread."""
    own = _own_factors(problem)
    fees = PER_DEGREE * np.maximum(degrees(problem)[0] - 1, 0)
    blank = blankness(noise)
    first = np.flatnonzero(depths(problem.orders) == 0)[owners(problem.orders)]
    blank = picked(placed(blank, problem.measured, problem.n_states, blank.min()), first)
    penalties = price(count, candidates, noise) + blank[:, None] - OWN_STATE * own
    return Prior(jnp.maximum(penalties.ravel(), _LEAST_PENALTY), jnp.asarray(fees))
