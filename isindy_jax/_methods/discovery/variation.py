"""Which of a law's values differ between runs."""

import dataclasses

import numpy as np

from .collocation import Linearised
from .descent import Fitted, Normal
from .forms import Model
from .track import Track

# The most values by run that a law may have in all, since their normal matrix is dense.
_MOST_VALUES = 1500


def try_by_run(track: Track, model: Model, states: np.ndarray, memory: float) -> None:
    """Let every value differ, and then join those that the runs agree on, the surest first."""
    record, form = track.scope.record, model.form
    differing = tuple(i for i in range(form.size) if i not in form.held)
    needed = (len(differing) + form.layout.n_states + 1) * record.runs
    if not differing or len(differing) * record.runs > _MOST_VALUES:
        return
    if needed >= record.count:
        for place in differing:
            track.attempt(_differing(model, (place,), record.runs), states, memory)
        return
    law = track.attempt(_differing(model, differing, record.runs), states, memory)
    while len(differing) > 1 and np.isfinite(law.misfit):
        costs, means = _agreement(track, law)
        if costs.sum() < record.runs * track.regime.prices.local / 2:
            break
        values, place = law.model.values.copy(), differing[costs.argmin()]
        values[:, place] = means[costs.argmin()]
        differing = tuple(i for i in differing if i != place)
        fewer = _differing(Model(form, values), differing, record.runs)
        last, law = law, track.attempt(fewer, law.states, law.weights.memory)
        if track.regime.score(law) > track.regime.score(last):
            break


def _differing(model: Model, places: tuple[int, ...], runs: int) -> Model:
    values = np.broadcast_to(model.values, (runs, model.form.size)).copy()
    return Model(dataclasses.replace(model.form, per_run=places), values)


def _agreement(track: Track, law: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """For each value by run, the χ² of making it common, and the common value."""
    normal = Normal.of(Linearised(track.scope, law.weights, law.model, law.states), law.model)
    free = normal.free(law.model.form)
    places = list(law.model.form.per_run)
    weights = 1 / np.abs(np.diagonal(normal.inverse(free))[normal.places[:, places]])
    values = law.model.values[:, places]
    means = (weights * values).sum(axis=0) / weights.sum(axis=0)
    return np.nan_to_num((weights * (values - means) ** 2).sum(axis=0), nan=np.inf), means
