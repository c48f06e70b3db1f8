"""Scoring a model whose hidden states are known only up to their order, scale and offset.

A *form* is the true model with its hidden states permuted and shifted, if that leaves it as
sparse. An estimate is matched to the nearest form, scaled to it, and taken back to the system's
own states, where it is scored like any other.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._libraries.expressions import names_in
from .._libraries.terms import Applied, Factor, Term, Variable, Written

# The forms number more than this count's factorial, and the search seldom finds even two.
MOST_HIDDEN = 3
# What is left of terms that cancel, as a share of their size: a repeated root has half the digits.
_CANCELLED = 1e-7
# The relative variance given to a coefficient that has no error, and so fixes a scale.
_EXACT = 1e-10


class Gauge(NamedTuple):
    """A form's state `j` is the system's less `offsets[j]`, and the system's `i` is its `rows[i]`.

    Attributes:
        forms: Their coefficients.
        back: Each term of a form, in the terms of the system's states.
        powers: Of each hidden state's scale, in each coefficient.
    """

    forms: Float[ArrayLike, "form state term"]
    rows: Int[ArrayLike, "form state"]
    offsets: Float[ArrayLike, "form state"]
    back: Float[ArrayLike, "form term term"]
    powers: Float[ArrayLike, "hidden state term"]


def gauge_of(truth: np.ndarray, terms: Sequence[Term], n_hidden: int) -> Gauge | None:
    """None if a true term holds a hidden state inside a function, which leaves it no freedom."""
    size = len(truth)
    hidden = range(size - n_hidden, size)
    used = [term for term, column in zip(terms, truth.T, strict=True) if column.any()]
    if any(_inside(factor, hidden) for term in used for factor, _ in term.powers):
        return None
    found = []
    shifts = [[0.0]] * hidden.start + [_cancelling(truth, terms, state) for state in hidden]
    for order in itertools.permutations(hidden):
        source = np.array([*range(hidden.start), *order])
        rows = np.argsort(source)
        for shift in map(np.array, itertools.product(*shifts)):
            there = _substitution(terms, rows, shift)
            form = truth[source] @ there
            form[np.abs(form) <= _CANCELLED * np.abs(truth[source]) @ np.abs(there)] = 0
            if not form[:, len(terms) :].any() and np.count_nonzero(form) <= np.count_nonzero(
                truth
            ):
                back = _substitution(terms, source, -shift[source])[:, : len(terms)]
                found.append((form[:, : len(terms)], rows, shift[source], back))
    held = np.array([[dict(term.powers).get(Variable(i), 0) for term in terms] for i in hidden])
    powers = np.eye(size)[hidden.start :, :, None] - held[:, None]
    forms, rows, offsets, back = map(np.array, zip(*found, strict=True))
    return Gauge(forms, rows, offsets, back, powers)


def _inside(factor: Factor, hidden: range) -> bool:
    if isinstance(factor, Written):
        return bool({factor.variables[state] for state in hidden} & set(names_in(factor.node)))
    return (
        factor.index in hidden if isinstance(factor, Applied) else not isinstance(factor, Variable)
    )


def _cancelling(truth: np.ndarray, terms: Sequence[Term], state: int) -> list[float]:
    """Zero, and the shifts of a state that remove a term."""
    polynomials: dict[Any, Any] = defaultdict(int)
    for row, column in np.argwhere(truth):
        rest = dict(terms[column].powers)
        power = np.polynomial.Polynomial.basis(rest.pop(Variable(state), 0))
        polynomials[row, frozenset(rest.items())] += truth[row, column] * power
    roots = [0.0]
    for polynomial in polynomials.values():
        for root in (r for k in range(polynomial.degree()) for r in polynomial.deriv(k).roots()):
            if not root.imag and not np.isclose(root.real, roots, _CANCELLED, 0).any():
                roots.append(float(root.real))
    return roots


def _substitution(terms: Sequence[Term], target: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Each term with state `i` replaced by `target[i]` plus `offset[i]`, as a row of weights.

    The columns are `terms`, and then any others that arise.
    """

    def expansion(factor: Factor, power: int) -> Iterator[tuple[tuple[Factor, int], float]]:
        if not isinstance(factor, Variable) or (i := factor.index) >= len(target):
            yield (factor, power), 1.0
            return
        for kept in range(0 if offset[i] else power, power + 1):
            weight = math.comb(power, kept) * offset[i] ** (power - kept)
            yield (Variable(int(target[i])), kept), weight

    columns = {term.key: column for column, term in enumerate(terms)}
    entries, width = [], len(terms)
    for row, term in enumerate(terms):
        for choice in itertools.product(*itertools.starmap(expansion, term.powers)):
            key = frozenset(pair for pair, _ in choice if pair[1])
            width += columns.setdefault(key, width) == width
            entries.append((row, columns[key], math.prod(weight for _, weight in choice)))
    matrix = np.zeros((len(terms), width))
    for row, column, weight in entries:
        matrix[row, column] += weight
    return matrix


def aligned(
    gauge: Gauge,
    truth: Float[Array, "state term"],
    coefficients: Float[Array, "state term"],
    errors: Float[Array, "state term"],
    start: Float[Array, " state"],
) -> tuple[Float[Array, "state term"], Float[Array, "state term"], Float[Array, " state"]]:
    """An estimate's coefficients, their errors and its start, in the system's own states.

    The error is NaN for a coefficient that fixed a scale, or that a shift mixes with others.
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
    factors, scales, form, rows, offsets, back = (
        jnp.asarray(part)[jnp.argmin(distances)] for part in (*found, *gauge[:4])
    )
    own = ((factors * coefficients) @ back)[rows]
    # Where the truth has no term, a shifted form's own terms cancel but for their errors.
    spurious = (jnp.where(form == 0, jnp.abs(coefficients), 0) @ jnp.abs(back))[rows] > 0
    own = jnp.where((truth != 0) | spurious | jnp.isnan(own), own, 0)
    sources = (selected.astype(float) @ (back != 0))[rows]
    errors = jnp.where(selected & (errors == 0), jnp.nan, jnp.abs(factors) * errors)
    errors = jnp.sum(jnp.where(back != 0, errors[..., None] * jnp.abs(back), 0), axis=1)[rows]
    errors = jnp.where(own == 0, 0, jnp.where(sources > 1, jnp.nan, errors))
    return own, errors, (start.at[-n_hidden:].multiply(scales) + offsets)[rows]
