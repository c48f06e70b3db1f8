"""Systems whose equations are known: the paper's, textbook catalogues, and random ones."""

from ._systems.catalogue import (
    get,
    henon,
    laws,
    logistic,
    logistic_map,
    lorenz,
    lorenz96,
    lotka_volterra,
    names,
    sine,
    starts,
    textbook,
)
from ._systems.fields import FieldSystem, burgers, kdv, kuramoto_sivashinsky
from ._systems.random import random_system
from ._systems.system import System

__all__ = [
    "FieldSystem",
    "System",
    "burgers",
    "get",
    "henon",
    "kdv",
    "kuramoto_sivashinsky",
    "laws",
    "logistic",
    "logistic_map",
    "lorenz",
    "lorenz96",
    "lotka_volterra",
    "names",
    "random_system",
    "sine",
    "starts",
    "textbook",
]
