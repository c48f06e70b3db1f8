"""A noise model from text such as `white + outliers(0.05, size=20)`. Nothing is evaluated."""

import functools
import inspect
import operator
import re

from ..._data.names import position
from .base import AbstractNoise
from .measurement import (
    Autocorrelated,
    Counts,
    HeavyTailed,
    Missing,
    Outliers,
    Proportional,
    Rounding,
    White,
)
from .process import Process

_MODELS = {
    "white": White,
    "proportional": Proportional,
    "autocorrelated": Autocorrelated,
    "heavy-tailed": HeavyTailed,
    "outliers": Outliers,
    "counts": Counts,
    "rounding": Rounding,
    "missing": Missing,
    "process": functools.partial(Process, None),
}
_PART = re.compile(r"([\w-]+)\s*(?:\(([^()]*)\))?")
_PLUS = re.compile(r"\+(?![^()]*\))")


def parse_noise(text: str) -> AbstractNoise:
    return functools.reduce(operator.add, (_part(each.strip()) for each in _PLUS.split(text)))


def _part(text: str) -> AbstractNoise:
    if not (match := _PART.fullmatch(text)):
        raise ValueError(
            f"{text!r} is not a noise model. Write one such as white+outliers(0.05, size=20)."
        )
    name = re.sub("^heavy_?tailed$", "heavy-tailed", match[1].lower())
    position(name, list(_MODELS), "noise model")
    signature, unnamed, named = inspect.signature(_MODELS[name]), [], {}
    try:
        for item in filter(str.strip, (match[2] or "").split(",")):
            label, _, value = map(str.strip, item.rpartition("="))
            number = float(value[:-1]) / 100 if value.endswith("%") else float(value)
            if label in named or (named and not label):
                raise ValueError
            if label:
                named[label] = number
            else:
                unnamed.append(number)
        signature.bind(*unnamed, **named)
    except (TypeError, ValueError):
        raise ValueError(
            f"The noise model {name} takes numbers for {', '.join(signature.parameters)}, not "
            f"{match[2]!r}."
        ) from None
    return _MODELS[name](*unnamed, **named)
