"""Running a method so that bad data becomes a status, under any transform."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_concrete, namespace, to_device
from .._base.status import Status
from .._compile.keys import name_of
from .._compile.programs import compiled
from .._compile.sizes import pad
from .._compile.stages import compiled_in_stages, stage
from .._libraries import Polynomial
from .._model.iteration import counted
from .base import AbstractMethod, Estimate
from .problem import LITTLE_OF_A_FIT, MIN_CHANGES, MIN_SAMPLES, PART_OF_A_FIT, Problem
from .smoothed import as_states

# Multiples of this, modulo one, scatter evenly and never repeat.
_GOLDEN_RATIO = 0.6180339887498949


def run_compiled(method: AbstractMethod, problem: Problem) -> Estimate:
    """`run_method`, by programs that later problems of a like size reuse."""
    return _last_try(method, problem)[1]


def as_last_tried(method: AbstractMethod, problem: Problem) -> Problem:
    """The problem in the shapes that its fit ends with. If those may change, this fits it."""
    fixed = method.second_try(problem, Status.CROWDED) is None
    return problem if fixed else _last_try(method, problem)[0]


def _last_try(method: AbstractMethod, problem: Problem) -> tuple[Problem, Estimate]:
    estimate, again = fitter(method, problem)(problem.y), None
    if is_concrete(estimate):
        again = method.second_try(problem, Status(int(np.asarray(estimate.status))))
    return (problem, estimate) if again is None else _last_try(method, again)


def fitter(method: AbstractMethod, problem: Problem) -> Callable[[Array], Estimate]:
    """`run_compiled` for any observations that are missing where `problem`'s are.

    Known values are padded, and their times and counts must have been checked. Under a transform
    the shapes are exact, since JAX compiles the caller's whole function for them anyway.
    """
    # Another's method may do arithmetic outside any stage, and know nothing of padding.
    if is_concrete((method, problem, jax.device_put(0))) and name_of(type(method)):
        padded = problem.padded()
        staged = padded.padding and compiled_in_stages(_estimate, method, padded, work=padded.work)
        if staged:
            return functools.partial(_run_padded, staged, method, problem, padded)
    whole = compiled(run_method, method, problem, brief=problem.work < PART_OF_A_FIT)
    return lambda y: whole(method, dataclasses.replace(problem, y=y))


def _estimate(method: AbstractMethod, problem: Problem) -> tuple[Estimate, Array | None]:
    return method.estimate(problem), nonfinite_terms(problem) if _has_domain(problem) else None


def _has_domain(problem: Problem) -> bool:
    """Whether the data could lie where a candidate term is not finite."""
    return problem.law is None and not isinstance(problem.library, Polynomial)


def _run_padded(
    staged: Callable, method: AbstractMethod, problem: Problem, padded: Problem, y: Array
) -> Estimate:
    if y is not problem.y:
        padded = dataclasses.replace(padded, y=to_device(pad(y, len(padded.t), np.nan)))
    estimate, nonfinite = jax.tree.map(np.asarray, staged(method, padded))
    valid = nonfinite is None or not nonfinite.any()
    return _voided(estimate.unpadded(len(problem.t), len(problem.runs)), valid)


def run_method(method: AbstractMethod, problem: Problem, prepared: Any = None) -> Estimate:
    """`method.estimate`, with NaN results and `Status.INVALID_DATA` for data it cannot fit.

    Bad data never reaches the method. Under `vmap` it would hold every member in the method's
    loops, and under `grad` its NaN would reach whatever the members share.
    """
    times_valid, values_valid = _times_valid(problem), _values_valid(problem)
    # Times are replaced on their own account only, so that shared times stay shared.
    harmless = dataclasses.replace(
        problem,
        t=jnp.where(times_valid, problem.t, jnp.arange(len(problem.t), dtype=problem.t.dtype)),
        # With time last, as a sweep holds its data, the compiler makes no transposed copy.
        y=jnp.where(values_valid, problem.y.T, _placeholder(problem.y.T)).T,
    )
    return _voided(method.estimate(harmless, prepared), times_valid & values_valid)


def _voided(estimate: Estimate, valid: Any) -> Estimate:
    """`estimate`, or NaN and `Status.INVALID_DATA` if the data or the result will not do."""
    xp = namespace(estimate, valid)
    valid &= xp.isfinite(estimate.coefficients).all()
    valid &= xp.isfinite(estimate.initial_conditions).all()

    def void(leaf: Any) -> Any:
        stand_in = int(Status.INVALID_DATA) if leaf is estimate.status else 0
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return xp.where(valid, leaf, xp.asarray(np.nan if inexact else stand_in, leaf.dtype))

    voided = jax.tree.map(void, estimate)
    return jax.device_put(voided) if xp is np else voided


@stage(optimised_from=LITTLE_OF_A_FIT)
def nonfinite_terms(problem: Problem) -> Bool[Array, " term"]:
    """The terms that are NaN or infinite at a sample where every variable is known."""
    problem = jax.lax.stop_gradient(problem)
    if problem.law is not None:
        return jnp.zeros(problem.n_terms, bool)
    states = as_states(problem.t, problem.timeline, [problem.y], problem.order)
    # Any value would do for a hidden state, whose scale and offset are open.
    hidden = _placeholder(jnp.zeros((len(states), problem.hidden), states.dtype))
    states = jnp.concatenate([states, hidden], axis=1)
    variables = problem.variables(problem.input_times, states.T)
    known = jnp.isfinite(variables).all(axis=0)
    return (known & ~jnp.isfinite(problem.library.columns(variables))).any(axis=1)


def _times_valid(problem: Problem) -> Bool[Array, ""]:
    steps = problem.steps
    in_order = (steps >= 0) & jnp.isfinite(steps) & jnp.isfinite(problem.t)
    if problem.step:
        counts, whole = counted(steps, problem.step)
        in_order &= whole & (jnp.sum(counts == 1) >= MIN_CHANGES)
    return in_order.all() & (jnp.sum(steps > 0) >= MIN_CHANGES)


def _values_valid(problem: Problem) -> Bool[Array, ""]:
    y = problem.y
    if problem.complete:
        valid = jnp.isfinite(y.T).all()
    else:
        seen = jnp.isfinite(y)
        times = problem.timeline.per_run(problem.replicates.times_seen(seen))
        changes = jnp.maximum(times - 1, 0).sum(axis=0)
        enough = (seen.sum(axis=0) >= MIN_SAMPLES) & (changes >= MIN_CHANGES)
        valid = enough.all() & ~jnp.isinf(y).any()
    if _has_domain(problem):
        valid &= ~nonfinite_terms(problem).any()
    return valid


def _placeholder(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Scatter within (0.25, 0.75), where logarithms, roots and inverse sines are all finite."""
    index = jnp.arange(y.size, dtype=y.dtype).reshape(y.shape)
    return 0.25 + 0.5 * (index * _GOLDEN_RATIO % 1)
