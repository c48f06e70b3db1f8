"""Where hidden states may enter the equations, and a first guess of them for each such way.

A hidden state `h` is anchored by one term `m h` in the equation of a state that is already known.
That equation's slope over `m` is a first guess of `h`. Holding the term's coefficient at one fixes
the scale of `h`, which the data cannot. Each choice of anchors is one attempt at the fit.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import is_concrete
from ..._libraries import default_names
from ..._libraries.expressions import names_in
from ..._libraries.terms import Factor, Opaque, Variable, Written
from ..._linalg.derivatives import ratio
from ..problem import Problem, Restrictions
from ..smoothed import slopes
from .prior import Prior
from .record import Record

# Each attempt is a whole fit. These are enough for every quadratic anchor among three channels.
_ATTEMPTS_PER_STATE = 16

# Choices of anchors that are listed, simplest first, for the constraints to choose among.
_MOST_LISTED = 4096

# Where `m` is below this share of its usual size, the slope says little of the hidden state.
_FAINT = 0.1


class Anchors(NamedTuple):
    """One for each hidden state. A sign of zero says that the state is left out of the model."""

    rows: Int[Array | np.ndarray, "*attempt hidden"]
    terms: Int[Array | np.ndarray, "*attempt hidden"]
    signs: Int[Array | np.ndarray, "*attempt hidden"]


def monomials(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The power of each variable in each term, and which terms have no other factor."""
    names = default_names(problem.n_states + problem.n_inputs)
    terms = problem.library.symbolic(names)
    powers = [[dict(term.powers).get(Variable(i), 0) for term in terms] for i in range(len(names))]
    plain = [all(isinstance(factor, Variable) for factor, _ in term.powers) for term in terms]
    return np.array(powers), np.array(plain)


def hidden_states(problem: Problem) -> range:
    return range(problem.n_states - problem.hidden, problem.n_states)


def involving(problem: Problem) -> np.ndarray:
    """Which terms hold each hidden state, as `(hidden, term)`. A user's function does not tell."""

    def holds(factor: Factor, state: int) -> bool:
        if isinstance(factor, Written):
            return factor.variables[state] in names_in(factor.node)
        return not isinstance(factor, Opaque) and factor.index == state

    terms = problem.library.symbolic(default_names(problem.n_states + problem.n_inputs))
    factors = [[factor for factor, _ in term.powers] for term in terms]
    return np.array(
        [[any(holds(f, state) for f in own) for own in factors] for state in hidden_states(problem)]
    )


def listed(problem: Problem) -> Anchors:
    """Every choice of anchors that the library offers, simplest first."""
    powers, plain = monomials(problem)
    degrees, signs = powers.sum(axis=0), (1,) if problem.restrictions is None else (1, -1)
    choices: list[tuple[int, tuple]] = [(0, ())]
    for state in hidden_states(problem):
        linear = plain & (powers[state] == 1) & ~powers[state + 1 : problem.n_states].any(axis=0)
        options = [(0, (0, 0, 0))] + [
            (2 * degrees[term] - (powers[row, term] > 0), (row, term, sign))
            for row in problem.dynamic[problem.dynamic < state].tolist()
            for term in np.flatnonzero(linear).tolist()
            for sign in signs
        ]
        longer = [
            (rank + more, (*earlier, anchor))
            for rank, earlier in choices
            for more, anchor in options
            if _may_follow(problem, earlier, anchor)
        ]
        choices = sorted(longer, key=lambda choice: choice[0])[:_MOST_LISTED]
    return Anchors(*np.array([anchors for _, anchors in choices]).transpose(2, 0, 1))


def _may_follow(problem: Problem, earlier: tuple, anchor: tuple) -> bool:
    """A slope starts only one state. Unless constraints tell them apart, any order is as good."""
    rows = [row for row, _, sign in earlier if sign]
    if not anchor[2]:
        return True
    if problem.restrictions is None:
        return len(rows) == len(earlier) and anchor[0] > max(rows, default=-1)
    first = hidden_states(problem).start
    return anchor[0] not in rows and (anchor[0] < first or earlier[anchor[0] - first][2] != 0)


