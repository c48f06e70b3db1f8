"""A sweep of `fit_pde`. Its problem has a row for each point of the grid."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._data.grid import check_grid, steps_of
from .._libraries.derivatives import Derivatives
from .._methods.fields import WeakForm
from .._methods.problem import Problem
from .._systems.fields import FieldSystem
from .._systems.noise_models.base import check_noise
from .experiment import Experiment
from .outline import Outline
from .protocol import check_draws, has_gaps, read_noise_models
from .trial import Case, Reference


def design_fields(
    system: FieldSystem,
    library: Any,
    noise_model: Any,
    levels: tuple[float, ...],
    trials: int,
    key: jax.Array,
    others: Mapping[str, Any],
) -> tuple[Outline, list[Case]]:
    """`others` says which of `sweep`'s other arguments were given."""
    if given := [name for name, value in others.items() if value]:
        raise ValueError(
            f"A sweep of fields runs fit_pde under each noise level and noise model. It takes no "
            f"{' and no '.join(given)}."
        )
    shape, size = tuple(map(len, system._axes)), len(system.names)
    terms = Derivatives.of(library, None, size, len(shape) - 1)
    check_grid(shape, system.names, terms)
    truth, models = system.coefficients(library), read_noise_models(noise_model)
    labels = (
        {"noise_model": tuple(models)} if isinstance(noise_model, Mapping | list | tuple) else {}
    )
    outline = Outline(
        system=str(system.name),
        names=system.names,
        terms=terms.terms(system.names),
        axes=labels | {"noise": levels},
        trials=trials,
        truth=tuple(map(tuple, truth.tolist())),
        standard_errors=True,
        simulated=False,
    )
    t, states, steps = jax.device_put(
        (np.arange(len(system.states), dtype=float), system.states, steps_of(system._axes))
    )
    words = np.asarray(jax.random.key_data(key))
    plain = Experiment(
        words[[0, -1]], t, states[None], next(iter(models.values())), tuple(range(size))
    )
    problem = Problem(t, states, terms.monomials, (len(t),), complete=True)
    # No state of a field's first point is compared with the truth.
    reference = Reference(np.zeros((1, size)), (-1,) * size, None, None)
    method, fields, cases = WeakForm(terms, steps, shape), tuple(outline.fields.items()), []
    for model in models.values():
        if any(part.disturbs for part in model.parts):
            raise ValueError("Process noise drives ordinary equations only, and not fields.")
        check_noise(model, states.shape)
        check_draws(experiment := dataclasses.replace(plain, noise=model), key)
        if has_gaps(experiment, levels, trials):
            raise ValueError(f"The noise model {model!r} drops values, and fit_pde needs them all.")
        cases.append(Case(method, problem, None, truth, experiment, None, fields, reference))
    return outline, cases
