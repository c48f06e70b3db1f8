"""Systems whose equations are known: the paper's, a textbook catalogue, and random ones."""

from ._systems.catalogue import (
    get,
    logistic,
    lorenz,
    lorenz96,
    lotka_volterra,
    names,
    sine,
    textbook,
)
from ._systems.random import random_system
from ._systems.system import System

__all__ = [
    "System",
    "get",
    "logistic",
    "lorenz",
    "lorenz96",
    "lotka_volterra",
    "names",
    "random_system",
    "sine",
    "textbook",
]