def check_anchors(problem: Problem) -> None:
    """Refuse a hidden state that could not be started, which would seem not to be needed."""
    anchors, rules = listed(problem), problem.restrictions
    usable = anchors.signs != 0
    if rules is not None and is_concrete(rules):
        offered = np.asarray(rules.free) | (np.asarray(rules.fixed) != 0)
        usable = offered[anchors.rows, anchors.terms] & usable
        usable &= (usable == (anchors.signs != 0)).all(axis=1, keepdims=True)
    for index in np.flatnonzero(~usable.any(axis=0)):
        raise ValueError(
            f"hidden[{index}] cannot act on what is measured. The library and the constraints must "
            "allow a term that is this state, alone or times other variables, in the equation of a "
            "measured state or an earlier hidden one. For a law that you know, use calibrate."
        )


class _Said(NamedTuple):
    """What the constraints say of each hidden state.

    Attributes:
        needed: That it takes part.
        scaled: How large it is.
        signed: Something that tells it from its negative.
    """

    needed: Bool[Array, " hidden"]
    scaled: Bool[Array, " hidden"]
    signed: Bool[Array, " hidden"]


def _said(problem: Problem, rules: Restrictions) -> _Said:
    states = np.array(hidden_states(problem))
    powers, own = monomials(problem)[0][states, None], np.eye(problem.n_states, dtype=int)[states]
    # Rescaling a hidden state multiplies each coefficient by this power of the factor.
    weights, concerns = own[..., None] - powers, (own[..., None] > 0) | involving(problem)[:, None]
    tied, each = (
        rules.matrix != 0,
        jnp.broadcast_to(weights[:, None], (len(states), *rules.matrix.shape)),
    )
    low, high = (
        extreme(each, axis=(2, 3), where=tied, initial=start)
        for extreme, start in ((jnp.min, weights.max()), (jnp.max, weights.min()))
    )
    known = rules.fixed != 0
    scaled = (known & (weights != 0)).any(axis=(1, 2))
    scaled |= ((low != high) | ((low != 0) & (rules.values != 0))).any(axis=1)
    needed = ((known | rules.required | tied.any(axis=0)) & concerns).any(axis=(1, 2))
    bounded = False if rules.bounds is None else jnp.isfinite(rules.bounds).any(axis=0)
    return _Said(needed, scaled, scaled | ((weights % 2 == 1) & bounded).any(axis=(1, 2)))


def _values(rules: Restrictions, anchors: Anchors) -> Float[Array, "*attempt hidden"]:
    """The anchors' coefficients: their signs, or the nearest that the constraints allow."""
    place = anchors.rows, anchors.terms
    values = jnp.asarray(anchors.signs, rules.fixed.dtype)
    if rules.bounds is not None:
        values = jnp.clip(values, rules.bounds[0][place], rules.bounds[1][place])
    return jnp.where(rules.free[place], values, rules.fixed[place]) * (anchors.signs != 0)


def allowed(problem: Problem, rules: Restrictions) -> Bool[Array, " attempt"]:
    """Which of the `listed` anchors are to be tried."""
    anchors, said = listed(problem), _said(problem, rules)
    free, usable = (
        rules.free[anchors.rows, anchors.terms],
        _values(rules, anchors) * anchors.signs > 0,
    )
    usable &= (anchors.signs > 0) | said.signed
    # A coefficient that the user fixed is the best of anchors.
    usable &= ~free | ~(usable & ~free).any(axis=0)
    usable = jnp.where(anchors.signs == 0, ~said.needed, usable).all(axis=1)
    return usable & (jnp.cumsum(usable) <= _ATTEMPTS_PER_STATE * problem.hidden)


def chosen(problem: Problem, rules: Restrictions, number: Int[Array, ""]) -> Anchors:
    """The anchors of an attempt."""
    index = jnp.argmax(jnp.cumsum(allowed(problem, rules)) > number)
    return Anchors(*(jnp.asarray(part)[index] for part in listed(problem)))


