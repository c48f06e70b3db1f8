"""Flags that several commands share: lists, and the library."""

import math
from typing import Any

from isindy_jax._data.files.headings import split_names
from isindy_jax._libraries import AbstractLibrary, Polynomial, Trigonometric, default_library


def names(text: str | None) -> list[str]:
    return split_names(text or "")


def numbers(text: str, flag: str, *, percent: bool = False) -> list[float]:
    """One finite number or more, between commas."""
    try:
        values = [
            float(item[:-1]) / 100 if percent and item.endswith("%") else float(item)
            for item in names(text)
        ]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{flag} takes numbers between commas, such as 0.1,0.5, not {text!r}.")
    return values


def library(options: Any, n_variables: int) -> AbstractLibrary:
    """The terms that --degree, --no-bias and --trig ask for."""
    degree = default_library(n_variables).degree if options.degree is None else options.degree
    if degree < 0:
        raise ValueError(f"--degree must be 0 or more, not {degree}.")
    waves = None if options.trig is None else Trigonometric(numbers(options.trig, "--trig"))
    if degree == 0 and options.no_bias:
        if waves is None:
            raise ValueError("--degree 0 with --no-bias leaves no term. Raise it, or add --trig.")
        return waves
    polynomial = Polynomial(degree, bias=not options.no_bias)
    return polynomial if waves is None else polynomial + waves
