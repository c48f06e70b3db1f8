"""Running a method so that bad data becomes a status, under any transform."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.status import Status
from .._compile.programs import call_compiled
from .._libraries import Polynomial
from .base import AbstractMethod, Estimate
from .problem import MIN_SAMPLES, MIN_SAMPLES_PER_RUN, Problem, interleave

# Multiples of this, modulo one, scatter evenly and never repeat.
_GOLDEN_RATIO = 0.6180339887498949
# Below this many samples times terms times states squared, a fit runs for far less time than
# optimising its program would take.
_BRIEF_WORK = 30_000


def run_compiled(method: AbstractMethod, problem: Problem) -> Estimate:
    """`run_method` as one program, which every later problem of the same shape reuses."""
    work = len(problem.t) * problem.n_terms * problem.n_states**2
    return call_compiled(run_method, method, problem, brief=work < _BRIEF_WORK)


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
        y=jnp.where(values_valid, problem.y, _placeholder(problem.y)),
    )
    estimate = method.estimate(harmless, prepared)
    valid = (
        times_valid
        & values_valid
        & jnp.isfinite(estimate.coefficients).all()
        & jnp.isfinite(estimate.initial_conditions).all()
    )
    status = jnp.where(valid, estimate.status, int(Status.INVALID_DATA))

    def blank(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(valid, leaf, jnp.nan if inexact else jnp.zeros_like(leaf))

    return dataclasses.replace(jax.tree.map(blank, estimate), status=status)


def nonfinite_terms(problem: Problem) -> Bool[Array, " term"]:
    """The terms that are NaN or infinite at a sample where every variable is known."""
    problem = jax.lax.stop_gradient(problem)
    states = problem.y
    if problem.order == 2:
        velocities = jnp.gradient(states, problem.t, axis=0)
        states = interleave(states, jnp.asarray(velocities))
    variables = problem.variables(problem.t, states.T)
    known = jnp.isfinite(variables).all(axis=0)
    return (known & ~jnp.isfinite(problem.library.columns(variables))).any(axis=1)


def _times_valid(problem: Problem) -> Bool[Array, ""]:
    steps = jnp.concatenate([jnp.diff(problem.t[run]) for run in problem.runs])
    return ((steps > 0) & jnp.isfinite(steps)).all()


def _values_valid(problem: Problem) -> Bool[Array, ""]:
    y = problem.y
    if problem.complete:
        valid = jnp.isfinite(y).all()
    else:
        counts = jnp.stack([jnp.isfinite(y[run]).sum(axis=0) for run in problem.runs])
        enough = (counts >= MIN_SAMPLES_PER_RUN).all() & (counts.sum(axis=0) >= MIN_SAMPLES).all()
        valid = enough & ~jnp.isinf(y).any()
    if not isinstance(problem.library, Polynomial):
        valid &= ~nonfinite_terms(problem).any()
    return valid


def _placeholder(y: Float[Array, "time channel"]) -> Float[Array, "time channel"]:
    """Scatter within (0.25, 0.75), where logarithms, roots and inverse sines are all finite."""
    index = jnp.arange(y.size, dtype=y.dtype).reshape(y.shape)
    return 0.25 + 0.5 * (index * _GOLDEN_RATIO % 1)
