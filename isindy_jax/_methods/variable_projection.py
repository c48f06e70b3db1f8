"""A cheap search for library parameters from many starts, by variable projection.

The criterion is the paper's integral regression on smoothed states, in windows. The coefficients
enter it linearly and are solved for, which leaves only the library's parameters to search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._compile.programs import call_compiled
from .._libraries import Hill, Saturation, Trigonometric
from .._steps.trapezoid import running_trapezoid
from .problem import Problem, Restrictions
from .scales import data_rate, spread
from .subset_search import Subsets

# Starts lie within this factor of the given values, and stay within its cube.
START_RANGE = 10.0
# Each start selects terms this often, with this many damped Gauss-Newton steps in between.
SELECTIONS = 3
STEPS = 8
# A window spans about one period, so that errors of the smoothing do not add up for long.
WINDOW_TIME_SCALES = 6.0
LEAST_WINDOW_SAMPLES = 10
# Smoothed regressors leave structure in the residuals, so beyond the usual penalty a term must
# explain this share of what is left; and a residual below this share of the signal is no evidence.
LEAST_GAIN = 0.02
LEAST_RESIDUAL = 1e-7
RIDGE = 1e-10
# Starts are vmapped in batches whose regressors hold at most this many numbers.
BATCH_NUMBERS = 2**24


class Candidate(NamedTuple):
    """Where a start ended. Lower scores are better."""

    score: Array
    library: Any
    coefficients: Array


class _Regression(NamedTuple):
    states: Float[Array, "state time"]
    targets: Float[Array, "state time"]
    seen: Bool[Array, "state time"]
    units: Float[Array, " state"]
    steps: Float[Array, " interval"]
    window: Int[Array, " time"]


def search(problem: Problem, states: np.ndarray, key: Any, starts: int) -> Candidate:
    """One candidate per start, along a leading axis. The first start is the given library."""
    t, rate = np.asarray(problem.t), data_rate(problem, states)
    window = np.zeros(len(t), int)
    for run in problem.runs:
        size, duration = run.stop - run.start, np.ptp(t[run])
        count = np.clip(duration * rate // WINDOW_TIME_SCALES, 1, size // LEAST_WINDOW_SAMPLES or 1)
        window[run] = run.start + np.arange(size) * int(count) // size
    # Positions are measured. For a velocity, the spline's slope has to do.
    targets = states.copy()
    targets[:, :: problem.order] = problem.y
    seen = np.isfinite(targets)
    for run in problem.runs:
        # The terms cannot be integrated along a state whose course is not known.
        seen[run] &= all(len(np.unique(t[run][rows])) > 1 for rows in seen[run].T)
    parts = (
        states.T,
        np.where(seen, targets - states.mean(axis=0), 0).T,
        seen.T,
        spread(states),
        np.where(np.diff(window) == 0, np.diff(t), 0),
        window,
    )
    return call_compiled(_search, problem, _Regression(*map(jnp.asarray, parts)), key, starts)


def _search(problem: Problem, data: _Regression, key: Any, starts: int) -> Candidate:
    variables = problem.variables(problem.input_times, data.states)
    limits = problem.restrictions or Restrictions.none(problem.n_states, problem.n_terms)
    arrays, rest = eqx.partition(problem.library, eqx.is_inexact_array)
    given, unravel = ravel_pytree(arrays)
    positive = _positive(problem.library)

    def library(origin: Array, position: Array) -> Any:
        moved = origin + jnp.abs(origin) * position
        return eqx.combine(unravel(jnp.where(positive, origin * jnp.exp(position), moved)), rest)

    def columns(origin: Array, position: Array) -> Array:
        return library(origin, position).columns(variables)

    origins = _origins(key, given, positive, starts)
    zero = jnp.zeros_like(given)
    slopes = jax.jvp(lambda position: columns(given, position), (zero,), (_generic(zero),))[1]
    trainable = jnp.any(slopes != 0, axis=1)
    degrees = np.array(problem.library.degrees(len(variables)))

    def run(start: tuple[Array, Array]) -> Candidate:
        origin, kind = start

        def design(position: Array) -> tuple[Array, Array, Array]:
            return _design(columns(origin, position), data, limits.fixed)

        def select(position: Array, first: Array) -> tuple[Array, Array, Array]:
            regressors, targets, scales = design(position)
            score, support, coefficients = jax.vmap(
                functools.partial(_select, degrees=degrees, trainable=trainable)
            )(regressors, targets, data.seen.sum(axis=1), limits.free, limits.required)
            # A selection made at poor parameters may drop the very terms that hold them, so
            # two starts in three begin with all the terms, or with those terms alone.
            opening = (limits.free & (trainable | (kind == 1))) | limits.required
            support = jnp.where(first & (kind > 0), opening, support)
            return score.sum(), support, coefficients * scales + limits.fixed

        def alternate(position: Array, turn: Array) -> tuple[Array, Any]:
            score, support, coefficients = select(position, turn == 0)
            steps = jnp.where(turn < SELECTIONS, STEPS, 0)
            moved = _minimise(lambda p: _residuals(*design(p)[:2], support), position, steps)
            return moved, (score, coefficients)

        position, (scores, coefficients) = jax.lax.scan(alternate, zero, jnp.arange(SELECTIONS + 1))
        score = jnp.where(jnp.isfinite(scores[-1]), scores[-1], jnp.inf)
        found = eqx.filter(library(origin, position), eqx.is_array)
        return Candidate(score, found, coefficients[-1])

    numbers = data.targets.size * problem.n_terms * (1 + given.size)
    batches = -(-starts * numbers // BATCH_NUMBERS)
    kinds = jnp.arange(starts) % 3
    return jax.lax.map(run, (origins, kinds), batch_size=max(1, starts // batches))


def _generic(like: Array) -> Array:
    """A direction along which the effects of different parameters do not cancel."""
    return jnp.sqrt(jnp.arange(2, like.size + 2, dtype=like.dtype))


def _positive(library: Any) -> np.ndarray:
    """Which of the library's parameters must stay positive."""

    def is_positive(node: Any) -> bool:
        return isinstance(node, Trigonometric | Saturation | Hill)

    return np.concatenate(
        [
            np.full(leaf.size, is_positive(node))
            for node in jax.tree.leaves(library, is_leaf=is_positive)
            for leaf in jax.tree.leaves(eqx.filter(node, eqx.is_inexact_array))
        ]
    )


