"""Mathematics as text: its tree, and reading, evaluating and writing it. No text is ever run."""

from .evaluation import evaluate
from .law import Equations, parse_law
from .parser import parse
from .tree import Call, Lagged, Name, Node, Number, lags_in, names_in, substitute
from .writing import write

__all__ = [
    "Call",
    "Equations",
    "Lagged",
    "Name",
    "Node",
    "Number",
    "evaluate",
    "lags_in",
    "names_in",
    "parse",
    "parse_law",
    "substitute",
    "write",
]
