"""Telling whether two sweeps are the same one, across processes and machines."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._methods.thresholded import library_columns
from .outline import Outline
from .trial import Case

# Another processor integrates and evaluates with other rounding, but no more than this.
_ROUNDING = 1e-8


def settings_of(cases: Sequence[Case]) -> dict[str, Any]:
    """What, beside the outline, decides a sweep's results.

    A vector field or a custom term cannot be written down, so it is known by its values.
    """
    problems = list({id(case.problem): case.problem for case in cases}.values())
    methods = {id(case.method): case.method for case in cases}.values()
    forecasts = [case.forecast for case in cases if case.forecast is not None]
    return {
        "key": np.asarray(cases[0].key).tolist(),
        "precision": str(problems[0].y.dtype),
        "method": [_describe(method) for method in methods],
        "times": [_digest(problem.t) for problem in problems],
        "horizon": [_digest(forecast.t) for forecast in forecasts],
        "trajectory": [_moments(problem.y) for problem in problems],
        "library": [_moments(_terms_along(problem)) for problem in problems],
    }


def differences(
    stored: Outline, stored_settings: Mapping[str, Any], outline: Outline, settings: dict[str, Any]
) -> list[str]:
    """The names of the settings in which two sweeps differ."""

    def flat(outline: Outline, settings: Mapping[str, Any]) -> dict[str, Any]:
        values = json.loads(json.dumps(outline.to_json()))
        axes = {f"{axis} axis": labels for axis, labels in values.pop("axes").items()}
        return values | axes | dict(settings)

    old, new = flat(stored, stored_settings), flat(outline, settings)

    def same(name: str) -> bool:
        if name in ("truth", "trajectory", "library"):
            return _close(old.get(name), new.get(name))
        return json.dumps(old.get(name)) == json.dumps(new.get(name))

    return [name for name in old | new if not same(name)]


def _close(old: Any, new: Any) -> bool:
    try:
        first, second = np.array(old, float), np.array(new, float)
    except (TypeError, ValueError):
        return False
    return first.shape == second.shape and np.allclose(first, second, _ROUNDING, 0, equal_nan=True)


@eqx.filter_jit
def _terms_along(problem: Any) -> jax.Array:
    return library_columns(problem, problem.y.T).T


def _moments(values: Any) -> list[float]:
    """Sums over time for each column, weighted unevenly and free of cancellation."""
    values = np.nan_to_num(np.asarray(values, float), nan=0, posinf=0, neginf=0)
    weights = np.linspace(1, 2, len(values))[:, None] / len(values)
    sizes = np.abs(values)
    moments = [weights * sizes, weights[::-1] * (2 * sizes + values)]
    return np.concatenate([moment.sum(axis=0) for moment in moments]).tolist()


def _digest(values: Any) -> str:
    return hashlib.sha256(np.asarray(values, "<f8").tobytes()).hexdigest()


def _describe(value: Any) -> Any:
    """A method's class and options, in plain values."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    if eqx.is_array(value):
        return np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    # An address differs from one process to the next.
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