def guessed(
    problem: Problem,
    rules: Restrictions,
    anchors: Anchors,
    curves: Float[Array, "time curve"],
) -> tuple[Float[Array, "time state"], Float[Array, "state term"]]:
    """States and coefficients, from each channel and its derivatives up to its equation's."""
    timeline, values = problem.timeline, _values(rules, anchors)
    curves = curves.reshape(*problem.y.shape, -1)
    states, rates = (
        jnp.pad(part.reshape(len(part), -1), ((0, 0), (0, problem.hidden)))
        for part in (curves[..., :-1], curves[..., 1:])
    )
    coefficients = rules.fixed
    open_scale = _said(problem, rules).scaled & rules.free[anchors.rows, anchors.terms]
    for index, state in enumerate(hidden_states(problem)):
        row, term = anchors.rows[index], anchors.terms[index]
        at_one = problem.variables(problem.t, states.at[:, state].set(1).T)
        factor = values[index] * problem.library.columns(at_one)[term]
        factor = jnp.where(values[index] == 0, 0, factor)
        at_zero = problem.library.columns(problem.variables(problem.t, states.T))
        known = jnp.where(rules.fixed[row, :, None] == 0, 0, at_zero)
        size, rate = timeline.mean(factor**2), rates[:, row] - rules.fixed[row] @ known
        level = ratio(timeline.mean(factor * rate), size)
        guess = level + ratio(factor * (rate - factor * level), factor**2 + _FAINT**2 * size)
        # Where constraints set the scale in some other way, it starts as that of the known state.
        unit = ratio(jnp.ptp(guess), jnp.ptp(states[:, row]))
        unit = jnp.where(open_scale[index] & (unit > 0), unit, 1)
        guess = guess / unit
        states = states.at[:, state].set(guess)
        rates = rates.at[:, state].set(slopes(problem.t, timeline, guess[:, None])[:, 0])
        coefficients = coefficients.at[row, term].add(values[index] * unit * rules.free[row, term])
    return states, coefficients


def anchored(problem: Problem, rules: Restrictions, anchors: Anchors) -> Restrictions:
    """`rules`, with the anchors in place and the states that have none left out."""
    absent, states = anchors.signs == 0, np.array(hidden_states(problem))
    own = np.eye(problem.n_states, dtype=bool)[states, :, None]
    concerns = own | involving(problem)[:, None]
    places = jnp.zeros(concerns.shape, bool)
    places = (
        places.at[np.arange(len(states)), anchors.rows, anchors.terms].set(~absent) & rules.free
    )
    fixing = places & ~_said(problem, rules).scaled[:, None, None]
    free = rules.free & ~(fixing | (concerns & absent[:, None, None])).any(axis=0)
    return dataclasses.replace(
        rules,
        free=free,
        required=(rules.required | places.any(axis=0)) & free,
        fixed=rules.fixed
        + jnp.tensordot(_values(rules, anchors), fixing.astype(rules.fixed.dtype), 1),
    )


def left_out(problem: Problem, rules: Restrictions) -> Bool[Array, " state"]:
    """The hidden states that `anchored` rules leave out of the model."""
    hidden = np.arange(problem.n_states) >= hidden_states(problem).start
    acting = (involving(problem) & (rules.free | (rules.fixed != 0)).any(axis=0)).any(axis=1)
    return ~jnp.pad(acting, (problem.n_states - problem.hidden, 0)) & hidden


def paid_for(
    problem: Problem, record: Record, prior: Prior, given: Restrictions, rules: Restrictions
) -> tuple[Prior, Float[Array, ""]]:
    """The prior under anchored `rules`, and what makes their score compare with any other's.

    An anchor costs what it would if it had been selected. A state that is left out has no start.
    """
    anchors = given.free & (rules.fixed != 0)
    spared = len(problem.dynamic) * problem.n_terms / jnp.maximum(rules.free.sum(), 1)
    fees = jnp.where(anchors.any(axis=0), 0, prior.entry_fees)
    cost = anchors.ravel() @ (prior.penalties + jnp.log(spared)) + (prior.entry_fees - fees).sum()
    count, absent = record.timeline.n_samples, left_out(problem, rules).sum()
    pieces = count - record.sampling.linked.sum()
    return prior._replace(entry_fees=fees), cost - absent * pieces * jnp.log(count / pieces)
