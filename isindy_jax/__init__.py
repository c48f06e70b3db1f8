"""Find the differential equations behind noisy time series."""

import importlib as _importlib
import typing as _typing

from . import systems
from ._base import precision as _precision
from ._base.status import Status
from ._edges.loading import load
from ._edges.readers import read
from ._fit.bootstrap import Bootstrap
from ._fit.constraints import Conserve, Equality, Fix, Forbid, Require, Restrict
from ._fit.fit import fit
from ._fit.learn import learn
from ._fit.refine import Refinement, refine
from ._fit.result import Fit
from ._fit.score import Score
from ._methods.baselines import InSINDy, SINDy
from ._methods.isindy import ISINDy
from ._methods.likelihood import MaximumLikelihood
from ._model.ode import SparseODE
from ._model.simulation import Simulation, simulate
from ._steps.libraries import (
    AbstractLibrary,
    Custom,
    Exponential,
    Hill,
    Polynomial,
    Saturation,
    Trigonometric,
)
from ._steps.quadrature import cumulative_trapezoid
from ._steps.smoothing import PenalizedSpline, Spline
from ._steps.stls import STLS
from ._studies.noise import add_noise
from ._studies.study import Study
from ._studies.sweep import sweep

if _typing.TYPE_CHECKING:
    from . import plot as plot
    from . import sklearn as sklearn

_precision.enable_float64()

__all__ = [
    "STLS",
    "AbstractLibrary",
    "Bootstrap",
    "Conserve",
    "Custom",
    "Equality",
    "Exponential",
    "Fit",
    "Fix",
    "Forbid",
    "Hill",
    "ISINDy",
    "InSINDy",
    "MaximumLikelihood",
    "PenalizedSpline",
    "Polynomial",
    "Refinement",
    "Require",
    "Restrict",
    "SINDy",
    "Saturation",
    "Score",
    "Simulation",
    "SparseODE",
    "Spline",
    "Status",
    "Study",
    "Trigonometric",
    "add_noise",
    "cumulative_trapezoid",
    "fit",
    "learn",
    "load",
    "read",
    "refine",
    "simulate",
    "sweep",
    "systems",
]


def __getattr__(name: str) -> _typing.Any:
    """`plot` and `sklearn` load on first use, as the libraries behind them are slow to import."""
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
