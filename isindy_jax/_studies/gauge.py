"""Scoring a model whose hidden states are known only up to a change of coordinates.

A *form* is the true model with its hidden states permuted, and moved by a constant or a multiple
of another state, if that leaves it as sparse. An estimate is matched to the nearest form, scaled
to it, and taken back to the system's own states, where it is scored like any other. How far back
is the estimate's to say: as far as makes the terms that the move brought in cancel.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._libraries.expressions import names_in
from .._libraries.terms import Applied, Factor, Term, Variable, Written

# The forms number more than this count's factorial, and the search seldom finds even two.
MOST_HIDDEN = 3
# What is left of terms that cancel, as a share of their size: a repeated root has half the digits.
_CANCELLED = 1e-7
# The relative variance given to a coefficient that has no error, and so fixes a scale.
_EXACT = 1e-10
# Those terms are most often linear in the move, which one of Newton's steps then finds.
_NEWTON_STEPS = 4
# A move's exponential series ends after two more terms than the library's degree.
_SERIES_TERMS = 8


class Gauge(NamedTuple):
    """The system's states are `mixes` times a form's, plus `offsets`.

    Attributes:
        forms: Their coefficients.
        back: Each term of a form, in the terms of the system's states.
        moved: Which moves a form took: of each hidden state, by each state and by a constant.
        slopes: The derivative of the terms in each move's amount.
        powers: Of each hidden state's scale, in each coefficient.
    """

    forms: Float[ArrayLike, "form state term"]
    mixes: Float[ArrayLike, "form state state"]
    offsets: Float[ArrayLike, "form state"]
    back: Float[ArrayLike, "form term term"]
    moved: Bool[ArrayLike, "form hidden other"]
    slopes: Float[ArrayLike, "hidden other term term"]
    powers: Float[ArrayLike, "hidden state term"]


def gauge_of(truth: np.ndarray, terms: Sequence[Term], n_hidden: int) -> Gauge | None:
    """None if a true term holds a hidden state inside a function, which leaves it no freedom."""
    size = len(truth)
    hidden = range(size - n_hidden, size)
    used = [term for term, column in zip(terms, truth.T, strict=True) if column.any()]
    if any(_inside(factor, hidden) for term in used for factor, _ in term.powers):
        return None
    found, same = [], np.eye(size + 1)
    moves = [[same, *_moves(truth, terms, state)] for state in hidden]
    for order, *steps in itertools.product(itertools.permutations(hidden), *moves):
        change = np.linalg.multi_dot([*steps, same[:, [*range(hidden.start), *order, size]]])
        if (form := _form(truth, terms, change)) is not None:
            back = _substitution(terms, np.linalg.inv(change))[:, : len(terms)]
            moved = np.any([step != same for step in steps], axis=0)[hidden]
            found.append((form, change[:size, :size], change[:size, size], back, moved))
    # A complex step gives the derivative of a polynomial.
    nudged = [[same + _EXACT * 1j * np.outer(same[i], other) for other in same] for i in hidden]
    slopes = np.array([[_substitution(terms, m)[:, : len(terms)] for m in row] for row in nudged])
    held = np.array([[dict(term.powers).get(Variable(i), 0) for term in terms] for i in hidden])
    powers = np.eye(size)[hidden.start :, :, None] - held[:, None]
    forms, mixes, offsets, back, moved = map(np.array, zip(*found, strict=True))
    return Gauge(forms, mixes, offsets, back, moved, np.imag(slopes) / _EXACT, powers)


def _inside(factor: Factor, hidden: range) -> bool:
    if isinstance(factor, Written):
        return bool({factor.variables[state] for state in hidden} & set(names_in(factor.node)))
    return (
        factor.index in hidden if isinstance(factor, Applied) else not isinstance(factor, Variable)
    )


def _form(truth: np.ndarray, terms: Sequence[Term], change: np.ndarray) -> np.ndarray | None:
    """The truth in other states, unless it then has more terms, or some outside the library.

    `change` takes those states, and then a one, to the system's and a one.
    """
    there, rates = _substitution(terms, change), np.linalg.inv(change[:-1, :-1])
    form = rates @ truth @ there
    form[np.abs(form) <= _CANCELLED * np.abs(rates) @ np.abs(truth) @ np.abs(there)] = 0
    fits = np.count_nonzero(form) <= np.count_nonzero(truth) and not form[:, len(terms) :].any()
    return form[:, : len(terms)] if fits else None


def _moves(truth: np.ndarray, terms: Sequence[Term], state: int) -> list[np.ndarray]:
    """The changes that add a constant or a multiple of another state to one, and remove a term."""
    same, used, moves = np.eye(len(truth) + 1), np.flatnonzero(truth.any(axis=0)), []
    amount = np.polynomial.Polynomial.basis(1)
    for other in set(range(len(same))) - {state}:
        change, undone = same.astype(object), same.astype(object)
        change[state, other], undone[state, other] = amount, -amount
        form = (
            undone[:-1, :-1] @ truth[:, used] @ _substitution([terms[int(i)] for i in used], change)
        )
        amounts = [0.0]
        for root in (root for entry in form.flat for root in (entry + 0 * amount).roots()):
            if not root.imag and not np.isclose(root.real, amounts, _CANCELLED, 0).any():
                amounts.append(float(root.real))
        tried = (same + size * np.outer(same[state], same[other]) for size in amounts[1:])
        # Constants may pay only together, as when the origin moves to another fixed point.
        moves += [m for m in tried if other == len(truth) or _form(truth, terms, m) is not None]
    return moves


def _substitution(terms: Sequence[Term], change: np.ndarray) -> np.ndarray:
    """Each term with the states replaced as `change` says, as a row of weights.

    The columns are `terms`, and then any others that arise.
    """
    size = len(change) - 1

    def parts(factor: Factor) -> list[tuple[Factor | None, Any]]:
        if not isinstance(factor, Variable) or factor.index >= size:
            return [(factor, 1.0)]
        row = zip([*map(Variable, range(size)), None], change[factor.index], strict=True)
        return [(part, weight) for part, weight in row if weight != 0]

    columns = {term.key: column for column, term in enumerate(terms)}
    entries, width = defaultdict(float), len(terms)
    for row, term in enumerate(terms):
        factors = [parts(factor) for factor, power in term.powers for _ in range(power)]
        for choice in itertools.product(*factors):
            key = frozenset(Counter(part for part, _ in choice if part is not None).items())
            width += columns.setdefault(key, width) == width
            entries[row, columns[key]] += math.prod(weight for _, weight in choice)
    matrix = np.zeros((len(terms), width), change.dtype)
    for place, weight in entries.items():
        matrix[place] = weight
    return matrix


def aligned(
    gauge: Gauge,
    truth: Float[Array, "state term"],
    coefficients: Float[Array, "state term"],
    errors: Float[Array, "state term"],
    start: Float[Array, " state"],
) -> tuple[Float[Array, "state term"], Float[Array, "state term"], Float[Array, " state"]]:
    """An estimate's coefficients, their errors and its start, in the system's own states.

    The error is NaN for a coefficient that fixed a scale, or that a move mixes with others.
    """
    gauge = jax.tree.map(jnp.asarray, gauge)
    powers = jnp.asarray(gauge.powers)
    selected, n_hidden = coefficients != 0, len(powers)
    flips = np.array(list(itertools.product((0.0, 1.0), repeat=n_hidden)))
    signs = 1 - 2 * (jnp.tensordot(flips, powers, 1) % 2)
    variances = jnp.where(jnp.isnan(errors), 1, (errors / coefficients) ** 2 + _EXACT)

    def matched(form: Array) -> tuple[Array, Array, Array]:
        """How far off the estimate is, and the factors of its coefficients and hidden states."""
        common = selected & (form != 0)
        ratios = jnp.where(common, form / coefficients, 1)
        weighted = (jnp.where(common, 1 / variances, 0) * powers).reshape(n_hidden, -1)
        gram = weighted @ powers.reshape(n_hidden, -1).T + _EXACT * jnp.eye(n_hidden)
        logs = jnp.linalg.solve(gram, weighted @ jnp.log(jnp.abs(ratios)).ravel())
        factors = signs * jnp.exp(jnp.tensordot(logs, powers, 1))
        misses = jnp.sum(jnp.where(common, factors / ratios - 1, 0) ** 2, axis=(1, 2))
        best = jnp.argmin(misses)
        distance = jnp.sum(selected != (form != 0)) + misses[best] / (1 + misses[best])
        return distance, factors[best], (1 - 2 * jnp.asarray(flips)[best]) * jnp.exp(logs)

    distances, *found = jax.vmap(matched)(jnp.asarray(gauge.forms))
    factors, scales, form, mix, offsets, back, moved = (
        jnp.asarray(part)[jnp.argmin(distances)] for part in (*found, *gauge[:5])
    )

    def spread(sizes: Array) -> Array:
        return jnp.abs(mix) @ sizes @ jnp.abs(back)

    spurious = spread(jnp.where(form == 0, jnp.abs(coefficients), 0)) > 0
    brought = (truth == 0) & ~spurious
    start = mix @ start.at[-n_hidden:].multiply(scales) + offsets
    own, start, fed = _cancelled(
        gauge, moved, brought, mix @ (factors * coefficients) @ back, start
    )
    own = jnp.where(brought & ~jnp.isnan(own), 0, own)
    mixed = fed | ((mix != 0) @ selected.astype(float) @ (back != 0) > 1)
    unknown = selected & ~(errors > 0)
    errors = spread(jnp.where(selected & ~unknown, jnp.abs(factors) * errors, 0))
    errors = jnp.where(mixed | (spread(unknown.astype(float)) > 0), jnp.nan, errors)
    return own, jnp.where(own == 0, 0, errors), start


def _cancelled(
    gauge: Gauge, moved: Array, brought: Array, own: Array, start: Array
) -> tuple[Array, Array, Array]:
    """The model and its start, moved until its `brought` terms are least; and what that changes."""
    first = len(own) - len(moved)

    def rate(amounts: Array, model: Array) -> Array:
        amounts = amounts.reshape(moved.shape) * moved
        change = -model @ jnp.tensordot(amounts, gauge.slopes, 2)
        return change.at[first:].add(amounts[:, :-1] @ model)

    def rates(model: Array) -> Array:
        return jax.vmap(rate, (0, None))(jnp.eye(moved.size, dtype=model.dtype), model)

    def newton(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        model, start = carry
        columns = (rates(model) * brought).reshape(moved.size, -1)
        gram = columns @ columns.T
        ridge = jnp.where(jnp.diag(gram) > 0, _EXACT * jnp.diag(gram), 1)
        amounts = -jnp.linalg.solve(gram + jnp.diag(ridge), columns @ model.ravel())
        total = model
        for order in range(_SERIES_TERMS, 0, -1):
            total = model + rate(amounts, total) / order
        return total, start.at[first:].add(amounts.reshape(moved.shape) @ jnp.append(start, 1))

    found, start = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (own, start))
    return found, start, (rates(own) != 0).any(axis=0)
