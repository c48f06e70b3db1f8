"""What decides a sweep's results, so that a store resumes only the sweep that began it."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..._methods.external import External
from ..identity import APPROXIMATE, described
from ..outline import Outline
from ..trial import Case, terms_along
from .functions import digest_of

# Another processor integrates and evaluates with other rounding, but no more than this.
_ROUNDING = 1e-8
# These only add to what a trial records. A store that began without one goes on without it.
_RECORDED_SINCE = ("freedom",)


def settings_of(cases: Sequence[Case], levels: Sequence[float]) -> dict[str, Any]:
    """What, beside the outline, decides a sweep's results.

    A vector field or a custom term cannot be written down, so it is known by its values.
    """
    problems = list({id(case.problem): case.problem for case in cases}.values())
    methods = [case.method for case in cases[:: len(problems)]]
    forecasts = [case.forecast for case in cases if case.forecast is not None]
    unknowns = problems[0].unknowns
    limits = [] if unknowns is None else [unknowns.lower, unknowns.upper, unknowns.guessed]
    return ({"bounds and guesses": list(map(_digest, limits))} if limits else {}) | {
        "key": np.asarray(cases[0].experiment.key).tolist(),
        "precision": str(problems[0].y.dtype),
        "method": [_describe(method) for method in methods],
        "times": [_digest(problem.t) for problem in problems],
        "horizon": [_digest(forecast.t) for forecast in forecasts],
        "trajectory": [_moments(problem.y) for problem in problems],
        "library": [_moments(terms_along(problem)) for problem in problems],
        **described(cases, levels),
    }


def differences(
    stored: Outline,
    stored_settings: Mapping[str, Any],
    outline: Outline,
    settings: dict[str, Any],
    first_format: bool,
) -> list[str]:
    """The names of the settings in which two sweeps differ."""

    def flat(outline: Outline, settings: Mapping[str, Any]) -> dict[str, Any]:
        values = json.loads(json.dumps(outline.to_json()))
        axes = {f"{axis} axis": labels for axis, labels in values.pop("axes").items()}
        return values | axes | dict(settings)

    old, new = flat(stored, stored_settings), flat(outline, settings)
    # Format 1 described a method once, however many labels it had.
    if first_format and len(old.get("method", ())) < len(new["method"]):
        new["method"] = list({json.dumps(each): each for each in new["method"]}.values())
    # Format 1 marked with an edition the stores made since the default chose the form of the noise.
    if first_format and old.pop("edition", None) is None:
        new["method"] = [
            each | {"noise": "constant"} if each.get("noise") == "auto" else each
            for each in new["method"]
        ]

    def same(name: str) -> bool:
        if name in ("truth", "trajectory", "library", *APPROXIMATE):
            return _close(old.get(name), new.get(name))
        if name == "method":
            return _same_options(old.get(name), new[name])
        return json.dumps(old.get(name)) == json.dumps(new.get(name))

    return [name for name in old | new if name not in _RECORDED_SINCE and not same(name)]


def _same_options(old: Any, new: Any) -> bool:
    """An option that only one of two releases has is a matter of versions, and not of settings.

    But a part that is itself a class, such as a regression, makes another method.
    """
    if isinstance(old, dict) and isinstance(new, dict) and "class" in old.keys() & new.keys():
        if any(isinstance(new[name], dict) for name in new.keys() - old.keys()):
            return False
        return all(_same_options(old[name], new[name]) for name in old.keys() & new.keys())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same_options, old, new))
    return json.dumps(old) == json.dumps(new)


def _close(old: Any, new: Any) -> bool:
    try:
        first, second = np.array(old, float), np.array(new, float)
    except (TypeError, ValueError):
        return False
    return first.shape == second.shape and np.allclose(first, second, _ROUNDING, 0, equal_nan=True)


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
    if isinstance(value, External):
        return {"class": "External", "function": digest_of(value.g)}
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
