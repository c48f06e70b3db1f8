"""Systems whose equations are known: the paper's, a textbook catalogue, and random ones."""

from ._studies.systems.catalogue import (
    get,
    logistic,
    lorenz,
    lorenz96,
    lotka_volterra,
    names,
    sine,
    textbook,
)
from ._studies.systems.generator import random_system
from ._studies.systems.system import System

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
