"""Systems whose equations are known: the paper's, textbook catalogues, and random ones."""

from ._systems.catalogue import (
    get,
    laws,
    logistic,
    lorenz,
    lorenz96,
    lotka_volterra,
    names,
    sine,
    starts,
    textbook,
)
from ._systems.random import random_system
from ._systems.system import System

__all__ = [
    "System",
    "get",
    "laws",
    "logistic",
    "lorenz",
    "lorenz96",
    "lotka_volterra",
    "names",
    "random_system",
    "sine",
    "starts",
    "textbook",
]
