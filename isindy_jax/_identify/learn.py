"""`learn`: a fit that estimates every trainable value of its library."""

import dataclasses
from typing import TypedDict, Unpack

from .._base.arguments import as_count, as_key
from .._base.types import InputsByRun, Integer, Key, Names, Observations, TimesOrTable
from .._data.constraints import Constraints
from .._data.problem import pose
from .._data.unknowns import unknowns_of
from .._libraries import AbstractLibrary
from .._methods.base import AbstractMethod
from .._methods.likelihood import MaximumLikelihood
from .._results.fit import Fit
from .fit import as_method, solved

# Each is a column of every round, and a dimension for the starts to cover.
MOST_PARAMETERS = 32


class FitOptions(TypedDict, total=False):
    """The arguments that `learn` shares with `fit`."""

    method: AbstractMethod | None
    names: Names | None
    inputs: InputsByRun | None
    order: Integer
    constraints: Constraints
    hidden: Names | None


def learn(
    t: TimesOrTable | None,
    y: Observations | None = None,
    *,
    library: AbstractLibrary,
    key: Key | None = None,
    starts: Integer = 24,
    **options: Unpack[FitOptions],
) -> Fit:
    """`fit`, while also estimating every trainable value in the library.

    `fit` itself estimates only the parameters of `Terms`, and from fewer starts.

    Args:
        t: The times, as for `fit`.
        y: The observations, as for `fit`.
        library: With trainable parameters, such as `Trigonometric([1.0], trainable=True)`. Their
            values are first guesses, and should be within a factor of ten or so.
        key: For the random starts. By default they are the same at every call.
        starts: How many starts to search from. The first is the guesses.
        **options: `method`, `names`, `inputs`, `order`, `constraints` and `hidden`, as for `fit`.
            Constraints name terms as they are spelled with the first guesses. Another method
            than the default selects the terms once the default has learned the parameters.
    """
    for name in sorted(options.keys() - FitOptions.__annotations__.keys()):
        raise TypeError(f"learn() got an unexpected keyword argument {name!r}")
    starts, key = as_count("starts", starts), None if key is None else as_key(key)
    method, get = as_method(options.get("method")), options.get
    arguments = get("names"), get("inputs"), get("order", 1), get("constraints", ())
    problem, states, clock = pose(t, y, library, *arguments, joint=True, hidden=get("hidden"))
    if (unknowns := unknowns_of(problem.library, every_array=True)) is None:
        raise ValueError(
            "learn needs a library with trainable parameters, such as "
            "Trigonometric([1.0], trainable=True). For any other, use fit."
        )
    if len(unknowns.names) > MOST_PARAMETERS:
        raise ValueError(
            f"The library has {len(unknowns.names)} parameters, and learn searches for at most "
            f"{MOST_PARAMETERS}. Train a larger one with refine."
        )
    method.check(dataclasses.replace(problem, unknowns=None))
    learner = method if isinstance(method, MaximumLikelihood) else MaximumLikelihood()
    problem = dataclasses.replace(problem, unknowns=unknowns)
    learned = solved(learner, problem, states, clock, starts, key)
    if learner is method:
        return learned
    return solved(method, dataclasses.replace(learned.problem, unknowns=None), states, clock)
