"""`learn`: search for the library's parameters, polish them, and select the terms."""

import contextlib
import dataclasses
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arguments import as_count, as_key
from .._base.arrays import is_concrete
from .._base.status import has_failed
from .._base.types import InputsByRun, Integer, Key, Names, Observations, TimesOrTable
from .._data.constraints import Constraints
from .._libraries import AbstractLibrary
from .._methods.base import AbstractMethod
from .._methods.run import run_compiled
from .._methods.shooting.grid import UntrainableError
from .._methods.shooting.parameters import MOST_RESCALED
from .._methods.shooting.polish import Polished, polish, without_equalities
from .._methods.smoothed import smoothed_data
from .._methods.variable_projection import search
from .._model.ode import SparseODE
from .._results.fit import Fit
from .fit import fit
from .refine import starting_point

# The cheap criterion ranks models only roughly, so this many different ones are polished.
FINALISTS = 3
# Two ends of the search with the same terms are one if their parameters are this near.
SAME_PARAMETERS = 0.05
# Polishing and selecting alternate until the terms stay the same, which is usually at once.
MOST_ROUNDS = 3


class FitOptions(TypedDict, total=False):
    """The arguments that `learn` hands on to `fit`."""

    method: AbstractMethod | None
    names: Names | None
    inputs: InputsByRun | None
    order: Integer
    constraints: Constraints


def learn(
    t: TimesOrTable | None,
    y: Observations | None = None,
    *,
    library: AbstractLibrary,
    key: Key | None = None,
    starts: Integer = 24,
    **options: Unpack[FitOptions],
) -> Fit:
    """`fit`, while also learning the parameters inside the library's terms.

    The fit's terms and equations show the learned values, and its standard errors allow for them.

    Args:
        t: The times, as for `fit`.
        y: The observations, as for `fit`.
        library: With trainable parameters, such as `Trigonometric([1.0], trainable=True)`. Their
            values are first guesses, and should be within a factor of ten or so.
        key: For the random starts. By default they are the same at every call.
        starts: How many starts to search from, in one vmapped program.
        **options: `method`, `names`, `inputs`, `order` and `constraints`, as for `fit`.
            Constraints name terms as they are spelled with the first guesses.
    """
    _check_arguments(library, (t, y, library))
    starts = as_count("starts", starts)
    key = jax.random.key(0) if key is None else as_key(key)
    first = fit(t, y, library=library, **options)
    states, weights = smoothed_data(first.problem)[0], starting_point(first)[1]

    relaxed, finalists = without_equalities(first.problem), []
    for model in _finalists(first, states, key, starts):
        with contextlib.suppress(UntrainableError):
            finalists.append(polish(model, relaxed, states, weights, prune=True))
    if not finalists:
        raise ValueError(
            "No start led to a model that can be simulated along the data. Try first guesses "
            "nearer the scale of the data, or more starts."
        )
    polished = min(finalists, key=lambda each: each.score)

    result = _refit(first, polished.model.library)
    for _ in range(MOST_ROUNDS):
        if _same_terms(result.model, polished.model) and relaxed is first.problem:
            break
        try:
            polished = polish(result.model, first.problem, *starting_point(result), prune=True)
        except UntrainableError:
            break
        result, relaxed = _refit(first, polished.model.library), first.problem
    return _with_wider_errors(result, polished)


def _check_arguments(library: Any, given: Any) -> None:
    if not is_concrete(given):
        raise ValueError("learn runs outside jit, vmap and grad. Inside them, use fit.")
    count = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(library, eqx.is_inexact_array)))
    if not isinstance(library, AbstractLibrary) or count == 0:
        raise ValueError(
            "learn needs a library with trainable parameters, such as "
            "Trigonometric([1.0], trainable=True). For any other, use fit."
        )
    if count > MOST_RESCALED:
        raise ValueError(
            f"The library has {count} parameters, and learn searches for at most {MOST_RESCALED}. "
            "Train a larger one with refine."
        )


def _finalists(first: Fit, states: np.ndarray, key: Any, starts: int) -> list[SparseODE]:
    """The best few different models that the search found."""
    found = jax.tree.map(np.asarray, search(first.problem, states, key, starts))
    models: list[SparseODE] = []
    for index in np.argsort(found.score)[: np.isfinite(found.score).sum()]:
        _, arrays, coefficients = jax.tree.map(lambda leaf, i=index: jnp.asarray(leaf[i]), found)
        parts = (eqx.combine(arrays, first.model.library), coefficients)
        model = eqx.tree_at(lambda m: (m.library, m.coefficients), first.model, parts)
        if len(models) < FINALISTS and not any(_alike(model, other) for other in models):
            models.append(model)
    return models


def _same_terms(first: SparseODE, second: SparseODE) -> bool:
    return np.array_equal(np.asarray(first.coefficients) != 0, np.asarray(second.coefficients) != 0)


def _alike(first: SparseODE, second: SparseODE) -> bool:
    """Near coefficients imply near parameters, of the terms that are used."""
    return np.allclose(first.coefficients, second.coefficients, rtol=SAME_PARAMETERS, atol=0)


def _refit(first: Fit, library: AbstractLibrary) -> Fit:
    """The method's fit with other parameter values, through the program compiled for `first`."""
    problem = dataclasses.replace(first.problem, library=library)
    estimate = run_compiled(first.method, problem)
    if has_failed(estimate.status):
        raise ValueError(
            "The library is not finite on the data with the parameters that were learned: "
            f"{library.terms(first.model.variables)}. Try other first guesses."
        )
    parts = (library, estimate.coefficients)
    model = eqx.tree_at(lambda m: (m.library, m.coefficients), first.model, parts)
    return dataclasses.replace(first, model=model, estimate=estimate, problem=problem)


def _with_wider_errors(result: Fit, polished: Polished) -> Fit:
    if result.estimate.uncertainty is None:
        return result
    uncertainty = polished.widen(result.estimate.uncertainty)
    estimate = dataclasses.replace(result.estimate, uncertainty=uncertainty)
    return dataclasses.replace(result, estimate=estimate)
