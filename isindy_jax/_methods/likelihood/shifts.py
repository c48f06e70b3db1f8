"""Changes of variable `h → h + a g(x)` in a hidden state, which no data can see.

They turn one polynomial model into another that fits exactly as well, with other terms. A
linearised search sees them only to first order, so here they are made exactly. The coefficients
become `exp(a L)` of the old ones, where `L` is the Lie bracket with the field `g ∂/∂h`. That series
ends, since each `L` takes off a power of `h`.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._libraries import Polynomial
from ..._linalg.derivatives import ratio
from ..problem import Problem, Restrictions
from .gauss_newton import Candidate, Setting
from .hidden import hidden_states, involving, monomials
from .prior import Prior

# A coefficient may be zero if its parts cancel to within this share of their size. A refit decides.
_CANCELLED = 0.1

# Enough to be worth a refit, and less than any real difference between two terms' prices.
_TIE = 1.5

# The coefficients that a shift is tried for removing, and Newton's steps to each one's root.
_MOST_REMOVED = 32
_ROOT_STEPS = 4


class _Shifts(NamedTuple):
    """What `L` makes of each term. A place past the last term is outside the library.

    Attributes:
        states: The hidden state that is shifted.
        powers: Of each state in `g`.
        places: With `factors`: the term times `∂g/∂x` for each state, and last `g ∂term/∂h`.
    """

    states: np.ndarray
    powers: np.ndarray
    places: np.ndarray
    factors: np.ndarray


def _shifts(problem: Problem) -> _Shifts:
    (powers, plain), size = monomials(problem), problem.n_states
    index = {tuple(powers[:, term]): term for term in np.flatnonzero(plain)}
    units = np.eye(len(powers), dtype=int)
    # With an input in it, `g` would bring that input's derivative into the equations.
    shapes = {g for g in index if not any(g[size:])} | {(0,) * len(powers)}
    rows, unknown = [], dict(zip(hidden_states(problem), involving(problem) & ~plain, strict=True))
    for state, g in itertools.product(
        hidden_states(problem), sorted(shapes, key=lambda g: (sum(g), g))
    ):
        if g[state]:
            continue
        products = powers.T + (np.array(g) - units[[*range(size), state]])[:, None]
        places = np.array(
            [[index.get(tuple(term), len(plain)) for term in row] for row in products]
        )
        # What a term that is no monomial becomes is not known.
        factors = np.vstack(
            [np.outer(g[:size], np.ones(len(plain))), powers[state] + unknown[state]]
        )
        rows.append((state, g[:size], np.where(plain, places, len(plain)), factors))
    return _Shifts(*map(np.array, zip(*rows, strict=True)))


def redundant(problem: Problem, rules: Restrictions) -> Bool[Array, " column"]:
    """The terms that a change of a hidden state can all but stand in for.

    They are its higher powers, and those beside its anchor that a linear shift would remove.
    """
    given, powers = problem.restrictions, monomials(problem)[0]
    size, states = problem.n_states, np.array(hidden_states(problem))
    beside = np.zeros((problem.n_terms,) * 2, bool)
    for state in states if isinstance(problem.library, Polynomial) else ():
        rest = powers.T - powers.T[:, None] + (np.arange(len(powers)) == state)
        linear = (rest >= 0).all(axis=2) & (rest.sum(axis=2) <= 1) & ~rest[..., size:].any(axis=2)
        beside |= linear & (powers[state] == 1)[:, None] & ~powers[state:size].any(axis=0)
    found = (rules.fixed != 0) @ beside
    if given is not None:
        # A shift may break a constraint.
        found &= (
            given.free[problem.dynamic].all() & (len(given.values) == 0) & (given.bounds is None)
        )
    return (found | (powers[states] > 1).any(axis=0)).ravel()


def breaking_ties(prior: Prior, problem: Problem, rules: Restrictions) -> Prior:
    """Of equal forms with equal terms, favour that in which the hidden state is a plain rate."""
    return prior._replace(penalties=prior.penalties + _TIE * redundant(problem, rules))


def paid_for_ties(setting: Setting, support: Bool[Array, " column"]) -> Float[Array, ""]:
    """What `breaking_ties` added to a score. It depends on the anchors, so it is given back."""
    return _TIE * jnp.sum(support & redundant(setting.problem, setting.restrictions))


class _Form(NamedTuple):
    """A model after a shift by `amount`. Its terms cost `price`: infinity if it is barred."""

    price: Float[Array, "*form"]
    amount: Float[Array, "*form"]
    support: Bool[Array, "*form column"]
    coefficients: Float[Array, "*form state term"]


def _price(prior: Prior, shares: Float[Array, "state term"]) -> Float[Array, ""]:
    return prior.penalties @ shares.ravel() + prior.entry_fees @ shares.max(axis=0)


def _forms(setting: Setting, old: Float[Array, "state term"], shift: _Shifts) -> _Form:
    """Each model that this shift gives when it is just so large as to remove a term."""
    problem, rules = setting.problem, setting.restrictions
    degree = max(int(monomials(problem)[0][hidden_states(problem)].max()) + 1, 2)
    series, outside = _series(old, shift, degree)

    def form(amount: Array) -> _Form:
        parts = series * (amount ** np.arange(degree + 1))[:, None, None]
        new = parts.sum(axis=0)
        left = ratio(new - rules.fixed, _CANCELLED * jnp.abs(parts).sum(axis=0)) ** 2
        shares = jnp.where(rules.required, 1, jnp.minimum(left, 1))
        kept = (shares == 1) & rules.free
        broken = outside | ((shares == 1) & ~rules.free).any() | ~jnp.isfinite(new).all()
        price = jnp.where(broken, jnp.inf, _price(setting.prior, shares * rules.free))
        return _Form(price, amount, kept.ravel(), jnp.where(kept, new, rules.fixed))

    removed = jnp.argsort((old == rules.fixed).ravel())[:_MOST_REMOVED]
    return jax.vmap(form)(_roots(series.reshape(degree + 1, -1)[:, removed]))


def shifted(setting: Setting, best: Candidate) -> Candidate:
    """`best` after the shift that leaves the cheapest terms, with the score that it promises."""
    old, shifts = best.point.coefficients, _shifts(setting.problem)

    def cheapest(shift: _Shifts) -> _Form:
        forms = _forms(setting, old, shift)
        return _member(forms, jnp.argmin(forms.price))

    forms = jax.lax.map(cheapest, shifts)
    form, state, powers = _member((forms, *shifts[:2]), jnp.argmin(forms.price))
    states = best.point.states
    states = states.at[:, state].add(-form.amount * jnp.prod(states**powers, axis=1))
    gain = _price(setting.prior, best.support.reshape(old.shape).astype(old.dtype)) - form.price
    point = best.point._replace(states=states, coefficients=form.coefficients)
    return best._replace(point=point, support=form.support, score=best.score - gain).unsettled()


def are_shifts(
    setting: Setting,
    coefficients: Float[Array, "state term"],
    others: Float[Array, "model state term"],
) -> Bool[Array, " model"]:
    """Which of the `others` have the terms of this very model, in a shifted hidden state."""
    supports = (others != setting.restrictions.fixed).reshape(len(others), 1, -1)

    def matches(shift: _Shifts) -> Array:
        forms = _forms(setting, coefficients, shift)
        return ((supports == forms.support).all(axis=2) & (forms.price < jnp.inf)).any(axis=1)

    return jax.lax.map(matches, _shifts(setting.problem)).any(axis=0)


def _member(stack: Any, index: Array) -> Any:
    return jax.tree.map(lambda part: jnp.asarray(part)[index], stack)


def _series(
    coefficients: Float[Array, "state term"], shift: _Shifts, degree: int
) -> tuple[Float[Array, "power state term"], Bool[Array, ""]]:
    """The new coefficients by powers of `a`, and whether they need a term that is not offered."""
    series, outside = [coefficients], jnp.zeros((), bool)
    for _ in range(degree):
        last, new = (
            series[-1],
            jnp.zeros_like(coefficients, shape=np.add(coefficients.shape, (0, 1))),
        )
        factors = shift.factors.astype(last.dtype)
        new = new.at[:, shift.places[-1]].add(last * factors[-1])
        new = new.at[shift.states, shift.places[:-1]].add(-last * factors[:-1])
        series.append(new[:, :-1])
        outside |= new[:, -1].any()
    return jnp.stack([part / math.factorial(n) for n, part in enumerate(series)]), outside


def _roots(polynomials: Float[Array, "power column"]) -> Float[Array, " root"]:
    """Two of each, by Newton's method from those of its quadratic part. Some are not finite."""
    c, b, a = polynomials[:3]
    half = -(b + jnp.where(b < 0, -1, 1) * jnp.sqrt(jnp.maximum(b**2 - 4 * a * c, 0))) / 2
    roots, falling = jnp.stack([c / half, half / a]), polynomials[::-1]
    slopes = falling[:-1] * np.arange(len(falling) - 1, 0, -1)[:, None]

    def step(_: Array, x: Array) -> Array:
        better = x - jnp.polyval(falling, x) / jnp.polyval(slopes, x)
        closer = jnp.abs(jnp.polyval(falling, better)) < jnp.abs(jnp.polyval(falling, x))
        return jnp.where(closer, better, x)

    return jax.lax.fori_loop(0, _ROOT_STEPS, step, roots).ravel()