def _origins(key: Any, given: Array, positive: np.ndarray, starts: int) -> Array:
    """A Latin hypercube in the logarithms, with a quarter of the free signs flipped."""
    shape = (starts, given.size)
    strata, offsets, signs = jax.random.uniform(key, (3, *shape), given.dtype)
    share = (jnp.argsort(strata, axis=0) + offsets) / starts
    sign = jnp.where(~positive & (signs < 1 / 4), -1, 1)
    # Zero has no size to scale, nor to take steps by.
    base = jnp.where(given == 0, 1 / START_RANGE, given)
    return (base * sign * START_RANGE ** (2 * share - 1)).at[0].set(base)


def _design(columns: Array, data: _Regression, fixed: Array) -> tuple[Array, Array, Array]:
    """Per equation: unit regressors, the target, and what turns their coefficients into ours."""
    integrals = running_trapezoid(data.steps, jnp.where(jnp.isfinite(columns), columns, 0))

    def centre(rows: Array, seen: Array) -> Array:
        # Each window has its own intercept.
        def total(values: Array) -> Array:
            return jax.ops.segment_sum(values, data.window, len(seen))[data.window]

        means = total((rows * seen).T).T / jnp.maximum(total(seen.astype(rows.dtype)), 1)
        return (rows - means) * seen

    regressors = jax.vmap(centre, in_axes=(None, 0))(integrals, data.seen)
    targets = jax.vmap(centre)((data.targets - fixed @ integrals)[:, None], data.seen)[:, 0]
    lengths = jax.lax.stop_gradient(jnp.linalg.norm(regressors, axis=-1))
    lengths = jnp.where(lengths > 0, lengths, 1)
    units = data.units[:, None]
    return regressors / lengths[..., None], targets / units, units / lengths


def _select(
    regressors: Array,
    target: Array,
    count: Array,
    free: Array,
    required: Array,
    degrees: np.ndarray,
    trainable: Array,
) -> tuple[Array, Array, Array]:
    """One equation's best score, support and coefficients. A trainable term costs half more."""
    count = count.astype(target.dtype)
    penalties = (LEAST_GAIN * count + jnp.log(count)) * (1 + trainable / 2) + 2 * degrees
    subsets = Subsets(
        gram=regressors @ regressors.T,
        slope=-regressors @ target,
        misfit=target @ target,
        centre=jnp.zeros_like(penalties),
        penalties=penalties,
        entry_fees=jnp.zeros_like(penalties),
        free=free,
        required=required,
        count=count,
        least_variance=jnp.asarray(LEAST_RESIDUAL, target.dtype),
    )

    def descend(start: Array) -> tuple[Array, Array, Array]:
        support = subsets.descend(start)[0]
        coefficients = subsets.solve(support)[0]
        return subsets.score(coefficients, support), support, coefficients

    found = jax.vmap(descend)(jnp.stack([required, free]))
    best = jnp.argmin(jnp.where(jnp.isnan(found[0]), jnp.inf, found[0]))
    return found[0][best], found[1][best], found[2][best]


def _residuals(regressors: Array, targets: Array, support: Array) -> Float[Array, "state time"]:
    used = regressors * support[..., None]
    gram = used @ used.mT + (RIDGE + ~support)[..., None] * jnp.eye(support.shape[1])
    coefficients = jnp.linalg.solve(gram, used @ targets[..., None])
    return targets - jnp.sum(coefficients * used, axis=1)


def _minimise(residuals: Callable[[Array], Array], position: Array, steps: Array) -> Array:
    """Levenberg-Marquardt on the sum over equations of the logarithm of the squared residual."""

    def step(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, position, cost, hessian, gradient, damping = carry
        jacobian, errors = jax.jacfwd(lambda p: (residuals(p),) * 2, has_aux=True)(trial)
        squares = jnp.sum(errors**2, axis=1) + LEAST_RESIDUAL * errors.shape[1]
        new = (
            trial,
            jnp.sum(jnp.log(squares)),
            jnp.einsum("stp,stq,s->pq", jacobian, jacobian, 1 / squares),
            jnp.einsum("stp,st,s->p", jacobian, errors, 1 / squares),
        )
        better = (new[1] < cost) & jnp.all(jnp.isfinite(new[2]))
        old = (position, cost, hessian, gradient)
        position, cost, hessian, gradient = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), new, old
        )
        damping *= jnp.where(better, 1 / 4, 16)
        damped = hessian + jnp.diag(damping * jnp.diag(hessian) + RIDGE)
        move = jnp.linalg.solve(damped, -gradient)
        # Far from a minimum the residual is flat, and the plain step is wild.
        move /= jnp.maximum(1, (1 + damping) * jnp.max(jnp.abs(move)))
        reach = 3 * np.log(START_RANGE)
        return jnp.clip(position + move, -reach, reach), position, cost, hessian, gradient, damping

    zero = jnp.zeros_like(position)
    start = (position, position, jnp.inf + zero[0], jnp.diag(zero), zero, 0.1 + zero[0])
    return jax.lax.fori_loop(0, steps, step, start)[1]
