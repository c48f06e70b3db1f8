"""Flags that several commands share: lists, and the library."""

import functools
import math
import operator
from typing import Any

from isindy_jax._data.files.headings import split_names
from isindy_jax._libraries import AbstractLibrary, Polynomial, Terms, Trigonometric, default_library
from isindy_jax._methods.problem import HIGHEST_ORDER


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


def check_order(order: int) -> None:
    if not 1 <= order <= HIGHEST_ORDER:
        raise ValueError(f"--order must be from 1 to {HIGHEST_ORDER}, not {order}.")


def library(options: Any, n_variables: int) -> AbstractLibrary:
    """The terms that --degree, --no-bias, --trig and --term ask for."""
    degree = default_library(n_variables).degree if options.degree is None else options.degree
    if degree < 0:
        raise ValueError(f"--degree must be 0 or more, not {degree}.")
    parts: list[AbstractLibrary] = []
    if degree > 0 or not options.no_bias:
        parts.append(Polynomial(degree, bias=not options.no_bias))
    if options.trig is not None:
        parts.append(Trigonometric(numbers(options.trig, "--trig")))
    if options.term:
        parts.append(Terms(*options.term))
    if not parts:
        raise ValueError(
            "--degree 0 with --no-bias leaves no term. Raise it, or add --trig or --term."
        )
    return functools.reduce(operator.add, parts)
